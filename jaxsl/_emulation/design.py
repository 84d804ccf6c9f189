"""Where to simulate next."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtrc, log_softmax

from jaxsl._emulation.emulator import Task, residuals
from jaxsl._emulation.features import positions_in
from jaxsl._emulation.particles import anneal, proposal_for, refine
from jaxsl._emulation.roles import comparable
from jaxsl._emulation.search import PARTICLES, Level, search, tempered
from jaxsl._statistics.clouds import resample, shape_of
from jaxsl._statistics.simulations import Simulations

_WIDER_SHARE = 0.15  # for the regions that the search passed through, in case it missed a mode
_SURPRISE_SHARE, _SURPRISING = 0.08, 1e-5  # at most, and the p-value that surprises
_MOST_SCANNED, _MOST_SCOUTS, _SCOUTS_PER_SURPRISE = 5000, 60, 10


def design(
    rng: np.random.Generator, task: Task, table: Simulations, count: int, at_posterior: bool = False
) -> np.ndarray:
    """Positions [count, p], around the posterior or, to test the emulator, from it."""
    table = table.shuffled(rng)
    *outer, last = found = search(rng, task, table)
    scouts = _near_surprises(
        rng, task, table, found, int(_SURPRISE_SHARE * count * (not at_posterior))
    )
    count -= len(scouts)
    levels = [last] if at_posterior else [*outer, last]
    shares = [_WIDER_SHARE / len(outer) for _ in levels[:-1]] + [1 - _WIDER_SHARE]
    # Light modes get more than their weight: an error in any one mode moves all the weights.
    log_weights = [
        np.log(share) + log_softmax([mode.particles.log_mass / 2 for mode in level.modes])
        for share, level in zip(shares, levels, strict=True)
    ]
    sources = [(level, index) for level in levels for index in range(len(level.modes))]
    counts = np.bincount(resample(rng, np.concatenate(log_weights), count))
    chosen = [
        _draw(rng, task, level, index, 1.0 if at_posterior else level.power, int(wanted))
        for (level, index), wanted in zip(sources, counts, strict=False)
        if wanted
    ]
    return rng.permutation(np.concatenate([*chosen, scouts]))


def _draw(
    rng: np.random.Generator, task: Task, level: Level, index: int, power: float, count: int
) -> np.ndarray:
    mode = level.modes[index]
    target = tempered(task, mode.region, level.emulators[index], power)
    positions = mode.particles.positions
    if power != level.power:
        positions = anneal(rng, target, proposal_for(rng, positions), PARTICLES).positions
    distinct = np.unique(positions, axis=0)
    if len(distinct) >= 2 * count:
        return rng.permutation(distinct)[:count]
    return refine(rng, target, positions, max(count, PARTICLES), 2).positions[:count]


def _near_surprises(
    rng: np.random.Generator, task: Task, table: Simulations, levels: list[Level], most: int
) -> np.ndarray:
    """Positions around the far rows that the widest emulator cannot explain.

    A mode with a small basin shows at first only as a few such rows.
    """
    emulator, table = levels[0].emulators[0], table.take(np.s_[:_MOST_SCANNED])
    far = comparable(emulator.roles, table.summaries, task.observed)
    for mode in levels[-1].inner:
        far &= ~mode.region.holds(table.points)
    points, rows = table.take(far)
    errors = residuals(emulator, points, rows[:, emulator.roles.continuous]).innovations
    surprising = chdtrc(max(errors.shape[1], 1), np.square(errors).sum(1)) < _SURPRISING
    count, positions = (
        min(most, _MOST_SCOUTS, _SCOUTS_PER_SURPRISE * surprising.sum()),
        positions_in(table.points)[far],
    )
    if not count or len(positions) < 10:
        return positions[:0]
    shape, centres = shape_of(positions), rng.choice(positions[surprising], count)
    spacing = np.partition(cdist(shape.whiten(centres), shape.whiten(positions)), 5)[:, 5:6]
    scouts = centres + spacing * shape.noise(rng, count) / np.sqrt(positions.shape[1])
    return scouts[np.isfinite(task.place(scouts)[1])]
