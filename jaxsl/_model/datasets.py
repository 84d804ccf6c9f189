"""Data sets from a NumPy simulator, which may be data frames or other objects, of any length."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxsl._model.gaps import arrays_of

_ROUNDING = 1e-9  # relative: sums taken in another order may differ by this much


def as_numbers(part: Any) -> np.ndarray | None:
    """Return `part` as a numeric array, or None if it is ragged or holds anything but numbers."""
    try:
        array = np.asarray(part)
    except ValueError:  # its own parts differ in length
        return None
    return array if array.dtype.kind in "biufc" else None


def shape_and_type(part: Any) -> jax.ShapeDtypeStruct:
    if (array := as_numbers(part)) is None:
        return jax.ShapeDtypeStruct(getattr(part, "shape", ()), np.float64)
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def size_of(data: Any) -> int:
    return sum(shape_and_type(part).size for part in parts_of(data))


def vary_in_shape(datasets: list[Any]) -> bool:
    return len({tuple(shape_and_type(x).shape for x in parts_of(data)) for data in datasets}) > 1


def are_counts(data: Any) -> bool:
    """Whether its numbers are all whole, or NaN."""
    return not any(np.any(abs(array.real - np.round(array.real)) > 0) for array in numbers_in(data))


def gaps_in(data: Any) -> dict[Any, np.ndarray]:
    """Where the NaN are, in each array that has any."""
    arrays = {name: as_numbers(part) for name, part in arrays_of(data).items()}
    return {k: np.isnan(x) for k, x in arrays.items() if x is not None and np.isnan(x).any()}


def same_data(first: Any, second: Any) -> bool:
    arrays = [list(numbers_in(data)) for data in (first, second)]
    return len(arrays[0]) == len(arrays[1]) and all(
        a.shape == b.shape and np.allclose(a, b, rtol=_ROUNDING, atol=0, equal_nan=True)
        for a, b in zip(*arrays, strict=True)
    )


def stacked_data(datasets: list[Any], shapes: Any) -> Any:
    """Stack data sets on a new first axis. NaN pads the short ones and fills the failed ones."""
    if isinstance(shapes, Mapping):
        return {k: stacked_data([x and x[k] for x in datasets], v) for k, v in shapes.items()}
    arrays = [np.full(shapes.shape, np.nan) if x is None else as_numbers(x) for x in datasets]
    found = [array for array in arrays if array is not None]
    if len(found) < len(arrays) or len({array.ndim for array in found}) > 1:
        raise TypeError(
            "The simulator's data hold more than arrays of numbers, which a result cannot store. "
            "Call jaxsl.simulate for each data set, or make it return numbers."
        )
    if not vary_in_shape(found):
        return np.stack(found)
    padded = np.full((len(found), *np.max([array.shape for array in found], axis=0)), np.nan)
    for row, array in zip(padded, found, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return padded


def parts_of(data: Any) -> list[Any]:
    return list(data.values()) if isinstance(data, Mapping) else [data]


def numbers_in(data: Any) -> list[np.ndarray]:
    if (array := as_numbers(data)) is not None:
        return [array.astype(np.result_type(array, float))]
    if hasattr(data, "items"):
        return [array for _, part in data.items() for array in numbers_in(part)]
    inner = data if isinstance(data, tuple | list) else ()
    return [array for part in inner for array in numbers_in(part)]
