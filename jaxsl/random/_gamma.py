"""Gamma variates by inversion, at a fixed cost.

Large shapes use a Cornish-Fisher expansion. For the rest, s = -log(1 - u^(1/shape)) is the quantile
at shape 1, and is proportional to it in the lower tail at any shape. So the log of their ratio is
smooth, and one polynomial in s and the shape gives it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev
from scipy import special

from jaxsl.random._numerics import (
    as_floats,
    cornish_fisher,
    horner,
    in_unit_interval,
    interior,
    normal_quantile,
)

# For each precision: the shape from which the expansion is used, and the largest s below that.
_RANGES = {"float32": (30, 20.5), "float64": (100, 42)}
_TERMS = {"float32": (14, 10), "float64": (26, 18)}  # of the polynomial, in s and in the shape
_BEND = 3.0  # beyond this, s is taken on a log scale


def gamma(u: ArrayLike, shape: ArrayLike) -> Array:
    """Gamma variates of unit scale: the x with P(shape, x) = u.

    The result is smooth in `shape`, and differentiable in both arguments. A shape that is known
    when tracing, and is 30 or more (100 in float64), takes a much cheaper path.

    Args:
        u: uniform noise in [0, 1].
        shape: positive; it broadcasts with `u`.

    Returns:
        The variates, with NaN where an argument is invalid. Tiny shapes can underflow to 0.

    >>> [round(x, 3) for x in gamma(jnp.array([0.1, 0.5, 0.9]), 2.0).tolist()]
    [0.532, 1.678, 3.89]
    """
    known = None if isinstance(shape, Tracer) else np.asarray(shape)
    u, shape = as_floats(u, shape)
    large = known is not None and bool(np.all(known >= _RANGES[u.dtype.name][0]))
    return _gamma(u, shape, large)


@jax.jit(static_argnums=2)
def _gamma(u: Array, shape: Array, large: bool) -> Array:
    valid = in_unit_interval(u) & (shape > 0) & (shape < jnp.inf)
    u, limit = interior(u), _RANGES[u.dtype.name][0]
    x = _by_expansion(u, jnp.where(shape >= limit, shape, limit))
    if not large:
        s, log_ratio = _by_polynomial(u, jnp.where(shape < limit, shape, 1))
        x = jnp.where(shape < limit, s * jnp.exp(log_ratio), x)
    return jnp.where(valid, x, jnp.nan)


@jax.jit
def log_gamma(u: Array, shape: Array) -> Array:
    """The log of `gamma`, which does not underflow. The arguments are taken to be valid."""
    u, limit = interior(u), _RANGES[u.dtype.name][0]
    s, log_ratio = _by_polynomial(u, jnp.where(shape < limit, shape, 1))
    large = _by_expansion(u, jnp.where(shape >= limit, shape, limit))
    logged = jnp.log(jnp.where(shape < limit, jnp.maximum(s, 1e-30), large))
    return jnp.where(
        shape < limit, jnp.where(s > 1e-30, logged, jnp.log(u) / shape) + log_ratio, logged
    )


def _by_expansion(u: Array, shape: Array) -> Array:
    return shape + cornish_fisher(normal_quantile(u), shape, (2.0, 6.0, 24.0, 120.0))


def _by_polynomial(u: Array, shape: Array) -> tuple[Array, Array]:
    """Return s and log(quantile / s). Draws that share a shape share most of the work."""
    limit, highest = _RANGES[u.dtype.name]
    y = jnp.log(u) / shape
    s = jnp.log1p(jnp.exp(y) / -jnp.expm1(y))
    along = jnp.log(1 + s / _BEND) * float(2 / np.log1p(highest / _BEND)) - 1
    across = jnp.log(1 + shape) * float(2 / np.log1p(limit)) - 1
    return s, horner(along, [horner(across, row) for row in _coefficients(u.dtype.name)])


@functools.cache
def _coefficients(precision: str) -> list[list[float]]:
    """The polynomial's coefficients, which interpolate log(quantile / s) at Chebyshev points."""
    (limit, highest), (along, across) = (
        _RANGES[precision],
        map(chebyshev.chebpts1, _TERMS[precision]),
    )
    s = _BEND * np.expm1((along[:, None] + 1) / 2 * np.log1p(highest / _BEND))
    shape = np.expm1((across + 1) / 2 * np.log1p(limit))
    log_u = -shape * np.log1p(1 / np.expm1(s))
    lower = special.gammaincinv(shape, np.exp(log_u))
    log_ratio = np.log(
        np.where(log_u < -1, lower, special.gammainccinv(shape, -np.expm1(log_u))) / s
    )
    by_shape = np.linalg.solve(np.vander(along, increasing=True), log_ratio)
    return np.linalg.solve(np.vander(across, increasing=True), by_shape.T).T.tolist()
