"""A simulation's own random keys, in a form that vectorises.

Only keys that descend from the simulation's are held so. A constant key, as for a fixed design
matrix, must give just the numbers that it gives as written.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl._xla.fusion import once_on_cpu
from jaxsl.random._keys import as_key
from jaxsl.random._noise import threefry, to_uniform

_GOLDEN = np.uint32(0x9E3779B9)
_MULTIPLIERS = np.array([0x85EBCA6B, 0xC2B2AE35, 0x7FEB352D, 0x846CA68B], np.uint32)


class Keys(NamedTuple):
    """The two words of Threefry keys, as two arrays. Interleaved, they would not fill a vector."""

    first: Any
    second: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.first.shape


Derive = Callable[[Keys, Any], Keys]  # as `fold_in` does


def apart(key: Array) -> Keys:
    raw = jax.random.key_data(key)
    return Keys(raw[..., 0], raw[..., 1])


def together(value: Any) -> Any:
    return as_key(jnp.stack(value, axis=-1)) if isinstance(value, Keys) else value


@jax.jit
def child(keys: Keys, number: Any) -> Keys:
    """Derive a key as `fold_in` does, but by a Feistel network, at an eighth of Threefry's cost.

    Simulations' keys differ in their second word, so the number goes into the first. The draws
    themselves still come from Threefry.
    """
    left, right = keys.first + (number + np.uint32(1)) * _GOLDEN, keys.second
    for multiplier in _MULTIPLIERS:
        mixed = (left ^ left >> 16) * multiplier
        left, right = right + (mixed ^ mixed >> 13), left
    return Keys(left, right)


@jax.jit
def child_as_written(keys: Keys, number: Any) -> Keys:
    """Derive exactly the key that `jax.random.fold_in` would."""
    return Keys(*threefry(*keys, number))


def bits(keys: Keys, shape: tuple[int, ...], width: int) -> Array:
    def draw() -> Array:
        first, second = _blocks(keys, math.prod(shape))
        if width == 64:
            return first.astype(np.uint64) << 32 | second.astype(np.uint64)
        return (first ^ second).astype(f"uint{width}")

    return once_on_cpu(draw).reshape(keys.shape + shape)


def uniforms(keys: Keys, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniforms for sampling by inversion, independent of `jax.random`'s draws from these keys."""
    own = child(keys, np.uint32(2**32 - 2))
    flat = once_on_cpu(lambda: to_uniform(*_blocks(own, math.prod(shape)), dtype))
    return flat.reshape(keys.shape + shape)


@jax.jit(static_argnums=1)
def _blocks(keys: Keys, size: int) -> tuple[Array, Array]:
    keys, counter = counted(keys, (size,))
    return threefry(*keys, counter)


def counted(keys: Keys, shape: tuple[int, ...]) -> tuple[Keys, Array]:
    axes = range(len(keys.shape), len(keys.shape) + len(shape))
    counter = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    return Keys(*(jnp.expand_dims(word, tuple(axes)) for word in keys)), counter
