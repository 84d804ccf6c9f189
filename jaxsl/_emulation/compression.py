"""Learning a few summaries that say what many do, near the posterior.

There, log p(s | θ) is close to η(θ) · t(s) for a short vector t. Several estimates of t compete on
held-out rows, each with p to 2p entries. An entry is a form (linear or quadratic in the
summaries), and a family is the ordered list of forms that one method gives.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxsl._emulation.contrast import Contrast, contrast, gain
from jaxsl._emulation.emulator import THOROUGH, Emulator, Task, fit_emulator
from jaxsl._emulation.features import better_columns, positions_in, whole_parameters
from jaxsl._emulation.particles import anneal, proposal_for, refine
from jaxsl._emulation.projections import LINEAR, linear_families, quadratic_families
from jaxsl._emulation.regions import Ellipsoids, Region
from jaxsl._emulation.roles import Roles, assign_roles, comparable
from jaxsl._emulation.search import tempered
from jaxsl._emulation.warps import Warps
from jaxsl._model.compressed import Compression, Scaling, compressed
from jaxsl._statistics.normal_mixtures import best_mixture
from jaxsl._statistics.simulations import Simulations

_MOST_ROWS = 30_000
# Rows wider than the posterior pin down slopes, but far ones would bend them.
_NEAREST_SHARE, _WIDEST = 0.7, 2.0  # of the table, and in radii of the posterior
_HELD_OUT, _MOST_TESTS, _MOST_TRAINING = 0.25, 3000, 6000
_CLEARLY, _WORTHWHILE = 3.0, 0.005  # standard errors and nats, by which more complex forms must win
_MOST_SHIFT, _MOST_WIDENING = 0.3, 1.2  # in posterior sds, and as a ratio of them
_MOST_OVERCONFIDENCE = 1.1  # the size of held-out errors, over the size that is claimed
_PARTICLES = 2000


class Surroundings(NamedTuple):
    region: Region
    table: Simulations  # the rows in it that worked, in random order
    draws: np.ndarray  # points of the posterior


def surroundings(rng: np.random.Generator, table: Simulations, draws: np.ndarray) -> Surroundings:
    table = table.without_failures().shuffled(rng)
    size, draws = positions_in(table.points).shape[1], rng.permutation(draws)
    # An integer is placed by its continuous coordinate, in which the draws have some width.
    columns = np.where(whole_parameters(draws), np.arange(size), better_columns(draws))
    parts = best_mixture(draws[:, columns], 8)
    whitening = np.linalg.inv(np.linalg.cholesky(parts.covariance)).mT
    ellipsoids = Ellipsoids(columns, parts.mean, whitening, np.zeros(len(whitening), int))
    distances, least = ellipsoids.nearest(table.points)[1], np.sqrt(chdtri(size, 1e-3))
    radius = np.quantile(np.append(distances, [0]), _NEAREST_SHARE).clip(least, _WIDEST * least)
    near = table.take(distances <= radius).take(np.s_[:_MOST_ROWS])
    return Surroundings(Region(ellipsoids, 0, radius, 1.0, None), near, draws)


class Learned(NamedTuple):
    """A compression, and how the posterior of each parameter changes under it."""

    compression: Compression
    shift: np.ndarray  # of the mean, in sds
    ratio: np.ndarray  # of the sds

    @property
    def loss(self) -> np.ndarray:
        """Each parameter's change, as a multiple of what is tolerated."""
        widening = np.abs(np.log(self.ratio)) / np.log(_MOST_WIDENING)
        return np.maximum(self.shift / _MOST_SHIFT, widening)


def learn_compression(rng: np.random.Generator, task: Task, near: Surroundings) -> Learned:
    def families(table: Simulations) -> dict[str, Compression]:
        roles = assign_roles(rng, *table, task.observed)
        emulator = fit_emulator(rng, task, roles, table, THOROUGH)
        found = linear_families(emulator, table)
        if len(emulator.roles.continuous):
            usable = table.take(comparable(roles, table.summaries, task.observed))
            found |= quadratic_families(emulator, [*found.values()][-1].forms, usable, near.draws)
        return found

    tests, training = split(near.table)
    trial, final = families(training), families(near.table)
    best = _judged(rng, task, near, chosen(final, *best_choice(rng, task, trial, training, tests)))
    if best.loss.max() <= 1:
        return best
    # What is best on average may lose what is peculiar to the observed summaries. The last family,
    # whole, follows their density most closely. But it may be far from normal, and then it could
    # match the result's width by overconfidence alone.
    _, errors, variances = held_out(rng, task, [*trial.values()][-1], training, tests)
    if (np.square(errors).mean(0) > _MOST_OVERCONFIDENCE**2 * variances.mean(0)).any():
        return best
    return min(best, _judged(rng, task, near, [*final.values()][-1]), key=lambda x: x.loss.max())


