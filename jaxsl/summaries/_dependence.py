"""Correlations between functions of the columns, on a scale that suits the observed data."""

import itertools
from typing import Any

import numpy as np

from jaxsl.summaries._blur import Statistic
from jaxsl.summaries._columns import DataColumns, mean, namespace

_LINEAR_WIDTH = 30  # in spreads; the linear scale bends only for a simulation that is far off
_BONUS_FOR_LINEAR = 3.0  # nats in favour of the linear scale, which keeps a linear model linear
_TAIL_START = 0.5  # in sds from the mean
BLUR = 0.05  # the sd of the noise that summaries of tied data get, in standard errors
_TINY = 1e-10  # a variance, on the observed data's scale, below which a column is constant


def warped(columns: DataColumns, in_time: bool) -> DataColumns:
    """Put each column on the linear, log or heavy-tailed scale that makes it most normal.

    The observed values choose the scale, and then have mean 0 and sd 1. A series is judged by its
    AR(1) residuals.
    """
    xp, (_, values, observed, seen) = namespace(columns.values), columns
    centres, widths = _candidates(observed, seen)
    scaled = (observed - centres) / widths
    errors, known = centred(xp.arcsinh(scaled), seen), seen
    if in_time:
        errors, known = residuals(errors, seen, slope(errors, seen)), paired(seen)
    log_slopes = -mean(xp.log(xp.hypot(scaled, 1)), seen) - xp.log(widths)
    merit = (log_slopes - xp.log(mean(errors**2, known) + _TINY) / 2) * seen.shape[-1]
    bonus = xp.asarray([_BONUS_FOR_LINEAR, 0, 0], merit.dtype)[:, None, None]
    best = xp.argmax(merit + bonus, axis=0)[None]
    centre, width = (xp.take_along_axis(x, best, 0)[0] for x in (centres, widths))
    values, observed = (xp.arcsinh((x - centre) / width) for x in (values, observed))
    level, sd = mean(observed, seen), xp.sqrt(mean(centred(observed, seen) ** 2, seen))
    sd = xp.where(sd > 0, sd, 1 / _LINEAR_WIDTH)
    values, observed = (xp.where(seen, (x - level) / sd, 0) for x in (values, observed))
    return columns._replace(values=values, observed=observed)


def _candidates(observed: Any, seen: Any) -> tuple[Any, Any]:
    """The centres and widths [3, k, 1] of asinh((x - centre) / width)."""
    xp, count = namespace(observed), seen.sum(-1, keepdims=True)
    ordered = xp.sort(xp.where(seen, observed, xp.inf))
    lower, median, upper = (xp.take_along_axis(ordered, count * j // 4, -1) for j in (1, 2, 3))
    spread = mean(abs(observed - median), seen)
    spread = xp.where(spread > 0, spread, 1)
    smallest = xp.where(observed > 0, observed, xp.inf).min(-1, keepdims=True)
    # Zeros, as among counts, need a logarithm that turns linear below the other values.
    positive = (ordered[:, :1] >= 0) & xp.isfinite(smallest)
    log_width = xp.where(ordered[:, :1] > 0, smallest / 2, 2 * smallest)
    linear = _LINEAR_WIDTH * spread
    centres = [median, xp.where(positive, 0, median), median]
    widths = [
        linear,
        xp.where(positive, log_width, linear),
        xp.where(upper > lower, upper - lower, spread),
    ]
    return xp.stack(centres), xp.stack(widths)


def centred(x: Any, seen: Any) -> Any:
    return namespace(x).where(seen, x - mean(x, seen), 0)


def standardized(x: Any, seen: Any) -> Any:
    """Centre and scale `x`, so that the inner product of two such arrays is their correlation."""
    x = centred(x, seen)
    return x / namespace(x).sqrt((x * x).sum(-1, keepdims=True) + _TINY * x.shape[-1])


def paired(seen: Any) -> Any:
    """Whether a value and the one before it are both seen."""
    return seen[..., 1:] & seen[..., :-1]


def slope(x: Any, seen: Any) -> Any:
    """The AR(1) coefficient: the regression slope of each centred value on the one before."""
    known, before = paired(seen), x[..., :-1]
    return mean(x[..., 1:] * before, known) / (mean(before**2, known) + _TINY)


def residuals(x: Any, seen: Any, slopes: Any) -> Any:
    return namespace(x).where(paired(seen), x[..., 1:] - slopes * x[..., :-1], 0)


def shapes(x: Any, seen: Any) -> list[Any]:
    """Each value, its size, and an odd function that ignores outliers, all standardized."""
    squares = 1 + x * x
    return [standardized(y, seen) for y in (x, namespace(x).log(squares), x / squares)]


def extremes(x: Any, seen: Any) -> list[Any]:
    """Weights that grow into the lower tail, and into the upper, both standardized."""
    xp = namespace(x)
    return [standardized(xp.log1p(xp.maximum(y - _TAIL_START, 0) ** 3), seen) for y in (-x, x)]


def correlations(
    owners: list[str], name: str, pairs: list[tuple[Any, Any]], tied: Any
) -> Statistic:
    """The Fisher-transformed correlation of each pair of standardized arrays [..., owners, n]."""
    xp, rows = namespace(pairs[0][0]), pairs[0][0].shape[-1]
    values = xp.stack([(first * second).sum(-1) for first, second in pairs], axis=-1)
    # The factor keeps a perfect correlation finite.
    values = xp.arctanh(xp.clip(values, -1, 1) * (1 - 1e-5))
    return Statistic(owners, name, values, tied * BLUR / rows**0.5)


def column_pairs(names: list[str], ordered: bool = False) -> tuple[list[str], Any, Any]:
    """Each pair's name, and the indices of its first and second column."""
    choose = itertools.permutations if ordered else itertools.combinations
    first, second = np.array(list(choose(range(len(names)), 2))).T
    return [f"{names[i]} and {names[j]}" for i, j in zip(first, second, strict=True)], first, second
