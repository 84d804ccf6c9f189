"""Cell biology, movement ecology and toxicology."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax, random

from benchmarks.speed.first_written import Twins


def transcripts() -> Twins:
    """A bursting gene's mRNA in 300 cells: the telegraph model, with uneven capture."""
    cells = 300

    def simulate(k_on: Any, k_off: Any, synthesis: Any, key: Any) -> Any:
        keys = random.split(key, 3)
        activity = dist.Beta(k_on, k_off).sample(keys[0], (cells,))
        capture = dist.LogNormal(jnp.log(0.3), 0.2).sample(keys[1], (cells,))
        return dist.Poisson(synthesis * activity * capture).sample(keys[2])

    def in_numpy(k_on: Any, k_off: Any, synthesis: Any, rng: Any, n: int) -> Any:
        activity = rng.beta(k_on, k_off, (n, cells))
        capture = rng.lognormal(np.log(0.3), 0.2, (n, cells))
        return rng.poisson(synthesis * activity * capture)

    def summarize(xp: Any, x: Any) -> list[Any]:
        logs = xp.log1p(x)
        return [xp.log1p(x.mean(-1)), xp.log1p(x.var(-1)), logs.mean(-1), (1 / (1 + x)).mean(-1)]

    box = [(0.1, 2), (0.2, 5), (20, 300)]
    return Twins(simulate, in_numpy, summarize, box, [0.5, 1.2, 120])


def animal_track() -> Twins:
    """200 GPS fixes of a correlated random walk that switches between encamped and exploring."""
    fixes, encamped_step, encamped_kappa, gps_error = 200, 0.2, 0.3, 0.03

    def simulate(leave: Any, settle: Any, stride: Any, kappa: Any, key: Any) -> Any:
        def move(state: Any, key: Any) -> Any:
            exploring, heading, position = state
            keys = random.split(key, 3)
            exploring = random.bernoulli(keys[0], jnp.where(exploring, 1 - settle, leave))
            mean = jnp.where(exploring, stride, encamped_step)
            length = dist.Gamma(2.0, 2.0 / mean).sample(keys[1])
            turn = dist.VonMises(0.0, jnp.where(exploring, kappa, encamped_kappa)).sample(keys[2])
            heading = heading + turn
            position = position + length * jnp.array([jnp.cos(heading), jnp.sin(heading)])
            return (exploring, heading, position), position

        first, second = random.split(key)
        track = lax.scan(move, (False, 0.0, jnp.zeros(2)), random.split(first, fixes))[1]
        return track + gps_error * random.normal(second, track.shape)

    def in_numpy(leave: Any, settle: Any, stride: Any, kappa: Any, rng: Any, n: int) -> Any:
        chances, states = rng.random((n, fixes)), np.zeros((n, fixes + 1), bool)
        for t in range(fixes):
            states[:, t + 1] = chances[:, t] < np.where(states[:, t], 1 - settle[:, 0], leave[:, 0])
        exploring = states[:, 1:]
        lengths = rng.gamma(2.0, np.where(exploring, stride, encamped_step) / 2)
        headings = rng.vonmises(0.0, np.where(exploring, kappa, encamped_kappa)).cumsum(1)
        track = np.stack([lengths * np.cos(headings), lengths * np.sin(headings)], -1).cumsum(1)
        return track + gps_error * rng.standard_normal(track.shape)

    def summarize(xp: Any, track: Any) -> list[Any]:
        steps = xp.diff(track, axis=-2)
        logs = xp.log(xp.hypot(steps[..., 0], steps[..., 1]) + 0.01)
        cosines = xp.cos(xp.diff(xp.arctan2(steps[..., 1], steps[..., 0]), axis=-1))
        centred = logs - logs.mean(-1, keepdims=True)
        return [
            logs.mean(-1),
            logs.std(-1),
            (centred[..., 1:] * centred[..., :-1]).mean(-1),
            (logs > np.log(0.5)).mean(-1),
            cosines.mean(-1),
            (cosines * centred[..., 1:]).mean(-1),
        ]

    box = [(0.02, 0.5), (0.02, 0.5), (0.5, 4), (0.5, 8)]
    return Twins(simulate, in_numpy, summarize, box, [0.15, 0.2, 1.5, 3])


def survival_assay() -> Twins:
    """GUTS with stochastic death: 10 daily counts of 20 animals, in 4 beakers at 6 doses."""
    doses = np.repeat([0.0, 2.0, 4.0, 8.0, 16.0, 32.0], 4)
    animals, days = 20, 10

    def simulate(recovery: Any, threshold: Any, killing: Any, background: Any, key: Any) -> Any:
        def day(state: Any, key: Any) -> Any:
            damage, alive = state
            damage = doses + (damage - doses) * jnp.exp(-recovery)
            hazard = killing * jnp.maximum(damage - threshold, 0) + background
            alive = dist.Binomial(alive, jnp.exp(-hazard)).sample(key)
            return (damage, alive), alive

        start = jnp.zeros(len(doses)), jnp.full(len(doses), animals, dtype=int)
        return lax.scan(day, start, random.split(key, days))[1]

    def in_numpy(
        recovery: Any, threshold: Any, killing: Any, background: Any, rng: Any, n: int
    ) -> Any:
        damage, alive, counts = np.zeros((n, len(doses))), animals, []
        for _ in range(days):
            damage = doses + (damage - doses) * np.exp(-recovery)
            hazard = killing * np.maximum(damage - threshold, 0) + background
            alive = rng.binomial(alive, np.exp(-hazard))
            counts.append(alive)
        return np.stack(counts, 1)

    def summarize(xp: Any, counts: Any) -> list[Any]:
        survival = counts.reshape(*counts.shape[:-1], 6, 4).mean(-1) / animals  # [day, dose]
        by_dose = [survival[..., i].mean(-1) for i in range(6)]
        return [*by_dose, survival[..., 1, :].mean(-1), survival[..., -1, :].mean(-1)]

    box = [(0.05, 1.5), (0, 8), (0.005, 0.08), (0.005, 0.06)]
    return Twins(simulate, in_numpy, summarize, box, [0.4, 3, 0.03, 0.02])
