"""Fast samplers and powers. Each also matches the original at the edges of its domain."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl import random
from jaxsl._model.rewriting.keys import Keys, uniforms
from jaxsl._xla.float64 import in_float64
from jaxsl._xla.fusion import in_one_loop
from jaxsl.random._counts import poisson_parts
from jaxsl.random._gamma import log_gamma


def poisson(keys: Keys, rate: Array, *, shape: tuple[int, ...], dtype: Any) -> Array:
    u = uniforms(keys, shape, jax.dtypes.canonicalize_dtype(float))
    return in_one_loop(lambda u, rate: _poisson(u, rate, dtype), u, lax.stop_gradient(rate))


@jax.jit(static_argnums=2)
def _poisson(u: Array, rate: Array, dtype: Any) -> Array:
    whole, rest = poisson_parts(u, rate.astype(u.dtype))
    # Added as integers, so that counts beyond a float's whole numbers keep their last digits.
    beyond = whole + rest >= float(jnp.iinfo(dtype).max)
    count = jnp.where(
        rest < 0,
        whole.astype(dtype) - (-rest).astype(dtype),
        whole.astype(dtype) + rest.astype(dtype),
    )
    count = jnp.where(beyond | (rate == jnp.inf), np.array(jnp.iinfo(dtype).max, dtype), count)
    return jnp.where(rate >= 0, count, np.array(-1).astype(dtype))


def binomial(keys: Keys, n: Array, p: Array, *, shape: tuple[int, ...], dtype: Any) -> Array:
    u = uniforms(keys, shape, jnp.promote_types(p.dtype, dtype))
    return in_one_loop(lambda *x: _binomial(*x).astype(dtype), u, n, p)


@jax.jit
def _binomial(u: Array, n: Array, p: Array) -> Array:
    count = random.binomial(u, jnp.floor(n), p)
    return jnp.where((n == jnp.inf) & (p >= 0) & (p <= 1), jnp.inf, count)


def whole_binomial(keys: Keys, p: Array, n: Array, *, shape: tuple[int, ...], dtype: Any) -> Array:
    """Integer counts as in NumPyro's binomial: 0 for invalid arguments, and n for p above 1."""
    u = uniforms(keys, shape, p.dtype)
    return in_one_loop(_whole_binomial, u, p, n.astype(dtype))


@jax.jit
def _whole_binomial(u: Array, p: Array, n: Array) -> Array:
    # The rarer outcome is taken from n as an integer, which may have more digits than a float.
    rarer = random.binomial(jnp.where(p > 0.5, 1 - u, u), n, jnp.minimum(p, 1 - p).clip(0))
    count = jnp.where(p > 0.5, n - rarer.astype(n.dtype), rarer.astype(n.dtype))
    return jnp.where(jnp.isfinite(p) & (p > 0) & (n > 0), count, 0)


def gamma(keys: Keys, alpha: Array, *, shape: tuple[int, ...], logged: bool) -> Array:
    u = uniforms(keys, shape, alpha.dtype)
    return in_one_loop(lambda u, alpha: _gamma(u, alpha, logged), u, alpha)


@jax.jit(static_argnums=2)
def _gamma(u: Array, alpha: Array, logged: bool) -> Array:
    found = log_gamma(u, alpha) if logged else random.gamma(u, alpha)
    at_edge = jnp.where(alpha == 0, -jnp.inf if logged else 0, jnp.where(alpha > 0, alpha, jnp.nan))
    return jnp.where((alpha > 0) & (alpha < jnp.inf), found, at_edge)


@jax.custom_jvp
@jax.jit
def power(x: Array, y: Array) -> Array:
    """x to the power y in float32, vectorised on a CPU, where XLA calls C's pow for each value."""
    return lax.platform_dependent(x, y, cpu=_power, default=jnp.power)


@power.defjvp
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return jax.jvp(jnp.power, primals, tangents)


def _power(x: Array, y: Array) -> Array:
    """x to the power y as exp(y log|x|), with the signs and special cases of C's pow."""
    size = jnp.where((y == 0) | (jnp.abs(x) == 1) & (y == y), 1, in_float64(_size, x, y))
    whole = y == jnp.floor(y)
    odd = whole & (y / 2 != jnp.floor(y / 2))
    signed = jnp.where(odd & jnp.signbit(x), -size, size)
    return jnp.where(x == 1, 1, jnp.where((x < 0) & (x > -jnp.inf) & ~whole, jnp.nan, signed))


def _size(x: Array, y: Array) -> Array:
    """|x| to the power y. It needs float64, as exp magnifies the rounding error of the log."""
    return jnp.exp(y.astype(float) * jnp.log(jnp.abs(x.astype(float)))).astype(np.float32)
