"""A multivariate normal whose means, sds and correlations all vary with θ.

Each summary is standardised by its own regressions. It is then regressed on those before it, with
slopes that may vary (Pourahmadi 1999). What is left, once standardised, is its innovation, and
these are independent. An earlier summary that a later one is regressed on is its partner.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxsl._emulation.features import rough_terms
from jaxsl._emulation.regression import (
    FREE,
    LINEAR,
    Terms,
    least_squares,
    left_out_residuals,
    log_variance,
    stands_out,
    terms_of,
)
from jaxsl._emulation.series import series_slopes, shared_log_variance
from jaxsl._statistics.clouds import regress

_MEANS, _LINEAR_SLOPES, _CURVED_SLOPES = 2, 3, 4  # groups of terms, after the constant slopes
_MOST_PARTNERS = 50  # earlier summaries that one may depend on
_MOST_VARYING = 5  # of those, with a slope that is a curved function of θ
_MOST_WEAK = 200  # linear terms in the slopes, when no one of them stands out


class Margins(NamedTuple):
    """Regressions for each of d responses."""

    mean: np.ndarray  # [F, d]
    log_variance: np.ndarray  # [F, d]
    limits: np.ndarray  # [2, d], of the log variance, against wild extrapolation

    def at(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and log sds, each [m, 1, d]."""
        log_sd = np.clip(features @ self.log_variance, *self.limits) / 2
        return (features @ self.mean)[:, None], log_sd[:, None]


class Normal(NamedTuple):
    marginal: Margins
    varying: np.ndarray  # the features that the slopes vary with
    slopes: np.ndarray  # [len(varying), earlier summary, later summary]
    conditional: Margins
    is_series: bool  # whether the summaries share slopes that depend on the lag


class Residuals(NamedTuple):
    marginal: np.ndarray  # [..., d], each summary standardised alone
    innovations: np.ndarray  # [..., d], independent
    log_sd: np.ndarray  # [..., d], of each summary given those before it


def residuals(normal: Normal, features: np.ndarray, y: np.ndarray) -> Residuals:
    """Residuals [m, t or 1, d] of summaries y, which are [t, d] or [m, 1, d], at m values of θ."""
    mean, log_sd = normal.marginal.at(features)
    shift, log_narrowing = normal.conditional.at(features)
    marginal = np.clip((y - mean) * np.exp(-log_sd), -1e30, 1e30)
    left = marginal - shift - _explained(features[:, normal.varying], normal.slopes, marginal)
    return Residuals(marginal, left * np.exp(-log_narrowing), log_sd + log_narrowing)


def _explained(varying: np.ndarray, slopes: np.ndarray, marginal: np.ndarray) -> np.ndarray:
    flat, total = (
        marginal.reshape(np.prod(marginal.shape[:2]), marginal.shape[2]),
        np.zeros(marginal.shape),
    )
    for feature, matrix in zip(varying.T, slopes, strict=True):
        rows, columns = np.flatnonzero(matrix.any(1)), np.flatnonzero(matrix.any(0))
        if len(rows) * len(columns) > matrix.size / 4:  # dense enough not to be worth gathering
            rows = columns = slice(None)
        part = flat[:, rows] @ matrix[rows][:, columns]
        total[..., columns] += feature[:, None, None] * part.reshape(
            *marginal.shape[:2], part.shape[1]
        )
    return total


