"""Running the warm-up, and handing the chains over to the kept draws."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.selection import everything
from jaxsl._model.problem import require_few_summaries
from jaxsl._runner import layout
from jaxsl._runner.budget import WARMUP_SHARE
from jaxsl._runner.chains import Run, advance, taken, tile_arguments
from jaxsl._runner.driver import Ending, completed, drive
from jaxsl._runner.runner import Runner
from jaxsl._runner.scans import run_tile
from jaxsl._statistics.clouds import shape_of
from jaxsl._statistics.diagnostics import FAMILIES
from jaxsl._statistics.mixture import padded, student_mixture
from jaxsl._statistics.simulations import Simulations
from jaxsl.proposals import Independent
from jaxsl.proposals._independent import COMPONENTS, Tuning
from jaxsl.random._keys import random_keys
from jaxsl.stages._base import Effort, Modes, Plan, Population, Progress, Stage
from jaxsl.stages._effort import retuned
from jaxsl.stages._pooled import Pooled, pool, with_mixture
from jaxsl.stages._precision import (
    begin_precision_check,
    compare_precisions,
    require_resolved_noise,
)
from jaxsl.stages._resume import Start
from jaxsl.stages._rivals import fair_to_stays
from jaxsl.stages._runs import copied, fixes_simulations, start_run
from jaxsl.stages._shared import SURVEY
from jaxsl.stages._sticking import covering, sticking_points
from jaxsl.stages._survey import USUAL_SURVEY, screen_summaries, take_survey

_GLANCE, _LEAST_SURVEY = 256, 32  # simulations across the prior, only to screen the summaries
SURVEY_SHARE = 0.1  # of a budget, at most
_MOST_REPEATS = 3  # times that the warm-up is taken up again when the kept draws stick
_LONGEST_BURNIN = 200  # steps, for the final chains to forget their start and their noise
_WINDOWS_AGAIN = (64, 128, 256, 256)  # the steps in each window of such a repeat


class Warmed(NamedTuple):
    """The chains that make the kept draws, and the warm-up that they came from."""

    run: Run
    population: Population
    forked: bool  # whether the chains form families that share a start
    stopped: str  # the budget that cut the warm-up short, if any did
    repeats_left: int = 0  # how often the warm-up may be taken up again, if the kept draws stick


class Warmup(NamedTuple):
    """The stages to run, and the number of chains that they run on."""

    stages: list[Stage]
    chains: int
    start: Start
    repeats: int = 0  # how often it may be taken up again, if the kept draws stick


def planned(runner: Runner, plan: Plan, schedule: list[Stage] | None, start: Start) -> Warmup:
    """The user's `schedule` or, with None, the default: `Search` and then `Pooled`."""
    if schedule is not None:
        return Warmup(schedule, plan.chains, start)
    stages = [start.first_stage, Pooled(brief=start.resume is not None)]
    repeats = _MOST_REPEATS if plan.proposal._is_pooled else 0
    return Warmup(stages, _population_size(runner, plan), start, repeats)


def find_posterior(
    rng: Generator, runner: Runner, plan: Plan, warmup: Warmup
) -> Ending[Population]:
    """Survey the prior and run the first stage, which is by default the search for the modes."""

    def steps() -> Iterator[Population]:  # each stage's fallbacks and its result: see `Progress`
        yield (population := begin(rng, runner, plan, warmup.stages, warmup.start, warmup.chains))
        for stage in warmup.stages[:1]:
            yield (yield from stage._run(rng, runner, plan, population))

    runner.budget.allow(WARMUP_SHARE)
    return drive(steps()).unless_interrupted()


