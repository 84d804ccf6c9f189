"""A simulator joined to what was observed."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._messages.names import renamed
from jaxsl._model.calling import declares
from jaxsl._model.compressed import NAME, Compressed, compressed
from jaxsl._model.host import Probing
from jaxsl._model.inspection import as_arrays, check_summaries, inspect_model, traced
from jaxsl._model.missing import heeding_gaps
from jaxsl._model.model import Model
from jaxsl._model.observed import as_simulated, numeric
from jaxsl._model.simulator import Conditions, Simulator
from jaxsl._model.workers.task import Job

MOST_SUMMARIES = 1000  # the work of their covariance grows with the cube of their number


class UndefinedSummaries(ValueError):
    """These data, though of the right form, have no finite summaries."""


class Problem(NamedTuple):
    simulator: Simulator
    conditions: Conditions
    observed: np.ndarray  # [d], float64
    data: Any  # as arrays; None if only summaries were given, or if it holds more than numbers


def bind(
    model: Model,
    data: Any = None,
    summaries: Any = None,
    inputs: Any = None,
    probing: Probing | None = None,
) -> Problem:
    _require_one(data, summaries)
    probing = (probing or Probing())._replace(observed=data)
    simulator, inputs = inspect_model(model, inputs, probing)
    if data is None:
        conditions = Conditions(inputs, None)
        if declares(model.summarize, "observed") and not simulator.on_host:
            _require_data_optional(simulator, conditions)
        summaries = _compressed_like(model, summaries)
        observed = _match_summaries(simulator.names, simulator.all_names, summaries)
    else:
        data, given = as_simulated(simulator, data)
        simulator = heeding_gaps(simulator, given, Conditions(inputs, given))
        conditions = Conditions(
            inputs, given if declares(simulator.model.summarize, "observed") else None
        )
        observed = _summarize_data(simulator, given, conditions)
    return _finite_problem(simulator, conditions, observed, data)


def bind_without_simulating(
    model: Model, data: Any, summaries: Any, inputs: Any, names: list[str]
) -> Problem:
    """Like `bind`, but an untraceable model's summaries take their shapes from the observation.

    `names` labels a bare vector of summaries, if the two have the same length.
    """
    _require_one(data, summaries)
    simulator, arrays = traced(model, inputs)
    if model.simulate is not None and not model._workers:
        return bind(model, data, summaries, inputs)
    summaries = None if summaries is None else _compressed_like(model, summaries)
    if (given := data) is not None:
        batched = bool(model._workers and model._workers.batched)
        # With no simulation to compare with, assume that the data are in the simulator's format.
        if batched or not (model.summarize and hasattr(data, "columns")):
            data = list(data) if isinstance(data, tuple | range) else data
            given = as_arrays(data, simulator.dtype, "data")
        found = Job(model.simulate, model.summarize, batched, arrays, given).summaries_of_one(given)
        data = numeric(given)
        parts = {name: part[0] for name, part in found.items()}
    elif (labelled := _labelled(summaries)) is not None:
        parts = labelled
    elif len(vector := _numbers(summaries)) == len(names):
        parts = dict(zip(names, vector, strict=True))
    else:
        parts = {"summary": vector}
    shapes = tuple((name, np.shape(part)) for name, part in parts.items())
    simulator = dataclasses.replace(simulator, parts=shapes)
    # Summaries that the user has dropped may be absent from `summaries=`.
    check_summaries(simulator, all_known=given is not None)
    observed = np.concatenate([np.ravel(part) for part in parts.values()]).astype(float)
    conditions = Conditions(arrays, given if declares(model.summarize, "observed") else None)
    return _finite_problem(simulator, conditions, observed[simulator.used], data)


def require_few_summaries(problem: Problem) -> None:
    if (size := len(problem.observed)) > MOST_SUMMARIES:
        raise ValueError(
            f"The model has {size:,} summaries, and the limit is {MOST_SUMMARIES:,}. Without "
            "summarize=, every value of the data is a summary. Give one that returns a few dozen, "
            "such as jaxsl.summaries.exchangeable or jaxsl.summaries.series."
        )


def probed_summaries(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The positions and summaries of the simulations that were run to learn the shapes."""
    probes = problem.simulator.probed
    rows = np.full((len(probes.datasets), len(problem.observed)), np.nan)
    for index, data in enumerate(probes.datasets):
        if data is not None:
            rows[index] = problem.simulator.summarize_observed(data, problem.conditions)
    return np.array(probes.positions), rows


