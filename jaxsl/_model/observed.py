"""Putting the observed data into the form that the simulator's own data have."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsl._messages.names import renamed
from jaxsl._model.datasets import as_numbers, parts_of
from jaxsl._model.inspection import as_arrays
from jaxsl._model.simulator import Simulator
from jaxsl._model.workers.task import over_parts


def as_simulated(simulator: Simulator, data: Any, any_length: bool = False) -> tuple[Any, Any]:
    """Return the data twice: as arrays to store (None if not numeric), and as `summarize` needs."""
    expected, made = simulator.data_shapes, simulator.probed.worked
    if not isinstance(expected, Mapping):
        if hasattr(data, "data_vars") and len(data.data_vars) == 1:
            data = next(iter(data.data_vars.values()))
        return _match(simulator, data, expected, made, "The data", any_length)
    if not hasattr(data, "keys"):
        raise TypeError(f"simulate returns a dict of {list(expected)}, so data must be one too.")
    labels = list(data.keys())
    names = renamed(labels, expected)
    if unknown := [name for name in names if name not in expected]:
        raise ValueError(f"The data hold {unknown}, but simulate returns only {list(expected)}.")
    stored, given = {}, {}
    for label, name in zip(labels, names, strict=True):
        own, what = [x[name] for x in made], f"data[{name!r}]"
        stored[name], given[name] = _match(
            simulator, data[label], expected[name], own, what, any_length
        )
    return None if any(x is None for x in stored.values()) else stored, given


def numeric(data: Any) -> Any:
    arrays = over_parts(as_numbers, data)
    return None if any(part is None for part in parts_of(arrays)) else arrays


def _match(
    simulator: Simulator, value: Any, expected: Any, made: list[Any], what: str, any_length: bool
) -> tuple[Any, Any]:
    """`as_simulated` for one part of the data. `made` holds that part of a NumPy model's probes."""
    example = made[0] if made else np.zeros(())
    if hasattr(example, "columns"):
        value = _with_columns(value, example, what)
    if as_numbers(example) is None:
        return None, value
    if isinstance(value, Mapping | str) or hasattr(value, "__fspath__"):
        raise TypeError(
            f"data must be an array of shape {expected.shape}, as simulate returns, "
            f"but got a {type(value).__name__}."
        )
    # Without summarize, the data are the summaries, and cannot vary in length.
    shapes = [np.shape(x) for x in made if simulator.model.summarize] or [expected.shape]
    if any_length and expected.ndim:  # with two lengths listed, axis 0 may have any length
        shapes.append((0, *expected.shape[1:]))
    array = _match_array(value, expected, shapes, what)
    narrow = as_arrays(array, simulator.dtype, "data")
    if not hasattr(example, "to_numpy"):
        return array, narrow
    return array, value if type(value) is type(example) else _labelled(narrow, example)


def _with_columns(value: Any, example: Any, what: str) -> Any:
    """Match the data's columns to the example's by name, or by position if either is unnamed."""
    wanted = list(example.columns)
    labels = list(value.keys()) if hasattr(value, "keys") else []
    names = renamed(labels, wanted)
    are_named = all(any(isinstance(x, str) for x in own) for own in (names, wanted))
    if not are_named and not set(names) & set(wanted):
        return as_arrays(value, np.dtype(float), what) if names else value
    if set(names) != set(wanted):
        raise ValueError(
            f"{what} have the columns {names}, but simulate returns {wanted}. Give exactly those."
        )
    return type(example)({name: value[labels[names.index(name)]] for name in wanted})


def _labelled(array: np.ndarray, example: Any) -> Any:
    """A data frame, series or labelled array like the example, with these values."""
    if hasattr(example, "dims"):
        same = array.shape == example.shape
        return example.copy(data=array) if same else type(example)(array, dims=example.dims)
    index = example.index if len(array) == len(example) else None
    labels = {"columns": example.columns} if array.ndim == 2 else {"name": example.name}
    return type(example)(array, index=index, **labels)


def _match_array(value: Any, expected: Any, shapes: list[Any], what: str) -> np.ndarray:
    column = getattr(value, "columns", None) is not None and len(value.columns) == 1
    value = list(value) if isinstance(value, tuple | range) else value
    array = np.asarray(as_arrays(value, np.dtype(float), what))
    if column and len(expected.shape) == 1:
        array = array[:, 0]
    axes = zip(array.shape, *shapes, strict=False)
    if array.ndim != expected.ndim or any(
        len(set(sizes)) == 1 and n not in sizes for n, *sizes in axes
    ):
        raise ValueError(
            f"{what} have shape {array.shape}, but simulate returns shape {expected.shape}. "
            "Reshape the data, or make the simulator produce their size. If it pads data of "
            "varying length, pad these in the same way, or give summaries=."
        )
    # Whole numbers read from a file must mean what the simulator's own output means.
    if jnp.issubdtype(expected.dtype, jnp.floating):
        return array.astype(float)
    with np.errstate(invalid="ignore"):
        exact = array.astype(expected.dtype)
    return exact if np.array_equal(exact, array) else array
