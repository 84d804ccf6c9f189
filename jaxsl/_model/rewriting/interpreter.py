"""Running a traced program, with each slow operation that is recognised swapped for a fast one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxsl import ops
from jaxsl._model.rewriting import elementwise, fast, ordering
from jaxsl._model.rewriting.guarding import guarded, is_numpyro_binomial
from jaxsl._model.rewriting.jaxprs import (
    as_written,
    constants_of,
    equations_within,
    is_key,
    name_of,
    read,
    scan_inputs,
    scan_like,
    while_inputs,
)
from jaxsl._model.rewriting.keys import Derive, Keys, apart, bits, child, counted, together
from jaxsl._model.rewriting.known import MOVES
from jaxsl._model.rewriting.proof import findings_in, may_rewrite_keys
from jaxsl._model.rewriting.samplers import SAMPLERS, Draw, draws_in
from jaxsl._model.tracing import trace
from jaxsl._xla.fusion import in_one_loop, wastes_lanes

# The notes that `rewritten` can make: what it replaced, or why it left the keys alone.
BITS = "random bits and keys"
GAMMA = "jax.random.gamma"
SORT = "sorts and quantiles"
ARGSORT = "jnp.argsort"
EXTREME = "argmax and argmin"
POWER = "powers"
REUSED = "a key that may be used twice"

_SHORTEST_SEARCH = 7  # XLA unrolls an argmax along a shorter axis, which is faster


@dataclass
class Rewriting:
    """One run of the interpreter."""

    derive: Derive
    replaced: set[str] = field(default_factory=set)
    # Maps a broadcast array's id to it and its source, so that work on a parameter is done once.
    narrow: dict[int, tuple[Any, Any]] = field(default_factory=dict)


def rewritten(
    function: Callable[..., Any],
    key: Array | None,
    *arguments: Any,
    derive: Derive = child,
    notes: set[str] | None = None,
) -> Any:
    """Run `function(key, *arguments)` with fast operations, and add their names to `notes`.

    `key` is the simulation's. Draws from it are rewritten only if that is proved to keep their
    joint distribution. Draws from any other key always run as written.
    """
    (program, structure), run = trace(function, key, *arguments), Rewriting(derive)
    leaves = jax.tree.leaves((key, arguments))
    if key is not None and may_rewrite_keys(findings_in(program)):
        leaves[0] = apart(key)
    elif key is not None:
        run.replaced.add(REUSED)
    found = _run(run, program, leaves)
    if notes is not None:
        notes |= run.replaced
    return structure.unflatten(map(together, found))


def _run(run: Rewriting, program: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr = program.jaxpr
    values = constants_of(program) | dict(zip(jaxpr.invars, arguments, strict=True))
    draws, index = {draw.start: draw for draw in draws_in(jaxpr)}, 0
    while index < len(jaxpr.eqns):
        draw, found = draws.get(index), None
        if draw and (found := _draw(run, draw, read(values, draw.inputs), jaxpr.eqns[draw.last])):
            index = draw.last
        equation = jaxpr.eqns[index]
        found = found or _apply(run, equation, read(values, equation.invars))
        values.update(zip(equation.outvars, found, strict=True))
        index += 1
    return read(values, jaxpr.outvars)


def _apply(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any]:
    name, random = name_of(equation), any(isinstance(x, Keys) for x in inputs)
    rule = _KEY_RULES.get(name) if random else _NUMBER_RULES.get(name)
    if name in _CONTROL and (random or _has_slow_numbers(equation)):
        rule = _CONTROL[name]
    # Elsewhere the guard comes last, as a guarded sampler would not be recognised.
    equation = guarded(equation) if is_numpyro_binomial(equation) else equation
    found = rule(run, equation, inputs) if rule else None
    return as_written(guarded(equation), list(map(together, inputs))) if found is None else found


def _has_slow_numbers(equation: Any) -> bool:
    return any(
        name_of(x) in ("sort", "pow") or _is_slow_extreme(x) or elementwise.is_slow(x)
        for x in equations_within(equation)
    )


def _is_slow_extreme(equation: Any) -> bool:
    if name_of(equation) not in ("argmax", "argmin"):
        return False
    values, (axis,) = equation.invars[0].aval, equation.params["axes"]
    return ordering.fits_a_word(values.dtype) and _SHORTEST_SEARCH <= values.shape[axis] < 2**31


def _jit(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any]:
    return _run(run, equation.params["jaxpr"], inputs)


def _scan(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any]:
    fixed, start, scanned = scan_inputs(equation, inputs)

    def step(carried: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        found = _run(run, equation.params["jaxpr"], fixed + carried + items)
        return found[: len(start)], found[len(start) :]

    end, stacked = scan_like(equation, step, start, scanned)
    return end + stacked


def _while(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any]:
    tested, (fixed, start, _) = while_inputs(equation, inputs)
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]

    def step(carried: list[Any]) -> list[Any]:
        found = _run(run, body, fixed + carried)
        if not test.out_avals[0].shape:
            return found
        # Under the user's own vmap, each entry stops at its own time.
        going = _run(run, test, tested + carried)[0]
        return jax.tree.map(partial(_where_leading, going), found, carried)

    return lax.while_loop(
        lambda carried: jnp.any(_run(run, test, tested + carried)[0]), step, start
    )


def _where_leading(mask: Array, new: Array, old: Array) -> Array:
    mask = lax.broadcast_in_dim(mask, new.shape, range(mask.ndim))
    return lax.select(mask, new, old)


def _cond(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any] | None:
    if "branches_platforms" in equation.params:
        return None
    branches = [partial(_run, run, x, inputs[1:]) for x in equation.params["branches"]]
    return lax.switch(inputs[0], branches)


def _move(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any] | None:
    """Apply an operation that only rearranges entries to each of the keys' two words."""
    if any(is_key(x) != isinstance(y, Keys) for x, y in zip(equation.invars, inputs, strict=True)):
        return None
    words = [
        as_written(equation, [x[word] if isinstance(x, Keys) else x for x in inputs])
        for word in range(2)
    ]
    return list(map(Keys, *words))


