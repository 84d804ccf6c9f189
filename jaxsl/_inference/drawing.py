"""The kept draws, chunk by chunk, until they are enough or it is plain that they stick."""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from jaxsl._inference.options import Request
from jaxsl._messages.exceptions import Stopped
from jaxsl._results.checkpoints import Checkpoint, restored, snapshot
from jaxsl._results.convergence import Goal, Health, examine, first_length, next_length
from jaxsl._runner.chains import advance, joined, taken
from jaxsl._runner.clock import Clock
from jaxsl._runner.runner import Runner
from jaxsl.mcmc._step import StepInfo
from jaxsl.stages._base import Plan
from jaxsl.stages._sticking import sticking_points
from jaxsl.stages._warmup import Warmed, warm_up_again

# A chain's own M simulations were accepted for being near the data. That narrows the spread of any
# one of them by about 1/M, so only from this M on can they serve as posterior predictions.
LEAST_TO_REUSE = 20
_STEPS_TO_REPEAT = 375  # of each chain in warm-up: about what that and fresh draws would take


class Draws(NamedTuple):
    """The kept draws so far."""

    warmed: Warmed  # its run holds the chains as they are now
    chunks: tuple[StepInfo, ...]  # of their trace
    simulations_before: int  # those that were spent before the first of these draws
    health: Health | None = None  # once they have been examined


def resumed_draws(runner: Runner, plan: Plan, checkpoint: Checkpoint) -> Draws:
    """The draws of a checkpoint whose warm-up has ended."""
    assert checkpoint.warmed is not None
    warmed = restored(runner, plan, checkpoint.warmed, checkpoint.draws)
    if warmed.run.started and not checkpoint.replay(warmed.run):
        # The chains' keys now give other noise, so they need new estimates to go with it.
        warmed = warmed._replace(run=warmed.run._replace(started=False))
    chunks = tuple(chunk.pop("trace") for chunk in checkpoint.draws)
    return Draws(warmed, chunks, checkpoint.warmed["simulations"])


def require_room_for_draws(runner: Runner, chains: int, draws: int) -> None:
    size = _bytes_of_draws(runner, chains, draws)
    runner.budget.require_memory(size, f"{chains} chains of {draws} draws", "chains or draws")


def _bytes_of_draws(runner: Runner, chains: int, draws: int) -> int:
    """The memory needed for the trace, one copy of it, and the result."""
    values = sum(int(np.prod(item.shape)) for item in runner.simulator.prior.parameters)
    return 8 * chains * draws * (2 * runner.size + values + len(runner.problem.observed) + 7)


def drawn(
    runner: Runner, request: Request, draws: Draws, checkpoint: Checkpoint | None, clock: Clock
) -> Iterator[Draws]:
    """Draw until the goal is met. If the chains stick, warm them up again and start afresh."""
    # A warm-up that was cut short keeps its journal, so that the next call can finish it.
    saved, budget = None if draws.warmed.stopped else checkpoint, runner.budget
    while True:
        clock.read(next_phase="sampling")
        if (simulations := int(draws.warmed.run.settings.simulations)) < LEAST_TO_REUSE:
            # Leave enough for one more simulation at each draw.
            budget.allow(simulations / (simulations + 1), draws.simulations_before, budget.seconds)
        draws, stuck = yield from _to_goal(runner, request.goal, draws, saved)
        if not stuck:
            return
        clock.read(next_phase="warmup")
        positions = trace_of(runner, draws).position
        warmed = warm_up_again(runner, request.plan, draws.warmed, positions)
        if saved is not None:
            saved.end_warmup(snapshot(runner, warmed))
        yield (draws := Draws(warmed, (), budget.simulations))


def _to_goal(
    runner: Runner, goal: Goal, draws: Draws, saved: Checkpoint | None
) -> Generator[Draws, None, tuple[Draws, bool]]:
    """Yields the draws after each chunk. Returns them, and whether they ended by sticking."""
    (warmed, chunks, before, _), log = draws, runner.log
    chains, gross_misfit = len(warmed.run.positions), warmed.population.effort.gross_misfit
    length = first_length(goal, chains)
    while True:
        log.watcher.stage("sample", max(length - warmed.run.step, 0))
        if _bytes_of_draws(runner, chains, length) > log.budget.max_memory:
            raise Stopped("max_memory")
        # One quick step is taken however late it is, so that there is something to return.
        steps = advance(runner, warmed.run, length - warmed.run.step, timed=bool(chunks))
        for run, trace in steps:
            warmed, chunks = warmed._replace(run=run), (*chunks, trace._replace(for_warmup=None))
            if saved is not None:
                spent = {"simulations": log.budget.simulations, "kept": (log.kept or [])[-1:]}
                saved.add_draws({"chains": run.chains, "trace": chunks[-1]} | spent)
            yield Draws(warmed, chunks, before)
        chunks = (trace_of(runner, Draws(warmed, chunks, before)),)
        yield Draws(warmed, chunks, before)  # so that the chunks, now copied, can be freed
        trace = taken(chunks[0], np.s_[:, :length])  # a checkpoint may hold more than is asked for
        health = examine(runner.black_box(), trace.position, warmed.forked, goal.ess)
        note = f", ESS {health.ess:.0f}, R-hat {health.r_hat:.3f}"
        log.watcher.update(0, log.budget.simulations, note)
        stuck = warmed.run.step == length and _is_stuck(runner, warmed, goal, trace, health)
        length = next_length(goal, chains, length, health, gross_misfit)
        if stuck or length is None:
            if saved is not None:
                saved.log.flush()
            yield (draws := Draws(warmed, (trace,), before, health))
            return draws, stuck


def _is_stuck(runner: Runner, warmed: Warmed, goal: Goal, trace: StepInfo, health: Health) -> bool:
    """Whether the draws stick in a few places, so badly that mending the proposal would pay."""
    if goal.draws is not None or not warmed.repeats_left or warmed.population.effort.gross_misfit:
        return False
    steps_to_go = trace.accepted.size * (health.sought(goal.ess) / max(health.ess, 1) - 1)
    steps_left = runner.budget.simulations_left / int(warmed.run.settings.simulations)
    to_repeat = _STEPS_TO_REPEAT * max(32, 3 * runner.size)
    pays = min(steps_to_go, steps_left / 2) > to_repeat
    return pays and len(sticking_points(trace.position)) > 0


def trace_of(runner: Runner, draws: Draws) -> StepInfo:
    if draws.chunks:
        return joined(list(draws.chunks)) if len(draws.chunks) > 1 else draws.chunks[0]
    shape, size = (len(draws.warmed.run.positions), 0), len(runner.problem.observed)
    real, flag = np.zeros(shape), np.zeros(shape, bool)
    position, example = np.zeros((*shape, runner.size)), np.zeros((*shape, size))
    return StepInfo(position, real, real, flag, flag.astype(int), flag, None, example, {}, None)
