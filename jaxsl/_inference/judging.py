"""What is checked once the chains have ended, and what the user is told of it."""

from dataclasses import replace

import numpy as np

from jaxsl._inference.drawing import LEAST_TO_REUSE, Draws, trace_of
from jaxsl._inference.options import Request
from jaxsl._messages.exceptions import MisfitWarning, SamplingWarning
from jaxsl._results.conflict import conflict
from jaxsl._results.convergence import Goal, examine
from jaxsl._results.fit import Fit
from jaxsl._results.normality import second_opinion
from jaxsl._results.sampled import chains_fit
from jaxsl._results.verdict import Findings, verdict
from jaxsl._runner.chains import taken
from jaxsl._runner.clock import Clock
from jaxsl._runner.driver import Ending, attempt
from jaxsl._runner.runner import Runner
from jaxsl.mcmc._step import StepInfo
from jaxsl.stages._misfit import report_misfit
from jaxsl.stages._pilot import Pilot, run_pilot

_ARRIVED = 1.2  # R-hat. Chains that never arrived say nothing about what the model can produce
_LAST_DRAWS = 50  # of each chain, at which a pilot is run if the warm-up ran none
_NOT_PREDICTED = (
    "The run ended before posterior_predictive could be simulated afresh. It holds the chains' "
    "own simulations, which lie too near the data. Use jaxsl.predict."
)


def concluded(runner: Runner, goal: Goal, ending: Ending[Draws], clock: Clock) -> Ending[Draws]:
    """The draws in one piece, examined, and with a posterior prediction for each.

    A budget that ran out just as the goal was met does not count as a stop.
    """
    clock.read(next_phase="warmup")  # what follows tunes nothing, but nor is it sampling
    runner.budget.allow(1.0)
    draws, stopped = ending.answer(), ending.stopped
    trace, run = trace_of(runner, draws), draws.warmed.run
    health = draws.health or examine(
        runner.black_box(), trace.position, draws.warmed.forked, goal.ess
    )
    if stopped.startswith("max_") and goal.draws is None and health.meets(goal.ess):
        stopped = ""
    if run.settings.simulations < LEAST_TO_REUSE and trace.accepted.size:
        rng, fresh = np.random.default_rng(run.chains.keys[-1]), None
        if stopped not in ("error", "interrupt"):
            fresh = attempt(_predicted, rng, runner, trace).latest
        if fresh is None:
            runner.log.warn(_NOT_PREDICTED)
        trace = fresh or trace
    return Ending(draws._replace(chunks=(trace,), health=health), stopped)


def _predicted(rng: np.random.Generator, runner: Runner, trace: StepInfo) -> StepInfo:
    positions = trace.position.swapaxes(0, 1)  # so that a longer run begins with the same ones
    rows = runner.simulate(rng, positions.reshape(-1, runner.size))
    rows = rows.reshape(*positions.shape[:2], -1).swapaxes(0, 1)
    return trace._replace(example=rows.astype(trace.example.dtype))


def judged(runner: Runner, request: Request, ending: Ending[Draws], *, passed_test: bool) -> Fit:
    """The chains with their warnings, from what `concluded` gives.

    Chains that the user asked for had no test of normality to pass, and get a cheaper one here.
    """
    draws, stopped = ending.answer(), ending.stopped
    (run, population, _, warmup_stopped, _), (trace,) = draws.warmed, draws.chunks
    assert draws.health is not None
    whole, pilot = not (stopped or warmup_stopped), population.effort.pilot
    if whole and not population.effort.misfit_reported:
        pilot = attempt(_last_pilot, runner, draws).latest or pilot
    automatic = request.schedule is None and request.init is None
    automatic &= request.plan.proposal._is_pooled
    findings = Findings(run, trace, draws.health, pilot, stopped, warmup_stopped, automatic)
    doubts, checked = (
        _further_doubts(runner, findings, not request.may_learn) if whole else ([], False)
    )
    fit = chains_fit(runner, findings, population.modes.peaks)
    attrs = fit.attrs | {
        "chains": len(trace.position),
        "normality_checked": int(passed_test or checked),
    }
    return replace(fit, doubts=verdict(findings, request.goal, runner.budget) + doubts, attrs=attrs)


def _last_pilot(runner: Runner, draws: Draws) -> Pilot:
    """Measure the likelihood's noise and any misfit at the final draws."""
    (run, population, *_), (keys, states) = draws.warmed, draws.warmed.run.chains
    likelihood, box = run.transition.likelihood, runner.black_box(population.selection)
    points = draws.chunks[0].position[:, -_LAST_DRAWS:].reshape(-1, runner.size)
    state = taken(states.likelihood_state, 0)
    pilot = run_pilot(np.random.default_rng(keys[0]), box, likelihood, points, state)
    if draws.health and draws.health.r_hat < _ARRIVED:
        report_misfit(runner, likelihood, pilot, population._replace(positions=points))
    return pilot


def _further_doubts(
    runner: Runner, found: Findings, test_normality: bool
) -> tuple[list[SamplingWarning], bool]:
    """Warnings about the prior and about normality, and whether normality was checked here."""
    rng, transition = np.random.default_rng([*found.run.chains.keys[0], 1]), found.run.transition
    draws, opinion = found.trace.position.reshape(-1, runner.size), None
    if test_normality and transition.likelihood._assumes_normality:
        box = runner.black_box(transition.estimator.selection)
        names, spent = runner.simulator.prior.free_names, runner.budget.simulations
        opinion = attempt(second_opinion, rng, box, draws, names, spent).latest
    told = any(isinstance(x, MisfitWarning) for x in runner.log.warnings)
    conflicts = (
        [] if told or found.health.r_hat > _ARRIVED else conflict(rng, runner.black_box(), draws)
    )
    return [*conflicts, *(opinion or [])], opinion is not None
