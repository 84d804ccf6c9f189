"""Rounds of simulating and learning, until the learned posterior's error is small."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from jaxsl._learning.design import design_around
from jaxsl._learning.ensemble import Examples, Workers
from jaxsl._learning.error import TOLERANCE, combined
from jaxsl._learning.learner import Learned, learn
from jaxsl._learning.posterior import Target
from jaxsl._messages.exceptions import Stopped
from jaxsl._runner import devices
from jaxsl._runner.runner import Runner
from jaxsl._statistics import mixture
from jaxsl._statistics.changes import Change
from jaxsl._statistics.em import Parts
from jaxsl._statistics.normal_mixtures import blended

# Simulations in the first rounds. Each later one doubles the last.
_FIRST_ROUNDS = (12_000, 20_000, 40_000, 80_000)
USUAL_LIMIT = 1_300_000  # simulations, unless max_simulations says otherwise
_LEAST_ROUND, _LEAST_GROWTH = 500, 0.25  # simulations; and as a share of those so far
_LEAST_EXAMPLES = 100
_SEARCH_SHARE = 0.6  # of the first design after the prior's
_SMALL = TOLERANCE.times(0.45)  # an estimated error at which the true one is seldom beyond it
_WORTH_RETRYING = 0.02  # the share of failed simulations that must succeed when tried again
_BYTES_PER_VALUE = 48  # in the table, its copies and its encoding


class Design(NamedTuple):
    simulations: int
    density: mixture.Mixture | None  # None for the prior, drawn site by site


class Outcome(NamedTuple):
    learned: Learned | None  # None if not even one round could be finished
    stopped: str | None  # the budget or signal that ended the rounds while the error was not small

    @property
    def error(self) -> Change:
        assert self.learned is not None
        return error_of(self.learned)


def error_of(learned: Learned) -> Change:
    return combined(learned.disagreement, learned.miscalibration, learned.moved)


def learn_posterior(rng: Generator, runner: Runner, peaks: Parts, from_prior: bool) -> Outcome:
    """Around `peaks` and, if `from_prior`, wherever else a network finds mass."""
    learned, budget = None, runner.budget
    left = budget.simulations_left if budget.max_simulations < np.inf else USUAL_LIMIT
    room = budget.max_memory / _BYTES_PER_VALUE / (runner.size + len(runner.problem.observed))
    limit = "max_memory" if room < left else "max_simulations"
    try:
        for number, learned in enumerate(rounds(rng, runner, peaks, from_prior, min(left, room))):
            error = error_of(learned)
            note = f", error {error.mean:.2f} sd" if number else None
            runner.log.watcher.update(0, budget.simulations, note)
            if number + 1 >= len(_FIRST_ROUNDS) and not error.exceeds(_SMALL):
                return Outcome(learned, None)
    except Stopped as stop:
        return Outcome(learned, stop.reason)
    return Outcome(learned, limit)


def round_sizes(most: float) -> Iterator[int]:
    """A small budget shrinks the first rounds, and the last round takes what is left."""
    scale, done = min(most / sum(_FIRST_ROUNDS), 1), 0
    sizes = [max(int(scale * size), _LEAST_ROUND) for size in _FIRST_ROUNDS]
    while (size := int(min(sizes.pop(0), most - done))) >= max(_LEAST_ROUND, _LEAST_GROWTH * done):
        yield size
        sizes, done = sizes or [2 * size], done + size


def rounds(
    rng: Generator, runner: Runner, peaks: Parts, from_prior: bool, most: float
) -> Iterator[Learned]:
    """The answer after each round. Every round learns from all the simulations so far."""
    runner.log.watcher.stage("learn")
    designs: list[Design] = []
    table = Examples(np.zeros((0, runner.size)), np.zeros((0, len(runner.problem.observed))))
    learned = None
    for count in round_sizes(most):
        guess = None
        if from_prior and not designs:
            designs.append(Design(count, None))
        else:
            if learned is None:
                guess = peaks
            elif designs[-1].density is None:
                guess = blended([(_SEARCH_SHARE, peaks), (1 - _SEARCH_SHARE, learned.shape)])
            around = guess or (learned.shape if learned else peaks)
            designs.append(Design(count, design_around(around)))
        new = simulated(rng, runner, designs[-1])
        table = Examples(*map(np.concatenate, zip(table, new, strict=True)))
        if len(table.rows) >= _LEAST_EXAMPLES:
            target = _target(runner, tuple(designs))
            yield (learned := learn(rng, table, target, learned, guess, workers(runner)))


def workers(runner: Runner) -> Workers:
    """Hosts must stop together, so several of them never stop in the middle of training."""
    alone = jax.process_count() == 1
    return Workers(devices.map_locally, runner.budget.check if alone else lambda: None)


def values_and_prior(runner: Runner, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    point = runner.prior(positions)
    return runner.black_box().free_values(point), point.log_density


def _target(runner: Runner, designs: tuple[Design, ...]) -> Target:
    def log_density(design: Design, positions: np.ndarray) -> np.ndarray:
        if design.density is not None:
            return mixture.log_density(design.density, positions)
        point = runner.prior(positions)
        return point.log_density - np.where(np.isfinite(point.log_density), point.log_factor, 0)

    def log_design(positions: np.ndarray) -> np.ndarray:
        terms = [np.log(x.simulations) + log_density(x, positions) for x in designs]
        return logsumexp(terms, axis=0)

    return Target(runner.problem.observed, lambda x: values_and_prior(runner, x), log_design)


def simulated(rng: Generator, runner: Runner, design: Design) -> Examples:
    """Leaving a failure out counts it against its θ. Trying again until it works does not."""
    count, density = design
    positions = runner.inside(
        runner.draw_prior(rng, count) if density is None else mixture.draw(density, rng, count)
    )
    if not len(positions):
        return Examples(positions, np.zeros((0, len(runner.problem.observed))))
    rows = runner.simulate(rng, positions)[:, 0]
    failed = np.flatnonzero(~np.isfinite(rows).all(1))
    while len(failed) and runner.simulator.model.failures == "condition":
        rows[failed] = runner.simulate(rng, positions[failed])[:, 0]
        tried, failed = len(failed), failed[~np.isfinite(rows[failed]).all(1)]
        if len(failed) > (1 - _WORTH_RETRYING) * tried:
            break
    return Examples(positions, rows).take(np.isfinite(rows).all(1))
