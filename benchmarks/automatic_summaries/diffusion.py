"""Response times: a Wiener process with drift v starts at w·a, between barriers at 0 and a."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

BOUNDS = {"v": (-3.0, 3.0), "a": (0.5, 4.0), "w": (0.2, 0.8), "t0": (0.05, 1.0)}
TRIALS = 298
_TIMES = np.geomspace(1e-3, 5, 256)  # in units of a²; outside them lies under 1e-6 of the mass


def density(time: Any, v: Any, a: Any, w: Any) -> Any:
    """Of first reaching the lower barrier then, by the series for short or for long times."""
    u, images, waves = time[..., None] / a**2, w[..., None] + 2 * np.arange(-1, 2), np.arange(1, 4)
    short = images * jnp.exp(-(images**2) / (2 * u)) / jnp.sqrt(2 * np.pi * u**3)
    long = np.pi * waves * jnp.sin(np.pi * waves * w[..., None])
    long = long * jnp.exp(-((np.pi * waves) ** 2) * u / 2)
    standard = jnp.where(u[..., 0] < 0.25, short.sum(-1), long.sum(-1))
    return standard * jnp.exp(-v * a * w - v**2 * time / 2) / a**2


def signed_times(theta: dict[str, Any], key: Any, trials: int = TRIALS) -> Any:
    """The times, negated at the lower barrier, by inverting their CDF."""
    v, a, w, t0 = (theta[name] for name in BOUNDS)
    times = a**2 * _TIMES
    lower, upper = density(times, v, a, w) * times, density(times, -v, a, 1 - w) * times
    masses, grid = jnp.append(lower[::-1], upper), jnp.append(-times[::-1], times)
    cdf = (jnp.cumsum(masses) - masses / 2) / masses.sum()
    signed = jnp.interp(jax.random.uniform(key, (trials,)), cdf, grid)
    return signed + jnp.sign(signed) * t0


def signed_log_likelihood(theta: dict[str, Any], signed: Any) -> Any:
    v, a, w, t0 = (theta[name] for name in BOUNDS)
    up, time = signed > 0, jnp.abs(signed) - t0
    found = jnp.log(density(time, jnp.where(up, -v, v), a, jnp.where(up, 1 - w, w)))
    return jnp.where(time > 0, found, -jnp.inf).sum()


def trials(theta: dict[str, Any], key: Any) -> Any:
    """The same as rows of a time and a binary response."""
    signed = signed_times(theta, key)
    return jnp.stack([jnp.abs(signed), signed > 0], axis=1)


def trials_log_likelihood(theta: dict[str, Any], rows: Any) -> Any:
    return signed_log_likelihood(theta, rows[:, 0] * (2 * rows[:, 1] - 1))
