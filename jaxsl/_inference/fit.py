"""The method of `sample`: search, test for normality, and then run chains or learn."""

from dataclasses import replace
from functools import partial
from typing import Any

from numpy.random import Generator

from jaxsl._inference.drawing import Draws, drawn, resumed_draws, trace_of
from jaxsl._inference.judging import concluded, judged
from jaxsl._inference.learned import learned_fit
from jaxsl._inference.options import Request
from jaxsl._inference.resuming import settings_of
from jaxsl._inference.row_scores import learns_from_rows
from jaxsl._results.checkpoints import Checkpoint, snapshot
from jaxsl._results.fit import Fit, result_of
from jaxsl._results.netcdf import inference_data
from jaxsl._runner.clock import Clock
from jaxsl._runner.driver import Ending, attempt, drive
from jaxsl._runner.runner import Runner
from jaxsl.random._keys import generator
from jaxsl.stages._base import Population
from jaxsl.stages._resume import Start
from jaxsl.stages._suitability import normal_enough
from jaxsl.stages._warmup import find_posterior, planned, tune_chains

_UNTESTED = (
    "The run ended before the summaries could be tested for normality, which the chains assume. "
    "Allow more simulations or more time."
)


def fit(
    rng: Generator,
    runner: Runner,
    request: Request,
    start: Start,
    checkpoint: Checkpoint | None,
    seed: Any,
) -> Fit:
    """Search, test and then sample or learn. Each step makes do if the budget runs out."""
    plan, settings = request.plan, settings_of(request, seed)
    first_test, second_test, learning = generator(seed, "learning").spawn(3)
    clock, journalled = Clock(runner, checkpoint.log.seconds if checkpoint else {}), runner
    if checkpoint is not None:
        checkpoint.log.clock, journalled = clock.read, replace(runner, journal=checkpoint)
    learn = partial(learned_fit, learning, journalled, request, settings["seed"], clock)
    test_first = _is_tested_first(runner, request, start)

    if checkpoint is not None and checkpoint.warmed is not None:
        draws = resumed_draws(runner, plan, checkpoint)
    else:
        # Where the posterior is sure to be learned, nothing is prepared for chains.
        schedule = (
            [start.first_stage] if test_first and learns_from_rows(runner) else request.schedule
        )
        warmup = planned(runner, plan, schedule, start)
        if test_first:
            runner.log.hold_density_warnings()
        found = find_posterior(rng, journalled, plan, warmup)
        if (
            test_first
            and not found.stopped
            and _is_normal(first_test, journalled, found.answer()) is False
        ):
            return learn(found.answer())
        inference_data()  # ArviZ 0.23 is slow to import, and the step is still being compiled
        warmed = tune_chains(rng, journalled, plan, warmup, found)
        if checkpoint is not None and not warmed.stopped:
            checkpoint.end_warmup(snapshot(runner, warmed))
        draws = Draws(warmed, (), runner.budget.simulations)

    keep_draws = partial(_keep_draws, runner, request, settings, clock)
    ending = drive(drawn(runner, request, draws, checkpoint, clock), draws, on_error=keep_draws)
    ending, normal = concluded(runner, request.goal, ending, clock), None
    draws = ending.answer()
    sampling = runner.budget.simulations - draws.simulations_before
    if request.may_learn and not (ending.stopped or draws.warmed.stopped):
        # The chains may have reached places that the search did not, so they are tested too.
        positions, population = trace_of(runner, draws).position, draws.warmed.population
        reached = population._replace(positions=positions.reshape(-1, runner.size))
        if (normal := _is_normal(second_test, runner, reached)) is False:
            return learn(population, set_aside=positions)
        if normal is None and not test_first:
            runner.log.warn(_UNTESTED)
    chains = judged(runner, request, ending, passed_test=normal is True)
    return replace(chains, attrs=settings | chains.attrs | clock.attrs(sampling))


def _is_tested_first(runner: Runner, request: Request, start: Start) -> bool:
    """Whether normality is tested after the search. A start from earlier chains skips that test."""
    after_chains = start.resume is not None and start.resume.simulations is not None
    return request.may_learn and (learns_from_rows(runner) or not after_chains)


def _is_normal(rng: Generator, runner: Runner, population: Population) -> bool | None:
    """Whether the summaries are normal at these positions. None if the budget allows no test.

    `summaries.exchangeable` and `series` never pass, since only learning adds what they leave out.
    """
    if learns_from_rows(runner):
        return False
    box, left = runner.black_box(population.selection), runner.budget.simulations_left
    return attempt(normal_enough, rng, box, population.positions, left).latest


def _keep_draws(
    runner: Runner,
    request: Request,
    settings: dict[str, str],
    clock: Clock,
    error: Exception,
    draws: Draws,
) -> None:
    """Attach the draws so far to an error in the simulator, so that they are not lost."""
    if not draws.chunks:
        return
    runner = replace(runner, may_widen=False)  # starting again in float64 would hide the error
    ending = concluded(runner, request.goal, Ending(draws, "error"), clock)
    chains = judged(runner, request, ending, passed_test=False)
    costs = clock.attrs(runner.budget.simulations - draws.simulations_before)
    chains = replace(chains, doubts=[], attrs=settings | chains.attrs | costs | {"converged": 0})
    vars(error)["partial_result"] = result_of(runner, chains)
    error.add_note("The draws made so far are in this error's .partial_result.")
