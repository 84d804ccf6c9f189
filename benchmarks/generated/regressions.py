"""Regressions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.generated import parts
from benchmarks.generated.parts import Study
from benchmarks.generated.priors import positive, real


def litters(rng: np.random.Generator) -> Study:
    """Malformed pups in litters of 12: beta-binomial, with a logistic dose response."""
    doses, pups = np.linspace(-1, 1, parts.size(rng, 6, 12)), 12

    def shapes(xp: Any, intercept: Any, slope: Any, precision: Any) -> tuple[Any, Any]:
        logit = xp.clip(intercept + slope * doses, -30, 30)
        return precision / (1 + xp.exp(-logit)), precision / (1 + xp.exp(logit))

    def simulate(key: Any, *theta: Any) -> Any:
        first, second = jax.random.split(key)
        return jax.random.binomial(second, pups, jax.random.beta(first, *shapes(jnp, *theta)))

    def log_likelihood(y: Any, *theta: Any) -> np.ndarray:
        a, b = shapes(np, *theta)
        affected = special.gammaln(y + a) - special.gammaln(a)
        spared = special.gammaln(pups - y + b) - special.gammaln(b)
        total = special.gammaln(pups + theta[2]) - special.gammaln(theta[2])
        return (affected + spared - total).sum(-1)

    parameters = {"intercept": real(-2, 2), "slope": real(0, 4), "precision": positive(1, 30)}
    return Study(parameters, simulate, log_likelihood, uniform=True)


def field_trial(rng: np.random.Generator) -> Study:
    """Yields of plots, linear in their soil's properties. They are exactly normal."""
    effects = parts.size(rng, 2, 6)
    plots = parts.size(rng, effects + 8)
    soil = parts.covariates(rng, plots, effects)

    def simulate(key: Any, sd: Any, mean: Any, *slopes: Any) -> Any:
        return mean + parts.linear(slopes, soil) + sd * jax.random.normal(key, (plots,))

    def log_likelihood(y: Any, sd: Any, mean: Any, *slopes: Any) -> np.ndarray:
        return parts.log_normal_density(y, mean + parts.linear(slopes, soil), sd).sum(-1)

    parameters = {"sd": positive(0.3, 1.5), "mean": real(4, 12)}
    parameters |= {f"slope_{i}": real(-1.5, 1.5) for i in range(effects)}
    return Study(parameters, simulate, log_likelihood)


def bird_counts(rng: np.random.Generator) -> Study:
    """Negative binomial counts at sites, log-linear in habitat, with an offset for effort."""
    effects = parts.size(rng, 3, 6)
    sites = parts.size(rng, effects + 10)
    habitat, log_effort = parts.covariates(rng, sites, effects), rng.normal(0, 0.3, sites)

    def means(xp: Any, intercept: Any, *slopes: Any) -> Any:
        return xp.exp(xp.minimum(log_effort + intercept + parts.linear(slopes, habitat), 20))

    def simulate(key: Any, dispersion: Any, *coefficients: Any) -> Any:
        return parts.negative_binomial(key, means(jnp, *coefficients), dispersion)

    def log_likelihood(y: Any, dispersion: Any, *coefficients: Any) -> np.ndarray:
        return parts.log_negative_binomial(y, means(np, *coefficients), dispersion).sum(-1)

    parameters = {"dispersion": positive(1, 10), "intercept": real(0.5, 3)}
    parameters |= {f"slope_{i}": real(-0.7, 0.7) for i in range(effects)}
    return Study(parameters, simulate, log_likelihood)
