"""Problems with many parameters or many summaries, whose posteriors are known."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxsl
from benchmarks.problems.basic import Problem, correlated, linear, normal_noise
from benchmarks.problems.exact import EXACT_DRAWS


def sixty_parameters() -> Problem:
    """A smooth curve at 60 places, seen through a blur."""
    blur = np.exp(-np.abs(np.subtract.outer(np.arange(60), np.arange(60))))
    return linear(blur, 0.3 * correlated(60, 0.3), 3, 3 * np.sin(np.arange(60) / 5))


def sixty_rates() -> Problem:
    """Each rate has a mean count of its own, so the variances depend on θ, and the means curve."""
    rng, prior = np.random.default_rng(5), dist.Normal(2, 1)
    observed = rng.poisson(20 * np.exp(rng.normal(2, 1, 60))) / 20

    def simulate(theta: dict[str, Any], z: Any) -> Any:
        return jnp.exp(theta["x"]) + jnp.exp(theta["x"] / 2) / np.sqrt(20) * z

    def exact() -> np.ndarray:
        grid = np.linspace(-3, 7, 40_001)
        squares = 20 * (observed[:, None] - np.exp(grid)) ** 2 / np.exp(grid) + (grid - 2) ** 2
        weights = np.exp(-(squares + grid) / 2)
        return np.column_stack([rng.choice(grid, EXACT_DRAWS, p=x / x.sum()) for x in weights])

    model = jaxsl.Model({"x": prior.expand([60])}, simulate, noise=normal_noise(60))
    return Problem(model, observed, exact)


def two_hundred_summaries() -> Problem:
    times = np.linspace(-1, 1, 200)
    return linear(np.vander(times, 4), 0.5 * correlated(200, 0.6), 10, [1, -2, 3, 0.5])


PROBLEMS = {make.__name__: make for make in (sixty_parameters, sixty_rates, two_hundred_summaries)}
