"""Finding the posterior's peaks from the prior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.black_box import BlackBox
from jaxsl._estimation.selection import Selection
from jaxsl._messages.exceptions import ConvergenceWarning
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import resample, shape_of, spread
from jaxsl._statistics.mixture import Mixture, padded
from jaxsl._statistics.simulations import Simulations, concatenated
from jaxsl.proposals._independent import COMPONENTS, Tuning
from jaxsl.proposals._walks import OPTIMAL_SCALE
from jaxsl.stages import _islands as islands
from jaxsl.stages._base import Effort, Modes, Plan, Population, Progress, Stage, Walks
from jaxsl.stages._fitting import anchors, fit_proposal, halves
from jaxsl.stages._peaks import (
    DISTINCT,
    MATTERS,
    MOST_PEAKS,
    Peak,
    fits_poorly,
    halo_of,
    heaviest,
    mattering,
    merged,
    particles,
    peaks_near,
    sharpened,
)
from jaxsl.stages._rivals import fair_simulations
from jaxsl.stages._second_look import second_look
from jaxsl.stages._survey import pin_summaries, survey_again

_MOST_SEARCHES, _SURVEYS_FOR_BASINS = 4, 3
_SPARE = 4  # a second look is taken only if this many times the cost so far is left
_CLEAR_GAIN = 3.0  # nats: more than the error of a peak's mass
_WORTH = 0.65  # the share of an independent draw that a surrogate's particle is taken for
_FIRST_WALK_SHARE = 0.2  # until the chains show how often the mixture is accepted
_ROUNDS_RESERVED = 80  # rounds of simulations budgeted per island, for it and all that follows


@dataclass(frozen=True)
class Search(Stage):
    """Finds the posterior's modes, at one simulation per point, and starts the chains in them.

    It searches the whole prior or, given `init` or an earlier stage, only around the chains.

    Example:
        >>> [Search()]
        [Search()]
    """

    _searches = True

    def _run(self, rng: Generator, runner: Runner, plan: Plan, population: Population) -> Progress:
        return search(rng, runner, plan, population, thorough=True)


def search(
    rng: Generator, runner: Runner, plan: Plan, population: Population, thorough: bool
) -> Progress:
    """Find the peaks and start the chains in them. If `thorough`, look again for hidden ones."""
    runner.log.watcher.stage("search")
    survey, selection, from_prior = (
        population.survey,
        population.selection,
        population.starts is None,
    )
    cells = _first_islands(rng, runner, population)
    for clouds in _evolving(rng, runner.black_box(selection), selection, survey, cells):
        yield population._replace(positions=clouds[0])
    if plan.likelihood.needs_variation:
        selection = pin_summaries(rng, runner, selection, clouds[0])
    yield (
        population := population._replace(
            positions=np.resize(clouds[0], population.positions.shape), selection=selection
        )
    )
    box, shrinkage = runner.black_box(selection), plan.likelihood._pilot_shrinkage
    peaks, surveys = peaks_near(rng, box, clouds, shrinkage), [survey]
    # Search again until one peak has drawn most islands, or one fits and no more turn up.
    for _ in range(_MOST_SEARCHES - 1 if from_prior else 0):
        known = mattering(peaks)
        if len(known) == 1 and known[0].islands >= len(cells) / 2:
            break
        yield population._replace(positions=peaks[0].points)
        surveys.append(survey := survey_again(rng, runner, survey.size))
        if not (cells := islands.across_prior(rng, box, survey, _island_count(runner, box))):
            break
        *_, clouds = _evolving(rng, box, selection, survey, cells)
        peaks = heaviest(peaks + peaks_near(rng, box, clouds, shrinkage))
        better = peaks[0].log_mass >= known[0].log_mass + _CLEAR_GAIN
        unexplained = thorough and fits_poorly(peaks[0], len(box.observed))
        if len(mattering(peaks)) <= len(known) and not (better or unexplained):
            break
    affordable = runner.budget.simulations_left > _SPARE * runner.budget.simulations
    if thorough and affordable and from_prior:
        yield population._replace(positions=peaks[0].points)
        peaks = _looked_again(rng, runner, selection, surveys, peaks, shrinkage)
    return (yield from settle(rng, runner, plan, population, peaks))


def settle(
    rng: Generator, runner: Runner, plan: Plan, population: Population, peaks: list[Peak]
) -> Progress:
    """Fit the first proposal to the peaks, and start the chains in them."""
    if (found := len(mattering(peaks))) > MOST_PEAKS:
        runner.log.warn(
            f"The search found {found} separate peaks or stretches of a ridge, and the sampler "
            f"tracks {MOST_PEAKS}, so some may be missing. Add summaries that tell them apart, "
            "or narrow the prior.",
            ConvergenceWarning,
        )
    box, shrinkage = runner.black_box(population.selection), plan.likelihood._pilot_shrinkage
    least = peaks[0].log_mass - MATTERS
    yield population._replace(positions=peaks[0].points)
    peaks = merged(peaks, DISTINCT)[:MOST_PEAKS]
    peaks = merged([sharpened(rng, box, x, shrinkage) if x.log_mass > least else x for x in peaks])
    points = _pooled(rng, peaks, [peak.points for peak in peaks])
    halos = _pooled(rng, peaks, [halo_of(peak) for peak in peaks])
    worth = _WORTH * len(points)
    mixture, _ = fit_proposal(halves(points, worth), halves(halos, worth), anchors(peaks))
    return placed_in(box, population, peaks, points, mixture)


def placed_in(
    box: BlackBox, population: Population, peaks: list[Peak], points: np.ndarray, mixture: Mixture
) -> Population:
    """Chains at these points of the peaks, with this first proposal."""
    positions = np.resize(box.inside(points), population.positions.shape)
    tuning = Tuning(padded(mixture, COMPONENTS), np.float64(_FIRST_WALK_SHARE))
    return Population(
        positions,
        population.survey,
        population.selection,
        positions,
        Modes(anchors(peaks), tuning),
        Effort(least_simulations=fair_simulations(peaks, len(population.selection.kept))),
        Walks(shape_of(peaks[0].points).covariance * OPTIMAL_SCALE**2 / box.size),
    )


def _looked_again(
    rng: Generator,
    runner: Runner,
    selection: Selection,
    surveys: list[Simulations],
    peaks: list[Peak],
    shrinkage: float,
) -> list[Peak]:
    (rng,), box = rng.spawn(1), runner.black_box(selection)
    if (missing := _SURVEYS_FOR_BASINS - len(surveys)) > 0:
        surveys = [*surveys, survey_again(rng, runner, missing * len(surveys[0].summaries))]
    survey = concatenated(surveys)
    survey = survey._replace(summaries=box.usable(survey.summaries)).without_failures()
    return second_look(rng, box, survey, peaks, shrinkage)


def _first_islands(rng: Generator, runner: Runner, population: Population) -> list[islands.Island]:
    box, improper = runner.black_box(population.selection), runner.simulator.prior.improper
    starts, cells = population.starts, []
    distinct = 0 if starts is None else len(np.unique(starts, axis=0))
    if starts is None or improper:  # the survey of an improper prior is around one start
        cells += islands.across_prior(rng, box, population.survey, _island_count(runner, box))
    if starts is not None and (not improper or distinct > 1):
        cells += (near := islands.around_starts(rng, box, population.survey, starts))
        if 0 < len(near) < distinct:
            runner.log.warn(
                f"The simulator failed around {distinct - len(near)} of {distinct} starts, so "
                "nothing near those was explored. Try jaxsl.simulate there."
            )
    if not cells:
        raise ValueError(
            "The simulator gave no finite summaries near the start. Try jaxsl.simulate there, "
            "or leave out init to search the whole prior."
        )
    return cells


def _island_count(runner: Runner, box: BlackBox) -> int:
    """How many islands to start: fewer if the budget is small or the simulator is not in JAX."""
    affordable = runner.budget.simulations_left / (_ROUNDS_RESERVED * islands.round_size(box))
    return int(np.clip(affordable, 2, islands.ISLANDS // (1 + runner.simulator.on_host)))


def _evolving(
    rng: Generator,
    box: BlackBox,
    selection: Selection,
    survey: Simulations,
    cells: list[islands.Island],
) -> Iterator[list[np.ndarray]]:
    scale, floor = (
        spread(survey.summaries[:, list(selection.kept)]),
        box.log_prior(survey.points).min(),
    )
    return islands.evolving(rng, box, cells, scale, floor)


def _pooled(rng: Generator, peaks: list[Peak], clouds: list[np.ndarray]) -> np.ndarray:
    # The masses are rough, so they are flattened until the chains can do better.
    pairs = zip(peaks, clouds, strict=True)
    log_weights = [np.full(len(x), peak.log_mass / 2 - np.log(len(x))) for peak, x in pairs]
    count = particles(clouds[0].shape[1])
    return np.concatenate(clouds)[resample(rng, np.concatenate(log_weights), count)]
