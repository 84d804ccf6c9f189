"""One fit from start to result, through any checkpoint."""

import contextlib
import json
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from jaxsl._inference.drawing import Draws, drawn, trace_of
from jaxsl._inference.learned import draws_wanted, learned_from, learned_result
from jaxsl._inference.row_scores import learns_from_rows
from jaxsl._messages.exceptions import MisfitWarning, SamplingWarning, Stopped
from jaxsl._results.checkpoints import Checkpoint, restored, snapshot
from jaxsl._results.conflict import conflict
from jaxsl._results.convergence import Goal, examine
from jaxsl._results.groups import DRAWS, common_attrs, parameter_group
from jaxsl._results.netcdf import as_result
from jaxsl._results.normality import second_opinion
from jaxsl._results.sampled import result_attrs, result_groups
from jaxsl._results.verdict import Findings, verdict
from jaxsl._runner.chains import taken
from jaxsl._runner.runner import Runner
from jaxsl._statistics.mixture import Mixture, blend, student_mixture
from jaxsl._statistics.normal_mixtures import best_mixture
from jaxsl.mcmc._step import StepInfo
from jaxsl.stages import Search
from jaxsl.stages._base import Plan, Population, Stage
from jaxsl.stages._misfit import report_misfit
from jaxsl.stages._pilot import Pilot, run_pilot
from jaxsl.stages._precision import warn_of_rounding
from jaxsl.stages._resume import Start
from jaxsl.stages._suitability import normal_enough
from jaxsl.stages._warmup import Warmed, warm_up, warm_up_again

# A chain's own M simulations were accepted for being near the data. That narrows the spread of
# any one of them by about 1/M, which is negligible only from here on.
_LEAST_TO_REUSE = 20
_ARRIVED = 1.2  # R-hat. Chains that never arrived say nothing about what the model can produce
_MOST_COVERED, _DEGREES = 3000, 4
_NOTHING_KEPT = "Interrupted in warm-up, before any draw was kept."
_LAST_DRAWS = 50  # of each chain, where a pilot is run if warm-up ran none


class Clock:
    """Seconds so far, each counted under one heading."""

    def __init__(self, runner: Runner, earlier: dict[str, float]) -> None:
        self.runner, self.phase, self.mark, self.compiling = runner, "warmup", 0.0, 0.0
        self.seconds = {"compile": 0.0, "warmup": 0.0, "sampling": 0.0} | earlier

    def read(self, next_phase: str | None = None) -> dict[str, float]:
        now, compiling = self.runner.budget.seconds, self.runner.compiler.seconds
        self.seconds["compile"] += compiling - self.compiling
        self.seconds[self.phase] += max(now - self.mark - (compiling - self.compiling), 0)
        self.mark, self.compiling, self.phase = now, compiling, next_phase or self.phase
        return dict(self.seconds)


