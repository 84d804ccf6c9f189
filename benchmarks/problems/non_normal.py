"""Problems with known posteriors that played no part in choosing the emulator's defaults."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import stats
from scipy.special import softmax

import jaxsl
from benchmarks.problems.basic import Problem
from benchmarks.problems.exact import EXACT_DRAWS, on_grid


def _problem(
    prior: Any,
    simulate: Callable[[Any, Any], Any],
    log_likelihood: Callable[[Any, Any], Any],
    truth: list[float],
    box: list[tuple[float, float]],
    mode_of: Any = None,
) -> Problem:
    """Observed at `truth`. The posterior is by quadrature over `box`."""
    model = jaxsl.Model({"x": prior}, lambda theta, key: simulate(theta["x"], key))
    observed = np.asarray(jaxsl.simulate(model, {"x": truth}, seed=1), float)

    def log_density(x: Any) -> Any:
        return prior.log_prob(x).sum() + log_likelihood(x, observed).sum()

    return Problem(model, observed, partial(on_grid, log_density, box), mode_of)


def coalescent() -> Problem:
    """Segregating sites at six loci, in samples of 10, with a mutation rate for each three."""
    lineages, loci = np.arange(1, 10), np.repeat([0, 1], 3)

    def simulate(x: Any, key: Any) -> Any:
        tree, mutations = jax.random.split(key)
        length = (jax.random.exponential(tree, (6, 9)) / lineages).sum(1)
        return jax.random.poisson(mutations, x[loci] * length)

    def log_likelihood(x: Any, sites: Any) -> Any:
        """Tavaré's (1984) alternating sum."""
        rate, ways = x[loci, None], np.array([1, -8, 28, -56, 70, -56, 28, -8, 1])
        terms = ways * (rate / (lineages + rate)) ** (sites[:, None] + 1)
        return jnp.log(9 / x[loci] * terms.sum(1))

    prior = dist.Uniform(0, 50).expand([2])
    return _problem(prior, simulate, log_likelihood, [3, 9], [(0.05, 50)] * 2)


def reed_frost() -> Problem:
    """New cases in each of 8 generations, among 100 people, with infection from outside too."""

    def chance(x: Any, cases: Any) -> Any:
        return -jnp.expm1(-x[0] * cases / 100 - x[1])

    def simulate(x: Any, key: Any) -> Any:
        def generation(state: Any, key: Any) -> Any:
            susceptible, cases = state
            new = jax.random.binomial(key, susceptible, chance(x, cases))
            return (susceptible - new, new), new

        return jax.lax.scan(generation, (99.0, 1.0), jax.random.split(key, 8))[1]

    def log_likelihood(x: Any, new: Any) -> Any:
        susceptible = 99 - np.cumsum(new) + new
        return stats.binom.logpmf(new, susceptible, chance(x, np.append(1, new[:-1])))

    prior = dist.Uniform(0, jnp.array([5, 0.2]))
    return _problem(prior, simulate, log_likelihood, [1.6, 0.02], [(1e-3, 5), (1e-5, 0.2)])


def weibull_order() -> Problem:
    """The first, fifth, tenth and last of 20 lifetimes, for their shape and scale."""
    ranks = np.array([0, 4, 9, 19])

    def simulate(x: Any, key: Any) -> Any:
        return x[1] * jnp.sort(jax.random.exponential(key, (20,)))[ranks] ** (1 / x[0])

    def log_likelihood(x: Any, times: Any) -> Any:
        hazard = (times / x[1]) ** x[0]
        between = (np.diff(ranks) - 1) * jnp.log(-jnp.diff(jnp.exp(-hazard)))
        return (jnp.log(x[0] * hazard) - hazard).sum() + between.sum()

    prior = dist.LogNormal(jnp.array([0.0, 2]), jnp.array([0.7, 2]))
    return _problem(prior, simulate, log_likelihood, [1.5, 30], [(0.2, 5), (3, 120)])


def two_decays() -> Problem:
    """A sum of two exponentials with Student noise. The rates can swap, against an uneven prior."""
    times = np.geomspace(0.05, 10, 14)

    def curve(x: Any) -> Any:
        return jnp.exp(-jnp.exp(x)[:, None] * times).sum(0)

    return _problem(
        dist.Normal(jnp.array([0.3, -0.3]), 1.5),
        lambda x, key: curve(x) + 0.04 * jax.random.t(key, 4, (14,)),
        lambda x, observed: stats.t.logpdf(observed, 4, curve(x), 0.04),
        [1.0, -1.2],
        [(-2.5, 2.5)] * 2,
        lambda x: x[:, 0] > x[:, 1],
    )


def eight_schools() -> Problem:
    """Rubin's (1981) effects, for their mean and spread and the first school's own effect."""
    observed = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def simulate(theta: dict[str, Any], key: Any) -> Any:
        effects, noise = jax.random.normal(key, (2, 8))
        return theta["mean"] + theta["spread"] * effects.at[0].set(theta["first"]) + errors * noise

    def exact() -> np.ndarray:
        """By importance sampling from the prior."""
        rng, count = np.random.default_rng(0), 2_000_000
        mean, first = rng.normal(0, [[20], [1]], (2, count))
        spread = np.abs(rng.normal(0, 20, count))
        others = np.arange(8) > 0
        gaps = observed - mean[:, None] - np.outer(spread * first, ~others)
        variances = errors**2 + np.outer(spread**2, others)
        weights = softmax(-(gaps**2 / variances + np.log(variances)).sum(1) / 2)
        return np.column_stack([mean, spread, first])[rng.choice(count, EXACT_DRAWS, p=weights)]

    prior = {"mean": dist.Normal(0, 20), "spread": dist.HalfNormal(20), "first": dist.Normal(0, 1)}
    return Problem(jaxsl.Model(prior, simulate), observed, exact)


PROBLEMS = {
    make.__name__: make
    for make in (coalescent, reed_frost, weibull_order, two_decays, eight_schools)
}
