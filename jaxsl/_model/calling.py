"""Calling the user's functions, and laying out what they return."""

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from types import FunctionType
from typing import Any

import numpy as np


def declares(function: Callable[..., Any] | None, name: str) -> bool:
    # Reading a signature takes longer than a cheap simulation, but not every callable has a hash.
    read = _parameters if isinstance(function, FunctionType) else _parameters.__wrapped__
    return name in read(function)


@functools.lru_cache(maxsize=16)
def _parameters(function: Any) -> tuple[str, ...]:
    try:
        return tuple(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # None, and some built-in functions, have no signature
        return ()


def call(function: Callable[..., Any], *arguments: Any, **offered: Any) -> Any:
    """Call `function` with the offered keywords that it declares, copied as it may mutate them."""
    declared = {name: value for name, value in offered.items() if declares(function, name)}
    return function(*arguments, **copy.deepcopy(declared))


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]


def named_parts(summaries: Any, xp: Any) -> dict[str, Any]:
    """Summaries as named arrays of the array library `xp`, in the user's order."""
    if isinstance(summaries, Mapping):
        return {str(name): xp.asarray(value) for name, value in summaries.items()}
    if summaries is None:
        raise TypeError("simulate or summarize returned None. Is a return statement missing?")
    pieces = summaries if isinstance(summaries, tuple | list) else [summaries]
    return {"summary": xp.concatenate([xp.ravel(xp.asarray(piece)) for piece in pieces])}