def fit(
    rng: Generator,
    runner: Runner,
    plan: Plan,
    goal: Goal,
    schedule: list[Stage] | None,
    start: Start,
    checkpoint: Checkpoint | None,
    settings: dict[str, str],
    learning: Generator | None,
) -> Any:
    """With a generator for `learning`, the posterior is learned if the summaries are not normal."""
    clock, budget = Clock(runner, checkpoint.seconds if checkpoint else {}), runner.budget
    automatic = schedule is None and start.positions is None and plan.proposal._is_pooled
    journalled = runner if checkpoint is None else replace(runner, journal=checkpoint)
    early, late, learner = learning.spawn(3) if learning else (None, None, None)
    if checkpoint is not None:
        checkpoint.clock = clock.read

    def learned(population: Population, set_aside: np.ndarray | None = None) -> Any:
        peaks, selection = population.peaks, population.selection
        if set_aside is not None:
            peaks = _covering(set_aside.reshape(-1, runner.size), peaks)
        assert learner is not None and peaks is not None
        from_prior, count = start.positions is None, plan.chains * draws_wanted(goal, plan.chains)
        try:
            ending = learned_from(learner, journalled, peaks, selection, from_prior, count)
        finally:
            if checkpoint is not None:
                checkpoint.flush()
        if ending.stopped == "interrupt" and ending.learned is None and set_aside is None:
            raise KeyboardInterrupt(_NOTHING_KEPT)
        before, _ = budget.simulations, clock.read("sampling")
        groups, attrs = learned_result(learner, runner, ending, goal, plan.chains, selection)
        if set_aside is not None:
            groups["synthetic_posterior"] = parameter_group(runner, set_aside, DRAWS)
        attrs |= {"seed": settings["seed"], "chains": plan.chains, "normality_checked": 1}
        return _timed(
            runner, "learned posterior", groups, attrs, clock, budget.simulations - before
        )

    try:
        warmed, chunks, before = _warmed(rng, journalled, plan, schedule, start, checkpoint, early)
    except Stopped as stop:
        if stop.reason != "interrupt":  # while a checkpoint was being tested
            raise
        raise KeyboardInterrupt(_NOTHING_KEPT) from None
    if isinstance(warmed, Population):
        return learned(warmed)

    def result(warmed: Warmed, draws: Draws, before: int) -> Any:
        clock.read("warmup")  # what follows tunes nothing, but nor is it sampling
        budget.allow(1.0)
        trace = _with_predictions(runner, draws)
        sampling, normal = budget.simulations - before, None
        if late is not None and not (draws.stopped or warmed.stopped):
            # The chains may have reached places that the search did not.
            points = trace.position.reshape(-1, runner.size)
            with contextlib.suppress(Stopped):
                normal = _normal_at(late, runner, warmed.population._replace(positions=points))
            if normal is False:
                return learned(warmed.population, trace.position)
        health = draws.health or examine(runner, trace.position, warmed.forked, goal.ess)
        pilot = _pilot(runner, warmed, draws._replace(health=health), trace)
        found = Findings(draws.run, trace, health, pilot, draws.stopped, warmed.stopped, automatic)
        checked = bool(normal) if late else None
        return _result(runner, warmed, found, goal, clock, settings, sampling, checked)

    # A warm-up that was cut short keeps its journal, so that the next call can finish it.
    saved, draws = None if warmed.stopped else checkpoint, Draws(warmed.run, chunks)
    try:
        while True:
            clock.read("sampling")
            if (simulations := int(warmed.run.settings.simulations)) < _LEAST_TO_REUSE:
                budget.allow(simulations / (simulations + 1), before, budget.seconds)
            for latest in drawn(runner, warmed, goal, draws):
                if saved is not None and latest.run.step > draws.run.step:
                    saved.add_draws(_last_chunk(runner, latest))
                draws = latest
            if not draws.stuck:
                break
            clock.read("warmup")
            positions = trace_of(runner, draws).position
            warmed = warm_up_again(runner, plan, warmed._replace(run=draws.run), positions)
            draws, before = Draws(warmed.run, ()), budget.simulations
            if saved is not None:
                saved.end_warmup(snapshot(runner, warmed))
    except Stopped as stop:  # in the second warm-up, so the first draws stand
        draws = draws._replace(stopped=stop.reason)
    except Exception as error:
        if draws.chunks:
            runner = replace(runner, may_widen=False)  # which would hide this error
            vars(error)["partial_result"] = result(warmed, draws._replace(stopped="error"), before)
            error.add_note("The draws made so far are in this error's .partial_result.")
        raise
    finally:
        if saved is not None:
            saved.flush()
    return result(warmed, draws, before)


def _warmed(
    rng: Generator,
    runner: Runner,
    plan: Plan,
    schedule: list[Stage] | None,
    start: Start,
    checkpoint: Checkpoint | None,
    testing: Generator | None,
) -> tuple[Warmed | Population, tuple[StepInfo, ...], int]:
    """Also gives the draws that a checkpoint held, and the simulations that warm-up took.

    With a generator for `testing`, it ends after the search if the summaries are not normal.
    """
    if checkpoint is not None and (stored := checkpoint.warmed) is not None:
        warmed = restored(runner.unjournalled(), plan, stored, checkpoint.draws)
        if warmed.run.started and not checkpoint.replay(warmed.run):
            # The chains' keys now give other noise, so they need new estimates to go with it.
            warmed = warmed._replace(run=warmed.run._replace(started=False))
        return warmed, tuple(x.pop("trace") for x in checkpoint.draws), stored["simulations"]

    def rules_out_chains(population: Population) -> bool:
        assert testing is not None
        return _normal_at(testing, runner, population) is False

    # The draws are tested too. That is enough after earlier chains, and a journal that was written
    # without this test must be replayed without it.
    tested = testing is not None and (not checkpoint or checkpoint.names_its_method)
    if tested and learns_from_rows(runner):
        schedule = [start.resume or start.shared or Search()]
    elif start.resume is not None and start.resume.simulations is not None:
        tested = False
    try:
        warmed = warm_up(rng, runner, plan, schedule, start, rules_out_chains if tested else None)
        if checkpoint is not None and isinstance(warmed, Warmed) and not warmed.stopped:
            checkpoint.end_warmup(snapshot(runner, warmed))
    finally:
        if checkpoint is not None:
            checkpoint.flush()
    return warmed, (), runner.budget.simulations


def _normal_at(rng: Generator, runner: Runner, population: Population) -> bool | None:
    """Ready-made summaries never pass, since only learning can add what they leave out."""
    if learns_from_rows(runner):
        return False
    box = runner.black_box(population.selection)
    return normal_enough(rng, box, population.positions, runner.budget.simulations_left)


