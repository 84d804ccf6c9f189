"""`jaxsl.amortize`: rounds of simulating and training, until held-out fits no longer improve."""

import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

from jaxsl._inference.amortize.describing import Description, own_description, row_description
from jaxsl._inference.amortize.designs import make_designs
from jaxsl._inference.amortize.fitting import Amortized
from jaxsl._inference.amortize.identity import GLANCES, identity_of
from jaxsl._inference.amortize.knowledge import Knowledge
from jaxsl._inference.amortize.lessons import MOST_ERROR, Lesson, checks_of, error_after, taught
from jaxsl._inference.amortize.reading import (
    Outline,
    as_inputs,
    column_names,
    given_designs,
    outline_of,
)
from jaxsl._inference.amortize.source import Simulated, Sweep, glance, has_failed, has_rows
from jaxsl._inference.amortize.table import Supply
from jaxsl._inference.opening import probing, running_on, warn_of_model
from jaxsl._learning.ensemble import Threads
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.exceptions import ConvergenceWarning, Stopped
from jaxsl._model.calling import declares
from jaxsl._model.datasets import numbers_in, vary_in_shape
from jaxsl._model.inspection import held, inspect_model, size_in_bytes, traced
from jaxsl._model.model import Model
from jaxsl._model.observed import numeric
from jaxsl._model.problem import Problem, require_few_summaries
from jaxsl._model.simulator import Conditions
from jaxsl._results.files import exclusive
from jaxsl._runner import devices
from jaxsl._runner.budget import Budget, make_budget
from jaxsl._runner.driver import attempt, drive, explaining_stops
from jaxsl._runner.log import Log
from jaxsl._runner.positions import prior_positions
from jaxsl._runner.progress import watcher_for
from jaxsl._runner.runner import Runner, digest
from jaxsl._statistics.clouds import thinned
from jaxsl._statistics.sinh_arcsinh import SinhArcsinh, fitted_sinh_arcsinh
from jaxsl.random._keys import generator, seed_key
from jaxsl.summaries import series
from jaxsl.summaries._columns import MOST_COLUMNS

_ROUNDS = (36_000, 110_000, 330_000)  # the number of data sets in the table after each round
_FURTHER_ROUNDS = (1_000_000, 3_000_000, 9_000_000)  # only within a budget that the user has set
_LEAST_EXAMPLES = 200  # the fewest simulations that a network is trained on
_LEAST_GROWTH = 1.3  # a round is run only if it enlarges the table by this factor
_FIRST_LOTS = 64
_FIRST_SHARE = 0.15  # the share of max_seconds that the first round may spend on simulating
_SETTLED = 0.15  # training stops once the estimated error is below this many posterior sds
_SLOWING = 1.3  # a round is forecast to take this multiple of the last one's time per data set
_KEPT_DESIGNS = 64


def amortize(
    model: Model,
    *,
    inputs: Any = None,
    rows: tuple[int, int] | None = None,
    simulations: int | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: Any = 0,
    progress: bool = True,
) -> Amortized:
    """Train one network over the whole prior, to fit any number of data sets with no simulation.

    With `summarize=jaxsl.summaries.exchangeable` or `series`, it learns its own summaries from the
    rows of the data and their covariates. It stops when held-out fits no longer improve.

    Args:
        model: A `jaxsl.Model` with a proper prior. Its `summarize` is a ready-made one, or any that
            does not declare `observed=`.
        inputs: The designs to train under: a list in which each replaces the model's inputs, or a
            pandas `groupby`. An array with an entry for each row of the data is a covariate.
        rows: The least and most rows of the data sets to be fitted. By default it is the range of
            `inputs`, or the simulator's own length.
        simulations: The most to run. With neither budget, it takes up to about 330,000.
        max_seconds: Start no round that would end later than this.
        checkpoint: A file to save the simulations in. The same call resumes from it, and may have
            other budgets.
        seed: An int or a PRNG key.
        progress: Show progress on stderr.

    Returns:
        An `Amortized`. If its estimated error is large, or Ctrl-C ends the training, it warns, as
        does each fit.
    """
    most = (
        None
        if simulations is None
        else whole_number("simulations", simulations, 2 * _LEAST_EXAMPLES)
    )
    budget, rng, model = make_budget(most, max_seconds), generator(seed, "amortize"), held(model)
    simulator, example = traced(model, None)
    _require_suitable(model)
    examples = [as_inputs(x, example, simulator.dtype) for x in given_designs(inputs)]
    longest = max(examples, key=size_in_bytes)  # ready-made summaries refuse a very short one
    with exclusive(checkpoint), explaining_stops(budget):
        simulator, _ = inspect_model(model, longest, probing(budget)._replace(repeat=True))
        problem = Problem(simulator, Conditions(longest, None), np.zeros(len(simulator.used)), None)
        log = Log(budget, watcher_for(progress, in_steps=False))
        with running_on(problem, log, saved=bool(checkpoint)) as runner, runner.watching_workers():
            warn_of_model(runner, as_inputs(given_designs(inputs)[0], example, np.dtype(float)))
            datasets = glance(runner, GLANCES)
            knowledge = _trained(rng, runner, datasets, examples, rows, checkpoint, seed)
    return Amortized(knowledge, simulator, datasets, budget.interrupted.is_set())