def fit_normal(terms: Terms, smooth: np.ndarray, y: np.ndarray, sweeps: int) -> Normal:
    """Fit to summaries y [n, d]. `smooth` lists the terms that a correlation may vary with."""
    count, size = y.shape
    marginal, conditional = (_blank(len(terms.groups), size) for _ in range(2))
    rough, errors = rough_terms(terms), np.empty((count, size), order="F")
    varying = terms.values[:, smooth]
    shared = shared_log_variance(rough, y - varying @ regress(varying, y))
    for j in range(size):
        marginal.mean[:, j], errors[:, j] = _regress(
            terms, rough, y[:, j], sweeps, marginal, j, shared
        )

    slopes = series_slopes(varying, terms.groups[smooth], errors)
    is_series = bool(slopes.any())
    filtered = errors - _explained(varying, slopes, errors[:, None])[:, 0] if is_series else errors
    shared = shared_log_variance(rough, filtered) if is_series else 0 * shared
    for j in range(1, size):
        pairs, groups = _candidate_slopes(
            varying, terms.groups[smooth], errors[:, :j], filtered[:, j]
        )
        if not len(groups) and not slopes[..., j].any():
            continue
        # The means get a second chance: an error that is small beside a summary's sd can be
        # large beside what the earlier summaries leave of it.
        constant = groups == LINEAR
        products = varying[:, pairs[0]] * errors[:, pairs[1]]
        values = np.hstack(
            [varying[:, :1], products[:, constant], varying[:, 1:], products[:, ~constant]]
        )
        order = np.concatenate(
            [[FREE], groups[constant], np.full(len(smooth) - 1, _MEANS), groups[~constant]]
        )
        own = terms_of(np.asfortranarray(values), order)
        found = _regress(own, rough, filtered[:, j], sweeps - 1, conditional, j, shared)[0]
        first, second = 1 + constant.sum(), constant.sum() + len(smooth)
        conditional.mean[smooth, j] = np.append(found[0], found[first:second])
        slopes[pairs[0], pairs[1], j] += np.append(found[1:first], found[second:])
    used = slopes.any((1, 2))
    return Normal(marginal, smooth[used], slopes[used], conditional, is_series)


def _blank(features: int, size: int) -> Margins:
    return Margins(np.zeros((features, size)), np.zeros((features, size)), np.zeros((2, size)))


def _regress(
    terms: Terms,
    rough: Terms,
    y: np.ndarray,
    sweeps: int,
    into: Margins,
    j: int,
    shared: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean's coefficients and standardised residuals. Column j of `into` gets the variance."""
    offset, previous = rough.values @ shared, np.inf
    weights = np.exp(offset.min() - offset) if shared.any() else None
    for _ in range(max(sweeps, 1)):
        fit = least_squares(terms, y, weights)
        errors = left_out_residuals(terms, fit, y, weights)
        coefficients = shared + log_variance(rough, errors * np.exp(-offset / 2), 1 + (sweeps > 2))
        fitted = rough.values @ coefficients
        if (fitted - offset).std() < 0.1 or previous - fitted.mean() < 0.02:
            break
        weights, previous = np.exp(fitted.min() - fitted), fitted.mean()
    into.log_variance[: len(coefficients), j] = coefficients
    into.limits[:, j] = fitted.min() - 0.5, fitted.max() + 1
    return fit.coefficients, (y - terms.values @ fit.coefficients) * np.exp(-fitted / 2)


def _candidate_slopes(
    varying: np.ndarray, kinds: np.ndarray, earlier: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (feature, earlier summary) worth a regression, by score tests, and their groups."""
    squares = score_squares(varying[:, :1], earlier, y)[0]
    partners = np.argsort(-squares)[: min(_MOST_PARTNERS, len(y) // 4)]
    pairs: list[tuple[Any, Any, int]] = []
    if stands_out(squares):
        pairs = [(0, k, LINEAR) for k in partners]
        own = earlier[:, partners]
        y = y - own @ np.linalg.solve(own.T @ own + 1e-6 * np.eye(len(partners)), y @ own)
    squares = score_squares(varying[:, 1:], earlier, y)
    linear = np.flatnonzero(kinds == LINEAR)
    weak = squares[linear - 1]
    limit = chdtri(1, 0.05 / squares.size)
    strong = [k for k in np.argsort(-squares.max(0))[:_MOST_VARYING] if squares[:, k].max() > limit]
    many = weak.size <= min(_MOST_WEAK, len(y) // 8) and weak.sum() > chdtri(weak.size, 0.05)
    pairs += [
        (f, k, _LINEAR_SLOPES)
        for k in (range(earlier.shape[1]) if many else strong)
        for f in linear
    ]
    pairs += [(f, k, _CURVED_SLOPES) for k in strong for f in np.flatnonzero(kinds > LINEAR)]
    found = np.array(pairs, int).reshape(-1, 3).T
    return found[:2], found[2]


def score_squares(features: np.ndarray, others: np.ndarray, y: np.ndarray) -> np.ndarray:
    """[F, K]: the squared z statistic of each product of a feature, another column and y."""
    weighted = features * y[:, None]
    return np.square(weighted.T @ others) / (np.square(weighted).T @ np.square(others) + 1e-300)
