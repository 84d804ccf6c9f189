"""Gibbs updates of robust BSL's adjustments γ.

Both forms say that the standardised residual is r = u + e, where e ~ N(0, K) and the offsets u are
independent N(0, v). Given v, u is Gaussian and is drawn whole, so correlated summaries do not slow
the chain. Given u, the v are independent. No step has a loop, or a step size to outgrow.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxsl.likelihoods._normal import SINGULAR

_CANDIDATES = 4  # new values of γ that compete with the current one in `draw_variance`


def draw_mean(key: Array, matrix: Array, residual: Array, gamma: Array, scale: float) -> Array:
    """Draw the mean adjustments γ = u. Their Laplace prior mixes over v (Park and Casella 2008)."""
    normals, uniform = _noise(key, len(gamma), 1)
    # 1/v is inverse Gaussian. This is the method of Michael et al. (1976), finite at γ = 0.
    centre, spread = scale * jnp.abs(gamma), (scale * normals[2]) ** 2 / 2
    large = centre + spread + jnp.sqrt(spread * (spread + 2 * centre))
    variance = jnp.where(uniform[0] * (large + centre) <= large, large, centre**2 / large)
    return _draw_offsets(normals[:2], matrix, residual, variance)


def draw_variance(key: Array, matrix: Array, residual: Array, gamma: Array, scale: float) -> Array:
    """Draw γ = √v: given u, resample each from its current value and a few candidates."""
    normals, uniforms = _noise(key, len(gamma), _CANDIDATES + 1)
    offsets = _draw_offsets(normals[:2], matrix, residual, gamma**2)
    # x = log(γ / mode) has log density -a (exp(-2x) / 2 + exp(x)), which a logistic covers.
    a = jnp.maximum(jnp.abs(offsets) / scale, 1e-100) ** (2 / 3)
    mode, width = scale * a, 0.6 * jnp.arcsinh((3 * a) ** -0.5)
    candidates = width * jax.scipy.special.logit(uniforms[1:])
    x = jnp.concatenate([jnp.log(gamma / mode)[None], candidates])
    log_proposal = -2 * jnp.logaddexp(x / (2 * width), -x / (2 * width))
    log_weights = -a * (jnp.exp(-2 * x) / 2 + jnp.exp(x)) - log_proposal
    totals = jnp.cumsum(jax.nn.softmax(log_weights, axis=0), axis=0)
    chosen = jnp.sum(totals[:-1] < uniforms[0], axis=0)
    return mode * jnp.exp(jnp.take_along_axis(x, chosen[None], axis=0)[0])


def _noise(key: Array, size: int, uniforms: int) -> tuple[Array, Array]:
    """Normals [3, size] and uniforms [uniforms, size], from one call of the generator."""
    draws = jax.random.uniform(key, (3 + uniforms, size), jnp.float64, minval=2.0**-53)
    return np.sqrt(2) * jax.lax.erf_inv(2 * draws[:3] - 1), draws[3:]


def _draw_offsets(normals: Array, matrix: Array, residual: Array, variance: Array) -> Array:
    """u given r: draw u and e from their priors, and correct u by regression on what is left."""
    matrix = matrix + SINGULAR * np.eye(len(residual))  # e has a factor even if K is singular
    noise, total = jnp.linalg.cholesky(jnp.stack([matrix, matrix + jnp.diag(variance)]))
    offsets = jnp.sqrt(variance) * normals[0]
    return offsets + variance * cho_solve((total, True), residual - offsets - noise @ normals[1])


def start_mean(matrix: np.ndarray, residual: np.ndarray, scale: float) -> np.ndarray:
    """A starting γ for the mean form: iterate the Gibbs update, with means in place of draws."""
    gamma = np.zeros_like(residual)
    for _ in range(30):
        gamma = _mean_offsets(matrix, residual, scale * np.abs(gamma) + scale**2)
    return gamma


def start_variance(matrix: np.ndarray, residual: np.ndarray, scale: float) -> np.ndarray:
    """A starting γ for the variance form: iterate to its mode given u, at least the prior mean."""
    gamma = np.full_like(residual, scale)
    for _ in range(30):
        gamma = np.maximum(np.cbrt(scale * _mean_offsets(matrix, residual, gamma**2) ** 2), scale)
    return gamma


def _mean_offsets(matrix: np.ndarray, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return variance * np.linalg.solve(matrix + np.diag(variance + SINGULAR), residual)
