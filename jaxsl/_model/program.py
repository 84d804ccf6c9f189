"""A function as the program that JAX traces from it, constants included.

Compiled code is keyed on this, so it cannot go stale.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxsl._model.rewriting.jaxprs import all_equations, derives_as_usual, is_key
from jaxsl._model.tracing import forget_users_traces, trace


@dataclass(frozen=True)
class Program:
    digest: str  # of the operations and constants, but not of names, files or comments
    opaque: tuple[Any, ...]  # objects that cannot be digested, such as a callback to Python
    largest_draw: int = 0  # the most bytes that it makes from a key at once
    all_bytes: int = field(default=0, compare=False)  # the total size of all intermediates


_known: WeakKeyDictionary[Any, Program] = WeakKeyDictionary()  # most inner jaxprs are JAX's own


def program_of(function: Callable[..., Any], *shapes: Any) -> Program:
    forget_users_traces()
    with jax.enable_x64(True):
        traced, structure = trace(function, *shapes)
    opaque: list[Any] = []
    digest = _digest(_text(traced, opaque), structure)
    return Program(digest, tuple(opaque), _largest_draw(traced.jaxpr), _all_bytes(traced.jaxpr))


def _all_bytes(jaxpr: Any) -> int:
    made = (x.aval for equation in all_equations(jaxpr) for x in equation.outvars)
    return sum(x.size * x.dtype.itemsize for x in made if hasattr(x, "dtype"))


def _largest_draw(jaxpr: Any) -> int:
    keyed = [x for x in jaxpr.eqns if any(map(is_key, x.invars))]
    inner = [_largest_draw(part) for x in keyed for part in jaxprs_in_params(x.params)]
    drawn = [x.outvars[0].aval for x in keyed if x.primitive.name.startswith("random_")]
    return max([0, *inner, *(x.size * x.dtype.itemsize for x in drawn)])


def array_digest(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return _digest(array.dtype, array.shape, hashlib.sha1(array.tobytes()).hexdigest())


def _text(value: Any, opaque: list[Any]) -> str:
    if hasattr(value, "eqns"):
        if value not in _known:
            jaxpr, own = getattr(value, "jaxpr", value), []
            _known[value] = Program(_operations(jaxpr, getattr(value, "consts", ()), own), (*own,))
        opaque += _known[value].opaque
        return _known[value].digest
    if hasattr(value, "__array__") and not isinstance(value, type):
        return array_digest(value)
    if isinstance(value, tuple | list) and not hasattr(value, "seed"):  # a generator has a name
        return _digest(*(_text(item, opaque) for item in value))
    if callable(value) or " at 0x" in str(value):
        opaque.append(value if type(value).__hash__ else object())
        return type(value).__name__
    return str(value)


def _operations(jaxpr: Any, constants: Any, opaque: list[Any]) -> str:
    """Digest a jaxpr by how its outputs are computed, so order and unused work do not count."""
    made = {x: _digest(index, x.aval) for index, x in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    made |= {x: _text(item, opaque) for x, item in zip(jaxpr.constvars, constants, strict=False)}

    def sources(variables: Any) -> list[str]:
        return [_text(x.val, opaque) if isinstance(x, Literal) else made[x] for x in variables]

    for equation in jaxpr.eqns:
        settings = settings_of(equation, opaque)
        if equation.primitive.name.startswith("random_") and not derives_as_usual(equation):
            settings.append("not partitionable")
        result = _digest(equation.primitive.name, settings, sources(equation.invars))
        made |= {x: _digest(result, index, x.aval) for index, x in enumerate(equation.outvars)}
        opaque += [result] if equation.effects else []  # such as a print, which nothing uses
    return _digest(*sources(jaxpr.outvars))


def settings_of(equation: Any, opaque: list[Any] | None = None) -> list[str]:
    # If an operation has an inner program, skip its name and its functions (derivative rules).
    nests = any(jaxprs_in_params(equation.params))
    return [
        _text(item, [] if opaque is None else opaque)
        for name, item in sorted(equation.params.items())
        if not (nests and (name == "name" or _is_rule(item)))
    ]


def _is_rule(value: Any) -> bool:
    return callable(value) or hasattr(value, "call_wrapped")


def _digest(*parts: Any) -> str:
    return hashlib.sha1(repr(parts).encode()).hexdigest()
