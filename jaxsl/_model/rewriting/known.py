"""Working out, in NumPy, the integers of a traced program that are known before it runs.

A scalar that changes from step to step of a loop is known as the array of all its values. Each
enclosing loop has an axis of its own, with the outermost last, so that NumPy's broadcasting pairs
the values that occur together.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.core import Tracer

from jaxsl._model.rewriting.jaxprs import name_of

Known = np.ndarray | None  # None if it is not known


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([lengths.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


# These only move entries about, to places that are fixed when the program is traced.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension, **_: np.concatenate(x, dimension),
    "reshape": _reshape,
    "rev": lambda x, dimensions, **_: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions, **_: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *x, axis, **_: np.stack(x, axis),
    "transpose": lambda x, permutation, **_: x.transpose(permutation),
    "unstack": lambda x, axis, **_: list(np.moveaxis(x, axis, 0)),
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": np.asarray,
}


def as_known(value: Any) -> Known:
    kind = getattr(getattr(value, "dtype", np.dtype(type(value))), "kind", "")
    return np.asarray(value) if kind in ("b", "i", "u") and not isinstance(value, Tracer) else None


def moved(equation: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    found = MOVES[name_of(equation)](*inputs, **equation.params)
    return list(map(np.asarray, found if equation.primitive.multiple_results else [found]))


def computed(equation: Any, inputs: Sequence[Any]) -> list[np.ndarray] | None:
    """The equation's outputs, if they can be known."""
    name = name_of(equation)
    if any(x is None for x in inputs) or name not in (*MOVES, *_ARITHMETIC, "iota"):
        return None
    output = equation.outvars[0].aval
    if getattr(output.dtype, "kind", "") not in ("b", "i", "u"):
        return None
    if name == "iota":
        axis = equation.params["dimension"]
        return [_broadcast(np.arange(output.shape[axis], dtype=output.dtype), output.shape, [axis])]
    steady = all(x.shape == y.aval.shape for x, y in zip(inputs, equation.invars, strict=True))
    if name in MOVES:
        return moved(equation, inputs) if steady else None
    if not steady and output.shape:
        return None
    with np.errstate(over="ignore"):  # JAX's integers wrap round too
        return [np.asarray(_ARITHMETIC[name](*inputs)).astype(output.dtype)]


def sliced(array: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    """As by `lax.dynamic_slice`, at every step of the enclosing loops."""
    offsets = np.indices(sizes, sparse=True)
    return array[
        tuple(
            with_axes(np.clip(start.astype(int), 0, length - size), len(sizes)) + offset
            for start, length, size, offset in zip(starts, array.shape, sizes, offsets, strict=True)
        )
    ]


def with_axes(array: Any, count: int) -> np.ndarray:
    return np.reshape(array, np.shape(array) + (1,) * count)
