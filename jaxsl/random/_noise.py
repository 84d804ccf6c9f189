"""Uniform and normal noise from a key."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsl._xla.fusion import once_on_cpu
from jaxsl.random._numerics import normal_quantile

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_FEW = 8  # fewer values than fill a vector register are cheaper to repeat than to keep apart


def uniform(key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike = float) -> Array:
    """Uniform values strictly between 0 and 1.

    They are the values of `jax.random.uniform`, moved up by half their spacing. On a CPU they take
    about half as long to draw, and less time to compile.

    Args:
        key: one PRNG key.
        shape: the shape of the result.
        dtype: float32 or float64; by default, JAX's current precision.

    >>> [round(u, 3) for u in uniform(jax.random.key(0), 3).tolist()]
    [0.948, 0.979, 0.332]
    """
    shape = (int(shape),) if isinstance(shape, int | np.integer) else tuple(shape)
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype not in (jnp.float32, jnp.float64):
        raise TypeError(f"`dtype` is {dtype}. Use float32 or float64.")
    key = _one_key(key)
    if jax.random.key_impl(key) != "threefry2x32" or math.prod(shape) >= 2**32:
        return jax.random.uniform(key, shape, dtype) + float(jnp.finfo(dtype).eps) / 2
    return _uniform(jax.random.key_data(key), math.prod(shape), np.dtype(dtype)).reshape(shape)


def normal(key: Array, shape: int | Sequence[int] = (), dtype: DTypeLike = float) -> Array:
    """Standard normal values Φ⁻¹(u), with u and the arguments as in `uniform`.

    >>> [round(z, 2) for z in normal(jax.random.key(0), 3).tolist()]
    [1.62, 2.03, -0.43]
    """
    return normal_quantile(uniform(key, shape, dtype))


def _one_key(key: Array) -> Array:
    if getattr(key, "dtype", None) == jnp.uint32:
        key = jax.random.wrap_key_data(key)
    if not isinstance(key, Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"`key` must be a PRNG key, but is {key!r}. Use `jax.random.key(seed)`.")
    if key.shape:
        raise ValueError(f"`key` must be one key, but has shape {key.shape}. Use `jax.vmap`.")
    return key


@jax.jit(static_argnums=(1, 2))
def _uniform(key: Array, size: int, dtype: np.dtype) -> Array:
    def draw(key: Array) -> Array:
        return to_uniform(*threefry(key[0], key[1], lax.iota(np.uint32, size)), dtype)

    # XLA treats integer work as free, and would repeat it in every loop that uses the values.
    return draw(key) if size < _FEW else once_on_cpu(lambda: draw(key))


def to_uniform(first: Array, second: Array, dtype: DTypeLike) -> Array:
    """Turn two 32-bit words of random bits into a uniform strictly between 0 and 1."""
    if dtype == jnp.float32:
        return (_top(first ^ second, 23, dtype) + 0.5) * 2.0**-23
    low = _top((first << 26) | (second >> 6), 26, dtype)
    return (_top(first, 26, dtype) * 2.0**26 + low + 0.5) * 2.0**-52


def threefry(first: Array, second: Array, counter: Array) -> tuple[Array, Array]:
    """JAX's own generator (Salmon et al. 2011), unrolled: on a CPU, JAX loops over its rounds."""
    schedule = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    second = counter + second
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            first = first + second
            second = first ^ ((second << bits) | (second >> (32 - bits)))
        first = first + schedule[(group + 1) % 3]
        second = second + (schedule[(group + 2) % 3] + np.uint32(group + 1))
    return first, second


def _top(integers: Array, bits: int, dtype: DTypeLike) -> Array:
    # Only the conversion from signed integers is a SIMD instruction on every CPU.
    return (integers >> (32 - bits)).astype(jnp.int32).astype(dtype)
