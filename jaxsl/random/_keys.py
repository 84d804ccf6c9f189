"""Random keys. They travel raw, as uint32[2], which NumPy can make and files can hold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl._messages.arguments import whole_number


def as_key(raw_key: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(raw_key, impl="threefry2x32")


def consecutive(raw_key: Any, offsets: Any) -> Any:
    """The keys `offsets` along from `raw_key`.

    Threefry is a block cipher, so distinct keys give independent streams however alike they are.
    Counting is far cheaper than `fold_in`, to run and to compile.
    """
    return raw_key + offsets.astype(np.uint32)[..., None] * np.array([0, 1], np.uint32)


def seed_key(seed: Any) -> list[int]:
    """An int or a PRNG key as a raw key, so that 3 and `key(3)` agree."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if np.ndim(seed) == 1 and np.asarray(seed).dtype == np.uint32:
        return np.asarray(seed).tolist()
    if np.ndim(seed) or isinstance(seed, bool) or not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be an int or one JAX PRNG key, but got {seed!r}.")
    return list(divmod(whole_number("seed", seed.__index__(), 0), 2**32))


def generator(seed: Any, purpose: str) -> np.random.Generator:
    """A stream of its own for each purpose, so that data and fit never share noise."""
    return np.random.default_rng([*purpose.encode(), *seed_key(seed)])


def random_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """Raw Threefry keys [count, 2]."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def quick_split(key: jax.Array, count: int) -> jax.Array:
    """Split a key into `count`. With `jax.random`, a step would take a fifth longer to compile.

    They need only differ from each other and from their own children, as every generator hashes.
    """
    counted = jax.random.key_data(key) + np.arange(count, dtype=np.uint32)[:, None]
    return as_key(counted * np.array([0x9E3779B1, 0x85EBCA77], np.uint32))  # odd, so one to one


def quick_uniform(key: jax.Array, count: int) -> jax.Array:
    """Uniform numbers strictly between 0 and 1, in float64."""
    bits = split_mix(jax.random.key_data(key), np.arange(count))
    return ((bits >> np.uint64(12)).astype(float) + 0.5) / 2.0**52


def quick_normal(key: jax.Array, count: int) -> jax.Array:
    """Standard normal numbers, by the Box-Muller transform."""
    radius, angle = quick_uniform(key, 2 * count).reshape(2, count)
    return jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * np.pi * angle)


def keys_at(raw_keys: Any, places: Any) -> Any:
    """The raw keys at these places in the stream of each raw key."""
    bits = split_mix(raw_keys, places)
    return (bits[..., None] >> np.array([32, 0], np.uint64)).astype(np.uint32)


def split_mix(raw_keys: Any, places: Any) -> Any:
    """The SplitMix64 generator, which can jump to any place in its stream. NumPy or JAX."""
    seeds = raw_keys[..., 0].astype(np.uint64) << np.uint64(32) | raw_keys[..., 1]
    value = seeds + (places + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        value = (value ^ value >> np.uint64(shift)) * np.uint64(multiplier)
    return value ^ value >> np.uint64(31)
