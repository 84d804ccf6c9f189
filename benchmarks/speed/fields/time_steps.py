"""Queueing, finance and psychology."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax, random

from benchmarks.speed.first_written import Twins, series_moments


def queue() -> Twins:
    """The gaps between departures from an M/G/1 queue."""

    def simulate(least: Any, extra: Any, rate: Any, key: Any) -> Any:
        first, second = random.split(key)
        arrivals = jnp.cumsum(random.exponential(first, (200,)) / rate)
        services = random.uniform(second, (200,), minval=least, maxval=least + extra)

        def serve(free: Any, customer: Any) -> Any:
            done = jnp.maximum(free, customer[0]) + customer[1]
            return done, done - free

        return lax.scan(serve, 0.0, (arrivals, services))[1]

    def in_numpy(least: Any, extra: Any, rate: Any, rng: Any, n: int) -> Any:
        arrivals = np.cumsum(rng.standard_exponential((n, 200)) / rate, axis=1)
        services, done = least + extra * rng.random((n, 200)), np.zeros((n, 201))
        for i in range(200):
            done[:, i + 1] = np.maximum(done[:, i], arrivals[:, i]) + services[:, i]
        return np.diff(done)

    def summarize(xp: Any, x: Any) -> list[Any]:
        return list(xp.log(xp.quantile(x, xp.array([0.1, 0.3, 0.5, 0.7, 0.9]), axis=-1)))

    return Twins(simulate, in_numpy, summarize, [(0, 4), (1, 10), (0.05, 0.4)], [1, 4, 0.2])


def volatility() -> Twins:
    """Returns with a wandering log variance and Student's t errors."""

    def simulate(memory: Any, sigma: Any, degrees: Any, key: Any) -> Any:
        def day(level: Any, key: Any) -> Any:
            first, second = random.split(key)
            level = memory * level + sigma * dist.Normal().sample(first)
            return level, jnp.exp(level / 2) * dist.StudentT(degrees).sample(second)

        return lax.scan(day, 0.0, random.split(key, 300))[1]

    def in_numpy(memory: Any, sigma: Any, degrees: Any, rng: Any, n: int) -> Any:
        levels = sigma * rng.standard_normal((n, 300))
        for i in range(1, 300):
            levels[:, i] += memory[:, 0] * levels[:, i - 1]
        return np.exp(levels / 2) * rng.standard_t(degrees, (n, 300))

    def summarize(xp: Any, x: Any) -> list[Any]:
        return series_moments(xp, xp.log(x**2 + 0.01))

    return Twins(simulate, in_numpy, summarize, [(0, 1), (0.1, 2), (2, 20)], [0.8, 0.7, 6])


def decisions() -> Twins:
    """Two accumulators race to a bound in each of 30 trials, for at most 100 steps."""

    def times(xp: Any, paths: Any, bound: Any) -> Any:
        reached = paths.max(-2) > bound
        return xp.where(reached.any(-1), reached.argmax(-1), 100)

    def simulate(rate: Any, bound: Any, key: Any) -> Any:
        def trial(key: Any) -> Any:
            steps = jnp.array([[rate], [0.0]]) + 0.1 * random.normal(key, (2, 100))
            return times(jnp, steps.cumsum(-1), bound)

        return jax.vmap(trial)(random.split(key, 30))

    def in_numpy(rate: Any, bound: Any, rng: Any, n: int) -> Any:
        steps = (rate * [1, 0])[:, None, :, None] + 0.1 * rng.standard_normal((n, 30, 2, 100))
        return times(np, steps.cumsum(-1), bound[..., None])

    def summarize(xp: Any, x: Any) -> list[Any]:
        return [xp.log1p(x).mean(-1), xp.log1p(x).std(-1)]

    return Twins(simulate, in_numpy, summarize, [(0, 0.1), (0.2, 2)], [0.04, 0.8])
