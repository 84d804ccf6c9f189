"""Small problems whose synthetic likelihood posteriors are known, each hard in its own way."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxsl
from benchmarks.problems import references
from benchmarks.problems.exact import EXACT_DRAWS, on_grid


class Problem(NamedTuple):
    model: jaxsl.Model
    observed: np.ndarray  # summaries
    exact: Callable[[], np.ndarray]  # posterior draws [n, p], in the order of the parameters
    mode_of: Callable[[np.ndarray], np.ndarray] | None = None


def normal_noise(size: int) -> Callable[[Any], Any]:
    return lambda key: jax.random.normal(key, (size,))


def gaussian(
    prior: Any,
    moments: Callable[[Any], tuple[Any, Any]],
    observed: Any,
    box: list[tuple[float, float]],
    mode_of: Any = None,
) -> Problem:
    """Independent normal summaries whose means and sds are `moments(x)`."""
    observed = np.asarray(observed, float)

    def simulate(theta: dict[str, Any], z: Any) -> Any:
        mean, sd = moments(theta["x"])
        return mean + sd * z

    def log_density(x: Any) -> Any:
        return prior.log_prob(x).sum() + jax.scipy.stats.norm.logpdf(observed, *moments(x)).sum()

    model = jaxsl.Model({"x": prior}, simulate, noise=normal_noise(len(observed)))
    return Problem(model, observed, partial(on_grid, log_density, box), mode_of)


def linear(design: np.ndarray, mixing: np.ndarray, prior_sd: float, truth: Any) -> Problem:
    """s = design x + mixing z under a normal prior, so that the posterior is normal."""
    rng, (count, size) = np.random.default_rng(1), design.shape
    observed = design @ truth + mixing @ rng.standard_normal(count)
    whitened = np.linalg.solve(mixing, design)
    covariance = np.linalg.inv(whitened.T @ whitened + np.eye(size) / prior_sd**2)
    mean = covariance @ whitened.T @ np.linalg.solve(mixing, observed)
    model = jaxsl.Model(
        {"x": dist.Normal(0, prior_sd).expand([size])},
        lambda theta, noise: jnp.asarray(design) @ theta["x"] + noise,
        noise=lambda key: jnp.asarray(mixing) @ jax.random.normal(key, (count,)),
    )
    return Problem(model, observed, lambda: rng.multivariate_normal(mean, covariance, EXACT_DRAWS))


def correlated(size: int, correlation: float) -> np.ndarray:
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return np.linalg.cholesky(correlation**lags)


def plane(sd: float) -> Any:
    return dist.Normal(0, sd).expand([2])


def curved_ridge() -> Problem:
    def moments(x: Any) -> Any:
        return jnp.stack([x[0], x[1] - x[0] ** 2]), jnp.array([1.0, 0.2])

    return gaussian(plane(5), moments, [0, 0], [(-5, 5), (-2, 22)])


def ring() -> Problem:
    return gaussian(plane(3), lambda x: (jnp.hypot(*x)[None], 0.2), [3], [(-5, 5)] * 2)


def two_modes() -> Problem:
    """Equal volumes of likelihood, but the wide mode misses a third summary: weights 0.8, 0.2."""

    def moments(x: Any) -> Any:
        narrow = x[0] > 0
        offset = x - jnp.where(narrow, 3.0, -3.0)
        miss, sd = jnp.where(narrow, 0, np.sqrt(2 * np.log(4))), jnp.where(narrow, 0.05, 0.5)
        return jnp.append(offset, miss), jnp.array([sd, sd, 1])

    prior = dist.Uniform(-10, 10).expand([2])
    return gaussian(prior, moments, [0, 0, 0], [(-6, 4)] * 2, lambda x: x[:, 0] > 0)


def four_modes() -> Problem:
    prior = dist.Normal(jnp.array([1.0, 0.5]), 3)
    return gaussian(
        prior, lambda x: (x**2, 0.4), [4, 6], [(-3.5, 3.5)] * 2, lambda x: (x > 0) @ [1, 2]
    )


def fifteen_at_bounds() -> Problem:
    observed = np.linspace(-0.1, 0.1, 15)
    model = jaxsl.Model(
        {"x": dist.Uniform(0, 10).expand([15])},
        lambda theta, z: theta["x"] + 0.1 * z,
        noise=normal_noise(15),
    )
    exact = stats.truncnorm(-observed / 0.1, np.inf, observed, 0.1)
    return Problem(model, observed, lambda: exact.rvs((EXACT_DRAWS, 15), random_state=0))


def fifty_summaries() -> Problem:
    times = np.linspace(-1, 1, 50)
    return linear(np.vander(times, 3), 0.5 * correlated(50, 0.6), 10, [1, -2, 3])


def forty_useless() -> Problem:
    return linear(np.eye(42, 2), np.eye(42), 20, [5, -5])


def eight_correlated() -> Problem:
    design = np.random.default_rng(2).standard_normal((12, 8)) @ correlated(8, 0.9).T
    return linear(design, correlated(12, 0.3), 10, np.linspace(-4, 4, 8))


def wide_prior() -> Problem:
    return linear(correlated(4, 0.5), 0.1 * np.eye(4), 200, [150, -30, 70, 5])


def unidentified() -> Problem:
    return linear(np.array([[1.0, 1, 0], [2, 2, 0]]), 0.1 * np.eye(2), 3, [1, 2, 0])


def scales_1e8() -> Problem:
    scales = np.diag([1e-4, 1, 1e4])
    return linear(scales @ correlated(3, 0.7), scales @ correlated(3, -0.3), 30, [3, -20, 8])


def variance_only() -> Problem:
    observed = 2 + 0.3 * np.random.default_rng(3).standard_normal(10)
    return gaussian(plane(4), lambda x: (x[0], jnp.exp(x[1])), observed, [(0, 4), (-3, 1.5)])


def quiet_region() -> Problem:
    """Simulations at x[0] < 0 come closest to the data, yet miss by many of their own sds."""

    def moments(x: Any) -> Any:
        quiet = x[0] < 0
        mean = jnp.array([jnp.abs(x[0]) - 5, x[1], jnp.where(quiet, 0.08, 0)])
        return mean, jnp.where(quiet, 0.01, 1.0)

    return gaussian(plane(6), moments, [0, 0, 0], [(-6, 10), (-5, 5)], lambda x: x[:, 0] > 0)


def prior_conflict() -> Problem:
    return gaussian(plane(1), lambda x: (x, 0.7), [6, -2], [(0, 8), (-5, 2)])


def mostly_constant_counts() -> Problem:
    """Mean counts in two groups of 20, which are always zero over more than half of the prior."""
    dose = np.array([-0.5, 0.5])

    def rate(x: Any) -> Any:
        return jnp.exp(x[0] + x[1] * dose)

    prior = dist.Uniform(jnp.array([-30.0, -4]), jnp.array([8.0, 4]))
    problem = gaussian(
        prior, lambda x: (rate(x), jnp.sqrt(rate(x) / 20)), [3.1, 7.4], [(0.8, 2.3), (-0.2, 2)]
    )
    model = problem.model.replace(
        noise=lambda key: jax.random.uniform(key, (2,)),
        simulate=lambda theta, u: jaxsl.random.poisson(u, 20 * rate(theta["x"])) / 20,
    )
    return problem._replace(model=model)


def oscillator() -> Problem:
    """A damped spring, seen at 12 times. Its frequency has many local optima."""

    def path(x: Any) -> Any:
        def leapfrog(state: Any, _: Any) -> Any:
            place, speed = state
            for _ in range(10):
                speed = speed - 0.04 * (x[0] ** 2 * place + x[1] * speed)
                place = place + 0.04 * speed
            return (place, speed), place

        return jax.lax.scan(leapfrog, (1 + 0 * x[0], 0 * x[0]), length=12)[1]

    observed = path(jnp.array([5.3, 0.3])) + 0.1 * np.random.default_rng(4).standard_normal(12)
    prior = dist.Uniform(jnp.array([0.2, 0.0]), jnp.array([9.0, 2.0]))
    return gaussian(prior, lambda x: (path(x), 0.1), observed, [(0.2, 9), (0, 1)])


def random_failures() -> Problem:
    def success(x: Any) -> Any:
        return 0.25 + 0.7 * jax.nn.sigmoid(-2 * x[0])

    def simulate(theta: dict[str, Any], z: Any) -> Any:
        works = jax.scipy.special.ndtr(z[2]) < success(theta["x"])
        return jnp.where(works, theta["x"] + z[:2], jnp.nan)

    def log_density(x: Any) -> Any:
        return plane(10).log_prob(x).sum() - x @ x / 2 + jnp.log(success(x))

    model = jaxsl.Model({"x": plane(10)}, simulate, noise=normal_noise(3))
    return Problem(model, np.zeros(2), partial(on_grid, log_density, [(-6, 6)] * 2))


def g_and_k() -> Problem:
    """The reference gives only moments, so its draws are from a normal that has them."""
    mean, covariance = references.G_AND_K_MEAN, references.G_AND_K_COVARIANCE
    exact = partial(np.random.default_rng(0).multivariate_normal, mean, covariance, EXACT_DRAWS)
    return Problem(jaxsl.models.g_and_k(), references.G_AND_K_SUMMARIES, exact)


def ma2() -> Problem:
    series = references.ma2_series()
    return Problem(jaxsl.models.ma2(), series, partial(references.ma2_draws, series, EXACT_DRAWS))


PROBLEMS = {
    make.__name__: make
    for make in (
        curved_ridge,
        ring,
        two_modes,
        four_modes,
        fifteen_at_bounds,
        fifty_summaries,
        forty_useless,
        eight_correlated,
        wide_prior,
        unidentified,
        scales_1e8,
        variance_only,
        quiet_region,
        prior_conflict,
        mostly_constant_counts,
        oscillator,
        random_failures,
        g_and_k,
        ma2,
    )
}
