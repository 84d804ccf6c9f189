"""Summaries of any shape and scale, as inputs of about unit size for a network."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsl._statistics.clouds import spread

VIEWS = 3  # the number of transforms of each value; see `Views`
_MOST_ROWS = 8192
_LEVELS = ndtr(np.linspace(-3, 3, 32))
_TIE = 1e-4  # the relative distance from an atom at which a value is no longer taken for it
_SMALLEST = 0.005  # the quantile of the magnitudes below which the logarithm becomes linear
_LINEAR = 2.5  # robust z-scores beyond about this are compressed by asinh
_FARTHEST = 1e4  # they are first clipped to this size


class Standard(NamedTuple):
    centre: np.ndarray
    spread: np.ndarray


class Views(NamedTuple):
    """Three transforms ("views") of each column, since no one scale suits every model.

    The normal score spreads out common values, and sets an atom apart. The robust z-score preserves
    sums and differences, and the z-score of the signed logarithm preserves products and ratios.
    """

    knots: list[np.ndarray]  # for each column, its quantiles
    scores: list[np.ndarray]  # the normal scores of those
    linear: Standard
    smallest: np.ndarray
    logarithmic: Standard


class Encoder(NamedTuple):
    """The transforms that turn summaries into a network's inputs.

    Each summary has its `own` views. Summaries are often repeated measurements of one quantity, so
    the network may also get views that are `common` to all of them, and their `ordered` values.
    """

    common: Views | None
    own: Views
    ordered: Standard | None


def make_encoder(rows: np.ndarray, pooled: bool = True) -> Encoder:
    """Fit the transforms to finite summaries [n, d], which must be in random order."""
    rows = rows[:_MOST_ROWS]
    if not pooled:
        return Encoder(None, make_views(rows), None)
    common = make_views(rows.reshape(-1, 1)[: 8 * _MOST_ROWS])
    return Encoder(common, make_views(rows), standard(np.sort(rows, axis=1)))


def encode(encoder: Encoder, rows: np.ndarray) -> np.ndarray:
    """Turn summaries [n, d] into inputs [n, views, d], with any common views first."""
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
