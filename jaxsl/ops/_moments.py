"""Moments of a sample, of a series with its own past, and least squares on a few columns."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsl.ops._input import along_last, as_float


def moments(x: ArrayLike, axis: int | None = None) -> Array:
    """The mean, variance, skewness and kurtosis.

    With m_k the mean of (x - mean)^k, the variance is m_2 n / (n - 1), the skewness m_3 / m_2^1.5
    and the kurtosis m_4 / m_2^2, which is 3 for a normal. The last two are NaN for constant values.

    Args:
        x: real values of any shape.
        axis: the axis to reduce. With None, all of `x`.

    Returns:
        An array with an axis of 4, then the remaining axes of `x`.

    >>> np.array(moments(jnp.array([1.0, 1.0, 1.0, 5.0]))).round(3)
    array([2.   , 4.   , 1.155, 2.333], dtype=float32)
    """
    x = along_last(x, axis)
    count = x.shape[-1]
    # Shifting makes a constant exactly zero, and scaling keeps fourth powers within float32.
    shifted = x - x[..., :1]
    offset, scale = jnp.stack([shifted, jnp.abs(shifted)]).mean(-1)
    scale = lax.stop_gradient(jnp.where(scale > 0, scale, 1))
    z = (shifted - offset[..., None]) * (1 / scale)[..., None]
    second, third, fourth = jnp.stack([z**2, z**3, z**4]).mean(-1)
    variance = second * scale**2 * count / (count - 1)
    skewness = third / (second * jnp.sqrt(second))
    return jnp.stack([x[..., 0] + offset, variance, skewness, fourth / second**2])


def autocovariance(x: ArrayLike, max_lag: int, axis: int = -1) -> Array:
    """The autocovariances at lags 0 to `max_lag`.

    That at lag k is the mean of the n - k products (x[t] - mean)(x[t + k] - mean).

    Args:
        x: one series, or several.
        max_lag: the last lag, less than the length n.
        axis: the axis of time.

    Returns:
        An array with an axis of `max_lag + 1`, then the remaining axes of `x`.

    >>> autocovariance(jnp.array([1.0, 3.0, 1.0, 3.0]), 2).tolist()
    [1.0, -1.0, 1.0]
    """
    x = along_last(x, axis)
    count = x.shape[-1]
    if not isinstance(max_lag, int | np.integer) or not 0 <= max_lag < count:
        raise ValueError(
            f"`max_lag` is {max_lag!r}, but a series of {count} values has lags 0 to {count - 1}. "
            "Pass a Python integer in that range."
        )
    _, x = _centre(x)
    lags = np.arange(max_lag + 1)
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, max_lag)])
    later = jnp.stack([padded[..., lag : lag + count] for lag in lags], axis=-2)
    means = jnp.sum(later * x[..., None, :], -1) / (count - lags).astype(x.dtype)
    return jnp.moveaxis(means, -1, 0)


def regression(x: ArrayLike, y: ArrayLike, *, intercept: bool = False) -> Array:
    """The coefficients b that minimise ‖y - x b‖².

    The columns are scaled and then orthogonalised, so powers of a count work in float32. A column
    that is zero, or a combination of earlier ones, gets the coefficient 0. With an intercept, so
    does a constant column.

    Args:
        x: the predictors, [n, p].
        y: the response, [n].
        intercept: fit a constant as well, and return it first.

    Returns:
        The coefficients, [p] or [1 + p].

    >>> t = jnp.arange(5.0)
    >>> b = regression(jnp.stack([t, t**2], axis=1), 1 + 2 * t + 3 * t**2, intercept=True)
    >>> [round(value, 3) for value in b.tolist()]
    [1.0, 2.0, 3.0]
    """
    x, y = as_float(x), as_float(y)
    if x.ndim != 2 or y.shape != x.shape[:1] or x.size == 0:
        raise ValueError(
            f"`x` must have shape [n, p] and `y` shape [n], but they have {x.shape} and {y.shape}. "
            "Build `x` with `jnp.stack(columns, axis=1)`, and use `jax.vmap` for several fits."
        )
    if not intercept:
        return _solve(x.T, y)
    (x_mean, columns), (y_mean, y) = _centre(x.T), _centre(y)
    slopes = _solve(columns, y)
    return jnp.append(y_mean - jnp.sum(x_mean * slopes), slopes)


def _solve(columns: Array, y: Array) -> Array:
    """Modified Gram-Schmidt, which unlike the normal equations does not square the condition."""
    count, length = columns.shape
    largest = lax.stop_gradient(jnp.abs(columns).max(1))
    scales = jnp.where(largest > 0, largest, 1)
    vectors = jnp.vstack([columns / scales[:, None], y])
    # What rounding can leave of a column whose largest entry is 1.
    negligible = length * (8 * float(jnp.finfo(vectors.dtype).eps)) ** 2

    def remove(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Project vector j out of the later ones. `recipes` tracks their column coefficients."""
        vectors, recipes = state
        pivot = partial(lax.dynamic_index_in_dim, index=j, keepdims=False)
        products = jnp.sum(vectors * pivot(vectors), axis=1)
        redundant = pivot(products) <= negligible
        weights = products / jnp.where(redundant, 1, pivot(products))
        weights = jnp.where(redundant | (jnp.arange(count + 1) <= j), 0, weights)[:, None]
        return vectors - weights * pivot(vectors), recipes - weights * pivot(recipes)

    recipes = jnp.eye(count + 1, count, dtype=vectors.dtype)
    _, recipes = lax.fori_loop(0, count, remove, (vectors, recipes))
    return (0 - recipes[-1]) / scales


def _centre(x: Array) -> tuple[Array, Array]:
    """The mean along the last axis, and the deviations from it: exact zeros for a constant."""
    shifted = x - x[..., :1]
    offset = shifted.mean(-1)
    return x[..., 0] + offset, shifted - offset[..., None]