def _require_suitable(model: Model) -> None:
    if declares(model.summarize, "observed") and not has_rows(model):
        raise ValueError(
            "summarize declares observed=, so it differs for each data set, and one network cannot "
            "serve them all. Give one that does not, or jaxsl.summaries.exchangeable or series."
        )
    if has_rows(model) and model._dropped:
        raise ValueError(
            "amortize learns its own summaries, so none can be dropped. Leave out drop_summaries."
        )
    if jax.process_count() > 1:
        raise ValueError("amortize runs in one process. Call it without jax.distributed.")


def _trained(
    rng: Generator,
    runner: Runner,
    datasets: list[Any],
    examples: list[Any],
    rows: Any,
    path: Any,
    seed: Any,
) -> Knowledge:
    scale = fitted_sinh_arcsinh(prior_positions(rng, runner, 8192))
    runner.log.spend(GLANCES)
    outline, identity = _outline(runner, datasets), identity_of(runner, datasets)
    made = _rows_made(runner, outline, examples, rows)
    designs = make_designs(examples, runner.problem.conditions.inputs, made, rows)
    source = Sweep(runner, designs, outline)
    call = {
        "seed": seed_key(seed),
        "rows": designs.rows,
        "inputs": digest(*jax.tree.leaves(examples)),
    }
    supply = Supply(source, seed, path, identity | {"call": call})
    try:
        first = _first_lots(supply)
        description = _description(source, first, datasets)
        ending = drive(_lessons(rng, supply, first, description, scale))
    finally:
        supply.log.flush()
    lesson, stopped = ending.answer(), ending.stopped
    runner.log.watcher.close()
    doubts = _unsettled(lesson, stopped, runner.budget)
    for message in doubts:
        runner.log.warn(message, ConvergenceWarning)
    kept = designs._replace(examples=thinned(designs.examples, _KEPT_DESIGNS))
    checks = checks_of(rng, lesson, description, scale)
    return Knowledge(
        identity,
        outline,
        kept,
        description,
        scale,
        lesson.cascade,
        lesson.earlier,
        *checks,
        runner.budget.simulations,
        doubts,
    )


def _outline(runner: Runner, datasets: list[Any]) -> Outline:
    regular = all(numeric(x) is not None for x in datasets) and not vary_in_shape(datasets)
    outline = outline_of(numeric(datasets[0])) if regular else {}
    if not has_rows(runner.simulator.model):
        require_few_summaries(runner.problem)
    elif not outline or not all(outline.values()) or len(column_names(outline)) > MOST_COLUMNS:
        raise ValueError(
            f"With ready-made summaries, the simulator must return at most {MOST_COLUMNS} columns "
            "of numbers, and always equally many rows. Otherwise write summarize by hand."
        )
    return outline


def _rows_made(runner: Runner, outline: Outline, examples: list[Any], rows: Any) -> int | None:
    """The number of rows in a simulated data set, or None if the data are to be taken whole."""
    model, lengths = runner.simulator.model, {x[0] if x else 0 for x in outline.values()}
    if has_rows(model):
        return max(lengths)
    shapes = {str(jax.tree.map(np.shape, x)) for x in examples}
    if model.summarize is None and (rows is not None or len(shapes) > 1):
        raise ValueError(
            "Without summarize=, every value of the data is a summary, so their number cannot "
            "vary. Give summarize=jaxsl.summaries.exchangeable or series."
        )
    return (lengths.pop() or None) if len(lengths) == 1 else None


