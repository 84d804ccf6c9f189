"""Meteorology, particle physics and traffic flow."""

from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax, random

from benchmarks.speed.first_written import Twins


def weather() -> Twins:
    """Lorenz 96 at 8 longitudes, with a linear closure and red noise for the unresolved scales."""
    sites, steps, dt, forcing, memory = 8, 120, 0.025, 10.0, 0.4
    analysis = np.array([6.4, 1.2, -2.1, 0.8, 4.9, 7.3, -0.6, 2.5])

    def runge_kutta(xp: Any, x: Any, offset: Any, slope: Any, noise: Any) -> Any:
        def tendency(x: Any) -> Any:
            advection = xp.roll(x, 1, -1) * (xp.roll(x, -1, -1) - xp.roll(x, 2, -1))
            return advection - x + forcing - (offset + slope * x) + noise

        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        k4 = tendency(x + dt * k3)
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    def simulate(offset: Any, slope: Any, sigma: Any, key: Any) -> Any:
        def step(state: Any, key: Any) -> Any:
            x, noise = state
            noise = memory * noise + sigma * (1 - memory**2) ** 0.5 * random.normal(key, (sites,))
            x = runge_kutta(jnp, x, offset, slope, noise)
            return (x, noise), x

        start = jnp.array(analysis), jnp.zeros(sites)
        return lax.scan(step, start, random.split(key, steps))[1]

    def in_numpy(offset: Any, slope: Any, sigma: Any, rng: Any, n: int) -> Any:
        x, noise, path = np.tile(analysis, (n, 1)), np.zeros((n, sites)), []
        for _ in range(steps):
            fresh = rng.standard_normal((n, sites))
            noise = memory * noise + sigma * (1 - memory**2) ** 0.5 * fresh
            x = runge_kutta(np, x, offset, slope, noise)
            path.append(x)
        return np.stack(path, 1)

    def summarize(xp: Any, x: Any) -> list[Any]:
        both = -2, -1
        return [
            x.mean(both),
            x.std(both),
            xp.log(xp.diff(x, axis=-2).std(both)),
            xp.log(xp.diff(x, n=3, axis=-2).std(both)),
        ]

    return Twins(simulate, in_numpy, summarize, [(0, 4), (0, 0.6), (0.3, 3)], [2, 0.2, 1.5])


def dimuons() -> Twins:
    """The masses of 200 muon pairs: a smeared Breit-Wigner peak on a falling background."""
    events, cut, resolution = 200, 60.0, 0.02
    edges = [60, 70, 80, 87, 90, 92, 95, 102, 130]  # GeV

    def simulate(mass: Any, width: Any, fraction: Any, fall: Any, key: Any) -> Any:
        keys = random.split(key, 4)
        is_signal = dist.Bernoulli(fraction).sample(keys[0], (events,))
        signal = dist.Cauchy(mass, width / 2).sample(keys[1], (events,))
        background = cut + dist.Exponential(1 / fall).sample(keys[2], (events,))
        smearing = dist.Normal(1.0, resolution).sample(keys[3], (events,))
        return jnp.where(is_signal, signal, background) * smearing

    def in_numpy(mass: Any, width: Any, fraction: Any, fall: Any, rng: Any, n: int) -> Any:
        is_signal = rng.random((n, events)) < fraction
        signal = mass + width / 2 * rng.standard_cauchy((n, events))
        background = cut + rng.exponential(fall, (n, events))
        return np.where(is_signal, signal, background) * rng.normal(1.0, resolution, (n, events))

    def summarize(xp: Any, x: Any) -> list[Any]:
        return [xp.sqrt(((x >= low) & (x < high)).sum(-1)) for low, high in pairwise(edges)]

    box = [(87, 95), (0.5, 8), (0.1, 0.9), (10, 60)]
    return Twins(simulate, in_numpy, summarize, box, [91.2, 2.5, 0.5, 30])


def ring_road() -> Twins:
    """Krauss's car following: 15 dawdling drivers on a ring of 300 m, for 60 seconds."""
    cars, seconds, road, car_length, braking, limit = 15, 60, 300.0, 7.5, 4.5, 14.0

    def drive(xp: Any, x: Any, v: Any, acceleration: Any, reaction: Any, dawdling: Any) -> Any:
        gap, ahead = (xp.roll(x, -1, -1) - x) % road - car_length, xp.roll(v, -1, -1)
        safe = ahead + (gap - ahead * reaction) / ((v + ahead) / (2 * braking) + reaction)
        wanted = xp.minimum(xp.minimum(v + acceleration, limit), safe)
        v = xp.maximum(wanted - acceleration * dawdling, 0)
        return (x + v) % road, v

    def simulate(acceleration: Any, reaction: Any, imperfection: Any, key: Any) -> Any:
        def second(state: Any, key: Any) -> Any:
            dawdling = imperfection * random.uniform(key, (cars,))
            x, v = drive(jnp, *state, acceleration, reaction, dawdling)
            return (x, v), v

        start = jnp.arange(cars) * road / cars, jnp.zeros(cars)
        return lax.scan(second, start, random.split(key, seconds))[1]

    def in_numpy(acceleration: Any, reaction: Any, imperfection: Any, rng: Any, n: int) -> Any:
        x, v, speeds = np.tile(np.arange(cars) * road / cars, (n, 1)), np.zeros((n, cars)), []
        for _ in range(seconds):
            x, v = drive(np, x, v, acceleration, reaction, imperfection * rng.random((n, cars)))
            speeds.append(v)
        return np.stack(speeds, 1)

    def summarize(xp: Any, v: Any) -> list[Any]:
        both, pulling_away, flowing = (-2, -1), v[..., :5, :], v[..., 20:, :]
        return [
            pulling_away.mean(both),
            flowing.mean(both),
            xp.log(flowing.std(both)),
            xp.log(xp.diff(flowing, axis=-2).std(both)),
        ]

    return Twins(simulate, in_numpy, summarize, [(0.5, 3), (1, 2), (0.1, 1)], [1.5, 1.3, 0.5])