def _split(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any]:
    run.replaced.add(BITS)
    return [run.derive(*counted(inputs[0], equation.params["shape"]))]


def _fold_in(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any]:
    run.replaced.add(BITS)
    return [run.derive(inputs[0], jnp.asarray(inputs[1], np.uint32))]


def _bits(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any] | None:
    shape, output = equation.params["shape"], equation.outvars[0].aval
    if len(equation.outvars) > 1 or output.shape != inputs[0].shape + shape or output.size >= 2**32:
        return None
    run.replaced.add(BITS)
    return [bits(inputs[0], shape, equation.params["bit_width"])]


def _may_sample(keys: Any, parameters: Sequence[Any]) -> bool:
    return isinstance(keys, Keys) and all(map(_is_usual_float, parameters))


def _gamma(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any] | None:
    (keys, alpha), shape = inputs, equation.outvars[0].aval.shape
    if not _may_sample(keys, [alpha]) or shape[: len(keys.shape)] != keys.shape:
        return None
    run.replaced.add(GAMMA)
    own, logged = shape[len(keys.shape) :], equation.params["log_space"]
    return [fast.gamma(keys, _narrowed(run, alpha), shape=own, logged=logged)]


def _draw(run: Rewriting, draw: Draw, inputs: list[Any], last: Any) -> list[Any] | None:
    (keys, *parameters), output = inputs, last.outvars[0].aval
    parameters = [_narrowed(run, x) for x in parameters]
    if not _may_sample(keys, [x for x in parameters if x.dtype.kind not in "iu"]):
        return None
    run.replaced.add(draw.name)
    axes = len(keys.shape)
    parameters = [
        jnp.expand_dims(x, tuple(range(axes, axes + output.ndim - x.ndim))) if mapped else x
        for x, mapped in zip(parameters, draw.mapped, strict=True)
    ]
    return [
        SAMPLERS[draw.name].fast(keys, *parameters, shape=output.shape[axes:], dtype=output.dtype)
    ]


