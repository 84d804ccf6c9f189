"""One model fitted to many data sets."""

import inspect
import json
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxsl._inference.emulate.calls import emulate, make_emulation, run_emulate
from jaxsl._inference.opening import prior_alone
from jaxsl._inference.options import Arguments, make_request
from jaxsl._inference.sample import run_sample, sample
from jaxsl._inference.sharing import sharing
from jaxsl._messages.exceptions import ConvergenceWarning, SamplingWarning, warn_user
from jaxsl._model.inspection import held, traced
from jaxsl._model.model import Model
from jaxsl._model.problem import UndefinedSummaries, bind
from jaxsl._results.groups import DRAWS, common_attrs, parameter_group
from jaxsl._results.netcdf import Result, as_result
from jaxsl._results.table import Results
from jaxsl._runner import devices
from jaxsl._runner.signals import catching_signals
from jaxsl.random._keys import generator, random_keys

_MOST_NAMED = 20
_INTERRUPTED = "Interrupted before any draw was kept."
# Each public call, the function that checks its own arguments, and the one that runs it.
METHODS: dict[str, tuple[Any, Any, Any]] = {
    "sample": (sample, make_request, run_sample),
    "emulate": (emulate, make_emulation, run_emulate),
}


def sample_many(
    model: Model, datasets: Any, *, inputs: Sequence[Any] | None = None, **sample_options: Any
) -> Results:
    """Fit one model to many data sets, which share its compiled code and a survey of its prior.

    Each gets its own proposal, M, length and verdict, so a hard one does not hold back the rest.
    One warning names those in trouble, and each result's `attrs["warnings"]` has the details. A
    data set that cannot be fitted at all gets a result with no draws and an `attrs["error"]`.
    For more than a handful of data sets, or for a hierarchy over them, `amortize` is far quicker.

    Args:
        model: The model.
        datasets: A list of data sets, or an array with one along its first axis.
        inputs: A list as long, each replacing the model's inputs.
        **sample_options: As for `sample`. Budgets apply to each data set, and `checkpoint` gets
            each one's number appended.

    Returns:
        A list of results, in order. Its `table()` is a DataFrame with the means, intervals, ESS and
        warnings of them all.
    """
    results = Results(fit_all(model, datasets, inputs, sample_options))
    warn_of_trouble(range(len(results)), results)
    return results


def warn_of_trouble(labels: Sequence[Any], results: Sequence[Any]) -> None:
    notes = [json.loads(result.attrs["warnings"]) for result in results]
    if warning := trouble_in(labels, notes, [result.attrs["converged"] for result in results]):
        warn_user(warning)


def trouble_in(
    labels: Sequence[Any], notes: Sequence[list[str]], converged: Sequence[Any]
) -> SamplingWarning | None:
    if not (troubled := [index for index, found in enumerate(notes) if found]):
        return None
    unsound = [index for index in troubled if not converged[index]]

    def named(indices: list[int]) -> str:
        more = f" and {len(indices) - _MOST_NAMED} more" * (len(indices) > _MOST_NAMED)
        return f"{[labels[index] for index in indices[:_MOST_NAMED]] or 'none'}{more}"

    first = (unsound or troubled)[0]
    return (ConvergenceWarning if unsound else SamplingWarning)(
        f"{len(troubled)} of {len(notes)} data sets have warnings: {named(troubled)}. Not "
        f"converged: {named(unsound)}. The table() of their results has every warning. For data "
        f"set {labels[first]!r}: {notes[first][0]}"
    )


