"""Rounds of simulating and learning, until the learned posterior's error is small."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from jaxsl._estimation.black_box import BlackBox
from jaxsl._inference.row_scores import learns_from_rows, with_learned_score
from jaxsl._learning.design import design_around
from jaxsl._learning.ensemble import Threads
from jaxsl._learning.error import SMALL, combined
from jaxsl._learning.learner import LearnedPosterior, learn
from jaxsl._learning.posterior import Target
from jaxsl._messages.exceptions import Stopped
from jaxsl._runner import devices
from jaxsl._runner.runner import Runner
from jaxsl._statistics import mixture
from jaxsl._statistics.changes import Change
from jaxsl._statistics.clouds import Shape
from jaxsl._statistics.em import Parts
from jaxsl._statistics.normal_mixtures import blended
from jaxsl._statistics.simulations import Simulations, concatenated

# Simulations in the first rounds. Each later one doubles the last.
_FIRST_ROUNDS = (12_000, 20_000, 40_000, 80_000)
USUAL_LIMIT = 1_300_000  # simulations, unless max_simulations says otherwise
_LEAST_ROUND, _LEAST_GROWTH = 500, 0.25  # simulations; and as a share of those so far
_LEAST_EXAMPLES = 100
_JUDGED = 20_000  # rows of each round that are checked for misfit
_MOST_MISSES = 3  # rounds in a row with a misfit, after which learning is given up
_SEARCH_SHARE = 0.6  # the weight of the search's peaks in the design that follows the prior's round
_WORTH_RETRYING = 0.02  # the share of failed simulations that must succeed when tried again
_LOTS = 24  # of a round whose failures are tried again
_BYTES_PER_VALUE = 48  # in the table, its copies and its encoding


class Design(NamedTuple):
    draws: int
    density: mixture.Mixture | None  # None for the prior, drawn site by site


def error_of(learned: LearnedPosterior) -> Change:
    return combined(learned.disagreement, learned.miscalibration, learned.moved)


def learning(
    rng: Generator,
    runner: Runner,
    peaks: Parts,
    from_prior: bool,
    misfits: Callable[[np.ndarray], list[Any]],
) -> Iterator[LearnedPosterior]:
    """The posterior after each round, until its estimated error is small.

    It simulates around `peaks` and, if `from_prior`, wherever else a network finds mass. It stops
    with the reason "misfit" if the summaries of several rounds in a row have `misfits`.
    """
    budget, missed = runner.budget, 0
    if learns_from_rows(runner):
        heaviest = np.argmax(peaks.weight)
        peak = Shape(peaks.mean[heaviest], np.linalg.cholesky(peaks.covariance[heaviest]))
        runner.log.watcher.stage("learn")
        runner = with_learned_score(rng, runner, peak, threads(runner))
    left = budget.simulations_left if budget.max_simulations < np.inf else USUAL_LIMIT
    room = budget.max_memory / _BYTES_PER_VALUE / (runner.size + len(runner.problem.observed))
    answers = rounds(rng, runner, peaks, from_prior, min(left, room))
    for number, (learned, rows) in enumerate(answers, 1):
        yield learned
        error, missed = error_of(learned), missed + 1 if misfits(rows[:_JUDGED]) else 0
        note = f", error {error.mean:.2f} sd" if number > 1 else None
        runner.log.watcher.update(0, budget.simulations, note)
        if number >= len(_FIRST_ROUNDS) and not error.exceeds(SMALL):
            return
        if number >= len(_FIRST_ROUNDS) and missed >= _MOST_MISSES:
            raise Stopped("misfit")
    raise Stopped("max_memory" if room < left else "max_simulations")


def round_sizes(most: float) -> Iterator[int]:
    """Each round's simulations. A small budget shrinks the first, and the last takes the rest."""
    scale, done = min(most / sum(_FIRST_ROUNDS), 1), 0
    sizes = [max(int(scale * size), _LEAST_ROUND) for size in _FIRST_ROUNDS]
    while (size := int(min(sizes.pop(0), most - done))) >= max(_LEAST_ROUND, _LEAST_GROWTH * done):
        yield size
        sizes, done = sizes or [2 * size], done + size