def tune_chains(
    rng: Generator, runner: Runner, plan: Plan, warmup: Warmup, found: Ending[Population]
) -> Warmed:
    """Run the other stages on what `find_posterior` has `found`, and start the final chains."""

    def steps(population: Population) -> Iterator[Population | Warmed]:
        for stage in warmup.stages[1:]:
            yield (population := (yield from stage._run(rng, runner, plan, population)))
        yield (population := (yield from _completed(rng, runner, plan, population)))
        yield _burned_in(rng, runner, plan, population)._replace(repeats_left=warmup.repeats)

    runner.log.release()
    latest, stopped = found
    if not stopped:
        latest, stopped = drive(steps(found.answer()), latest).unless_interrupted()
    if not isinstance(latest, Warmed):
        population = _makeshift(rng, runner, latest, warmup)
        run, forked = _hand_over(rng, runner, plan, population)
        latest = Warmed(_rekeyed(rng, run), population, forked, stopped)
    runner.budget.allow(1.0)
    return latest


def warm_up_again(runner: Runner, plan: Plan, warmed: Warmed, positions: np.ndarray) -> Warmed:
    """Warm up again from kept draws [chains, n, p] that stuck, using only what checkpoints hold."""
    (keys, states), before = warmed.run.chains, warmed.population
    rng, simulations = np.random.default_rng([*keys[0], 2]), int(warmed.run.settings.simulations)
    draws, stays = positions.reshape(-1, runner.size), sticking_points(positions)
    box, shrinkage = runner.black_box(before.selection), plan.likelihood._pilot_shrinkage
    fair = fair_to_stays(rng.spawn(1)[0], box, draws, stays, simulations, shrinkage)
    state, blocks = taken(states.likelihood_state, 0), int(warmed.run.settings.blocks)
    effort = Effort(simulations, blocks, state, least_simulations=max(simulations, fair))
    starts, modes = rng.choice(draws, _population_size(runner, plan)), covering(before.modes, stays)
    population = Population(starts, before.survey, before.selection, starts, modes, effort)
    # M grows after the first window. The later ones are shortened to match, so they cost no more.
    (first, *later), share = _WINDOWS_AGAIN, simulations / effort.least_simulations
    windows = first, *(round(share * steps) for steps in later)
    population = completed(pool(rng, runner, plan, population, windows))
    again = _burned_in(rng, runner, plan, population.with_effort(misfit_reported=True))
    return again._replace(repeats_left=warmed.repeats_left - 1)


def begin(
    rng: Generator, runner: Runner, plan: Plan, schedule: list[Stage], start: Start, count: int
) -> Population:
    """Survey the prior, screen the summaries and place `count` chains."""
    if plan.likelihood.needs_variation:
        require_few_summaries(runner.problem)
    runner.log.watcher.stage("survey")
    runner.prepare()
    in_float64, placed = begin_precision_check(runner), start.positions is not None
    if schedule and isinstance(schedule[-1], Pooled):
        _prepare_pooled(runner, plan._replace(proposal=Independent()), count)
    wanted, size = _GLANCE, len(runner.problem.observed)
    if not placed and (not schedule or schedule[0]._searches):
        most = SURVEY if start.shared else USUAL_SURVEY / (4 if runner.simulator.on_host else 1)
        wanted = min(most, runner.budget.simulations_left * SURVEY_SHARE)
    if start.shared is None or start.shared.survey is None:
        survey = take_survey(rng, runner, int(max(wanted, _LEAST_SURVEY)), start.positions)
    else:
        survey = start.shared.survey
        runner.log.spend(start.shared.share)
    selection = everything(size)
    if plan.likelihood.needs_variation:
        require_resolved_noise(runner, survey)
        shrinks = plan.likelihood.least_simulations(size) <= size > 1
        selection = screen_summaries(rng, runner, survey, allow_redundant=shrinks)
    if in_float64 is not None:
        compare_precisions(rng, runner, survey, in_float64())
    positions = np.resize(start.positions if placed else survey.points, (count, runner.size))
    return Population(positions, survey, selection, start.positions)


def population_at(positions: np.ndarray, summaries: int, spread: np.ndarray) -> Population:
    """A population made without simulations, whose proposal is as wide as the points `spread`."""
    shape, survey = shape_of(spread), Simulations(spread, np.full((len(spread), summaries), np.nan))
    mixture = padded(student_mixture([1], [shape.mean], [shape.covariance], 4), COMPONENTS)
    tuning = Tuning(mixture, np.float64(0.5))
    return Population(positions, survey, everything(summaries), positions, Modes(tuning=tuning))


