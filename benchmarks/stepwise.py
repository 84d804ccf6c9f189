"""Running a traced program one operation at a time, for programs that are each run only once.

Compiling a small program whole takes XLA far longer than running it. Here the loops that a program
wrote itself run in Python, and every other operation is compiled once, for all programs.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxsl._model.program import settings_of
from jaxsl._model.rewriting.jaxprs import (
    as_written,
    derives_as_usual,
    name_of,
    read,
    scan_inputs,
    while_inputs,
)

_OWN_FILES = ("key_programs.py", "interpreter.py")
_compiled: dict[Any, Callable[..., Any]] = {}


def run(program: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))
    for equation in jaxpr.eqns:
        rule = _RULES[name_of(equation)] if _is_own(equation) else _whole
        found = rule(equation, read(values, equation.invars))
        values.update(zip(equation.outvars, found, strict=True))
    return read(values, jaxpr.outvars)


def _is_own(equation: Any) -> bool:
    """It affects only the speed: a library's loop recurs, so it is worth compiling."""
    files = [x.debug_info.func_filename or "" for x in jaxprs_in_params(equation.params)]
    name = name_of(equation)
    return name in _RULES and (name == "scan" or any(x.endswith(_OWN_FILES) for x in files))


def _whole(equation: Any, inputs: list[Any]) -> list[Any]:
    types = [x.aval for x in equation.invars]
    label = name_of(equation), *settings_of(equation), *types, derives_as_usual(equation)
    if label not in _compiled:
        _compiled[label] = jax.jit(partial(as_written, equation))
    return _compiled[label](inputs)


def _scan(equation: Any, inputs: list[Any]) -> list[Any]:
    (fixed, carried, scanned), rows = scan_inputs(equation, inputs), {}
    for step in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
        found = run(equation.params["jaxpr"], fixed + carried + [_row(x, step) for x in scanned])
        carried, rows[step] = found[: len(carried)], found[len(carried) :]
    return carried + [_stacked(x) for x in zip(*map(rows.get, sorted(rows)), strict=True)]


def _while(equation: Any, inputs: list[Any]) -> list[Any]:
    """Under `vmap`, each simulation stops at its own time."""
    tested, (fixed, carried, _) = while_inputs(equation, inputs)
    while np.any(going := np.asarray(run(equation.params["cond_jaxpr"], tested + carried)[0])):
        found = run(equation.params["body_jaxpr"], fixed + carried)
        carried = list(map(partial(_chosen, going), found, carried))
    return carried


def _call(equation: Any, inputs: list[Any]) -> list[Any]:
    return run(equation.params["jaxpr"], inputs)


@jax.jit
def _chosen(going: Any, new: Any, old: Any) -> Any:
    return jax.lax.select(jax.lax.broadcast_in_dim(going, new.shape, range(going.ndim)), new, old)


_row, _stacked = jax.jit(lambda array, index: array[index]), jax.jit(jax.numpy.stack)
_RULES = {"scan": _scan, "while": _while, "jit": _call, "remat2": _call}
