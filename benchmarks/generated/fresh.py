"""Held-out families, for seeds above 1,000 only. Nothing may be tuned on them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.generated import parts
from benchmarks.generated.parts import Study
from benchmarks.generated.priors import bounded, positive, real


def life_test(rng: np.random.Generator) -> Study:
    """Weibull lives of components under stress, censored when the test ends."""
    units, end = parts.size(rng, 9), rng.uniform(800, 2500)
    stress = np.resize([-1.0, 0.0, 1.0], units)

    def simulate(key: Any, life: Any, acceleration: Any, shape: Any) -> Any:
        log_scale = jnp.log(life) - acceleration * stress
        return jnp.minimum(jnp.exp(log_scale - jax.random.gumbel(key, (units,)) / shape), end)

    def log_likelihood(y: Any, life: Any, acceleration: Any, shape: Any) -> np.ndarray:
        z = shape * (np.log(y / life) + acceleration * stress)
        failed = y < end * (1 - 1e-6)  # The end is rounded to single precision.
        return (failed * (np.log(shape) + z) - np.exp(z)).sum(-1)

    parameters = {"life": positive(300, 1500), "acceleration": real(0, 1.5)}
    return Study(parameters | {"shape": bounded(0.7, 4)}, simulate, log_likelihood)


def allele_counts(rng: np.random.Generator) -> Study:
    """Copies of an allele in a Wright-Fisher population with selection and immigration."""
    generations, copies = parts.size(rng, 8, 20), 2 * parts.size(rng, 15, 60)
    first = copies // 4

    def expected(xp: Any, count: Any, fitness: Any, migration: Any) -> Any:
        selected = fitness * count / (fitness * count + (copies - count))
        return xp.minimum((1 - migration) * selected + migration / 2, 1)

    def simulate(key: Any, *theta: Any) -> Any:
        def step(count: Any, key: Any) -> Any:
            return jax.random.binomial(key, copies, expected(jnp, count, *theta))

        return parts.chain(step, first, key, generations)

    def log_likelihood(y: Any, *theta: Any) -> np.ndarray:
        return parts.log_binomial(y, copies, expected(np, parts.lagged(y, first), *theta)).sum(-1)

    parameters = {"fitness": positive(0.7, 1.6), "migration": bounded(0, 0.15)}
    return Study(parameters, simulate, log_likelihood)


def tournament(rng: np.random.Generator) -> Study:
    """Home wins in a round robin, by Bradley and Terry's model. The first team has strength 0."""
    teams, games = parts.size(rng, 5, 7), parts.size(rng, 4, 12)
    hosts, guests = rng.permuted(np.triu_indices(teams, 1), axis=0)
    design = (np.eye(teams)[hosts] - np.eye(teams)[guests]).T[1:]

    def simulate(key: Any, home: Any, *strengths: Any) -> Any:
        chance = jax.nn.sigmoid(home + parts.linear(strengths, design))
        return jax.random.binomial(key, games, chance)

    def log_likelihood(y: Any, home: Any, *strengths: Any) -> np.ndarray:
        logit = home + parts.linear(strengths, design)
        return (y * logit - games * np.logaddexp(0, logit)).sum(-1)

    parameters = {"home": real(-0.2, 0.8)}
    parameters |= {f"strength_{i}": real(-1.5, 1.5) for i in range(1, teams)}
    return Study(parameters, simulate, log_likelihood)


def qubit(rng: np.random.Generator) -> Study:
    """Excited shots in damped Rabi oscillations. Nearly even pulses nearly alias the frequency."""
    pulses, shots = parts.size(rng, 8, 16), parts.size(rng, 10, 40)
    lengths = np.arange(1, pulses + 1) + rng.choice([0, 0.02]) * rng.normal(size=pulses)

    def excited(xp: Any, frequency: Any, coherence: Any, contrast: Any) -> Any:
        return (1 - contrast * xp.exp(-lengths / coherence) * xp.cos(frequency * lengths)) / 2

    def simulate(key: Any, *theta: Any) -> Any:
        return jax.random.binomial(key, shots, excited(jnp, *theta))

    def log_likelihood(y: Any, *theta: Any) -> np.ndarray:
        return parts.log_binomial(y, shots, excited(np, *theta)).sum(-1)

    parameters = {
        "frequency": bounded(0.5, 5.5),
        "coherence": positive(3, 15),
        "contrast": bounded(0.6, 1),
    }
    return Study(parameters, simulate, log_likelihood, lambda x: x[:, 0] > np.pi)


def queue(rng: np.random.Generator) -> Study:
    """Successive customers' waits in an M/M/1 queue, after one who did not wait."""
    customers = parts.size(rng, 10)

    def simulate(key: Any, arrival: Any, service: Any) -> Any:
        def step(wait: Any, key: Any) -> Any:
            work, gap = jax.random.exponential(key, (2,))
            return jnp.maximum(wait + work / service - gap / arrival, 0)

        return parts.chain(step, 0, key, customers)

    def log_likelihood(y: Any, arrival: Any, service: Any) -> np.ndarray:
        change = y - parts.lagged(y, 0)
        decay = np.where(change > 0, -service * change, arrival * change)
        return (decay + np.log(service / (arrival + service)) + (y > 0) * np.log(arrival)).sum(-1)

    parameters = {"arrival": positive(0.4, 1.5), "service": positive(0.7, 2.5)}
    return Study(parameters, simulate, log_likelihood)


FAMILIES = (life_test, allele_counts, tournament, qubit, queue)
