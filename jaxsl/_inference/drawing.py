"""The kept draws, chunk by chunk, until they are enough or it is plain that they stick."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsl._messages.exceptions import Stopped
from jaxsl._results.convergence import Goal, Health, examine, first_length, next_length
from jaxsl._runner.chains import Run, advance, joined, taken
from jaxsl._runner.runner import Runner
from jaxsl.mcmc._step import StepInfo
from jaxsl.stages._sticking import sticking_points
from jaxsl.stages._warmup import Warmed

_STEPS_TO_REPEAT = 375  # of each chain in warm-up: about what that and fresh draws would take


class Draws(NamedTuple):
    run: Run
    chunks: tuple[StepInfo, ...]  # of the trace
    health: Health | None = None  # once they have ended
    stopped: str | None = None  # what ended them early
    stuck: bool = False  # they ended because more warm-up would be the quicker way


def require_room_for_draws(runner: Runner, chains: int, draws: int) -> None:
    """Room for the trace, one copy of it, and the result."""
    values = sum(int(np.prod(item.shape)) for item in runner.simulator.prior.parameters)
    size = 8 * chains * draws * (2 * runner.size + values + len(runner.problem.observed) + 7)
    runner.budget.require_memory(size, f"{chains} chains of {draws} draws", "chains or draws")


def drawn(runner: Runner, warmed: Warmed, goal: Goal, draws: Draws) -> Iterator[Draws]:
    """Yields the draws so far after each chunk, and once more when they have ended."""
    chains, log = len(draws.run.positions), runner.log
    following, stopped = first_length(goal, chains), None
    while (length := following) is not None:
        log.watcher.stage("sample", max(length - draws.run.step, 0))
        try:
            require_room_for_draws(runner, chains, length)
        except ValueError:
            yield draws._replace(stopped="max_memory")
            return
        # One quick step is taken however late it is, so that there is something to return.
        steps = advance(runner, draws.run, length - draws.run.step, timed=bool(draws.chunks))
        try:
            for run, trace in steps:
                yield (draws := Draws(run, (*draws.chunks, trace._replace(for_warmup=None))))
        except Stopped as stop:
            stopped = stop.reason
        draws = draws._replace(chunks=(trace_of(runner, draws),))
        yield draws  # so that the chunks, which have been copied, can be freed
        # A checkpoint may hold more draws than this call asks for.
        trace = taken(draws.chunks[0], np.s_[:, :length])
        health = examine(runner, trace.position, warmed.forked, goal.ess)
        log.watcher.update(
            0, log.budget.simulations, f", ESS {health.ess:.0f}, R-hat {health.r_hat:.3f}"
        )
        latest = not stopped and draws.run.step == length
        if latest and _is_stuck(runner, warmed, goal, trace, health):
            yield Draws(draws.run, (trace,), health, stuck=True)
            return
        following = next_length(goal, chains, length, health, warmed.population.gross_misfit)
        if stopped or following is None:
            done = goal.draws is None and health.meets(goal.ess) and stopped != "interrupt"
            yield Draws(draws.run, (trace,), health, None if done else stopped)
            return


def _is_stuck(runner: Runner, warmed: Warmed, goal: Goal, trace: StepInfo, health: Health) -> bool:
    """Whether the draws stick in a few places, so badly that mending the proposal would pay."""
    if goal.draws is not None or not warmed.repeats_left or warmed.population.gross_misfit:
        return False
    steps_to_go = trace.accepted.size * (health.sought(goal.ess) / max(health.ess, 1) - 1)
    steps_left = runner.budget.simulations_left / int(warmed.run.settings.simulations)
    to_repeat = _STEPS_TO_REPEAT * max(32, 3 * runner.size)
    pays = min(steps_to_go, steps_left / 2) > to_repeat
    return pays and len(sticking_points(trace.position)) > 0


def trace_of(runner: Runner, draws: Draws) -> StepInfo:
    if draws.chunks:
        return joined(list(draws.chunks)) if len(draws.chunks) > 1 else draws.chunks[0]
    shape, size = (len(draws.run.positions), 0), len(runner.problem.observed)
    real, flag = np.zeros(shape), np.zeros(shape, bool)
    position, example = np.zeros((*shape, runner.size)), np.zeros((*shape, size))
    return StepInfo(position, real, real, flag, flag.astype(int), flag, None, example, {}, None)
