"""Independent values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.generated import parts
from benchmarks.generated.parts import Study
from benchmarks.generated.priors import bounded, positive, real


def dilutions(rng: np.random.Generator) -> Study:
    """Wells that show growth in a serial dilution, given the organisms in a unit of volume."""
    volumes = np.geomspace(1, 1e-3, parts.size(rng, 6, 12))
    wells = parts.size(rng, 3, 8)

    def simulate(key: Any, concentration: Any) -> Any:
        return jax.random.binomial(key, wells, -jnp.expm1(-concentration * volumes))

    def log_likelihood(y: Any, concentration: Any) -> np.ndarray:
        dose = concentration * volumes
        return (special.xlogy(y, -np.expm1(-dose)) - (wells - y) * dose).sum(-1)

    return Study({"concentration": positive(2, 100)}, simulate, log_likelihood)


def plant_cover(rng: np.random.Generator) -> Study:
    """The share of each quadrat that a species covers: zero where it is absent, or else beta."""
    quadrats = parts.size(rng, 8)

    def simulate(key: Any, presence: Any, mean: Any, precision: Any) -> Any:
        first, second = jax.random.split(key)
        cover = jax.random.beta(first, mean * precision, (1 - mean) * precision, (quadrats,))
        return jnp.where(jax.random.bernoulli(second, presence, (quadrats,)), cover, 0.0)

    def log_likelihood(y: Any, presence: Any, mean: Any, precision: Any) -> np.ndarray:
        a, b, cover = mean * precision, (1 - mean) * precision, np.where(y > 0, y, 0.5)
        beta = (a - 1) * np.log(cover) + (b - 1) * np.log1p(-cover) - special.betaln(a, b)
        return np.where(y > 0, np.log(presence) + beta, np.log1p(-presence)).sum(-1)

    parameters = {
        "presence": bounded(0.3, 1),
        "mean": bounded(0.1, 0.6),
        "precision": positive(3, 20),
    }
    return Study(parameters, simulate, log_likelihood)


def reaction_times(rng: np.random.Generator) -> Study:
    """Ex-Gaussian reaction times, in milliseconds."""
    trials = parts.size(rng, 10)

    def simulate(key: Any, mu: Any, sigma: Any, tau: Any) -> Any:
        first, second = jax.random.split(key)
        delay = tau * jax.random.exponential(second, (trials,))
        return mu + sigma * jax.random.normal(first, (trials,)) + delay

    def log_likelihood(y: Any, mu: Any, sigma: Any, tau: Any) -> np.ndarray:
        z, ratio = (y - mu) / sigma, sigma / tau
        # Each form loses its precision where the other is used.
        left = -(z**2) / 2 + np.log(special.erfcx(np.abs(ratio - z) / np.sqrt(2)) / 2)
        right = ratio**2 / 2 - z * ratio + np.log1p(-np.exp(left + z * ratio - ratio**2 / 2))
        return (np.where(z < ratio, left, right) - np.log(tau)).sum(-1)

    parameters = {"mu": real(300, 600), "sigma": positive(20, 100), "tau": positive(50, 300)}
    return Study(parameters, simulate, log_likelihood)
