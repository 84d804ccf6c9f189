"""Arrays as the labelled datasets that ArviZ expects."""

import math
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr

import jaxsl
from jaxsl._model.calling import entry_names
from jaxsl._model.model import Model
from jaxsl._model.problem import Problem
from jaxsl._model.simulator import Simulator
from jaxsl._runner.runner import Runner, digest

DRAWS = ("chain", "draw")
_ROWS_AT_ONCE = 2**16
_version = cache(version)  # each look reads a file


def labelled(
    model: Model,
    values: Mapping[str, Any],
    leading: tuple[str, ...],
    plates: Mapping[str, Mapping[int, str]] | None = None,
) -> xr.Dataset:
    """Dimensions are named by the model's `dims`, else by plate, else as ArviZ would."""
    variables = {}
    for name, value in values.items():
        rank = np.ndim(value) - len(leading)
        own = (plates or {}).get(name, {})
        default = [own.get(axis, f"{name}_dim_{axis}") for axis in range(rank)]
        given = (model.dims or {}).get(name, default)
        variables[name] = ((*leading, *([given] if isinstance(given, str) else given)), value)
    try:
        dataset = xr.Dataset(variables)
        if clash := set(variables) & set(dataset.dims):
            raise ValueError(f"{sorted(clash)} names both a variable and a dimension")
        if slashed := [name for name in [*dataset.dims, *variables] if "/" in str(name)]:
            raise ValueError(f"{slashed} holds a slash, which a result file cannot")
        coords = {dim: np.arange(size) for dim, size in dataset.sizes.items()}
        coords |= {k: _storable(v) for k, v in (model.coords or {}).items() if k in coords}
        return dataset.assign_coords(coords)
    except ValueError as error:
        raise ValueError(f"The model's names, coords or dims do not fit: {error}.") from None


def parameter_group(runner: Runner, positions: np.ndarray, leading: tuple[str, ...]) -> xr.Dataset:
    """Every parameter on the user's scale, from positions [..., p]."""
    flat, parameters = positions.reshape(-1, runner.size), runner.simulator.prior.parameters
    values = {
        x.name: np.empty((len(flat), *x.shape), int if x.integer else float) for x in parameters
    }
    for start in range(0, len(flat), _ROWS_AT_ONCE):
        theta = runner.prior(flat[start : start + _ROWS_AT_ONCE]).theta
        for name, value in values.items():
            value[start : start + _ROWS_AT_ONCE] = theta[name]
    shaped = {k: v.reshape(positions.shape[:-1] + v.shape[1:]) for k, v in values.items()}
    plates = {item.name: dict(item.plates) for item in parameters}
    return labelled(runner.simulator.model, shaped, leading, plates)


def statistics_group(columns: Mapping[str, np.ndarray]) -> xr.Dataset:
    """The group `sample_stats`, from arrays [chains, draws]."""
    group = xr.Dataset({name: (DRAWS, values) for name, values in columns.items()})
    return group.assign_coords({dim: np.arange(group.sizes[dim]) for dim in DRAWS})


def entries(group: xr.Dataset) -> dict[str, np.ndarray]:
    """Each scalar entry of each variable, by name, as [chains, draws]."""
    found = {}
    for name, variable in group.data_vars.items():
        flat = variable.values.reshape(*variable.shape[:2], math.prod(variable.shape[2:]))
        columns = np.moveaxis(flat, 2, 0)
        found.update(zip(entry_names(str(name), variable.shape[2:]), columns, strict=True))
    return found


def summaries_array(
    simulator: Simulator, rows: np.ndarray, leading: tuple[str, ...]
) -> xr.DataArray:
    coords: dict[str, Any] = {
        dim: np.arange(n) for dim, n in zip(leading, rows.shape, strict=False)
    }
    return xr.DataArray(rows, coords | {"summary": simulator.names}, (*leading, "summary"))


def data_group(model: Model, data: Any, leading: tuple[str, ...]) -> xr.Dataset:
    """A data set that is a bare array is called "data"."""
    named = data if isinstance(data, Mapping) else {"data": data}
    names = {k: f"data_{k}" if k in ("summary", "summaries", *DRAWS) else str(k) for k in named}
    return labelled(model, {names[k]: v for k, v in named.items()}, leading)


def observed_group(problem: Problem) -> xr.Dataset:
    dataset = xr.Dataset({"summaries": summaries_array(problem.simulator, problem.observed, ())})
    if problem.data is None:
        return dataset
    return dataset.merge(data_group(problem.simulator.model, problem.data, ()))


def simulations_group(runner: Runner) -> xr.Dataset:
    """The group `simulations`, without any summaries that were learned along the way."""
    own = [(x, rows[:, : len(runner.problem.observed)]) for x, rows in runner.log.kept or []]
    positions, rows = map(np.concatenate, zip(*own, strict=True))
    return with_summaries(
        runner.simulator, parameter_group(runner, positions, ("simulation",)), rows
    )


def with_summaries(simulator: Simulator, group: xr.Dataset, rows: np.ndarray) -> xr.Dataset:
    summaries = summaries_array(simulator, rows, ("simulation",))
    taken = {name: f"parameter_{name}" for name in ("summary", "summaries") if name in group}
    return group.rename(taken).assign(summaries=summaries)


def common_attrs(runner: Runner, method: str) -> dict[str, Any]:
    return {
        "method": method,
        "simulations_total": int(runner.budget.simulations + runner.log.uncounted),
        "seconds_compile": runner.compiler.seconds,
        "jaxsl_version": jaxsl.__version__,
        **{f"{name}_version": _version(name) for name in ("jax", "numpyro", "numpy", "arviz")},
    }


def inputs_digest(inputs: Any) -> str:
    """A hash of the inputs that does not depend on the model's precision."""
    leaves = jax.tree.leaves(inputs)
    with np.errstate(over="ignore"):
        return digest(*(x.astype(np.complex64) for x in leaves))


def _storable(labels: Any) -> np.ndarray:
    array = np.asarray(list(labels))
    return array.astype(str) if array.dtype.kind == "O" else array
