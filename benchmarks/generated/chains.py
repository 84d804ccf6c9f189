"""Markov chains, observed and hidden."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.generated import parts
from benchmarks.generated.parts import Study
from benchmarks.generated.priors import bounded, positive, real


def arch(rng: np.random.Generator) -> Study:
    """Returns that follow ARCH(1), from a return of zero."""
    days = parts.size(rng, 10, 20)

    def simulate(key: Any, baseline: Any, persistence: Any) -> Any:
        def step(last: Any, key: Any) -> Any:
            return jnp.sqrt(baseline + persistence * last**2) * jax.random.normal(key)

        return parts.chain(step, 0, key, days)

    def log_likelihood(y: Any, baseline: Any, persistence: Any) -> np.ndarray:
        sd = np.sqrt(baseline + persistence * parts.lagged(y, 0) ** 2)
        return parts.log_normal_density(y, 0, sd).sum(-1)

    parameters = {"baseline": positive(0.1, 2), "persistence": bounded(0, 1)}
    return Study(parameters, simulate, log_likelihood, uniform=True)


def branching(rng: np.random.Generator) -> Study:
    """Cases in each generation of an outbreak, with negative binomial offspring."""
    generations, index_cases = parts.size(rng, 6, 10), parts.size(rng, 3, 10)

    def simulate(key: Any, reproduction: Any, dispersion: Any) -> Any:
        def step(cases: Any, key: Any) -> Any:
            pooled = dispersion * jnp.maximum(cases, 1)
            return parts.negative_binomial(key, reproduction * cases, pooled)

        return parts.chain(step, index_cases, key, generations)

    def log_likelihood(y: Any, reproduction: Any, dispersion: Any) -> np.ndarray:
        cases = parts.lagged(y, index_cases)
        pooled = dispersion * np.maximum(cases, 1)
        return parts.log_negative_binomial(y, reproduction * cases, pooled).sum(-1)

    parameters = {"reproduction": positive(0.6, 2), "dispersion": positive(0.1, 3)}
    return Study(parameters, simulate, log_likelihood, uniform=True)


def seizures(rng: np.random.Generator) -> Study:
    """Weekly Poisson counts whose rate follows two hidden states. Their labels can be swapped."""
    weeks = parts.size(rng, 12)

    def simulate(key: Any, rate_0: Any, rate_1: Any, leave_0: Any, leave_1: Any) -> Any:
        def step(state: Any, key: Any) -> Any:
            leaves = jax.random.bernoulli(key, jnp.where(state == 1, leave_1, leave_0))
            return jnp.where(leaves, 1 - state, state)

        first, second, third = jax.random.split(key, 3)
        states = parts.chain(step, jax.random.bernoulli(first), second, weeks)
        return parts.poisson(third, jnp.where(states == 1, rate_1, rate_0))

    def log_likelihood(y: Any, rate_0: Any, rate_1: Any, leave_0: Any, leave_1: Any) -> np.ndarray:
        logs = parts.log_poisson(y, rate_0), parts.log_poisson(y, rate_1)
        top = np.maximum(*logs)
        given_0, given_1 = np.exp(logs[0] - top), np.exp(logs[1] - top)
        total, in_1 = top.sum(-1), 0.5
        for week in range(weeks):
            in_1 = in_1 * (1 - leave_1[:, 0]) + (1 - in_1) * leave_0[:, 0]
            chance = (1 - in_1) * given_0[:, week] + in_1 * given_1[:, week]
            total, in_1 = total + np.log(chance), in_1 * given_1[:, week] / chance
        return total

    parameters = {f"rate_{state}": positive(0.5, 15) for state in range(2)}
    parameters |= {f"leave_{state}": bounded(0.05, 0.5) for state in range(2)}
    return Study(parameters, simulate, log_likelihood, lambda x: x[:, 0] < x[:, 1])


def gompertz(rng: np.random.Generator) -> Study:
    """Log abundances in a stationary Gompertz state-space model. They are exactly normal."""
    years = parts.size(rng, 10)

    def simulate(key: Any, level: Any, memory: Any, process_sd: Any, survey_sd: Any) -> Any:
        def step(state: Any, key: Any) -> Any:
            return memory * state + process_sd * jax.random.normal(key)

        first, second, third = jax.random.split(key, 3)
        start = process_sd / jnp.sqrt(1 - memory**2) * jax.random.normal(first)
        error = survey_sd * jax.random.normal(third, (years,))
        return level + parts.chain(step, start, second, years) + error

    def log_likelihood(y: Any, *theta: Any) -> np.ndarray:
        level, memory, process_sd, survey_sd = (x[:, 0] for x in theta)
        total, mean, variance = np.zeros_like(level), 0.0, process_sd**2 / (1 - memory**2)
        for year in range(years):
            innovation, spread = y[..., year] - level - mean, variance + survey_sd**2
            total = total - (innovation**2 / spread + np.log(spread)) / 2
            mean = memory * (mean + variance / spread * innovation)
            variance = memory**2 * variance * survey_sd**2 / spread + process_sd**2
        return total

    parameters = {
        "level": real(3, 8),
        "memory": bounded(0, 0.95),
        "process_sd": positive(0.1, 0.7),
        "survey_sd": positive(0.05, 0.5),
    }
    return Study(parameters, simulate, log_likelihood)
