"""Lifting the work that does not depend on θ out of a simulator, and out of its scans.

The result of that work acts as if it came from a `noise=` function. It can be stored, so that a
correlated likelihood draws only a block of it at each step.
"""

from collections.abc import Callable, Sequence
from enum import Flag
from functools import partial, reduce
from itertools import compress
from operator import or_
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal

from jaxsl._model.rewriting.jaxprs import (
    Values,
    as_written,
    constants_of,
    equations_within,
    name_of,
    read,
    scan_inputs,
    scan_like,
    shape_of,
    variables_in,
)

# These are cheaper to repeat than to store twice, as z and 1 + z² would be.
_CHEAP = {"add", "sub", "mul", "neg", "integer_pow", "broadcast_in_dim", "convert_element_type"}


# Uniforms are quicker to redraw than to fetch, so noise is stored only after one of these steps.
_COSTLY = {
    "erf_inv",
    "log",
    "log1p",
    "exp",
    "sort",
    "cumsum",
    "pow",
    "tan",
    "sin",
    "cos",
    "dot_general",
}


class Source(Flag):
    """What a value depends on. `WORK` marks a costly operation on random numbers, free of θ."""

    NOTHING, KEY, WORK, THETA = 0, 1, 2, 4
    NOISE = KEY | WORK


class Lifted(NamedTuple):
    noise: Callable[..., list[Any]]  # (raw key, the other arguments' leaves)
    simulate: Callable[..., list[Any]]  # (noise, θ's leaves, the other arguments' leaves)
    shapes: list[jax.ShapeDtypeStruct]


def lifted(program: Any, parameters: int) -> Lifted | None:
    """Split a program of (θ's leaves, raw key, rest) into noise and simulation, if it has noise."""
    if program.effects:
        return None
    others = len(program.in_avals) - parameters - 1
    sources = [Source.THETA] * parameters + [Source.KEY] + [Source.NOTHING] * others
    program = _with_scans_cut(program, sources)
    inputs, outputs = program.jaxpr.invars, program.jaxpr.outvars
    noise = _frontier(program.jaxpr, _sources(program.jaxpr, sources), outputs)
    if not noise:
        return None
    noise.append(inputs[parameters])

    def draw(raw_key: Any, others: Sequence[Any]) -> list[Any]:
        given = zip(inputs[parameters:], [raw_key, *others], strict=True)
        return _evaluate(program, dict(given), noise)

    def simulate(drawn: Sequence[Any], theta: Sequence[Any], others: Sequence[Any]) -> list[Any]:
        variables = [*noise, *inputs[:parameters], *inputs[parameters + 1 :]]
        return _evaluate(
            program, dict(zip(variables, [*drawn, *theta, *others], strict=True)), outputs
        )

    return Lifted(draw, simulate, [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in noise])


def _sources(jaxpr: Any, inputs: Sequence[Source]) -> dict[Any, Source]:
    known = dict.fromkeys(jaxpr.constvars, Source.NOTHING) | dict(
        zip(jaxpr.invars, inputs, strict=True)
    )
    for equation in jaxpr.eqns:
        given = _looked_up(known, equation.invars)
        known |= dict.fromkeys(equation.outvars, _joined(equation, given))
    return known


def _joined(equation: Any, given: list[Source]) -> Source:
    found = reduce(or_, given, Source.NOTHING)
    if found != Source.KEY:
        return found
    return Source.NOISE if is_costly(equation) else found


def is_costly(equation: Any) -> bool:
    return any(name_of(x) in _COSTLY for x in (equation, *equations_within(equation)))


def _looked_up(known: dict[Any, Source], atoms: Sequence[Any]) -> list[Source]:
    return [Source.NOTHING if isinstance(x, Literal) else known[x] for x in atoms]


def _frontier(jaxpr: Any, known: dict[Any, Source], wanted: Sequence[Any]) -> list[Any]:
    """The noise variables to store, so that `wanted` needs only θ and cheap or non-random work."""
    needed = dict.fromkeys(variables_in(wanted))
    for equation in reversed(jaxpr.eqns):
        if not any(x in needed for x in equation.outvars):
            continue
        inputs, output = variables_in(equation.invars), equation.outvars[0]
        random = {x for x in inputs if Source.KEY in known[x]}
        cheap = name_of(equation) in _CHEAP and len(random) == 1
        if known[output] != Source.NOISE or cheap:
            needed = {x: None for x in needed if x not in equation.outvars} | dict.fromkeys(inputs)
    return [x for x in needed if known[x] == Source.NOISE]