def _require_one(data: Any, summaries: Any) -> None:
    if (data is None) == (summaries is None):
        raise ValueError("Give either the observed data or summaries=, and not both.")


def _finite_problem(
    simulator: Simulator, conditions: Conditions, observed: np.ndarray, data: Any
) -> Problem:
    if broken := [n for n, x in zip(simulator.names, observed, strict=True) if not np.isfinite(x)]:
        raise UndefinedSummaries(
            f"The observed summaries {broken[:10]} are NaN or infinite. If the data have missing "
            "values, make summarize skip them (jnp.nanmean, jaxsl.ops.nanquantile); or leave "
            "these out with model.drop_summaries."
        )
    return Problem(simulator, conditions, observed, data)


def _summarize_data(simulator: Simulator, data: Any, conditions: Conditions) -> np.ndarray:
    try:
        return simulator.summarize_observed(data, conditions)
    except KeyError as error:
        if isinstance(data, Mapping) and error.args[0] in simulator.data_shapes:
            raise ValueError(f"The data lack {error}, which the summaries need.") from None
        raise


def _require_data_optional(simulator: Simulator, conditions: Conditions) -> None:
    try:
        with simulator.precision():
            jax.eval_shape(simulator.summarize, simulator.data_shapes, conditions)
    except (TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            "summarize declares observed=, so it needs the data: pass them in place of summaries=."
        ) from error


def _compressed_like(model: Model, summaries: Any) -> Any:
    """Compress the observed summaries if the model is from `compress` and they are still raw."""
    if not isinstance(own := model.summarize, Compressed):
        return summaries
    if labelled := _labelled(summaries):
        already = all(label.partition("[")[0] == NAME for label in labelled)
    else:
        already = len(_numbers(summaries)) <= own.compression.size
    if already:
        return summaries
    vector = _match_summaries(list(own.names), list(own.all_names), summaries)
    return {NAME: compressed(own.compression, vector)}


def _match_summaries(names: list[str], all_names: list[str], summaries: Any) -> np.ndarray:
    if not (labelled := _labelled(summaries)):
        vector = _numbers(summaries)
        if len(vector) == len(names):
            return vector
        if len(vector) == len(all_names):
            return vector[[all_names.index(name) for name in names]]
        raise ValueError(f"Got {len(vector)} summaries, but the model has {len(names)}: {names}.")
    values: dict[str, float] = {}
    known = [*all_names, *(name.rpartition("[")[0] for name in all_names if "[" in name)]
    for label, part in zip(renamed(labelled, known), labelled.values(), strict=True):
        entries = [name for name in all_names if label in (name, name.rpartition("[")[0])]
        numbers = _numbers(part)
        if not entries:
            raise ValueError(
                f"The model has no summary named {label!r}. Its summaries are {names}."
            )
        if len(entries) != len(numbers):
            raise ValueError(
                f"summaries[{label!r}] has {len(numbers)} values, but the model has "
                f"{len(entries)} by that name. Its summaries are {names}."
            )
        values.update(zip(entries, numbers, strict=True))
    if missing := [name for name in names if name not in values]:
        raise ValueError(f"The observed summaries lack {missing}. Give a value for each.")
    return np.array([values[name] for name in names])


def _labelled(summaries: Any) -> dict[str, Any] | None:
    """Return named summaries (a dict or a pandas series) as a dict, or None if they are unnamed."""
    names = list(summaries.keys()) if hasattr(summaries, "keys") else [None]
    if not all(isinstance(name, str) for name in names):
        return None
    return {name: as_arrays(summaries[name], np.dtype(float), "summaries") for name in names}


def _numbers(value: Any) -> np.ndarray:
    return np.ravel(as_arrays(value, np.dtype(float), "summaries")).astype(float)
