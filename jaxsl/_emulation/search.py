"""Finding the modes of the posterior in a table.

An emulator of the whole table is crude, but it rules much out. So it is fitted again to the rows
that remain, with a region for each mode, and so on until the regions stop shrinking. Nothing is
carried from one call to the next, so a mode that was dropped can come back. Each pass is a level.
"""

from typing import NamedTuple

import numpy as np

from jaxsl._emulation.emulator import (
    QUICK,
    Emulator,
    Task,
    blur_cost,
    blurred,
    fit_emulator,
    log_likelihood,
)
from jaxsl._emulation.features import positions_in
from jaxsl._emulation.particles import Particles, Target, anneal, proposal_for
from jaxsl._emulation.regions import Region, around, subdivide
from jaxsl._emulation.roles import Roles, assign_roles
from jaxsl._statistics.clouds import shape_of
from jaxsl._statistics.simulations import Simulations

PARTICLES = 500
_POWER = 0.35  # of the likelihood while searching, so that regions are wider than the posterior
_SUMMARIES_PER_PARAMETER = 4  # beyond this many, the power falls
# Tempering alone would starve a narrow mode beside a wide one. Blurring both conserves their
# masses, and limits how far one level can narrow a region.
_BLUR = 0.04
_MOST_LEVELS, _MOST_MODES = 10, 10
_SETTLED = 0.75  # of its rows and of its width: a region that keeps this has stopped shrinking
_RULED_OUT = 9.0  # nats below the best mode's mass, after tempering


class Mode(NamedTuple):
    region: Region
    rows: np.ndarray  # of the table, which lie in the region
    particles: Particles  # from prior × likelihood ** power


class Level(NamedTuple):
    modes: list[Mode]
    emulators: list[Emulator]
    power: float
    inner: list[Mode]  # the regions that these modes' particles call for


def tempered(task: Task, region: Region, emulator: Emulator, power: float) -> Target:
    """Prior × likelihood ** power, within the region."""

    def target(positions: np.ndarray) -> np.ndarray:
        points, log_prior = task.place(positions)
        inside = np.isfinite(log_prior) & np.isfinite(points).all(1)
        inside[inside] = region.holds(points[inside])
        values = np.full(len(positions), -np.inf)
        if inside.any():
            values[inside] = log_prior[inside] + power * log_likelihood(emulator, points[inside])
        return values

    return target


def search(rng: np.random.Generator, task: Task, table: Simulations) -> list[Level]:
    """The levels, from the widest to the narrowest. The table's rows must be in random order."""
    start = Particles(positions_in(table.points), 0.0)
    modes, levels = [Mode(around(table.points), np.arange(table.size), start)], []
    while len(levels) < _MOST_LEVELS:
        level = _explore(rng, task, table, modes)
        if not level.inner:
            break
        levels.append(level)
        if _settled(modes, level):
            break
        modes = level.inner
    if not levels:
        raise ValueError(
            "The prior gives no weight to the space around the simulations. Check that it has a "
            "density there, and that the table's θ differ from row to row."
        )
    return levels


def _settled(before: list[Mode], level: Level) -> bool:
    """Whether the regions have stopped shrinking, in width too, as rows pile up at the middle."""
    if len(level.inner) != len(level.modes):
        return False
    for mode, inner in zip(level.modes, level.inner, strict=True):
        earlier = next(x for x in before if x.region is mode.region)
        sds = [np.diag(shape_of(x.particles.positions).factor) for x in (inner, earlier)]
        narrower = np.mean(np.log(sds[0] / sds[1])) < np.log(_SETTLED)
        kept = len(inner.rows) / len(mode.rows)
        if not _SETTLED < kept < 1 / _SETTLED or (narrower and kept < 0.99):
            return False
    return True


def shared_roles(
    rng: np.random.Generator,
    task: Task,
    table: Simulations,
    modes: list[Mode],
    searching: bool = False,
) -> Roles:
    """One set of roles for all modes, whose masses could not otherwise be compared."""
    every = table.take(np.sort(np.concatenate([mode.rows for mode in modes])))
    return assign_roles(rng, *every, task.observed, searching)


def _design_power(roles: Roles, parameters: int) -> float:
    """The power of the likelihood that the design follows. A lower one gives a wider design.

    That suits many summaries: each adds an error to the slope, which wide points pin down.
    """
    excess = len(roles.continuous) / (_SUMMARIES_PER_PARAMETER * parameters)
    return _POWER / float(np.clip(excess, 1, 4)) ** 0.5


def _explore(rng: np.random.Generator, task: Task, table: Simulations, modes: list[Mode]) -> Level:
    """Fit each mode, and keep those that are not ruled out."""
    roles = shared_roles(rng, task, table, modes, searching=True)
    power, found = _design_power(roles, positions_in(table.points).shape[1]), []
    for mode in modes:
        own = table.take(mode.rows)
        emulator = fit_emulator(rng, task, roles, own, QUICK)
        emulator = blurred(emulator, own.points[: QUICK.rows], _BLUR)
        start = proposal_for(rng, mode.particles.positions, also=positions_in(own.points))
        particles = anneal(rng, tempered(task, mode.region, emulator, power), start, PARTICLES)
        found.append((mode._replace(particles=particles), emulator))
    found = sorted(
        (pair for pair in found if np.isfinite(pair[0].particles.log_mass)),
        key=lambda pair: -pair[0].particles.log_mass,
    )

    def is_ruled_out(mode: Mode, emulator: Emulator) -> bool:
        """Whether its mass is far below the best, even with what the blur cost it added back."""
        credit = power * blur_cost(emulator, task.place(mode.particles.positions)[0])
        return mode.particles.log_mass + credit < found[0][0].particles.log_mass - _RULED_OUT

    kept = [pair for pair in found if not is_ruled_out(*pair)]
    inner: list[Mode] = []
    for index, (mode, emulator) in enumerate(kept, 1):
        mode = _with_posterior(rng, task, mode, emulator)
        inner += _narrowed(task, table, mode, _MOST_MODES - len(inner) - (len(kept) - index))
    return Level([mode for mode, _ in kept], [emulator for _, emulator in kept], power, inner)


def _with_posterior(rng: np.random.Generator, task: Task, mode: Mode, emulator: Emulator) -> Mode:
    """The mode with untempered particles added, since tempered ones are pulled toward the prior."""
    positions, log_mass = mode.particles
    target = tempered(task, mode.region, emulator, 1.0)
    more = anneal(rng, target, proposal_for(rng, positions), PARTICLES // 4).positions
    return mode._replace(
        particles=Particles(rng.permutation(np.vstack([positions, more])), log_mass)
    )


def _narrowed(task: Task, table: Simulations, mode: Mode, most: int) -> list[Mode]:
    (positions, log_mass), points = mode.particles, table.points[mode.rows]
    particles, found = task.place(positions)[0], []
    least = 80 + 20 * positions.shape[1] + 2 * min(table.summaries.shape[1], 100)
    for region in subdivide(mode.region, particles, points, least, most):
        if (own := region.holds(particles)).any():
            inside = Particles(positions[own], log_mass + np.log(own.mean()))
            found.append(Mode(region, np.flatnonzero(region.holds(table.points)), inside))
    return found
