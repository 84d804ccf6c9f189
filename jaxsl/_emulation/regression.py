"""Bayesian regressions that choose their own terms and penalties.

Each group of coefficients has a Student-t prior whose scale is estimated by the evidence (MacKay
1992). So a group can vanish, keep a few strong terms, or keep many weak ones under a ridge.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.special import chdtri, expit

FREE, LINEAR = 0, 1  # the groups that are never shrunk, and that are always tried

_PRIOR_DEGREES = 2.0  # a lone term then survives if its t statistic is above about 3
_GROUP_PENALTY = 1.0  # in effective terms; it drives a group that is all noise to zero
_NEGLIGIBLE = 0.02  # a term's prior variance, over its sampling variance
_LEVEL = 0.005  # of the test that admits a group
_ITERATIONS = 8
_LOG_CHI_SQUARE_BIAS = 1.03  # minus the mean of log(χ² + 0.01), with one degree of freedom
_LEAST_VARIANCE = 1e-12  # of a response of unit size; a simulator may have no noise at all
_MOST_LOGIT = 12.0
# Called directly, as SciPy's checks take longer than these small problems do.
_solve_triangular, _invert_triangular = get_lapack_funcs(("trtrs", "trtri"), dtype=float)


class Terms(NamedTuple):
    """The columns of a regression."""

    values: np.ndarray  # [n, F], each of about unit size
    groups: np.ndarray  # [F], in ascending order
    gram: np.ndarray  # [F, F], unweighted


class Sums(NamedTuple):
    """All that a regression needs of the terms X and the response y."""

    gram: np.ndarray  # X'X
    dot: np.ndarray  # X'y
    total: float  # y'y
    count: int


class Regression(NamedTuple):
    coefficients: np.ndarray  # [F], zero for the terms that were dropped
    kept: np.ndarray  # indices of the others
    root: np.ndarray  # |root @ x[kept]|² is the leverage of a row x of unit weight


def terms_of(values: np.ndarray, groups: np.ndarray) -> Terms:
    return Terms(values, groups, values.T @ values)


def stands_out(squares: np.ndarray, level: float = 0.01) -> bool:
    """Whether squared z statistics are more than noise, singly or together."""
    if not squares.size:
        return False
    single, together = chdtri(1, level / squares.size), chdtri(squares.size, level)
    return bool(squares.max() > single or squares.sum() > together)


def least_squares(
    terms: Terms, response: np.ndarray, weights: np.ndarray | None = None, noise: float = 0.0
) -> Regression:
    """A shrunken regression. `noise` is the variance at unit weight, or 0 to estimate it."""
    gram, weighted = terms.gram, response
    if weights is not None:
        scaled = terms.values * np.sqrt(weights)[:, None]
        gram, weighted = scaled.T @ scaled, weights * response
    sums = Sums(gram, weighted @ terms.values, float(weighted @ response), len(response))
    return from_sums(sums, terms.groups, noise)


def from_sums(sums: Sums, groups: np.ndarray, noise: float = 0.0) -> Regression:
    return _shrink(sums, groups, _worth_trying(sums, groups, noise), noise)


def _worth_trying(sums: Sums, groups: np.ndarray, noise: float) -> np.ndarray:
    """The terms of each group that adds something to the groups before it."""
    gram, dot, total, count = sums
    factor = np.linalg.cholesky(gram + np.diag(1e-9 * np.diagonal(gram) + 1e-100))
    squares = np.square(_solve_triangular(factor, dot, lower=1)[0])
    left = max(total - squares.sum(), 1e-13 * total)
    squares /= noise or left / max(count - len(dot), 1) + 1e-100
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    sizes = np.diff(starts, append=len(groups))
    single = np.maximum.reduceat(squares, starts) > chdtri(1, _LEVEL / sizes)
    together = np.add.reduceat(squares, starts) > chdtri(sizes, _LEVEL)
    return np.flatnonzero(np.repeat(single | together, sizes) | (groups <= LINEAR))


def _shrink(sums: Sums, groups: np.ndarray, kept: np.ndarray, noise: float) -> Regression:
    """Alternate between the coefficients' posterior and their prior variances."""
    gram, dot, total, count = sums
    sizes = np.diagonal(gram) + 1e-100
    variance = noise or total / count + 1e-100
    # The start prefers the earlier groups, which hold the simpler terms.
    ridge = sizes * np.where(groups == FREE, 1e-12, np.where(groups == LINEAR, 1e-9, 1e-4))
    ridge = ridge[kept]
    prior = variance / ridge
    for iteration in range(_ITERATIONS):
        own, group = gram[kept][:, kept], groups[kept]
        root = _invert_triangular(np.linalg.cholesky(own + np.diag(ridge)), lower=1)[0]
        beta = root.T @ (root @ dot[kept])
        if iteration == _ITERATIONS - 1:
            break
        determined = np.maximum(1 - ridge * np.einsum("ij,ij->j", root, root), 0)
        left = max(total - beta @ dot[kept] - ridge @ beta**2, 1e-13 * total)
        variance = noise or left / max(count - determined.sum(), 1) + 1e-100
        squares, precision = np.bincount(group, beta**2 / prior), np.bincount(group, 1 / prior)
        typical = np.bincount(group) / np.maximum(precision, 1e-300)  # harmonic mean
        shares = np.bincount(group, determined / prior) * typical
        scale = (typical * squares / (shares + _GROUP_PENALTY))[group]
        prior = (beta**2 + _PRIOR_DEGREES * scale) / (determined + _PRIOR_DEGREES) + 1e-200
        ridge = np.maximum(np.where(group == FREE, 0, variance / prior), 1e-12 * sizes[kept])
        stays = ridge * _NEGLIGIBLE < sizes[kept]
        kept, ridge, prior = kept[stays], ridge[stays], prior[stays]
    coefficients = np.zeros(len(dot))
    coefficients[kept] = beta
    return Regression(coefficients, kept, root)