def _evaluate(program: Any, given: Values, wanted: Sequence[Any]) -> list[Any]:
    """Compute the `wanted` variables from the `given` ones, running only the equations needed."""
    values, needed, plan = constants_of(program) | given, set(variables_in(wanted)), []
    for equation in reversed(program.jaxpr.eqns):
        if any(x in needed and x not in values for x in equation.outvars):
            needed.update(variables_in(equation.invars))
            plan.append(equation)
    for equation in reversed(plan):
        found = as_written(equation, read(values, equation.invars))
        values.update(zip(equation.outvars, found, strict=True))
    return read(values, wanted)


def _with_scans_cut(program: Any, sources: Sequence[Source]) -> Any:
    """Split each scan that both draws noise and uses θ into a noise scan and a θ scan."""
    if all(name_of(x) != "scan" for x in program.jaxpr.eqns):
        return program

    def run(*arguments: Any) -> list[Any]:
        jaxpr = program.jaxpr
        values = constants_of(program) | dict(zip(jaxpr.invars, arguments, strict=True))
        known = dict.fromkeys(jaxpr.constvars, Source.NOTHING) | dict(
            zip(jaxpr.invars, sources, strict=True)
        )
        for equation in jaxpr.eqns:
            inputs, given = read(values, equation.invars), _looked_up(known, equation.invars)
            every = _joined(equation, given)
            cut = name_of(equation) == "scan" and Source.KEY | Source.THETA in every
            found, made = (cut and _cut(equation, inputs, given)) or (
                as_written(equation, inputs),
                [every] * len(equation.outvars),
            )
            values.update(zip(equation.outvars, found, strict=True))
            known.update(zip(equation.outvars, made, strict=True))
        return read(values, jaxpr.outvars)

    return jax.make_jaxpr(run)(*map(shape_of, program.jaxpr.invars))


def _settled(equation: Any, given: list[Source]) -> tuple[Any, dict[Any, Source]]:
    """The scan's body with its own scans cut, and what its values depend on after any step."""
    fixed, carried, scanned = scan_inputs(equation, given)
    while True:
        body = _with_scans_cut(equation.params["jaxpr"], fixed + carried + scanned)
        known = _sources(body.jaxpr, fixed + carried + scanned)
        following = list(map(or_, carried, _looked_up(known, body.jaxpr.outvars)))
        if following == carried:
            return body, known
        carried = following


def _cut(
    equation: Any, inputs: list[Any], given: list[Source]
) -> tuple[list[Any], list[Source]] | None:
    """Run a scan as two, and return its outputs and their `Source`s. None if it has no noise."""
    body, known = _settled(equation, given)
    roles, outputs = scan_inputs(equation, body.jaxpr.invars), body.jaxpr.outvars
    count = len(roles.carried)
    made = _looked_up(known, roles.carried + outputs[count:])
    early, late = [Source.THETA not in x for x in made], [x != Source.NOISE for x in made]
    noise = _frontier(body.jaxpr, known, list(compress(outputs, late)))
    noise = [x for x in noise if x not in roles.fixed + roles.scanned]
    if not noise:
        return None
    values = dict(zip(body.jaxpr.invars, inputs, strict=True))
    part = partial(_part_of_scan, equation, body, values)
    first, drawn = part(early, {}, noise)
    second, _ = part(late, dict(zip(noise, drawn, strict=True)), [])
    return [(second | first)[slot] for slot in range(len(outputs))], made


def _part_of_scan(
    equation: Any, body: Any, values: Values, chosen: list[bool], stacked: Values, extra: list[Any]
) -> tuple[dict[int, Any], list[Any]]:
    """Scan part of the body. Return the `chosen` outputs by index, and `extra` for every step."""
    roles = scan_inputs(equation, body.jaxpr.invars)
    carried, outputs = (
        list(compress(roles.carried, chosen)),
        list(compress(body.jaxpr.outvars, chosen)),
    )
    wanted = outputs + extra
    inputs = _inputs_needed(body.jaxpr, wanted, stacked)
    scanned = {x: values[x] for x in roles.scanned if x in inputs} | stacked

    def step(state: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
        given = {x: values[x] for x in roles.fixed} | dict(
            zip([*carried, *scanned], state + items, strict=True)
        )
        found = _evaluate(body, given, wanted)
        return found[: len(state)], found[len(state) :]

    end, rest = scan_like(equation, step, read(values, carried), list(scanned.values()))
    found = end + rest
    return dict(zip(compress(range(len(chosen)), chosen), found, strict=False)), found[
        len(outputs) :
    ]


def _inputs_needed(jaxpr: Any, wanted: Sequence[Any], given: Values) -> set[Any]:
    needed = set(variables_in(wanted))
    for equation in reversed(jaxpr.eqns):
        if any(x in needed and x not in given for x in equation.outvars):
            needed.update(variables_in(equation.invars))
    return needed
