"""Tracing that sees the values of today, in a user's inner jits and scans too.

JAX keeps its traces of those, with the values that they read then. It files them by the named axes
in scope, so under an unused axis with a new name it traces them again.
"""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import numpyro
from jax.extend.core import jaxpr_as_fun, subjaxprs

from jaxsl._model.rewriting.jaxprs import KNOWN_VERSION
from jaxsl._xla.constants import forget_constants

_LIBRARIES = Path(jax.__path__[0], "_src"), Path(numpyro.__path__[0]), Path(__file__).parents[1]
_UNCHANGING = tuple(f"{folder}{os.sep}" for folder in _LIBRARIES)
_MOST_AXES = 100  # JAX never frees the traces under an old one, which may take 2 MB
_axis, _holds_users_traces = 0, False


def forget_users_traces(always: bool = False) -> None:
    """Unless `always`, only if a trace has shown any. One that JAX has inlined does not show."""
    global _axis, _holds_users_traces
    forget_constants()
    if always or _holds_users_traces:
        _axis, _holds_users_traces = _axis + 1, False
        if _axis % _MOST_AXES == 0 and KNOWN_VERSION:
            # Only the traces go, which JAX makes again on demand. Compiled functions stay.
            import_module("jax._src.interpreters.partial_eval").trace_to_jaxpr.cache_clear()


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """The jaxpr, and the structure of its outputs."""
    global _holds_users_traces
    # A new function each time, since JAX would keep its trace of this one too.
    tracer = jax.make_jaxpr(
        lambda *x: function(*x), axis_env=[(("jaxsl", _axis), 1)], return_shape=True
    )
    try:
        traced, outputs = tracer(*arguments)
    except BaseException:
        _holds_users_traces = True  # of whatever came before the fault
        raise
    if _has_users_parts(traced.jaxpr):
        _holds_users_traces = True
    return traced, jax.tree.structure(outputs)


def up_to_date(
    function: Callable[..., Any], adapt: Callable[[Any], Any] = lambda x: x
) -> Callable[..., Any]:
    """`function`, using none of the traces that have been forgotten. `adapt` changes its jaxpr."""

    def evaluated(*arguments: Any) -> Any:
        traced, structure = trace(function, *arguments)
        return structure.unflatten(jaxpr_as_fun(adapt(traced))(*jax.tree.leaves(arguments)))

    return evaluated


def _has_users_parts(jaxpr: Any) -> bool:
    return any(
        not (inner.debug_info.func_filename or "").startswith(_UNCHANGING)
        or _has_users_parts(inner)
        for inner in set(subjaxprs(jaxpr))
    )
