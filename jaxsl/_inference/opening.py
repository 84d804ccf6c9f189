"""Opening a runner, as every call that simulates does."""

import time
from collections.abc import Generator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from jaxsl._messages.exceptions import Stopped
from jaxsl._model.host import Probing
from jaxsl._model.inspection import inspect_model, traced
from jaxsl._model.model import Model
from jaxsl._model.problem import Problem, bind
from jaxsl._model.simulator import Conditions
from jaxsl._results.checkpoints import saved_summaries
from jaxsl._results.groups import DRAWS, observed_group, parameter_group
from jaxsl._results.migration import later_summaries
from jaxsl._runner.budget import Budget, make_budget
from jaxsl._runner.devices import one_blas_thread
from jaxsl._runner.driver import explaining_stops
from jaxsl._runner.log import Log
from jaxsl._runner.progress import watcher_for
from jaxsl._runner.runner import Runner
from jaxsl._runner.signals import catching_signals
from jaxsl.stages._precision import warn_of_rounded_inputs

_UNSEEDED = (
    "The simulator gave different data from the same seed. So seed= has no effect, noise cannot "
    "be reused, which is slower, and workers may copy each other's random numbers. Take all "
    "randomness from the generator that it is given, not from numpy.random's global one, and keep "
    "no state between calls."
)


@contextmanager
def opened(
    model: Model,
    data: Any,
    summaries: Any,
    inputs: Any,
    budget: Budget,
    progress: bool = False,
    checkpoint: Any = None,
    quiet: bool = False,
    warns: bool = True,
) -> Generator[Runner]:
    """A runner that shows progress, keeps to its budget and stops in good order on a signal.

    Unless it `warns`, the caller must call `warn_of_model`.
    """
    started = time.perf_counter()
    with explaining_stops(budget):
        first = probing(budget)._replace(repeat=True)
        problem = bound_for(checkpoint, model, data, summaries, inputs, first)
        seconds, log = time.perf_counter() - started, Log(budget, watcher_for(progress), quiet)
        with running_on(problem, log, saved=bool(checkpoint)) as runner:
            runner.compiler.seconds += seconds
            if warns:
                warn_of_model(runner, inputs)
            with runner.watching_workers():
                yield runner


def bound_for(checkpoint: Any, model: Model, *arguments: Any) -> Problem:
    """`bind`, without any summaries that are newer than the checkpoint."""
    problem = bind(model, *arguments)
    if later := later_summaries(saved_summaries(checkpoint), problem.simulator.names):
        return bind(model.drop_summaries(*later).replace(_traces=None), *arguments)
    return problem


def unobserved(model: Model, inputs: Any, budget: Budget | None = None) -> Runner:
    """A runner for a model alone, with nothing observed."""
    budget = budget or make_budget(None, None)
    with explaining_stops(budget):
        simulator, inputs = inspect_model(model, inputs, probing(budget))
    budget.simulations += simulator.probes
    problem = Problem(simulator, Conditions(inputs, None), np.zeros(len(simulator.used)), None)
    return Runner(problem, Log(budget))


def prior_alone(model: Model, inputs: Any) -> Runner:
    """A runner that cannot simulate. No simulator runs, or need exist."""
    simulator, inputs = traced(model, inputs)
    problem = Problem(simulator, Conditions(inputs, None), np.zeros(0), None)
    return Runner(problem, Log(make_budget(None, None)))


def warn_of_model(runner: Runner, inputs: Any) -> None:
    warn_of_rounded_inputs(runner, inputs)
    if not runner.simulator.probed.repeatable:
        runner.log.warn(_UNSEEDED)


def probing(budget: Budget) -> Probing:
    def check() -> None:
        if budget.is_overdue():
            raise Stopped("max_seconds")

    return Probing(most=min(Probing().most, budget.simulations_left), before_each=check)


@contextmanager
def running_on(
    problem: Problem, log: Log, interruptible: bool = True, saved: bool = False
) -> Generator[Runner]:
    """`opened`, once the model is bound. Unless `interruptible`, Ctrl-C raises as usual."""
    runner, interrupted = Runner(problem, log), log.budget.interrupted
    log.budget.simulations += problem.simulator.probes
    try:
        # Labels that do not fit must fail now, not when the result is built.
        parameter_group(runner, np.zeros((1, 0, runner.size)), DRAWS), observed_group(problem)
        with (
            catching_signals(interrupted, saved) if interruptible else nullcontext(),
            problem.simulator.running(interrupted, problem.conditions),
            one_blas_thread(),
        ):
            yield runner
    finally:
        log.watcher.close()
