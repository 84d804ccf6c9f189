"""The `summarize` function of a model whose observed data have NaN in them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._model.calling import call, declares


class WithGaps(NamedTuple):
    """A `summarize` that first masks or recodes NaN, alike in simulated and observed data.

    An array is named by its key, a data frame's column by its label, and a bare array by None.
    """

    function: Callable[..., Any]
    missing: tuple[Any, ...]  # the arrays in which a simulation gets NaN wherever the data have it
    recoded: tuple[Any, ...]  # those in which NaN becomes a number beyond all that were observed

    @property
    def __signature__(self) -> inspect.Signature:
        names = ["data", "observed", *["inputs"] * declares(self.function, "inputs")]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, data: Any, observed: Any, **offered: Any) -> Any:
        data, observed = (self._treated(x, observed) for x in (data, observed))
        return call(self.function, data, observed=observed, **offered)

    def _treated(self, data: Any, observed: Any) -> Any:
        parts, known = arrays_of(data), arrays_of(observed)
        new = {name: _masked(parts[name], known[name]) for name in self.missing}
        new |= {name: _recoded(parts[name], known[name]) for name in self.recoded}
        if None in new:
            return new[None]
        if isinstance(data, Mapping):
            return {**data, **new}
        frame = data.copy()
        for name, values in new.items():
            frame[name] = values
        return frame


def arrays_of(data: Any) -> dict[Any, Any]:
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        return dict(data.items())
    return {None: data}


def _masked(values: Any, observed: Any) -> Any:
    xp = _library(values)
    return _where(xp.isnan(xp.asarray(observed, float)), np.nan, values)


def _recoded(values: Any, observed: Any) -> Any:
    xp = _library(values)
    known = xp.asarray(observed, float)
    beyond = 2 * xp.nanmax(known, axis=0) - xp.nanmin(known, axis=0)
    return _where(xp.isnan(xp.asarray(values, float)), beyond + 1, values)


def _where(chosen: Any, new: Any, values: Any) -> Any:
    if hasattr(values, "where"):  # pandas and xarray keep their labels so
        return values.where(~chosen, new)
    xp = _library(values)
    return xp.where(chosen, new, xp.asarray(values))


def _library(values: Any) -> Any:
    """The array library of `values`, found without importing JAX, which workers must not load."""
    return values.__array_namespace__() if hasattr(values, "__array_namespace__") else np