def left_out_residuals(
    terms: Terms, fit: Regression, response: np.ndarray, weights: np.ndarray | None
) -> np.ndarray:
    """Each row's residual, had it not been fitted. They include the error of the fit itself."""
    values = terms.values[:, fit.kept]
    projected = values @ fit.root.T
    leverage = np.einsum("nk,nk->n", projected, projected) * (1 if weights is None else weights)
    return (response - values @ fit.coefficients[fit.kept]) / np.maximum(1 - leverage, 0.1)


def log_variance(terms: Terms, residuals: np.ndarray, steps: int) -> np.ndarray:
    """Coefficients of a gamma regression of the squares, started from one of their logs."""
    squares = residuals**2 + _LEAST_VARIANCE
    # Only an offset this small lets the start follow a variance over many orders of magnitude.
    start = np.log(squares + 0.01 * np.quantile(squares, 0.2)) + _LOG_CHI_SQUARE_BIAS
    coefficients = least_squares(terms, start).coefficients
    for _ in range(steps):
        fitted = terms.values @ coefficients
        ratio = squares * np.exp(-fitted)
        level = np.minimum(ratio, 50).mean()
        working = fitted + np.log(level) + np.minimum(ratio / level, 15) - 1
        coefficients = least_squares(terms, working).coefficients
    coefficients[0] += np.log(np.mean(squares * np.exp(-terms.values @ coefficients)))
    return coefficients


def logistic(terms: Terms, outcome: np.ndarray, steps: int) -> np.ndarray:
    """Coefficients of the log odds, by iteratively reweighted least squares."""
    coefficients = np.zeros(len(terms.groups))
    coefficients[0] = np.log((outcome.sum() + 0.5) / ((~outcome).sum() + 0.5))
    best, record = coefficients, -np.inf
    for _ in range(steps if 0 < outcome.sum() < len(outcome) else 0):
        logit = bounded_logit(terms.values @ coefficients)
        chance = expit(logit)
        # The floor limits each step, so that one surprising row cannot derail the fit.
        weights = np.maximum(chance * (1 - chance), 0.1 * np.abs(outcome - chance))
        working = logit + (outcome - chance) / weights
        coefficients = least_squares(terms, working, weights, noise=1.0).coefficients
        # A step can drop a term that matters, so the last fit need not be the best (by AIC).
        logit = bounded_logit(terms.values @ coefficients)
        merit = -np.logaddexp(0, np.where(outcome, -logit, logit)).sum()
        if (merit := merit - np.count_nonzero(coefficients)) > record:
            best, record = coefficients, merit
    return best


def bounded_logit(logit: np.ndarray) -> np.ndarray:
    """Clip the log odds, since no table is large enough to show that something is impossible."""
    return np.clip(logit, -_MOST_LOGIT, _MOST_LOGIT)
