"""Stable sorts and places of extremes, with just the results of XLA's, but faster on a CPU."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl import ops
from jaxsl._xla.float64 import in_float64
from jaxsl._xla.fusion import once


def fits_a_word(dtype: Any) -> bool:
    return dtype in (np.float32, np.bool_) or (
        jnp.issubdtype(dtype, jnp.integer) and dtype.itemsize <= 4
    )


def sort_by_first(operands: Sequence[Array], axis: int) -> list[Array]:
    """Do as a stable `lax.sort` with one key, whose type `fits_a_word`."""

    def by_network(*operands: Array) -> list[Array]:
        order = in_float64(_order, jnp.moveaxis(_as_word(lax.stop_gradient(operands[0])), axis, -1))
        order = jnp.moveaxis(order, -1, axis)
        return [jnp.take_along_axis(x, order, axis, mode="promise_in_bounds") for x in operands]

    return lax.platform_dependent(
        *operands, cpu=by_network, default=lambda *x: list(lax.sort(x, axis))
    )


def place_of_extreme(x: Array, axis: int, dtype: Any, *, largest: bool) -> Array:
    """Do as `lax.argmax` or `lax.argmin`, for a type that `fits_a_word`.

    XLA reduces pairs of value and place one at a time, and so too whatever it fuses with that,
    such as the logarithms of a categorical draw. The least of plain integers vectorises.
    """

    def by_least(x: Array) -> Array:
        x = jnp.moveaxis(x, axis, -1)
        if x.dtype == bool:
            return _first_true(x if largest else ~x).astype(dtype)
        return once(lambda: in_float64(_place_of_least, _best_least(x, largest))).astype(dtype)

    native = partial(lax.argmax if largest else lax.argmin, axis=axis, index_dtype=dtype)
    return lax.platform_dependent(lax.stop_gradient(x), cpu=by_least, default=native)


def _first_true(x: Array) -> Array:
    length = np.int32(x.shape[-1])
    first = jnp.where(x, jnp.arange(length, dtype=np.int32), length).min(-1)
    return jnp.where(first < length, first, 0)


def _best_least(x: Array, largest: bool) -> Array:
    """A NaN counts as both the largest and the smallest."""
    words = _as_word(x)
    return jnp.where(jnp.isnan(x), np.int32(-(2**31)), ~words if largest else words)


def _order(words: Array) -> Array:
    return ops.sort(_with_places(words)).astype(np.uint32)


def _place_of_least(words: Array) -> Array:
    return _with_places(words).min(-1).astype(np.uint32)


def _with_places(words: Array) -> Array:
    """Put each value's place in the low half of an int64, so that ties go to the first."""
    return words.astype(np.int64) << 32 | lax.broadcasted_iota(
        np.int64, words.shape, words.ndim - 1
    )


@jax.jit
def _as_word(x: Array) -> Array:
    """Map to int32 in the order of `lax.sort`, where zeros tie, and all NaNs tie at the end."""
    if x.dtype == np.uint32:
        return lax.bitcast_convert_type(x ^ np.uint32(2**31), np.int32)
    if x.dtype != np.float32:
        return x.astype(np.int32)
    size = lax.bitcast_convert_type(x, np.int32) & np.int32(2**31 - 1)
    # Compared as floats, since XLA may take subnormal values for zero.
    return jnp.where(jnp.isnan(x), np.int32(2**31 - 1), jnp.where(x < 0, -size, size * (x > 0)))
