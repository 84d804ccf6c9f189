"""A monotone map for each summary, under which its noise is nearer to normal.

All are asinh((s - centre) / width). A wide one is linear, a narrow one at a bound is a logarithm,
and one at the middle pulls in both tails (Johnson 1949).
"""

from typing import NamedTuple

import numpy as np

from jaxsl._emulation.features import QUADRATIC
from jaxsl._emulation.regression import Terms

# Head starts in nats for no warp and the log. Jointly normal summaries stay so only if left alone.
_BONUS_FOR_NONE, _BONUS_FOR_LOG = 6.0, 3.0
_WIDE, _TINY = 1e8, 1e-300


class Warps(NamedTuple):
    """Each field is [d]."""

    centre: np.ndarray
    width: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    @property
    def curved(self) -> np.ndarray:
        return self.sd > 1e-4


def warped(warps: Warps, rows: np.ndarray) -> np.ndarray:
    return (_asinh(rows, warps.centre, warps.width) - warps.mean) / warps.sd


def _asinh(rows: np.ndarray, centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.arcsinh(np.clip((rows - centre) / width, -1e300, 1e300))


def log_slope(warps: Warps, rows: np.ndarray) -> np.ndarray:
    """The log Jacobian of each row."""
    return -(np.log(np.hypot(rows - warps.centre, warps.width)) + np.log(warps.sd)).sum(-1)


def no_warps(rows: np.ndarray) -> Warps:
    middle = np.median(rows, axis=0)
    return _standardized(rows, middle, _WIDE * np.abs(rows - middle).max(0).clip(_TINY, 1e299))


def choose_warps(terms: Terms, rows: np.ndarray, observed: np.ndarray, size: int) -> Warps:
    """The warps under which quick regressions, on `size` parameters, have the best likelihood."""
    x = terms.values[:, 1 : size + 1]
    simple = terms.values[:, terms.groups <= QUADRATIC][:, : len(rows) // 4]
    bends = [np.abs(x - knot) for knot in (-0.7, 0, 0.7)] + [np.log(x * x + 0.02)]
    spread = np.hstack([terms.values[:, : size + 1], *bends])[:, : max(len(rows) // 10, 1)]
    mean_basis, variance_basis = np.linalg.qr(simple)[0], np.linalg.qr(spread)[0]

    centres, widths = _candidates(rows, observed)
    scores = np.empty(centres.shape)
    for index, (centre, width) in enumerate(zip(centres, widths, strict=True)):
        y = _asinh(rows, centre, width)
        squares = np.square(y - mean_basis @ (mean_basis.T @ y)) + 1e-24 * y.var(0) + 1e-300
        logs = np.log(squares + 0.01 * np.median(squares[:200], axis=0))
        fitted = variance_basis @ (variance_basis.T @ logs)
        variance = fitted.mean(0) + np.log(np.mean(squares * np.exp(-fitted), axis=0))
        slope = -np.log(np.hypot(rows - centre, width)).mean(0)
        scores[index] = len(rows) * (slope - variance / 2)
    scores[:2] += np.array([[_BONUS_FOR_NONE], [_BONUS_FOR_LOG]])
    best = np.nan_to_num(scores, nan=-np.inf).argmax(0), np.arange(rows.shape[1])
    return _standardized(rows, centres[best], widths[best])


def _candidates(rows: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centres and widths [candidates, d]: none, the logarithm, and then the rest."""
    low, lower, middle, upper, high = np.quantile(rows, [0, 0.25, 0.5, 0.75, 1], axis=0)
    none = no_warps(rows)
    spread = np.where(upper > lower, upper - lower, none.width / _WIDE)
    low, high = np.minimum(low, observed), np.maximum(high, observed)
    smallest = np.where(rows == 0, 1e300, np.abs(rows)).min(0).clip(_TINY)
    near = np.maximum(np.quantile(np.abs(rows - observed), 0.1, axis=0), _TINY)
    pairs = [
        (none.centre, none.width),
        (0 * middle, np.where((low >= 0) | (high <= 0), smallest / 30, near)),
    ]
    pairs += [(middle, spread), (middle, spread / 4), (observed, near)]
    for gap in (0.1 * spread, 2 * spread):
        pairs += [(low - gap, gap / 2), (high + gap, gap / 2)]
    return np.array([x for x, _ in pairs]), np.array([x for _, x in pairs])


def _standardized(rows: np.ndarray, centre: np.ndarray, width: np.ndarray) -> Warps:
    y = _asinh(rows, centre, width)
    return Warps(centre, width, y.mean(0), np.where(y.std(0) > 0, y.std(0), 1 / _WIDE))