def rounds(
    rng: Generator, runner: Runner, peaks: Parts, from_prior: bool, most: float
) -> Iterator[tuple[LearnedPosterior, np.ndarray]]:
    """The answer after each round, and its new summaries. Each learns from all the rows so far."""
    runner.log.watcher.stage("learn")
    designs: list[Design] = []
    table = Simulations(np.zeros((0, runner.size)), np.zeros((0, len(runner.problem.observed))))
    learned = None
    for count in round_sizes(most):
        guess = None
        if from_prior and not designs:
            density = None
        else:
            if learned is None:
                guess = peaks
            elif designs[-1].density is None:
                guess = blended([(_SEARCH_SHARE, peaks), (1 - _SEARCH_SHARE, learned.shape)])
            density = design_around(guess or (learned.shape if learned else peaks))
        new, drawn = simulated(rng, runner, density, count)
        designs.append(Design(drawn, density))
        table = Simulations(*map(np.concatenate, zip(table, new, strict=True)))
        if table.size >= _LEAST_EXAMPLES:
            target = _target(runner, tuple(designs))
            learned = learn(rng, table, target, learned, guess, threads(runner))
            yield learned, new.summaries


def threads(runner: Runner) -> Threads:
    """How training runs in parallel. Several hosts must stop together, so they never stop in it."""
    alone = jax.process_count() == 1
    return Threads(devices.map_locally, runner.budget.check if alone else lambda: None)


def values_and_prior(box: BlackBox, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    point = box.prior(positions)
    return box.free_values(point), point.log_density


def _target(runner: Runner, designs: tuple[Design, ...]) -> Target:
    def log_density(design: Design, positions: np.ndarray) -> np.ndarray:
        if design.density is not None:
            return mixture.log_density(design.density, positions)
        point = runner.prior(positions)
        return point.log_density - np.where(np.isfinite(point.log_density), point.log_factor, 0)

    def log_design(positions: np.ndarray) -> np.ndarray:
        terms = [np.log(x.draws) + log_density(x, positions) for x in designs]
        return logsumexp(terms, axis=0)

    return target_of(runner, log_design)


def target_of(runner: Runner, log_design: Callable[[np.ndarray], np.ndarray]) -> Target:
    prior = partial(values_and_prior, runner.black_box())
    return Target(runner.problem.observed, prior, log_design, pooled=not runner.variant)


def simulated(
    rng: Generator, runner: Runner, density: mixture.Mixture | None, count: int
) -> tuple[Simulations, int]:
    """The rows that about `count` simulations give, and how many θ were drawn for them."""
    if runner.simulator.model.failures != "condition":
        return _lot(rng, runner, density, count), count
    # Failures are tried again, and nobody knows beforehand what that will cost.
    budget, lots, size = runner.budget, [], -(-count // _LOTS)
    before = budget.simulations
    while (
        not lots or (len(lots) + 1) * max((budget.simulations - before) / len(lots), size) <= count
    ):
        lots.append(_lot(rng, runner, density, size))
    return concatenated(lots), len(lots) * size


def _lot(
    rng: Generator, runner: Runner, density: mixture.Mixture | None, count: int
) -> Simulations:
    """The successful simulations at `count` draws. With failures="condition", failures rerun."""
    positions = runner.black_box().inside(
        runner.draw_prior(rng, count) if density is None else mixture.draw(density, rng, count)
    )
    if not len(positions):
        return Simulations(positions, np.zeros((0, len(runner.problem.observed))))
    rows = runner.simulate(rng, positions)[:, 0]
    failed = np.flatnonzero(~np.isfinite(rows).all(1))
    while len(failed) and runner.simulator.model.failures == "condition":
        rows[failed] = runner.simulate(rng, positions[failed])[:, 0]
        tried, failed = len(failed), failed[~np.isfinite(rows[failed]).all(1)]
        if len(failed) > (1 - _WORTH_RETRYING) * tried:
            break
    return Simulations(positions, rows).take(np.isfinite(rows).all(1))