def split(table: Simulations) -> tuple[Simulations, Simulations]:
    """The table's first rows as tests, and the rest for training."""
    count = min(int(_HELD_OUT * table.size), _MOST_TESTS)
    return table.take(np.s_[:count]), table.take(np.s_[count:])


def best_choice(
    rng: np.random.Generator,
    task: Task,
    families: dict[str, Compression],
    training: Simulations,
    tests: Simulations,
) -> tuple[str, int]:
    """Which family, and how many of its forms, give the best posteriors for the tests."""
    size, few = positions_in(training.points).shape[1], training.take(np.s_[:_MOST_TRAINING])
    best = LINEAR, size
    record = held_out(rng, task, chosen(families, *best), few, tests).log_weight
    for choice in itertools.product(
        families, sorted({size, size + 1, (3 * size + 1) // 2, 2 * size})
    ):
        if choice != best and choice[1] <= families[choice[0]].size:
            found = held_out(rng, task, chosen(families, *choice), few, tests).log_weight
            if gain(record, found) > _CLEARLY and np.mean(found - record) > _WORTHWHILE:
                best, record = choice, found
    return best


def chosen(families: dict[str, Compression], family: str, count: int) -> Compression:
    """The family's first `count` forms, or the linear family's if that family is missing."""
    forms, scaling = families.get(family, families[LINEAR])
    return Compression(forms, Scaling(*(field[:count] for field in scaling)))


def held_out(
    rng: np.random.Generator,
    task: Task,
    compression: Compression,
    training: Simulations,
    tests: Simulations,
) -> Contrast:
    emulator = _normal_emulator(rng, task, compression, training)
    return contrast(emulator, Simulations(tests.points, compressed(compression, tests.summaries)))


def all_continuous(count: int) -> Roles:
    nothing = np.zeros(0, int)
    return Roles(np.arange(count), np.zeros(count), *[nothing] * 3, np.full(count, np.nan))


def _normal_emulator(
    rng: np.random.Generator, task: Task, compression: Compression, table: Simulations
) -> Emulator:
    """The normal density of the warped forms, which is what `sample` will assume."""
    task = task._replace(observed=compressed(compression, task.observed))
    table = Simulations(table.points, compressed(compression, table.summaries))
    return fit_emulator(rng, task, all_continuous(len(task.observed)), table, THOROUGH)


def _judged(
    rng: np.random.Generator, task: Task, near: Surroundings, compression: Compression
) -> Learned:
    emulator = _normal_emulator(rng, task, compression, near.table)
    target, size = tempered(task, near.region, emulator, 1.0), emulator.basis.size
    start = proposal_for(rng, near.draws[:, :size], also=positions_in(near.table.points))
    particles = refine(rng, target, anneal(rng, target, start, _PARTICLES).positions, _PARTICLES, 4)
    before, after = near.draws[:, size:], task.place(particles.positions)[0][:, size:]
    # An integer that is all but known has almost no sd, and a small change in that is harmless.
    floor = 0.25 * whole_parameters(near.draws) + 1e-300
    shift = np.abs(after.mean(0) - before.mean(0)) / (before.std(0) + floor)
    ratio = (after.std(0) + floor) / (before.std(0) + floor)
    return Learned(_with_warps(compression, emulator.warps), shift, ratio)


def _with_warps(compression: Compression, warps: Warps) -> Compression:
    """The compression followed by the warps, which its linear scaling can absorb."""
    centre, width, _, sd = compression.scaling
    scaling = Scaling(centre + width * sd * warps.centre, width * sd * warps.width, *warps[2:])
    return compression._replace(scaling=scaling)