def _covering(draws: np.ndarray, peaks: Mixture | None) -> Mixture:
    """A mixture over the chains' draws, and over any peak that they gave too little weight."""
    own = student_mixture(*best_mixture(draws[:: -(-len(draws) // _MOST_COVERED)], 4), _DEGREES)
    return own if peaks is None else blend([(0.5, own), (0.5, peaks)])


def _last_chunk(runner: Runner, draws: Draws) -> dict[str, Any]:
    spent = {"simulations": runner.budget.simulations, "kept": (runner.log.kept or [])[-1:]}
    return {"chains": draws.run.chains, "trace": draws.chunks[-1]} | spent


def _with_predictions(runner: Runner, draws: Draws) -> StepInfo:
    """The trace, with new summaries simulated at each draw if the chains' own will not do."""
    trace = trace_of(runner, draws)
    if draws.run.settings.simulations >= _LEAST_TO_REUSE or not trace.accepted.size:
        return trace
    positions = trace.position.swapaxes(0, 1)  # so that a longer run begins with the same ones
    with contextlib.suppress(Stopped):
        if draws.stopped not in ("error", "interrupt"):
            rng = np.random.default_rng(draws.run.chains.keys[-1])
            rows = runner.simulate(rng, positions.reshape(-1, runner.size))
            rows = rows.reshape(*positions.shape[:2], -1).swapaxes(0, 1)
            return trace._replace(example=rows.astype(trace.example.dtype))
    runner.log.warn(
        "The run ended before posterior_predictive could be simulated afresh. It holds the "
        "chains' own simulations, which lie too near the data. Use jaxsl.predict."
    )
    return trace


def _pilot(runner: Runner, warmed: Warmed, draws: Draws, trace: StepInfo) -> Pilot | None:
    """The pilot from the pooled warm-up or, if there was none, one at the final draws."""
    population, (keys, states) = warmed.population, draws.run.chains
    if population.judged or draws.stopped or warmed.stopped:
        return population.pilot
    likelihood, box = draws.run.transition.likelihood, runner.black_box(population.selection)
    points = trace.position[:, -_LAST_DRAWS:].reshape(-1, runner.size)
    with contextlib.suppress(Stopped):
        state = taken(states.likelihood_state, 0)
        pilot = run_pilot(np.random.default_rng(keys[0]), box, likelihood, points, state)
        if draws.health and draws.health.r_hat < _ARRIVED:
            report_misfit(runner, likelihood, pilot, population._replace(positions=points))
        return pilot
    return population.pilot


def _doubts(
    runner: Runner, found: Findings, checked: bool | None
) -> tuple[list[SamplingWarning], bool]:
    """Of the prior and, unless it is known whether that was `checked`, of normality."""
    if found.stopped or found.warmup_stopped:
        return [], False
    rng, transition = np.random.default_rng([*found.run.chains.keys[0], 1]), found.run.transition
    draws, opinion = found.trace.position.reshape(-1, runner.size), None
    if checked is None and transition.likelihood._assumes_normality:
        box, names = (
            runner.black_box(transition.estimator.selection),
            runner.simulator.prior.free_names,
        )
        with contextlib.suppress(Stopped):
            opinion = second_opinion(rng, box, draws, names, runner.budget.simulations)
    told = any(isinstance(x, MisfitWarning) for x in runner.log.warnings)
    conflicts = [] if told or found.health.r_hat > _ARRIVED else conflict(rng, runner, draws)
    return [*conflicts, *(opinion or [])], checked or opinion is not None


def _result(
    runner: Runner,
    warmed: Warmed,
    findings: Findings,
    goal: Goal,
    clock: Clock,
    settings: dict[str, str],
    simulations_sampling: int,
    checked: bool | None,
) -> Any:
    trace, peaks, failed = findings.trace, warmed.population.peaks, findings.stopped == "error"
    doubts, checked = _doubts(runner, findings, checked)
    runner.log.watcher.close()
    warn_of_rounding(runner, trace.position.reshape(-1, runner.size))
    for warning in () if failed else verdict(findings, goal, runner.budget) + doubts:
        runner.log.warn(warning)
    groups = result_groups(runner, trace, runner.black_box(warmed.population.selection).names)
    modes = peaks and {
        "mean": peaks.mean.tolist(),
        "scale": (peaks.factor @ peaks.factor.mT).tolist(),
    }
    attrs: dict[str, Any] = settings | result_attrs(runner, findings)
    attrs |= {
        "chains": len(trace.position),
        "normality_checked": int(checked),
        "peaks": json.dumps(modes),
    }
    attrs |= {"converged": 0} if failed else {}
    return _timed(runner, "synthetic likelihood", groups, attrs, clock, simulations_sampling)


def _timed(
    runner: Runner,
    method: str,
    groups: dict[str, Any],
    attrs: dict[str, Any],
    clock: Clock,
    simulations_sampling: int,
) -> Any:
    """The result, with what it cost."""
    attrs = common_attrs(runner, method) | attrs
    attrs |= {f"seconds_{name}": value for name, value in clock.read().items()}
    warmup = int(attrs["simulations_total"]) - simulations_sampling
    return as_result(groups, attrs | {"simulations_warmup": warmup})
