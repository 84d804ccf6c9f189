"""The distribution of each column: its CDF in the bulk, and order statistics in the tails."""

import functools
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxsl.summaries._blur import Statistic
from jaxsl.summaries._columns import DataColumns, mean, namespace, sort

_ROWS_PER_BIN = 8  # on average; with fewer, a bin's share is far from normal
_TAIL_WIDTH = 3  # in outermost bins; beyond it, a tail is measured on a log scale
_LEAST_FOR_SQUARES = 7  # order statistics; the mean square of fewer is too skewed to use
_ROWS_PER_TIE = 5  # a column counts as tied if more than one value in this many is a repeat
_CDF_BLUR = 0.25  # the sd of the noise on the CDF of tied data, in observations
_TAIL_BLUR = 0.03  # the least sd of the noise on their tails, in tail widths


class Knots(NamedTuple):
    """Where the observed values of each column lie."""

    knots: Any  # [k, bins + 1], quantiles of the distinct values
    step: Any  # [k, 1], the smallest gap between those, or 1 if there is none
    tied: Any  # [k, 1], whether many values repeat


def tail_depth(rows: int) -> int:
    """How many blocks of order statistics a tail gets. Block j holds 2^j values."""
    return 1 + (rows >= 30) + (rows >= 100)


def make_grid(columns: DataColumns, most_bins: int, depth: int) -> Knots:
    xp, seen = namespace(columns.observed), columns.seen
    ordered = xp.sort(xp.where(seen, columns.observed, xp.nan))
    gaps = ordered[:, 1:] - ordered[:, :-1]
    ranks = xp.cumsum(ordered > xp.roll(ordered, 1, -1), axis=-1)  # among the distinct values
    levels = xp.asarray(_levels(seen.shape[1], most_bins, depth), ordered.dtype)
    places = (ranks[:, None] < _knot_ranks(ranks, seen, levels)[..., None]).sum(-1)
    knots, constant = xp.take_along_axis(ordered, places, -1), ranks[:, -1:] == 0
    step = xp.where(constant, 1, xp.where(gaps > 0, gaps, xp.inf).min(-1, keepdims=True))
    # Float32 values, or times rounded to a millisecond, have a few ties that do no harm.
    tied = (gaps == 0).sum(-1, keepdims=True) * _ROWS_PER_TIE > seen.sum(-1, keepdims=True)
    return Knots(knots + constant * xp.round(2 * levels - 1), step, tied)


def _knot_ranks(ranks: Any, seen: Any, levels: Any) -> Any:
    """The knots' ranks among the distinct values. They differ unless those values run out."""
    xp, index = namespace(ranks), np.arange(len(levels))
    outer = xp.round(levels[np.array([0, -1])] * (seen.sum(-1, keepdims=True) - 1)).astype(int)
    first, last = xp.split(xp.take_along_axis(ranks, outer, -1), 2, -1)
    wanted = first + xp.round((last - first) * (levels - levels[0]) / (levels[-1] - levels[0]))
    earlier = xp.where(index[:, None] >= index, (wanted - index)[:, None], 0)
    return xp.minimum(earlier.max(-1) + index, ranks[:, -1:])


@functools.lru_cache
def _levels(rows: int, most_bins: int, depth: int) -> np.ndarray:
    """Evenly spaced normal scores, from where one tail's order statistics end to the other's."""
    normal, bins = NormalDist(), min(max(rows // _ROWS_PER_BIN, 2), most_bins)
    edge = normal.inv_cdf((2**depth - 1) / rows)
    return np.array([normal.cdf(score) for score in np.linspace(edge, -edge, bins + 1)])


def cdf(columns: DataColumns, grid: Knots) -> Statistic:
    """The empirical CDF, averaged over each bin. These span the means of all linear splines."""
    xp, seen = namespace(columns.values), columns.seen[:, None]
    low, high = grid.knots[:, :-1, None], grid.knots[:, 1:, None]
    slope = (high > low) / xp.where(high > low, high - low, 1)
    shares = mean(xp.clip((high - columns.values[..., None, :]) * slope, 0, 1), seen)[..., 0]
    return Statistic(columns.names, "cdf", shares, grid.tied * _CDF_BLUR / seen.shape[-1])


def tails(columns: DataColumns, grid: Knots, depth: int) -> list[Statistic]:
    """Summaries of each column's lowest and highest order statistics."""
    xp, seen = namespace(columns.values), columns.seen
    ordered, size = sort(xp.where(seen, columns.values, xp.inf)), 2**depth - 1
    last = xp.maximum(seen.sum(-1, keepdims=True) - 1 - np.arange(size), 0)
    highest = xp.take_along_axis(ordered, xp.broadcast_to(last, ordered[..., :size].shape), -1)
    mirrored = grid._replace(knots=-grid.knots[:, ::-1])
    return [
        *_lower_tail(columns.names, grid, ordered[..., :size], "lowest"),
        *_lower_tail(columns.names, mirrored, -highest, "highest"),
    ]


def innermost(sizes: DataColumns, grid: Knots, depth: int) -> list[Statistic]:
    """Summaries of the smallest absolute values, which show the edges of a gap around zero."""
    ordered = sort(namespace(sizes.values).where(sizes.seen, sizes.values, np.inf))
    inner = cdf(sizes, grid._replace(knots=grid.knots[:, : depth + 1]))
    tail = _lower_tail(sizes.names, grid, ordered[..., : 2**depth - 1], "innermost")
    return [inner._replace(name="inner cdf"), *tail]


def _lower_tail(names: list[str], grid: Knots, lowest: Any, name: str) -> list[Statistic]:
    """How far below the first knot the lowest value lies, then the next two, the next four.

    The mean square of those distances is added, for a density that falls steeply to its edge.
    """
    xp, edge, count = namespace(lowest), grid.knots[:, :1], lowest.shape[-1]
    width = _TAIL_WIDTH * xp.maximum(grid.knots[:, 1:2] - edge, grid.step)
    excess = xp.arcsinh((edge - lowest) / width)
    blocks = [excess[..., 2**j - 1 : 2 ** (j + 1) - 1].mean(-1) for j in range(count.bit_length())]
    # An extreme count takes few values, so it is blurred by as much as they lie apart.
    blur = grid.tied * xp.maximum(grid.step / width, _TAIL_BLUR)
    found = [Statistic(names, name, xp.stack(blocks, axis=-1), blur)]
    if count >= _LEAST_FOR_SQUARES:
        squares = (excess * excess).mean(-1, keepdims=True)
        found.append(Statistic(names, f"{name} mean square", squares, blur))
    return found


def folded(columns: DataColumns, grid: Knots) -> tuple[DataColumns, Any]:
    """Each value's distance from zero, and its sign. Data of one sign fold at their middle."""
    xp, (names, values, observed, seen) = namespace(columns.values), columns
    one_sign = (observed >= 0).all(-1, keepdims=True) | (observed <= 0).all(-1, keepdims=True)
    centre = one_sign * grid.knots.mean(-1, keepdims=True)
    sizes = (xp.where(seen, abs(x - centre), 0) for x in (values, observed))
    return DataColumns(names, *sizes, seen), xp.sign(values - centre)
