"""Tracing that reads the current values of a user's globals, even in inner jits and scans.

JAX caches its traces of those inner functions, with the values that they read at the time. The
cache is keyed by the named axes in scope, so a new, unused axis name makes JAX trace them again.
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
_MOST_AXES = 100  # JAX keeps each old axis's traces (up to 2 MB), so clear them this often
_axis, _holds_users_traces = 0, False


def forget_users_traces(always: bool = False) -> None:
    """Make JAX trace the user's inner jits and scans again.

    Unless `always` is set, that happens only if an earlier trace was seen to contain one. Those
    that JAX has inlined cannot be seen.
    """
    global _axis, _holds_users_traces
    forget_constants()
    if always or _holds_users_traces:
        _axis, _holds_users_traces = _axis + 1, False
        if _axis % _MOST_AXES == 0 and KNOWN_VERSION:
            # Only the traces go, which JAX makes again on demand. Compiled functions stay.
            import_module("jax._src.interpreters.partial_eval").trace_to_jaxpr.cache_clear()


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """Return the jaxpr of `function`, and the pytree structure of its outputs."""
    global _holds_users_traces
    # Wrap it in a new lambda each time, or JAX would reuse its cached trace of `function`.
    tracer = jax.make_jaxpr(
        lambda *x: function(*x), axis_env=[(("jaxsl", _axis), 1)], return_shape=True
    )
    try:
        traced, outputs = tracer(*arguments)
    except BaseException:
        _holds_users_traces = True  # JAX may have cached inner traces before the error
        raise
    if _has_users_parts(traced.jaxpr):
        _holds_users_traces = True
    return traced, jax.tree.structure(outputs)


def up_to_date(
    function: Callable[..., Any], adapt: Callable[[Any], Any] = lambda x: x
) -> Callable[..., Any]:
    """Wrap `function` so that it uses no stale traces. `adapt` transforms its jaxpr."""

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
