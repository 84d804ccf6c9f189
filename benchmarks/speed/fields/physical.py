"""Hydrology, seismology, astronomy and reliability engineering."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax, random

from benchmarks.speed.first_written import Twins


def runoff() -> Twins:
    """A year's gauged daily flow: random storms fill dry soil, which spills to a reservoir."""
    days, wet_chance = 365, 0.4
    demand = 2 - 1.5 * np.cos(2 * np.pi * np.arange(days) / days)  # potential evaporation, mm

    def balance(xp: Any, stores: Any, rain: Any, demand: Any, capacity: Any, drain: Any) -> Any:
        soil, reservoir = stores
        soil = soil * (1 - demand / capacity) + rain
        spill = xp.maximum(soil - capacity, 0)
        flow = drain * (reservoir + spill)
        return (soil - spill, reservoir + spill - flow), flow

    def simulate(depth: Any, capacity: Any, drain: Any, error: Any, key: Any) -> Any:
        wet_key, rain_key, gauge_key = random.split(key, 3)
        wet = random.bernoulli(wet_key, wet_chance, (days,))
        rain = wet * dist.Gamma(0.8, 0.8 / depth).sample(rain_key, (days,))

        def day(stores: Any, weather: Any) -> Any:
            return balance(jnp, stores, *weather, capacity, drain)

        _, flow = lax.scan(day, (0.0, 0.0), (rain, jnp.asarray(demand)))
        return (flow + 0.1) * dist.LogNormal(0, error).sample(gauge_key, (days,))

    def in_numpy(depth: Any, capacity: Any, drain: Any, error: Any, rng: Any, n: int) -> Any:
        rain = (rng.random((days, n)) < wet_chance) * rng.gamma(0.8, depth.T / 0.8, (days, n))
        capacity, drain = capacity[:, 0], drain[:, 0]
        stores, flow = (np.zeros(n), np.zeros(n)), np.empty((days, n))
        for t in range(days):
            stores, flow[t] = balance(np, stores, rain[t], demand[t], capacity, drain)
        return (flow.T + 0.1) * np.exp(error * rng.standard_normal((n, days)))

    def summarize(xp: Any, flow: Any) -> list[Any]:
        logs = xp.log(flow)
        change = xp.diff(logs, axis=-1)
        return [
            xp.log(flow.mean(-1)),
            logs.mean(-1),
            logs[..., :40].mean(-1),
            logs[..., 120:240].mean(-1),
            logs.std(-1),
            xp.median(change, axis=-1),
            xp.abs(xp.diff(change, axis=-1)).mean(-1),
            (change > 0).mean(-1),
        ]

    box = [(4, 20), (10, 200), (0.02, 0.5), (0.02, 0.5)]
    return Twins(simulate, in_numpy, summarize, box, [10, 70, 0.15, 0.15])


def aftershocks() -> Twins:
    """The times of 200 earthquakes in an ETAS model with exponential decay, by Ogata's thinning."""
    events, beta, alpha = 200, np.log(10), 0.8  # a b-value of 1, and the productivity exponent

    def offspring(xp: Any, branching: Any, magnitude: Any) -> Any:
        return branching * (1 - alpha / beta) * xp.exp(alpha * magnitude)

    def simulate(background: Any, branching: Any, decay: Any, key: Any) -> Any:
        def propose(state: Any) -> Any:
            count, now, triggered, times, key = state
            key, wait_key, accept_key, size_key = random.split(key, 4)
            bound = background + triggered
            wait = random.exponential(wait_key) / bound
            now, triggered = now + wait, triggered * jnp.exp(-decay * wait)
            accept = random.uniform(accept_key) * bound < background + triggered
            magnitude = random.exponential(size_key) / beta
            triggered += accept * decay * offspring(jnp, branching, magnitude)
            return count + accept, now, triggered, times.at[count].set(now), key

        start = (0, 0.0, 0.0, jnp.zeros(events), key)
        return lax.while_loop(lambda state: state[0] < events, propose, start)[3]

    def in_numpy(background: Any, branching: Any, decay: Any, rng: Any, n: int) -> Any:
        background, branching, decay = background[:, 0], branching[:, 0], decay[:, 0]
        count, now, triggered = np.zeros(n, int), np.zeros(n), np.zeros(n)
        rows, times = np.arange(n), np.zeros((n, events + 1))  # full catalogues use the spare
        while count.min() < events:
            bound = background + triggered
            wait = rng.standard_exponential(n) / bound
            now, triggered = now + wait, triggered * np.exp(-decay * wait)
            accept = (rng.random(n) * bound < background + triggered) & (count < events)
            magnitude = rng.standard_exponential(n) / beta
            triggered += accept * decay * offspring(np, branching, magnitude)
            times[rows, count] = now
            count += accept
        return times[:, :events]

    def summarize(xp: Any, times: Any) -> list[Any]:
        gaps = xp.diff(times, axis=-1)
        logs = xp.log(gaps + 1e-3)
        centred = logs - logs.mean(-1, keepdims=True)
        memory = (centred[..., 1:] * centred[..., :-1]).mean(-1)
        quantiles = xp.quantile(logs, xp.array([0.2, 0.5, 0.9]), axis=-1)
        return [xp.log(gaps.mean(-1)), *quantiles, memory]

    return Twins(simulate, in_numpy, summarize, [(0.1, 2), (0.05, 0.9), (1, 20)], [0.5, 0.5, 6])


