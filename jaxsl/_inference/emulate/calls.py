"""`jaxsl.emulate` and `jaxsl.suggest`."""

import os
import sys
import time
from collections.abc import Generator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsl._inference.emulate.columns import as_columns, listed
from jaxsl._inference.emulate.coverage import warn_of_gaps
from jaxsl._inference.emulate.result import fitted, no_draws, with_simulations
from jaxsl._inference.emulate.resuming import open_checkpoint
from jaxsl._inference.emulate.rounds import Rounds, all_failed, covering_positions
from jaxsl._inference.emulate.runs import Runs, free_values, joined, least_rows, no_runs
from jaxsl._inference.emulate.table import read_runs, require_room, require_usable
from jaxsl._inference.opening import (
    bound_for,
    probing,
    running_on,
    warn_of_model,
)
from jaxsl._inference.options import Arguments
from jaxsl._inference.sharing import Sharing
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.exceptions import ConvergenceWarning
from jaxsl._model.model import Model
from jaxsl._model.problem import Problem, bind_without_simulating, probed_summaries
from jaxsl._results.files import exclusive
from jaxsl._results.fit import Fit, result_of
from jaxsl._results.netcdf import Result
from jaxsl._runner.budget import Budget, checked_limit, make_budget
from jaxsl._runner.driver import attempt, explaining_stops
from jaxsl._runner.log import Log
from jaxsl._runner.progress import watcher_for
from jaxsl._runner.runner import Runner
from jaxsl.random._keys import generator

_DEFAULT_SIMULATIONS = 10_000
_NOT_FITTED = (
    "The run was interrupted while it was learning, so there are no draws. Every simulation is in "
    "the result: emulate(..., table=result) learns from them."
)


class Emulation(NamedTuple):
    """What `emulate` is asked for, beyond the arguments that it shares with `sample`."""

    simulations: int  # new ones
    table: Any
    draws: int


def emulate(
    model: Model,
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    simulations: int | None = None,
    table: Any = None,
    draws: int = 4000,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: Any = 0,
    progress: bool = True,
) -> Result:
    """The posterior given the summaries, from 1,000 to 100,000 simulations.

    It learns the density of the summaries given θ from every simulation so far, and chooses where
    to simulate next, in rounds. The summaries need not be normal.

    Args:
        model, data, summaries, inputs, seed, progress: As in `sample`. The model needs no simulator
            if a table is given and no new simulations are asked for.
        simulations: The most new ones to run, checks included. By default 10,000, or none if there
            is a table.
        table: Earlier simulations, from any design: a result that kept them, a DataFrame, an xarray
            Dataset, a dict of columns, the path of a checkpoint, or a list of these. Columns are
            matched to parameters and summaries by name. NaN summaries mean a failed simulation.
        draws: How many, as one chain. They are distinct, and cost no simulations.
        max_simulations: Lowers `simulations` to this, if that is more.
        max_seconds: Stop simulating in time to end about then, with a warning.
        checkpoint: A file that each finished simulation is saved to. The same call resumes from it.

    Returns:
        An ArviZ result, with every simulation in the group `simulations`. One that should not be
        trusted comes with a `jaxsl.SamplingWarning` that says what to do.

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 100)}
        >>> model = jaxsl.Model(prior, lambda theta, key: theta["level"] + jax.random.normal(key))
        >>> result = jaxsl.emulate(model, 7.0, simulations=500, progress=False)
        >>> round(float(result.posterior["level"].mean()))
        7
    """
    limits = max_simulations, max_seconds
    call = Arguments(model, data, summaries, inputs, *limits, seed, progress, checkpoint)
    return run_emulate(call, make_emulation(simulations, table, draws, max_simulations))


def suggest(
    model: Model,
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    table: Any = None,
    count: int,
    seed: Any = 0,
) -> dict[str, np.ndarray]:
    """The θ to simulate next, for a simulator that runs elsewhere. It runs no simulation itself.

    Run each once, with fresh noise, add the rows to the table, and ask again. After five to ten
    rounds, give the table to `emulate`. The answer depends only on the arguments.

    Args:
        model, data, summaries, inputs, table, seed: As in `emulate`. With no table, or one too
            short to learn from, θ comes from the prior.
        count: How many.

    Returns:
        Each free parameter's values, as an array with `count` rows.

    Example:
        >>> import jaxsl, numpyro.distributions as dist
        >>> model = jaxsl.Model({"level": dist.Normal(0, 100)})
        >>> jaxsl.suggest(model, summaries={"mean": 7.0}, count=5)["level"].shape
        (5,)
    """
    count, log = whole_number("count", count), Log(make_budget(None, None))
    problem = _unsimulated(model, data, summaries, inputs, table)
    with running_on(problem, log, interruptible=False) as runner:
        require_room(runner, count)
        runs = read_runs(runner, table)
        require_usable(runner, runs, enough=False)
        return free_values(runner, covering_positions(runner, runs, count, seed))


def make_emulation(simulations: Any, table: Any, draws: Any, max_simulations: Any) -> Emulation:
    most = checked_limit("max_simulations", max_simulations)
    default = _DEFAULT_SIMULATIONS if table is None else 0
    count = whole_number("simulations", default if simulations is None else simulations, 0)
    count = int(min(count, most))
    if not count and table is None:
        raise ValueError("simulations=0 needs a table= of earlier simulations to learn from.")
    return Emulation(count, table, whole_number("draws", draws))


