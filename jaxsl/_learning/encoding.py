"""Summaries of any shape and scale, as inputs of about unit size for a network."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsl._statistics.clouds import spread

VIEWS = 3  # of one value
_MOST_ROWS = 8192
_LEVELS = ndtr(np.linspace(-3, 3, 32))
_TIE = 1e-4  # the relative distance from an atom at which a value is no longer taken for it
_SMALLEST = 0.005  # the quantile of the magnitudes below which the logarithm becomes linear
_LINEAR, _FARTHEST = 2.5, 1e4  # robust sds: where the tails begin to be pulled in, and end


class Standard(NamedTuple):
    centre: np.ndarray
    spread: np.ndarray


class Views(NamedTuple):
    """Three views of each column, since no one scale suits every model.

    The normal score spreads out the values that are common, and sets an atom apart. The robust
    z-score keeps sums and differences. That of the signed logarithm keeps products and ratios.
    """

    knots: list[np.ndarray]  # for each column, its quantiles
    scores: list[np.ndarray]  # the normal scores of those
    linear: Standard
    smallest: np.ndarray
    logarithmic: Standard


class Encoder(NamedTuple):
    """Summaries are often repeated measurements of one thing, and the network is free to use that.

    So besides each summary on its own scales, it may see them all on common scales, and in order.
    """

    common: Views | None
    own: Views
    ordered: Standard | None


def make_encoder(rows: np.ndarray, pooled: bool = True) -> Encoder:
    """From finite summaries [n, d], in random order."""
    rows = rows[:_MOST_ROWS]
    if not pooled:
        return Encoder(None, make_views(rows), None)
    common = make_views(rows.reshape(-1, 1)[: 8 * _MOST_ROWS])
    return Encoder(common, make_views(rows), standard(np.sort(rows, axis=1)))


def encode(encoder: Encoder, rows: np.ndarray) -> np.ndarray:
    """From summaries [n, d] to inputs [n, views, d]: common, own and ordered; or own alone."""
    if encoder.common is None or encoder.ordered is None:
        return np.stack(viewed(encoder.own, rows), axis=1, dtype=np.float32)
    common = [x.reshape(rows.shape) for x in viewed(encoder.common, rows.reshape(-1, 1))]
    ordered = robust(encoder.ordered, np.sort(rows, axis=1))
    return np.stack([*common, *viewed(encoder.own, rows), ordered], axis=1, dtype=np.float32)


def make_views(rows: np.ndarray) -> Views:
    knots, scores = [], []
    for column in np.quantile(rows, _LEVELS, axis=0, method="nearest").T:
        values, first, counts = np.unique(column, return_index=True, return_counts=True)
        lowest, highest = _LEVELS[first], _LEVELS[first + counts - 1]
        gap = np.minimum(_TIE * np.abs(values) + 1e-200, np.diff(values).min(initial=np.inf) / 4)
        knots.append(np.column_stack([values - gap, values, values + gap]).ravel())
        scores.append(ndtri(np.column_stack([lowest, (lowest + highest) / 2, highest]).ravel()))
    smallest = np.array([np.quantile(x[x > 0], _SMALLEST) if x.any() else 1 for x in abs(rows.T)])
    return Views(knots, scores, standard(rows), smallest, standard(_logarithm(rows, smallest)))


def viewed(views: Views, rows: np.ndarray) -> list[np.ndarray]:
    return [
        np.array(list(map(np.interp, rows.T, views.knots, views.scores)), np.float32).T,
        robust(views.linear, rows),
        robust(views.logarithmic, _logarithm(rows, views.smallest)),
    ]


def _logarithm(rows: np.ndarray, smallest: np.ndarray) -> np.ndarray:
    return np.copysign(np.log(np.abs(rows) + smallest) - np.log(smallest), rows)


def standard(rows: np.ndarray) -> Standard:
    widths = spread(rows)
    return Standard(np.median(rows, axis=0), np.where(widths > 0, widths, 1.0))


def robust(scale: Standard, rows: np.ndarray) -> np.ndarray:
    scores = ((rows - scale.centre) / scale.spread).clip(-_FARTHEST, _FARTHEST)
    return _LINEAR * np.arcsinh(scores.astype(np.float32) / _LINEAR)
