"""Data sets and their inputs as users hold them, read into arrays of the simulator's form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._messages.exceptions import SamplingWarning
from jaxsl._messages.names import matched
from jaxsl._model.calling import entry_names
from jaxsl._model.inspection import as_arrays
from jaxsl._model.observed import as_simulated
from jaxsl._model.simulator import Simulator

Outline = dict[str, tuple[int, ...]]  # each array's shape by name; an unnamed array has key BARE
BARE = ""


class Given(NamedTuple):
    labels: list[Any]
    datasets: list[Any]
    inputs: list[Any]  # None where the model's are to be used


def given_many(datasets: Any, inputs: Any, example: Any) -> Given:
    """Split lists or a pandas `groupby` into data and inputs, which `example` gives names to."""
    labels, listed = _listed("datasets", datasets)
    names = list(example) if isinstance(example, Mapping) else []
    if inputs is not None:
        own, designs = _listed("inputs", inputs)
        if len(own) != len(labels) or (
            _is_grouped(inputs) and _is_grouped(datasets) and own != labels
        ):
            raise ValueError(
                f"inputs must have one entry for each of the {len(labels)} data sets, in their "
                f"order, but it has {len(own)}. Give a list as long, or group it as the data are."
            )
    else:
        designs = [x if _columns_for(x, names) else None for x in listed]
    keys = datasets.keys if _is_grouped(datasets) else []
    keys = [x for x in (keys if isinstance(keys, list) else [keys]) if isinstance(x, str)]
    return Given(labels, [_without(x, keys, names) for x in listed], designs)


def given_one(data: Any, inputs: Any, example: Any) -> Given:
    return given_many([data], None if inputs is None else [inputs], example)


def _without(data: Any, keys: list[str], inputs: list[str]) -> Any:
    """A data frame without the columns of its group and its inputs."""
    if not hasattr(data, "columns"):
        return data
    rest = data.drop(columns=[*keys, *_columns_for(data, inputs).values()], errors="ignore")
    if rest.columns.empty:
        raise ValueError(
            f"The columns {list(data.columns)} are all groups or inputs. Add the column of data."
        )
    return rest


def given_designs(inputs: Any) -> list[Any]:
    return [None] if inputs is None else _listed("inputs", inputs)[1]


def _listed(what: str, given: Any) -> tuple[list[Any], list[Any]]:
    if _is_grouped(given):
        labels, items = map(list, zip(*given, strict=True)) if len(given.obj) else ([], [])
        if lost := len(given.obj) - sum(map(len, items)):
            raise ValueError(f"{lost} rows of {what} have no group. Label them, or remove them.")
        labels = [x[0] if isinstance(x, tuple) and len(x) == 1 else x for x in labels]
        labels = [int(x) if isinstance(x, int | np.integer) else str(x) for x in labels]
    elif isinstance(given, Mapping | str) or hasattr(given, "columns") or not np.iterable(given):
        raise TypeError(
            f"{what} must be a list with an entry for each data set, but got a "
            f'{type(given).__name__}. For a long data frame, pass frame.groupby("column").'
        )
    else:
        labels = list(range(len(items := list(given))))
    if not items:
        raise ValueError(f"{what} is empty. Give at least one.")
    return labels, items


def _is_grouped(value: Any) -> bool:
    return hasattr(value, "ngroups")


def _columns_for(frame: Any, names: list[str]) -> dict[str, Any]:
    """The column that stands for each of these names, where there is one."""
    labels = [x for x in getattr(frame, "columns", ()) if isinstance(x, str)]
    found = matched(labels, names) if labels and names else {}
    return {own[0]: label for label, own in found.items() if own}


def as_inputs(given: Any, example: Any, dtype: np.dtype) -> Any:
    """The inputs as arrays. If `example` is a dict, a data frame's columns replace its entries."""
    if given is None:
        return example
    if hasattr(given, "columns") and isinstance(example, Mapping):
        if not (columns := _columns_for(given, list(example))):
            raise ValueError(f"The inputs have none of the columns {list(example)}. Rename them.")
        found = dict(example)
        for name, label in columns.items():
            values = as_arrays(given[label], dtype, f"The column {label!r}")
            if not np.ndim(example[name]) and len(np.unique(values)) > 1:
                raise ValueError(
                    f"The input {name!r} is one number, but its column varies in a group."
                )
            found[name] = values if np.ndim(example[name]) else np.asarray(values[0])
        return found
    return as_arrays(given, dtype, "inputs")


def misnamed(data: Any, given: Any, example: Any, outline: Outline) -> list[SamplingWarning]:
    """Warn if a data frame lacks a covariate but has a spare column, perhaps misnamed."""
    own = given is not None and not hasattr(given, "columns")
    if own or BARE in outline or not hasattr(data, "columns") or not isinstance(example, Mapping):
        return []
    lacking = [k for k, x in example.items() if np.ndim(x) and not _columns_for(given, [k])]
    spare = [x for x in data.columns if x not in _columns_for(data, list(outline)).values()]
    message = (
        f"The data frame has no columns {lacking}, so the model's own inputs were used, and its "
        f"columns {spare} were not. Rename those that are meant for the inputs, and drop the rest."
    )
    return [SamplingWarning(message)] if lacking and spare else []


def outline_of(data: Any) -> Outline:
    return {name: np.shape(part) for name, part in named_arrays(data).items()}


def named_arrays(data: Any) -> dict[str, Any]:
    return dict(data) if isinstance(data, Mapping) else {BARE: data}


def read_data(simulator: Simulator, data: Any, any_length: bool) -> tuple[Any, Any]:
    """As `as_simulated` does, but a data frame may have further columns than the named ones."""
    example = simulator.probed.example if simulator.on_host else simulator.data_shapes
    names = [x for x in getattr(example, "keys", tuple)() if isinstance(x, str)]
    if columns := _columns_for(data, names):
        data = data[list(columns.values())]
    return as_simulated(simulator, data, any_length)


def column_names(outline: Outline) -> list[str]:
    return [
        x for name, shape in outline.items() for x in entry_names(name or "the data", shape[1:])
    ]
