"""Pharmacology, neuroscience and fisheries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax, random

from benchmarks.speed.first_written import Twins


def drug_levels() -> Twins:
    """Plasma levels in 40 patients after an oral dose, with saturable elimination, by RK4."""
    patients, dose, km, dt, steps = 40, 300.0, 4.0, 0.5, 48
    samples = np.array([1, 2, 4, 8, 12, 16, 24, 36, 48]) - 1  # from half an hour to a day

    def advance(xp: Any, level: Any, t: Any, ka: Any, vmax: Any, volume: Any) -> Any:
        def slope(level: Any, t: Any) -> Any:
            return (dose * ka * xp.exp(-ka * t) - vmax * level / (km + level)) / volume

        k1 = slope(level, t)
        k2 = slope(level + dt / 2 * k1, t + dt / 2)
        k3 = slope(level + dt / 2 * k2, t + dt / 2)
        k4 = slope(level + dt * k3, t + dt)
        return level + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    def simulate(ka: Any, vmax: Any, omega: Any, sigma: Any, key: Any) -> Any:
        def patient(key: Any) -> Any:
            effects_key, assay_key = random.split(key)
            own = jnp.array([ka, vmax, 30.0]) * jnp.exp(omega * random.normal(effects_key, (3,)))

            def step(level: Any, t: Any) -> Any:
                level = advance(jnp, level, t, *own)
                return level, level

            levels = lax.scan(step, 0.0, dt * jnp.arange(steps))[1][samples]
            return levels * jnp.exp(sigma * random.normal(assay_key, levels.shape))

        return jax.vmap(patient)(random.split(key, patients))

    def in_numpy(ka: Any, vmax: Any, omega: Any, sigma: Any, rng: Any, n: int) -> Any:
        own = [x * np.exp(omega * rng.standard_normal((n, patients))) for x in (ka, vmax, 30.0)]
        level, kept = np.zeros((n, patients)), []
        for i in range(steps):
            level = advance(np, level, dt * i, *own)
            if i in samples:
                kept.append(level)
        levels = np.stack(kept, -1)
        return levels * np.exp(sigma[..., None] * rng.standard_normal(levels.shape))

    def summarize(xp: Any, levels: Any) -> list[Any]:
        logs = xp.log(xp.maximum(levels, 0.05))  # the limit of quantification
        curve = logs.mean(-2)
        area = xp.trapezoid(levels, dt * (samples + 1), axis=-1)
        bends = xp.diff(logs[..., 2:7], n=2, axis=-1)
        return [
            curve[..., 0],
            curve[..., 3],
            curve[..., 7],
            xp.log(logs[..., 0].std(-1)),
            xp.log(xp.log(area).std(-1)),
            xp.log(bends.std(-2).mean(-1)),
        ]

    box = [(0.3, 2), (5, 30), (0.05, 0.5), (0.03, 0.4)]
    return Twins(simulate, in_numpy, summarize, box, [1, 15, 0.25, 0.15])


def neuron() -> Twins:
    """A second of the membrane potential of a noisy, adapting, leaky integrate-and-fire cell."""
    steps, recovery = 1000, 100.0  # ms; the potential is 0 at reset and 1 at threshold

    def advance(xp: Any, state: Any, kick: Any, current: Any, tau: Any, jump: Any) -> Any:
        potential, adaptation = state
        potential = potential + (current - potential - adaptation) / tau + kick
        spike = potential >= 1
        adaptation = adaptation * (1 - 1 / recovery) + jump * spike
        return (xp.where(spike, 0.0, potential), adaptation), xp.minimum(potential, 1.0)

    def simulate(current: Any, tau: Any, jump: Any, noise: Any, key: Any) -> Any:
        def step(state: Any, key: Any) -> Any:
            return advance(jnp, state, noise * random.normal(key), current, tau, jump)

        return lax.scan(step, (0.0, 0.0), random.split(key, steps))[1]

    def in_numpy(current: Any, tau: Any, jump: Any, noise: Any, rng: Any, n: int) -> Any:
        kicks = noise.T * rng.standard_normal((steps, n))
        cell = [x[:, 0] for x in (current, tau, jump)]
        state, trace = (np.zeros(n), np.zeros(n)), np.empty((steps, n))
        for t in range(steps):
            state, trace[t] = advance(np, state, kicks[t], *cell)
        return trace.T

    def summarize(xp: Any, trace: Any) -> list[Any]:
        spikes, change = trace >= 1, xp.diff(trace, axis=-1)
        quiet = ~spikes[..., :-1]
        upstroke = (change * ~quiet).sum(-1) / xp.maximum((~quiet).sum(-1), 1)
        return [
            spikes.sum(-1) * 1.0,
            (spikes * np.exp(-np.arange(steps) / recovery)).sum(-1),
            trace.mean(-1),
            trace.std(-1),
            upstroke,
            xp.log((change**2 * quiet).sum(-1) / quiet.sum(-1)),
        ]

    box = [(1.1, 3), (5, 30), (0.01, 0.4), (0.02, 0.2)]
    return Twins(simulate, in_numpy, summarize, box, [1.8, 12, 0.15, 0.06])


def catch_at_age() -> Twins:
    """Forty years of survey index and aged catch from a stock with Beverton-Holt recruitment."""
    years, otoliths, natural, ages = 40, 100, 0.2, np.arange(1, 9)
    weight = (1 - np.exp(-0.4 * ages)) ** 3
    spawning, unfished = weight * (ages >= 3), np.exp(-natural * (ages - 1))
    unfished[-1] /= 1 - np.exp(-natural)  # the plus group

    def advance(xp: Any, numbers: Any, mortality: Any, deviation: Any) -> Any:
        depletion = (numbers @ spawning)[..., None] / (unfished @ spawning)
        recruits = 3 * depletion / (0.25 + 2.75 * depletion) * deviation  # a steepness of 0.75
        alive = numbers * xp.exp(-natural - mortality)
        catch = (numbers - alive) * mortality / (natural + mortality)
        oldest = alive[..., -2:].sum(-1, keepdims=True)
        numbers = xp.concatenate([recruits, alive[..., :-2], oldest], -1)
        return numbers, catch / catch.sum(-1, keepdims=True)

    def simulate(fishing: Any, half_age: Any, sigma_r: Any, sigma_i: Any, key: Any) -> Any:
        mortality = fishing * jax.nn.sigmoid(2 * (ages - half_age))

        def year(numbers: Any, key: Any) -> Any:
            recruit_key, survey_key, age_key = random.split(key, 3)
            deviation = dist.LogNormal(-(sigma_r**2) / 2, sigma_r).sample(recruit_key)
            numbers, shares = advance(jnp, numbers, mortality, deviation)
            index = dist.LogNormal(jnp.log(numbers @ weight), sigma_i).sample(survey_key)
            aged = dist.Multinomial(otoliths, shares).sample(age_key)
            return numbers, jnp.append(aged, index)

        return lax.scan(year, jnp.asarray(unfished), random.split(key, years))[1]

    def in_numpy(fishing: Any, half_age: Any, sigma_r: Any, sigma_i: Any, rng: Any, n: int) -> Any:
        mortality = fishing / (1 + np.exp(-2 * (ages - half_age)))
        deviations = rng.lognormal(-(sigma_r**2) / 2, sigma_r, (n, years))
        numbers, shares = np.tile(unfished, (n, 1)), np.empty((n, years, len(ages)))
        biomass = np.empty((n, years))
        for t in range(years):
            numbers, shares[:, t] = advance(np, numbers, mortality, deviations[:, t, None])
            biomass[:, t] = numbers @ weight
        index = biomass * np.exp(sigma_i * rng.standard_normal((n, years)))
        return np.concatenate([rng.multinomial(otoliths, shares), index[..., None]], -1)

    def summarize(xp: Any, x: Any) -> list[Any]:
        shares, index = x[..., :-1] / otoliths, xp.log(x[..., -1])
        return [
            index[..., 10:].mean(-1),
            xp.log(xp.diff(index, axis=-1).std(-1)),
            (shares @ ages).mean(-1),
            shares[..., :2].sum(-1).mean(-1),
            shares[..., -1].mean(-1),
            xp.log(xp.diff(xp.sqrt(shares), axis=-2).std(-2).mean(-1)),
        ]

    box = [(0.05, 0.8), (1.5, 5), (0.1, 1), (0.05, 0.6)]
    return Twins(simulate, in_numpy, summarize, box, [0.3, 3, 0.5, 0.2])