def _narrowed(run: Rewriting, value: Any) -> Array:
    """Undo any known broadcast of `value`, leaving length 1 on the axes where it is constant."""
    return jnp.asarray(run.narrow.get(id(value), (None, value))[1])


def _broadcast(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any] | None:
    if is_key(equation.outvars[0]):
        return None
    (found,), axes = as_written(equation, inputs), equation.params["broadcast_dimensions"]
    source = _narrowed(run, inputs[0])
    lengths = dict(zip(axes, source.shape, strict=True))
    shape = [lengths.get(axis, 1) for axis in range(found.ndim)]
    run.narrow[id(found)] = found, lax.broadcast_in_dim(source, shape, axes)
    return [found]


def _convert(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any]:
    (found,) = as_written(equation, inputs)
    if id(inputs[0]) in run.narrow:
        run.narrow[id(found)] = found, as_written(equation, [_narrowed(run, inputs[0])])[0]
    return [found]


def _sort(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any] | None:
    if len(inputs) > 1:
        return _sort_together(run, equation, inputs)
    dtype = equation.outvars[0].aval.dtype
    if not (jnp.issubdtype(dtype, jnp.integer) or _is_usual_float(inputs[0])):
        return None
    run.replaced.add(SORT)
    return [ops.sort(inputs[0], equation.params["dimension"])]


def _sort_together(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any] | None:
    first, settings = equation.invars[0].aval, equation.params
    if not settings["is_stable"] or settings["num_keys"] > 1 or not 0 < first.size < 2**31:
        return None
    if not ordering.fits_a_word(first.dtype):
        return None
    run.replaced |= {SORT, ARGSORT}
    return ordering.sort_by_first(inputs, settings["dimension"])


def _extreme(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any] | None:
    if not _is_slow_extreme(equation):
        return None
    run.replaced.add(EXTREME)
    (axis,), dtype = equation.params["axes"], equation.params["index_dtype"]
    return [
        ordering.place_of_extreme(inputs[0], axis, dtype, largest=name_of(equation) == "argmax")
    ]


def _elementwise(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any] | None:
    return elementwise.vectorised(equation, inputs) if elementwise.is_slow(equation) else None


def _power(run: Rewriting, equation: Any, inputs: list[Any]) -> list[Any] | None:
    exponent, dtypes = equation.invars[1], {x.aval.dtype for x in equation.invars}
    if dtypes != {np.dtype(np.float32)}:
        return None
    if isinstance(exponent, Literal) and exponent.val in (-1, 0, 1, 2):  # XLA does these well
        return None
    run.replaced.add(POWER)
    operands = [_narrowed(run, x).astype(np.float32) for x in inputs]
    short = wastes_lanes(np.broadcast_shapes(*(x.shape for x in operands)))
    found = in_one_loop(fast.power, *operands) if short else fast.power(*operands)
    return [jnp.broadcast_to(found, equation.outvars[0].aval.shape)]


def _is_usual_float(value: Any) -> bool:
    dtype = value.dtype if hasattr(value, "dtype") else jnp.result_type(value)
    return dtype in (np.float32, jax.dtypes.canonicalize_dtype(float))


_CONTROL = {"jit": _jit, "scan": _scan, "while": _while, "cond": _cond}
_KEY_RULES = dict.fromkeys([*MOVES, "dynamic_slice", "select_n"], _move) | {
    "random_split": _split,
    "random_fold_in": _fold_in,
    "random_bits": _bits,
    "random_gamma": _gamma,
}
_NUMBER_RULES = dict.fromkeys(elementwise.NAMES, _elementwise) | {
    "broadcast_in_dim": _broadcast,
    "convert_element_type": _convert,
    "sort": _sort,
    "argmax": _extreme,
    "argmin": _extreme,
    "pow": _power,
}
