"""Families of models for whole data sets. Each is a function from a generator to a `RowStudy`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.generated import parts
from benchmarks.generated.priors import Parameter, bounded, positive, real


class RowStudy(NamedTuple):
    """`simulate(key, x, *theta)` is in JAX, and makes a row for each of the covariates [rows, k].

    `log_likelihood(y, x, *theta)` is in NumPy. It maps parameters [n, 1] to [n].
    """

    parameters: dict[str, Parameter]
    simulate: Callable[..., Any]
    log_likelihood: Callable[..., np.ndarray]
    covariates: int = 0
    in_time: bool = False


def _slopes(count: int, reach: float) -> dict[str, Parameter]:
    return {f"slope_{i}": real(-reach, reach) for i in range(count)}


def reaction_times(rng: np.random.Generator) -> RowStudy:
    """Ex-Gaussian, in milliseconds."""

    def simulate(key: Any, x: Any, mu: Any, sigma: Any, tau: Any) -> Any:
        first, second = jax.random.split(key)
        delay = tau * jax.random.exponential(second, (len(x),))
        return mu + sigma * jax.random.normal(first, (len(x),)) + delay

    def log_likelihood(y: Any, x: Any, mu: Any, sigma: Any, tau: Any) -> np.ndarray:
        z, ratio = (y - mu) / sigma, sigma / tau
        return (ratio**2 / 2 - z * ratio + special.log_ndtr(z - ratio) - np.log(tau)).sum(-1)

    parameters = {"mu": real(300, 600), "sigma": positive(20, 100), "tau": positive(50, 300)}
    return RowStudy(parameters, simulate, log_likelihood)


def race(rng: np.random.Generator) -> RowStudy:
    """The signed time of the first of two log-normal accumulators, which ease tips."""

    def simulate(key: Any, x: Any, speed: Any, gain: Any, sd: Any, delay: Any) -> Any:
        pull = gain * (1 + x[:, 0] / 2)
        logs = -speed + jnp.stack([-pull, pull]) + sd * jax.random.normal(key, (2, len(x)))
        return jnp.sign(logs[1] - logs[0]) * (delay + jnp.exp(logs.min(0)))

    def log_likelihood(y: Any, x: Any, speed: Any, gain: Any, sd: Any, delay: Any) -> np.ndarray:
        log_time, pull = np.log(np.abs(y) - delay), np.sign(y) * gain * (1 + x[:, 0] / 2)
        won = parts.log_normal_density(log_time, -speed - pull, sd) - log_time
        return (won + special.log_ndtr((pull - speed - log_time) / sd)).sum(-1)

    parameters = {"speed": real(-0.5, 1), "gain": real(0, 0.6)}
    parameters |= {"sd": bounded(0.4, 1), "delay": bounded(0.1, 0.5)}
    return RowStudy(parameters, simulate, log_likelihood, 1)


def bird_counts(rng: np.random.Generator) -> RowStudy:
    """Negative binomial, and log-linear in habitat."""
    count = parts.size(rng, 1, 3)

    def means(xp: Any, x: Any, intercept: Any, *slopes: Any) -> Any:
        return xp.exp(xp.minimum(intercept + parts.linear(slopes, x.T), 20))

    def simulate(key: Any, x: Any, dispersion: Any, *coefficients: Any) -> Any:
        return parts.negative_binomial(key, means(jnp, x, *coefficients), dispersion)

    def log_likelihood(y: Any, x: Any, dispersion: Any, *coefficients: Any) -> np.ndarray:
        return parts.log_negative_binomial(y, means(np, x, *coefficients), dispersion).sum(-1)

    parameters = {"dispersion": positive(1, 10), "intercept": real(0.5, 3)} | _slopes(count, 0.7)
    return RowStudy(parameters, simulate, log_likelihood, count)


def floods(rng: np.random.Generator) -> RowStudy:
    """Annual maxima, from the generalised extreme value distribution."""

    def simulate(key: Any, x: Any, location: Any, scale: Any, shape: Any) -> Any:
        return location + scale * parts.box_cox_inverse(jax.random.gumbel(key, (len(x),)), shape)

    def log_likelihood(y: Any, x: Any, location: Any, scale: Any, shape: Any) -> np.ndarray:
        gumbel = np.log1p(shape * (y - location) / scale) / shape
        return (-(1 + shape) * gumbel - np.exp(-gumbel) - np.log(scale)).sum(-1)

    parameters = {"location": real(80, 160), "scale": positive(10, 40)}
    return RowStudy(parameters | {"shape": bounded(-0.2, 0.4)}, simulate, log_likelihood)


def garch(rng: np.random.Generator) -> RowStudy:
    """Returns whose variance remembers its past, from its long-run level."""

    def following(variance: Any, value: Any, level: Any, memory: Any, share: Any) -> Any:
        return level * (1 - memory) + memory * (share * value**2 + (1 - share) * variance)

    def simulate(key: Any, x: Any, *theta: Any) -> Any:
        def step(variance: Any, z: Any) -> Any:
            return following(variance, value := jnp.sqrt(variance) * z, *theta), value

        return jax.lax.scan(step, theta[0], jax.random.normal(key, (len(x),)))[1]

    def log_likelihood(y: Any, x: Any, *theta: Any) -> np.ndarray:
        variance, total = theta[0], 0
        for value in y:
            total = total - (value**2 / variance + np.log(variance)) / 2
            variance = following(variance, value, *theta)
        return total[:, 0]

    parameters = {"level": positive(0.3, 3), "memory": bounded(0.3, 0.95)}
    return RowStudy(parameters | {"share": bounded(0.1, 0.6)}, simulate, log_likelihood, 0, True)


def regimes(rng: np.random.Generator) -> RowStudy:
    """Normal values whose mean follows two hidden states."""

    def simulate(key: Any, x: Any, low: Any, gap: Any, leave_low: Any, leave_high: Any) -> Any:
        def step(high: Any, u: Any) -> Any:
            return (new := high ^ (u < jnp.where(high, leave_high, leave_low))), new

        first, second = jax.random.split(key)
        states = jax.lax.scan(step, False, jax.random.uniform(first, (len(x),)))[1]
        return low + gap * states + jax.random.normal(second, (len(x),))

    def log_likelihood(y: Any, x: Any, low: Any, gap: Any, up: Any, down: Any) -> np.ndarray:
        total, high = 0, 0
        for value in y:
            high = high * (1 - down) + (1 - high) * up
            if_low, if_high = (np.exp(-((value - mean) ** 2) / 2) for mean in (low, low + gap))
            chance = (1 - high) * if_low + high * if_high
            total, high = total + np.log(chance), high * if_high / chance
        return total[:, 0]

    parameters = {"low": real(-1, 1), "gap": bounded(1.5, 4)}
    parameters |= {f"leave_{state}": bounded(0.05, 0.4) for state in ("low", "high")}
    return RowStudy(parameters, simulate, log_likelihood, 0, True)


def parasites(rng: np.random.Generator) -> RowStudy:
    """Worms in each host: none if it was never exposed, or else negative binomial."""

    def simulate(key: Any, x: Any, exposed: Any, burden: Any, aggregation: Any) -> Any:
        first, second = jax.random.split(key)
        worms = parts.negative_binomial(first, jnp.full(len(x), burden), aggregation)
        return worms * jax.random.bernoulli(second, exposed, (len(x),))

    def log_likelihood(y: Any, x: Any, exposed: Any, burden: Any, aggregation: Any) -> np.ndarray:
        values, counts = np.unique(y, return_counts=True)
        worms = np.log(exposed) + parts.log_negative_binomial(values, burden, aggregation)
        return np.logaddexp(worms, np.where(values == 0, np.log1p(-exposed), -np.inf)) @ counts

    parameters = {"exposed": bounded(0.3, 1), "burden": positive(2, 40)}
    return RowStudy(parameters | {"aggregation": positive(0.3, 3)}, simulate, log_likelihood)


def psychometric(rng: np.random.Generator) -> RowStudy:
    """Binary choices that follow a stimulus, but for lapses."""

    def chance(xp: Any, x: Any, threshold: Any, steepness: Any, lapse: Any) -> Any:
        return 0.5 + (1 - lapse) * xp.tanh(steepness * (x[:, 0] - threshold) / 2) / 2

    def simulate(key: Any, x: Any, *theta: Any) -> Any:
        return jax.random.bernoulli(key, chance(jnp, x, *theta)).astype(float)

    def log_likelihood(y: Any, x: Any, *theta: Any) -> np.ndarray:
        return parts.log_binomial(y, 1, chance(np, x, *theta)).sum(-1)

    parameters = {"threshold": real(-0.7, 0.7), "steepness": positive(1, 5)}
    return RowStudy(parameters | {"lapse": bounded(0.01, 0.2)}, simulate, log_likelihood, 1)


def lifetimes(rng: np.random.Generator) -> RowStudy:
    """Weibull times to failure, which are NaN if the trial ends first."""
    count, end = parts.size(rng, 1, 2), 3.0

    def simulate(key: Any, x: Any, shape: Any, log_scale: Any, *slopes: Any) -> Any:
        logs = log_scale + parts.linear(slopes, x.T) - jax.random.gumbel(key, (len(x),)) / shape
        return jnp.where(logs < np.log(end), jnp.exp(logs), jnp.nan)

    def log_likelihood(y: Any, x: Any, shape: Any, log_scale: Any, *slopes: Any) -> np.ndarray:
        z = shape * (np.log(np.fmin(y, end)) - log_scale - parts.linear(slopes, x.T))
        return (np.isfinite(y) * (np.log(shape) + z) - np.exp(z)).sum(-1)

    parameters = {"shape": bounded(0.7, 3), "log_scale": real(-0.5, 1)} | _slopes(count, 0.6)
    return RowStudy(parameters, simulate, log_likelihood, count)


def outbreaks(rng: np.random.Generator) -> RowStudy:
    """Weekly Poisson cases: some imported, as the weather has it, and some from last week's."""

    def mean(xp: Any, last: Any, x: Any, imported: Any, spread: Any, slope: Any) -> Any:
        return imported * xp.exp(xp.minimum(slope * x, 20)) + spread * last

    def simulate(key: Any, x: Any, *theta: Any) -> Any:
        def step(last: Any, item: Any) -> Any:
            return (cases := parts.poisson(item[0], mean(jnp, last, item[1], *theta))), cases

        return jax.lax.scan(step, 0.0, (jax.random.split(key, len(x)), x[:, 0]))[1]

    def log_likelihood(y: Any, x: Any, *theta: Any) -> np.ndarray:
        return parts.log_poisson(y, mean(np, parts.lagged(y, 0), x[:, 0], *theta)).sum(-1)

    parameters = {"imported": positive(0.5, 8), "spread": bounded(0.1, 0.85)} | _slopes(1, 0.6)
    return RowStudy(parameters, simulate, log_likelihood, 1, True)


FAMILIES = (
    reaction_times,
    race,
    bird_counts,
    floods,
    garch,
    regimes,
    parasites,
    psychometric,
    lifetimes,
    outbreaks,
)
