"""From a table to posterior draws."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxsl._emulation.emulator import LEAST_ROWS, Emulator, Task, log_likelihood
from jaxsl._emulation.features import positions_in
from jaxsl._emulation.particles import Particles, anneal, proposal_for, refine
from jaxsl._emulation.roles import Roles, comparable, matches
from jaxsl._emulation.search import Level, Mode, search, shared_roles, tempered
from jaxsl._emulation.selection import Selected, select
from jaxsl._statistics.clouds import extent, resample
from jaxsl._statistics.simulations import Simulations, concatenated

NOTABLE_WEIGHT = 0.02  # of a mode
_LEAST_WEIGHT = 1e-3  # below it, a weight rests on tails that no affordable table can show
_FARTHEST = 0.25  # the share of a series' rows, the least likely, that the final fit leaves out
_PARTICLES, _SWEEPS = 1000, 4


class Posterior(NamedTuple):
    """Each list has an entry for each mode."""

    modes: list[Mode]
    tables: list[Simulations]  # the rows in its region
    emulators: list[Emulator]
    particles: list[Particles]  # of the posterior, with the mode's evidence
    selected: Selected


def fit_posterior(rng: np.random.Generator, task: Task, table: Simulations) -> Posterior:
    table = table.shuffled(rng)
    level = search(rng, task, table)[-1]
    modes, tables = level.inner, [_final_rows(level, mode, table) for mode in level.inner]
    return fit_modes(rng, task, shared_roles(rng, task, table, modes), modes, tables)


def fit_modes(
    rng: np.random.Generator, task: Task, roles: Roles, modes: list[Mode], tables: list[Simulations]
) -> Posterior:
    selected = select(rng, task, roles, tables)
    recipe, emulators = selected.best.recipe, selected.best.emulators
    # A network has learned the errors of these very regressions, so they cannot be fitted again.
    emulators = emulators if recipe.noise.conditional else recipe.fit(rng, task, tables)
    particles = []
    for mode, own, emulator in zip(modes, tables, emulators, strict=True):
        target = tempered(task, mode.region, emulator, 1.0)
        start = proposal_for(rng, mode.particles.positions, also=positions_in(own.points))
        found = anneal(rng, target, start, _PARTICLES)
        particles.append(refine(rng, target, found.positions, _PARTICLES, _SWEEPS))
    posterior = Posterior(modes, tables, emulators, particles, selected)
    return _without_phantoms(_within_experience(rng, task, roles, posterior))


def _within_experience(
    rng: np.random.Generator, task: Task, roles: Roles, posterior: Posterior
) -> Posterior:
    """Cut off the tails in which no simulation ever worked, or matched an observed event.

    A logistic regression never reaches zero, and what it leaves adds up over a wide prior. If most
    of the posterior lies out there, the observation is merely rare, and nothing is cut.
    """
    table = concatenated(posterior.tables)
    events = matches(table.summaries, task.observed)[:, roles.events].T
    low, high = np.full((2, positions_in(table.points).shape[1]), [[-np.inf], [np.inf]])
    for passed in (comparable(roles, table.summaries, task.observed), *events):
        if passed.sum() >= LEAST_ROWS:
            least, most = extent(positions_in(table.points)[passed])
            below, above = (
                (positions_in(table.points) < least).sum(0),
                (positions_in(table.points) > most).sum(0),
            )
            low = np.maximum(low, np.where(below >= LEAST_ROWS, least, -np.inf))
            high = np.minimum(high, np.where(above >= LEAST_ROWS, most, np.inf))
    inside = [((x.positions >= low) & (x.positions <= high)).all(1) for x in posterior.particles]
    kept = weights_of(posterior) @ [x.sum() / max(len(x), 1) for x in inside]
    if np.isinf(np.append(low, high)).all() or kept < 0.5:
        return posterior
    modes = [x._replace(region=x.region._replace(limits=(low, high))) for x in posterior.modes]
    particles = list(posterior.particles)
    for index, (positions, _) in enumerate(particles):
        if inside[index].sum() < LEAST_ROWS:
            particles[index] = Particles(positions, -np.inf)
        elif not inside[index].all():
            target = tempered(task, modes[index].region, posterior.emulators[index], 1.0)
            particles[index] = refine(rng, target, positions[inside[index]], _PARTICLES, _SWEEPS)
    return posterior._replace(modes=modes, particles=particles)


def _final_rows(level: Level, mode: Mode, table: Simulations) -> Simulations:
    """A mode's rows. A series drops the farthest, which add more bias than information to it."""
    pairs = zip(level.modes, level.emulators, strict=True)
    emulator = next(emulator for outer, emulator in pairs if outer.region is mode.region.parent)
    own = table.take(mode.rows)
    if not emulator.normal.is_series:
        return own
    values = log_likelihood(emulator, own.points)
    return own.take(values >= np.quantile(values, _FARTHEST))


def weights_of(posterior: Posterior) -> np.ndarray:
    return softmax([particles.log_mass for particles in posterior.particles])


def is_explored(posterior: Posterior, index: int) -> bool:
    """Whether most of a mode's rows are its own, and not borrowed by widening its region."""
    return bool(own_rows(posterior, index).mean() >= 0.5)


def own_rows(posterior: Posterior, index: int) -> np.ndarray:
    region, table = posterior.modes[index].region, posterior.tables[index]
    return region.reach(table.points, unwidened=True) <= 1


def _without_phantoms(posterior: Posterior) -> Posterior:
    """Drop light modes that may be mere extrapolation: far away, they would inflate the sds."""
    particles = list(posterior.particles)
    for index, weight in enumerate(weights_of(posterior)):
        if weight < (_LEAST_WEIGHT if is_explored(posterior, index) else NOTABLE_WEIGHT):
            particles[index] = particles[index]._replace(log_mass=-np.inf)
    return posterior._replace(particles=particles)


def draw(
    rng: np.random.Generator, task: Task, posterior: Posterior, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Distinct positions [count, p], and the mode of each."""
    modes, _, emulators, particles, _ = posterior
    counts = np.bincount(resample(rng, np.array([x.log_mass for x in particles]), count))
    chosen = []
    for mode, emulator, (positions, _), wanted in zip(
        modes, emulators, particles, counts, strict=False
    ):
        if wanted > len(positions):
            target = tempered(task, mode.region, emulator, 1.0)
            positions = refine(rng, target, positions, int(wanted), _SWEEPS).positions
        chosen.append(positions[:wanted])
    order = rng.permutation(count)
    return np.concatenate(chosen)[order], np.repeat(np.arange(len(counts)), counts)[order]
