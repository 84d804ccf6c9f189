"""Naming the summaries, and keeping their covariance regular when the data are discrete.

How many summaries there are cannot depend on the observed values, yet a binary column has only one
to give. So those of a simulation with ties get a little noise, as from the kernel of ABC. It is
independent of θ, and the observed summaries get none.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxsl.summaries._columns import DataColumns, mean, namespace

_CELLS_PER_SD = 4  # the noise is seeded by coarse values, so that rounding seldom changes it


class Statistic(NamedTuple):
    owners: list[str]  # columns, or pairs of them
    name: str
    values: Any  # [..., owners, size]
    blur: Any  # the sd of its noise, [owners, 1]


def named(columns: DataColumns, statistics: list[Statistic]) -> dict[str, Any]:
    """The summaries by name, with their noise. All are NaN if a simulated value is not finite."""
    xp = namespace(columns.values)
    sizes = [len(x.owners) * x.values.shape[-1] for x in statistics]
    is_observed = (columns.values == columns.observed).all((-2, -1))[..., None]
    noise = xp.where(is_observed, 0, _normals(_seed(columns), sum(sizes), columns.values.dtype))
    noise = xp.where(xp.isfinite(columns.values).all((-2, -1))[..., None], noise, xp.nan)
    found, end = {}, 0
    for (owners, name, values, blur), size in zip(statistics, sizes, strict=True):
        start, end = end, end + size
        values = values + blur * noise[..., start:end].reshape(values.shape)
        for index, owner in enumerate(owners):
            entries = slice(None) if values.shape[-1] > 1 else 0
            found[f"{owner} {name}".strip()] = values[..., index, entries]
    return found


def _seed(columns: DataColumns) -> Any:
    """A hash [..., 1] of the values in their order. It seeds the noise, as there is no key."""
    xp, (_, values, observed, seen) = namespace(columns.values), columns
    centre = mean(observed, seen)
    spread = mean(abs(observed - centre), seen)
    cells = xp.round(_CELLS_PER_SD * (values - centre) / xp.where(spread > 0, spread, 1))
    codes = xp.clip(cells, -(2**30), 2**30).astype(np.int32).astype(np.uint32)
    return (codes * _weights(seen.shape)).sum((-2, -1), dtype=np.uint32)[..., None]


@functools.lru_cache(maxsize=16)
def _weights(shape: tuple[int, int]) -> np.ndarray:
    return _mixed(np.arange(1, shape[0] * shape[1] + 1, dtype=np.uint32)).reshape(shape)


def _normals(seed: Any, count: int, dtype: Any) -> Any:
    """Standard normal variates from a hash of `seed`, by the Box-Muller transform."""
    xp, bits = namespace(seed), _mixed(_mixed(seed) + _weights((2, count)).ravel())
    uniform = ((bits >> 9).astype(dtype) + 0.5) / 2**23
    return xp.sqrt(-2 * xp.log(uniform[..., :count])) * xp.cos(2 * np.pi * uniform[..., count:])


def _mixed(bits: Any) -> Any:
    """A bijection of 32-bit integers that mixes all bits, with MurmurHash3's constants."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)