def _first_lots(supply: Supply) -> list[tuple[int, Simulated]]:
    """Simulate the first numbered batches, which are enough to show the scales of the data."""
    runner, found = supply.source.runner, []
    runner.log.watcher.stage("simulate")

    def collect() -> None:
        for item in supply.lots():
            found.append(item)
            late = runner.budget.seconds > _FIRST_SHARE * runner.budget.max_seconds
            if len(found) >= (_FIRST_LOTS / 4 if late else _FIRST_LOTS):
                break

    stopped = attempt(collect).unless_interrupted().stopped
    if stopped and sum(len(x.positions) for _, x in found) < _LEAST_EXAMPLES:
        raise Stopped(stopped)
    if (worked := sum((~has_failed(x.values)).sum() for _, x in found)) < _LEAST_EXAMPLES / 4:
        raise ValueError(
            f"Only {worked} of the first {runner.budget.simulations} simulations gave finite "
            "values. Mend the simulator, or narrow the prior."
        )
    return found


def _description(
    source: Sweep, first: list[tuple[int, Simulated]], datasets: list[Any]
) -> Description:
    if has_rows(source.model):
        return row_description(
            [x for _, x in first], source.outline, source.model.summarize is series
        )
    gaps = [np.isnan(x) for data in datasets for x in numbers_in(data)]
    gives_nan = any(x.any() and not x.all() for x in gaps)
    return own_description(source.runner.simulator.names, source.designs, gives_nan)


def _lessons(
    rng: Generator,
    supply: Supply,
    first: list[tuple[int, Simulated]],
    description: Description,
    scale: SinhArcsinh,
) -> Iterator[Lesson]:
    """Yield the state after each round. Raises `Stopped` if a budget or a signal ends training."""
    log, budget = supply.source.runner.log, supply.source.runner.budget
    lesson, pace, waiting = None, 0.0, supply.described(first, description)
    limited = min(budget.max_simulations, budget.max_seconds) < np.inf
    for usual in _ROUNDS + _FURTHER_ROUNDS * limited:
        size, started = len(lesson.corpus.positions) if lesson else 0, budget.seconds
        wanted = min(usual, budget.seconds_left / pace) if lesson else usual
        if wanted < _LEAST_GROWTH * size:
            raise Stopped("max_seconds")
        # A limit on simulations is spread over the first three rounds, as the usual sizes are.
        most = budget.max_simulations * min(usual / _ROUNDS[-1], 1)
        seconds = np.inf if lesson else _FIRST_SHARE * budget.max_seconds
        log.watcher.stage("simulate")
        waiting = supply.more(waiting, description, wanted - size, most, seconds)
        if size + sum(len(x.positions) for x in waiting) < _LEAST_GROWTH * size:
            if budget.simulations_left > 0:
                continue
            raise Stopped("simulations")
        log.watcher.stage("train")
        # The first round is never cut short by the clock, so that there is something to return.
        threads = Threads(devices.map_locally, partial(budget.check, timed=lesson is not None))
        lesson = taught(rng, lesson, waiting, description.form, scale, threads, budget.max_memory)
        yield lesson
        error = error_after(lesson.gain)
        note = f", error {error:.2f} sd" if np.isfinite(lesson.gain) else None
        log.watcher.update(0, budget.simulations, note)
        if error < _SETTLED and len(lesson.corpus.positions) > _ROUNDS[1] * _LEAST_GROWTH:
            return
        waiting, pace = [], _SLOWING * (budget.seconds - started) / len(lesson.corpus.positions)


def _unsettled(lesson: Lesson, stopped: str, budget: Budget) -> list[str]:
    if (error := error_after(lesson.gain)) < MOST_ERROR and stopped != "interrupt":
        return []
    cause, remedy = {
        "interrupt": ("was interrupted", "With checkpoint=, the same call carries on."),
        "": ("ended", "Narrow the prior to the plausible values, or set a larger simulations=."),
    }.get(stopped, (f"stopped at {stopped}=", f"Raise {stopped}=."))
    size = f"about {error:.2f} posterior sds" if np.isfinite(error) else "unknown"
    return [
        f"The network's training {cause} after {budget.simulations:,} simulations, while held-out "
        f"fits were still improving. Its error is {size}. {remedy}"
    ]