def _population_size(runner: Runner, plan: Plan) -> int:
    simulator, wanted = runner.simulator, max(32, 3 * runner.size)
    if simulator.accelerated:
        return wanted
    if simulator.on_host:  # simulations are dear, and fewer chains waste fewer on restarts
        return max(16, 2 * simulator.prior.size)
    unit = 2 * layout.chains_per_tile(simulator, runner.room, plan.chains)
    return unit * -(-wanted // unit)


def _prepare_pooled(runner: Runner, plan: Plan, count: int) -> None:
    """Start compiling the step, while the search keeps the host busy."""
    if plan.simulations is not None or not fixes_simulations(runner.simulator, plan):
        positions = np.zeros((count, runner.size))
        population = population_at(positions, len(runner.problem.observed), positions)
        run = start_run(np.random.default_rng(0), runner, plan, population)
        runner.compiler.start(run_tile, run.transition, tile_arguments(run))


def _completed(rng: Generator, runner: Runner, plan: Plan, population: Population) -> Progress:
    """Supply whatever the kept draws need and the schedule did not learn."""
    walks, placed = population.walks, population.starts is not None
    unscaled = walks.step_covariance is None and walks.adaptation is None
    if plan.proposal._is_pooled or (plan.proposal.needs_covariance and unscaled):
        found = yield from with_mixture(rng, runner, plan, population)
        yield (population := found._replace(positions=population.positions) if placed else found)
    unchosen = plan.simulations is None and population.effort.simulations is None
    if unchosen or (plan.likelihood.needs_pilot and population.effort.pilot is None):
        population = retuned(rng, runner, plan, population)
    return population


def _burned_in(rng: Generator, runner: Runner, plan: Plan, population: Population) -> Warmed:
    run, forked = _hand_over(rng, runner, plan, population)
    # Chains whose M was changed after the last window are in place, but their noise is new.
    new_noise = forked or (population.burnin > 0 and population.run is None)
    steps = population.burnin * forked + 2 * population.effort.blocks * new_noise
    for latest, _ in advance(runner, run, min(steps, _LONGEST_BURNIN)):
        run = latest
    return Warmed(_rekeyed(rng, run), population, forked, "")


def _rekeyed(rng: Generator, run: Run) -> Run:
    return run._replace(
        chains=run.chains._replace(keys=random_keys(rng, len(run.positions))), step=0
    )


def _hand_over(
    rng: Generator, runner: Runner, plan: Plan, population: Population
) -> tuple[Run, bool]:
    """The final chains, and whether they are forked.

    A few are simply taken from the warm-up's. Many are forked from `FAMILIES` of those, and only
    they must forget their start.
    """
    forked = plan.chains > 2 * FAMILIES and population.burnin > 0
    sources = np.arange(plan.chains) % (FAMILIES if forked else len(population.positions))
    run, last = start_run(rng, runner, plan, copied(population, sources)), population.run
    if last is None or forked or last.transition != run.transition:
        return run, forked
    # Carrying the estimates over means that the first draw is already in equilibrium.
    return run._replace(chains=taken(last.chains, sources), started=True), forked


def _makeshift(
    rng: Generator, runner: Runner, latest: Population | None, warmup: Warmup
) -> Population:
    """The best that can be done, with no more simulations, when warm-up runs out of budget."""
    points = (latest or warmup.start).positions
    drawn = runner.draw_prior(rng, 1024, points)
    points = runner.black_box().inside(drawn if points is None else points)
    varied = len(np.unique(points, axis=0)) > runner.size + 1
    rough = population_at(points, len(runner.problem.observed), points if varied else drawn)
    population = latest or rough._replace(survey=rough.survey._replace(points=drawn))
    return population._replace(
        positions=np.resize(points, (warmup.chains, runner.size)),
        modes=population.modes if population.modes.tuning else rough.modes,
        run=None,
        burnin=0,
    )