def fit_all(
    model: Model,
    datasets: Any,
    inputs: Any,
    options: dict[str, Any],
    method: str = "sample",
    numbers: Sequence[int] | None = None,
) -> list[Result]:
    """Fit each data set. In part of a larger batch, `numbers` set their seeds and checkpoints."""
    public, requested, run = METHODS[method]
    if isinstance(datasets, Mapping | str) or not len(datasets := list(datasets)):
        raise ValueError("datasets must be a list with at least one data set.")
    inputs = [None] * len(datasets) if inputs is None else inputs
    if isinstance(inputs, Mapping) or len(inputs) != len(datasets):
        raise ValueError(
            f"inputs must be a list with one entry for each of {len(datasets)} data sets."
        )
    model, inputs, x64 = held(model), list(inputs), jax.config.read("jax_enable_x64")
    bound = inspect.signature(public).bind(model, None, **options)
    bound.apply_defaults()
    call, request = (_called_with(kind, bound.arguments) for kind in (Arguments, requested))
    numbers = numbers or range(len(datasets))
    seeds = random_keys(generator(call.seed, "many"), max(numbers) + 1)
    _check_all(model, datasets, inputs)
    shared = sharing(call, inputs, request if method == "sample" else None)
    interrupted, failures = shared.interrupted, []
    bar = tqdm(total=len(datasets), unit=" data sets", disable=not call.progress)
    bar.mininterval = 0.1 if sys.stderr.isatty() else 30

    def fit_as_caller(index: int) -> Any:
        with jax.enable_x64(x64):  # a setting of the thread
            return fit(index)

    def fit(index: int) -> Any:
        own = call._replace(
            data=datasets[index],
            inputs=inputs[index],
            seed=seeds[numbers[index]],
            progress=False,
            checkpoint=call.checkpoint and f"{call.checkpoint}.{numbers[index]}",
        )
        try:
            if not interrupted.is_set():
                return run(own, request, shared)
        except Exception as error:  # whatever it is, the other fits must not be lost
            failures.append(error)
            return unfitted(model, inputs[index], described(error))
        except KeyboardInterrupt:
            pass
        finally:
            bar.update()
        return None

    saved, repeated = bool(call.checkpoint), threading.Event()
    with bar, catching_signals(interrupted, saved, repeated), devices.one_blas_thread():
        pool = ThreadPoolExecutor(shared.threads)
        try:
            futures = [pool.submit(fit_as_caller, index) for index in range(len(datasets))]
            # A second signal gives up the fits under way, but never those that have ended.
            for future in futures:
                devices.wait_for(future, unless=repeated)
            results = [future.result() if future.done() else None for future in futures]
        finally:
            interrupted.set()
            pool.shutdown(wait=not repeated.is_set(), cancel_futures=True)
        results = _with_blanks(model, inputs, results)
    if len(failures) == len(datasets):  # the fault is in the call, not in any one data set
        raise failures[0]
    return results


def _called_with(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """Give the function those of the arguments that it takes."""
    names = inspect.signature(function).parameters
    return function(**{name: value for name, value in arguments.items() if name in names})


def _with_blanks(model: Model, inputs: Sequence[Any], results: list[Any]) -> list[Any]:
    """A result with no draws in place of each None. Copies are quicker, and there may be many."""
    missing = {id(own): own for own, x in zip(inputs, results, strict=True) if x is None}
    blanks = {
        name: unfitted(model, own, _INTERRUPTED, "interrupt") for name, own in missing.items()
    }
    return [
        blanks[id(own)].copy() if x is None else x for own, x in zip(inputs, results, strict=True)
    ]


def _check_all(model: Model, datasets: list[Any], inputs: Sequence[Any]) -> None:
    """Raise before any fit starts if a data set or its inputs have the wrong shape."""
    for index, (data, own) in enumerate(zip(datasets, inputs, strict=True)):
        try:
            traced(model, own)
            if not model._workers:  # whose data could only be checked by simulating
                bind(model, data, None, own)
        except UndefinedSummaries:
            continue
        except ValueError as error:
            raise ValueError(f"Data set {index}: {error}") from error


def described(error: Exception) -> str:
    """An error's text, with its type unless it is of a kind that jaxsl raises in full sentences."""
    return str(error) if isinstance(error, ValueError | RuntimeError) else repr(error)


def unfitted(model: Model, inputs: Any, reason: str, stopped: str = "") -> Result:
    """A result with no draws. It runs no simulation, as the simulator may be what failed."""
    runner = prior_alone(model, inputs)
    posterior = parameter_group(runner, np.zeros((1, 0, runner.size)), DRAWS)
    attrs = {"converged": 0, "error": reason, "stopped": stopped, "warnings": json.dumps([reason])}
    return as_result({"posterior": posterior}, common_attrs(runner, "sample") | attrs)