def run_emulate(call: Arguments, request: Emulation, batch: Sharing | None = None) -> Result:
    """Simulate in rounds, and then fit the posterior to the whole table."""
    budget = make_budget(None, call.max_seconds)
    budget.interrupted = batch.interrupted if batch else budget.interrupted
    with exclusive(call.checkpoint), explaining_stops(budget):
        problem = _problem(call, request, budget)
        log = Log(budget, watcher_for(call.progress, in_steps=False), quiet=bool(batch))
        with running_on(problem, log, saved=bool(call.checkpoint)) as runner:
            warn_of_model(runner, call.inputs)
            rounds = _opened_rounds(runner, call, request)
            with _keeping_simulations(runner, rounds):
                stopped = attempt(rounds.run, request.simulations).stopped
                rounds.log.flush()
                fit = _fit(runner, rounds, request, stopped)
                return result_of(runner, with_simulations(runner, rounds.runs, fit))


def _problem(call: Arguments, request: Emulation, budget: Budget) -> Problem:
    observed = call.model, call.data, call.summaries, call.inputs
    rng = generator(call.seed, f"probe beside {_rows_in(request.table)} rows")
    if not request.simulations:
        return _unsimulated(*observed, request.table)
    if call.progress and getattr(call.model, "_workers", None):
        print("Running one simulation, to learn its shapes.", file=sys.stderr, flush=True)
    first = probing(replace(budget, max_simulations=request.simulations))
    return bound_for(call.checkpoint, *observed, first._replace(seed=int(rng.integers(2**63))))


def _opened_rounds(runner: Runner, call: Arguments, request: Emulation) -> Rounds:
    """The user's table, once it is checked, and any rounds that a checkpoint holds."""
    table, probes, simulations = (
        read_runs(runner, request.table),
        _probes(runner),
        request.simulations,
    )
    require_room(runner, table.size + simulations)
    require_usable(runner, table, enough=not simulations)
    if table.size + simulations < (least := 2 * least_rows(runner)) and simulations:
        raise ValueError(
            f"simulations={simulations} is too few: this model needs at least {least} in all, and "
            "1,000 or more are better."
        )
    path = call.checkpoint if simulations else None
    log = open_checkpoint(runner, path, call.seed, table, probes)
    return Rounds(runner, joined([table, probes]), log, call.seed)


def _fit(runner: Runner, rounds: Rounds, request: Emulation, stopped: str) -> Fit:
    """The fit to all the rounds. `stopped` is what ended them early, if anything did."""
    runs, started = rounds.runs, time.perf_counter()
    usable, fit = runs.worked.sum() >= least_rows(runner), None
    if stopped:
        runner.log.warn(_cut_short(stopped, runner.budget.simulations, request.simulations, usable))
    elif not usable:
        raise ValueError(all_failed(runner, runs))
    attrs = {"seconds_simulating": rounds.seconds_simulating}
    if usable:
        if rounds.has_table:
            warn_of_gaps(runner, runs)
        fit, interrupted = attempt(fitted, runner, runs, request.draws, rounds.seed)
        if fit is None:
            runner.log.warn(_NOT_FITTED, ConvergenceWarning)
        else:
            attrs |= fit.attrs | {"seconds_fitting": time.perf_counter() - started}
        stopped = interrupted or stopped
    return replace(fit or no_draws(runner), stopped=stopped, attrs=attrs)


@contextmanager
def _keeping_simulations(runner: Runner, rounds: Rounds) -> Generator[None]:
    """Attach the simulations so far to any error or second Ctrl-C, so that they are not lost."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        rounds.log.flush()
        fit = replace(no_draws(runner), stopped="error", attrs={"converged": 0})
        vars(error)["partial_result"] = result_of(
            runner, with_simulations(runner, rounds.runs, fit)
        )
        error.add_note(
            "The simulations so far are in this error's .partial_result, a valid table=."
        )
        raise


def _unsimulated(model: Model, data: Any, summaries: Any, inputs: Any, table: Any) -> Problem:
    """The problem, bound with no simulation. Unnamed summaries take their names from the table."""
    names = [name for one in listed(table)[:1] for name, _ in as_columns(one).summaries or ()]
    return bind_without_simulating(model, data, summaries, inputs, names)


def _rows_in(table: Any) -> int:
    """The number of rows in the user's tables, counted before they are matched to the model."""
    lengths = [[len(x) for _, x in as_columns(one).parameters] for one in listed(table)]
    return sum(max(own, default=0) for own in lengths)


def _probes(runner: Runner) -> Runs:
    """The simulations that showed a NumPy model's shapes, as rows for the table."""
    positions, summaries = probed_summaries(runner.problem)
    return Runs(free_values(runner, positions), summaries) if len(positions) else no_runs(runner)


def _cut_short(reason: str, done: int, wanted: int, usable: bool) -> ConvergenceWarning:
    cause = "was interrupted" if reason == "interrupt" else f"stopped at {reason}"
    outcome = "so the posterior may be rough" if usable else "which are too few for any draws"
    return ConvergenceWarning(
        f"The run {cause} after {done:,} of {wanted:,} simulations, {outcome}. They are all in the "
        "result: emulate(..., table=result, simulations=N) carries on, as does the same call with "
        "checkpoint=."
    )