def supernovae() -> Twins:
    """The Hubble diagram of 300 type Ia supernovae in flat ΛCDM, with a magnitude limit."""
    size, limit, grid = 300, 23.7, np.linspace(0, 1, 33)

    def modulus(xp: Any, matter: Any, z: Any) -> Any:
        slowness = 1 / xp.sqrt(matter * (1 + grid) ** 3 + 1 - matter)
        steps = (slowness[..., 1:] + slowness[..., :-1]) / 2 * grid[1]
        comoving = xp.concatenate([xp.zeros_like(steps[..., :1]), steps.cumsum(-1)], -1)
        if xp is jnp:
            distance = jnp.interp(z, grid, comoving)
        else:  # np.interp takes one table, and each simulation has its own
            cell = (z / grid[1]).astype(int)
            low, rise = (np.take_along_axis(x, cell, -1) for x in (comoving, steps))
            distance = low + rise * (z / grid[1] - cell)
        return 5 * xp.log10(4283 * (1 + z) * distance) + 25  # the Hubble distance in Mpc

    def simulate(matter: Any, absolute: Any, scatter: Any, dust: Any, key: Any) -> Any:
        z_key, scatter_key, dust_key = random.split(key, 3)
        z = 0.02 + 0.95 * dist.Beta(1.5, 2.0).sample(z_key, (size,))
        brightness = dist.Normal(absolute, scatter).sample(scatter_key, (size,))
        extinction = dist.Exponential(1 / dust).sample(dust_key, (size,))
        return jnp.stack([z, brightness + modulus(jnp, matter, z) + extinction])

    def in_numpy(matter: Any, absolute: Any, scatter: Any, dust: Any, rng: Any, n: int) -> Any:
        z = 0.02 + 0.95 * rng.beta(1.5, 2.0, (n, size))
        brightness = absolute + scatter * rng.standard_normal((n, size))
        extinction = dust * rng.standard_exponential((n, size))
        return np.stack([z, brightness + modulus(np, matter, z) + extinction], 1)

    def summarize(xp: Any, x: Any) -> list[Any]:
        z, magnitude = x[..., 0, :], x[..., 1, :]
        seen = magnitude < limit
        residual = magnitude - 5 * xp.log10(4283 * z * (1 + 0.7 * z)) - 25 + 19.3

        def average(values: Any, among: Any) -> Any:
            return (values * among).sum(-1) / xp.maximum(among.sum(-1), 1)

        bins = [seen & (low <= z) & (z < high) for low, high in ((0, 0.2), (0.2, 0.45), (0.45, 1))]
        centred = residual - average(residual, seen)[..., None]
        spread = xp.sqrt(average(centred**2, seen))
        skewness = average(centred * xp.abs(centred), seen) / spread**2
        return [*(average(residual, x) for x in bins), xp.log(spread), skewness, seen.mean(-1)]

    box = [(0.05, 0.8), (-19.6, -19.0), (0.03, 0.3), (0.02, 0.4)]
    return Twins(simulate, in_numpy, summarize, box, [0.3, -19.3, 0.12, 0.12])


def redundancy() -> Twins:
    """A censored life test of 100 three-out-of-five Weibull systems with common-cause shocks."""
    systems, parts, end = 100, 5, 15.0

    def simulate(shape: Any, scale: Any, shock_rate: Any, key: Any) -> Any:
        def system(key: Any) -> Any:
            wear_key, shock_key = random.split(key)
            lives = dist.Weibull(scale, shape).sample(wear_key, (parts,))
            shock = dist.Exponential(shock_rate).sample(shock_key)
            return jnp.minimum(jnp.sort(lives)[2], shock)

        return jnp.minimum(jax.vmap(system)(random.split(key, systems)), end)

    def in_numpy(shape: Any, scale: Any, shock_rate: Any, rng: Any, n: int) -> Any:
        lives = scale[..., None] * rng.weibull(shape[..., None], (n, systems, parts))
        shock = rng.standard_exponential((n, systems)) / shock_rate
        return np.minimum(np.minimum(np.sort(lives)[..., 2], shock), end)

    def summarize(xp: Any, x: Any) -> list[Any]:
        return [x.mean(-1), x.std(-1), *xp.quantile(x, xp.array([0.15, 0.5, 0.75]), axis=-1)]

    return Twins(simulate, in_numpy, summarize, [(1, 6), (4, 12), (0.005, 0.2)], [2.5, 10, 0.06])
