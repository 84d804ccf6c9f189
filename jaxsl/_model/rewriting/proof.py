"""The proof that a program's random numbers may be rewritten.

The rewriter derives keys by a function of its own, and swaps samplers. Neither changes the joint
distribution, provided that some operations have their keys to themselves:

- a sampler that is swapped, since only JAX's algorithm would reproduce its tie to another draw;
- any operation that the rewriter does not follow, since it may derive keys in JAX's way.

Such an operation *claims* its keys. The proof holds if no key is claimed twice, and nothing is
derived from a claimed key. To check that, each key that descends from the simulation's gets a
number, its name, which depends only on how it was derived. Plain random bits claim nothing: equal
keys give equal bits in any case.

A loop is proved by induction. It claims the keys that it carries or scans, and its body must claim
those that it passes on. So each step may take its keys to be new. The body is walked twice, once
for each half of the steps, which shows any use of a key that does not change between steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from jaxsl._model.rewriting.jaxprs import (
    constants_of,
    derives_as_usual,
    is_key,
    name_of,
    scan_inputs,
    while_inputs,
)
from jaxsl._model.rewriting.known import MOVES, Known, as_known, computed, moved, sliced, with_axes
from jaxsl._model.rewriting.samplers import draws_in
from jaxsl.random._keys import split_mix

Path = tuple[Any, ...]  # an equation, after those that enclose it
Findings = dict[str, list[Path]]  # where each was found; only the first clash is kept

# What a walk can find. A clash of claims matters only if some operation relies on its claim.
RELIED_ON, CLASH, OLDER_LAYOUT, MIXED = "relied on", "clash", "older layout", "mixed"


class Use(NamedTuple):
    names: np.ndarray  # flat
    path: Path


@dataclass
class Ledger:
    """The keys that a walk through a program has seen claimed or derived from, by their names."""

    rng: np.random.Generator
    claimed: list[Use] = field(default_factory=list)
    parents: list[Use] = field(default_factory=list)
    findings: Findings = field(default_factory=dict)
    stand_ins: dict[Any, np.ndarray] = field(default_factory=dict)
    depth: int = 0  # how many loops enclose the current operation
    path: Path = ()  # of the current operation


def findings_in(program: Any) -> Findings:
    """Walk through a program whose first input is the simulation's key."""
    ledger, others = Ledger(np.random.default_rng(0)), [None] * (len(program.in_avals) - 1)
    _rely(ledger, program.jaxpr.outvars, _through(ledger, program, [_new(ledger, ()), *others]))
    _settle(ledger)
    return ledger.findings


def may_rewrite_keys(findings: Findings) -> bool:
    """Whether rewriting keeps the joint distribution."""
    found = findings.keys()
    return found.isdisjoint({OLDER_LAYOUT, MIXED}) and not found >= {RELIED_ON, CLASH}


def _note(ledger: Ledger, finding: str) -> None:
    ledger.findings.setdefault(finding, []).append(ledger.path)


def _claim(ledger: Ledger, keys: Sequence[np.ndarray]) -> None:
    ledger.claimed.extend(Use(names.ravel(), ledger.path) for names in keys)


def _names(uses: Sequence[Use]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.uint64), *(use.names for use in uses)])


def _without(uses: Sequence[Use], names: np.ndarray) -> list[Use]:
    return [Use(own[~np.isin(own, names, kind="sort")], path) for own, path in uses]


def _settle(ledger: Ledger) -> None:
    """Record the first two uses of a key that is claimed twice, or claimed and derived from."""
    names, first, counts = np.unique(_names(ledger.claimed), return_index=True, return_counts=True)
    clashes = (counts > 1) | np.isin(names, _names(ledger.parents), kind="sort")
    if clashes.any():
        name = names[clashes][np.argmin(first[clashes])]
        paths = [use.path for use in ledger.claimed + ledger.parents if name in use.names]
        ledger.findings.setdefault(CLASH, paths[:2])


def _through(ledger: Ledger, program: Any, arguments: Sequence[Known]) -> list[Known]:
    jaxpr, index = program.jaxpr, 0
    values = {x: as_known(value) for x, value in constants_of(program).items()}
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list[Known]:
        return [as_known(x.val) if isinstance(x, Literal) else values.get(x) for x in atoms]

    draws = {draw.start: draw for draw in draws_in(jaxpr)}
    while index < len(jaxpr.eqns):
        equation = jaxpr.eqns[index]
        here = replace(ledger, path=(*ledger.path, equation))
        if draw := draws.get(index):
            _rely(here, draw.inputs, read(draw.inputs))
        elif found := _step(here, equation, read(equation.invars)):
            values.update(zip(equation.outvars, found, strict=True))
        index = draw.last + 1 if draw else index + 1
    return read(jaxpr.outvars)


def _step(ledger: Ledger, equation: Any, inputs: list[Any]) -> Sequence[Known] | None:
    name, keys = name_of(equation), _keys_among(equation.invars, inputs)
    if name == "jit" and (keys or all(x is not None for x in inputs)):
        return _through(ledger, equation.params["jaxpr"], inputs)
    if not keys:
        return computed(equation, inputs)
    if name.startswith("random_") and not derives_as_usual(equation):
        _note(ledger, OLDER_LAYOUT)
    if name in _RULES and "branches_platforms" not in equation.params:
        return _RULES[name](ledger, equation, inputs)
    if len(keys) == sum(map(is_key, equation.invars)):  # none of them is a constant key
        if name in MOVES:
            return moved(equation, inputs)
        if name == "select_n":
            return _any_of(ledger, equation, keys)
    return _rely(ledger, equation.invars, inputs)


def _keys_among(variables: Sequence[Any], values: Sequence[Known]) -> list[np.ndarray]:
    """The names of the keys among `values` that descend from the simulation's key."""
    pairs = zip(variables, values, strict=True)
    return [value for variable, value in pairs if value is not None and is_key(variable)]


def _rely(ledger: Ledger, variables: Sequence[Any], values: Sequence[Known]) -> None:
    if keys := _keys_among(variables, values):
        _claim(ledger, keys)
        _note(ledger, RELIED_ON)


def _new(ledger: Ledger, shape: tuple[int, ...]) -> np.ndarray:
    return ledger.rng.integers(2**64, size=shape, dtype=np.uint64)


def _renewed(ledger: Ledger, variables: Sequence[Any], values: Sequence[Known]) -> list[Known]:
    """Give each tracked key a new name, in its variable's shape. Other values become unknown."""
    return [
        _new(ledger, variable.aval.shape) if value is not None and is_key(variable) else None
        for variable, value in zip(variables, values, strict=True)
    ]


def _any_of(ledger: Ledger, equation: Any, keys: list[np.ndarray]) -> list[Known]:
    """Claim `keys`, and give all outputs one name, since for all we know they are equal."""
    _claim(ledger, keys)
    return [np.broadcast_to(_new(ledger, ()), equation.outvars[0].aval.shape)]


def _at_each_step(ledger: Ledger, equation: Any, names: np.ndarray) -> list[Known]:
    """Keys that a loop's counter picks out are claimed together, as if they were scanned."""
    if names.shape == (shape := equation.outvars[0].aval.shape):
        return [names]
    if (label := (names.shape, names.tobytes(), shape)) not in ledger.stand_ins:
        _claim(ledger, [names])
        ledger.stand_ins[label] = _new(ledger, shape)
    return [ledger.stand_ins[label]]


def _children(ledger: Ledger, names: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    ledger.parents.append(Use(names.ravel(), ledger.path))
    words = np.stack([names >> np.uint64(32), names], -1).astype(np.uint32)
    with np.errstate(over="ignore"):
        return np.asarray(split_mix(words, numbers.astype(np.uint32).astype(np.int64)))


def _split(ledger: Ledger, equation: Any, inputs: list[Any]) -> list[Known]:
    """The children of `split` are those that `fold_in` gives for 0, 1, 2 and so on."""
    shape = equation.params["shape"]
    numbers = np.arange(math.prod(shape)).reshape(shape)
    return [_children(ledger, with_axes(inputs[0], len(shape)), numbers)]


def _fold_in(ledger: Ledger, equation: Any, inputs: list[Any]) -> list[Known]:
    names, numbers = inputs
    if numbers is None:
        return _any_of(ledger, equation, [names])
    if not equation.invars[1].aval.shape:
        numbers = with_axes(numbers, names.ndim)
    return _at_each_step(ledger, equation, _children(ledger, names, numbers))


def _dynamic_slice(ledger: Ledger, equation: Any, inputs: list[Any]) -> list[Known]:
    names, *starts = inputs
    if any(x is None for x in starts):
        return _any_of(ledger, equation, [names])
    return _at_each_step(ledger, equation, sliced(names, starts, equation.params["slice_sizes"]))


def _cond(ledger: Ledger, equation: Any, inputs: list[Any]) -> list[Known]:
    """Only one branch runs, so they may all use the same key."""
    claimed, parents, outputs = [], [], []
    for branch in equation.params["branches"]:
        own = replace(ledger, claimed=[], parents=[])
        outputs.append(_through(own, branch, inputs[1:]))
        _pass_on(own, equation.outvars, outputs[0], outputs[-1])
        _settle(own)
        claimed += _without(own.claimed, _names(claimed))
        parents += own.parents
    ledger.claimed += claimed
    ledger.parents += _without(parents, _names(claimed))
    return _renewed(ledger, equation.outvars, outputs[0])


def _pass_on(
    ledger: Ledger, variables: Sequence[Any], expected: Sequence[Known], found: Sequence[Known]
) -> None:
    """Claim the keys that a branch or loop returns. If only some paths track one, give up."""
    _claim(ledger, _keys_among(variables, found))
    for variable, first, second in zip(variables, expected, found, strict=True):
        if is_key(variable) and (first is None) != (second is None):
            _note(ledger, MIXED)


def _scan(ledger: Ledger, equation: Any, inputs: list[Any]) -> list[Known]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    (fixed, start, scanned), roles = (scan_inputs(equation, x) for x in (inputs, body.jaxpr.invars))
    changing, count, steps = roles.carried + roles.scanned, len(start), np.arange(length)
    _claim(ledger, _keys_among(changing, start + scanned))
    places = steps[::-1] if equation.params["reverse"] else steps
    courses = [
        _counter(body.jaxpr, x, slot, start[slot], steps) for slot, x in enumerate(changing[:count])
    ]
    courses += [
        None if values is None or is_key(x) or x.aval.shape else values[places]
        for x, values in zip(roles.scanned, scanned, strict=True)
    ]
    inner, found = replace(ledger, depth=ledger.depth + 1), []
    for half in np.array_split(steps, 2 if length > 1 else 1):
        items = [
            keys if course is None else with_axes(course[half], ledger.depth)
            for keys, course in zip(
                _renewed(ledger, changing, start + scanned), courses, strict=True
            )
        ]
        found = _through(inner, body, fixed + items)
        _pass_on(ledger, equation.outvars, start + found[count:], found)
    return _renewed(ledger, equation.outvars, found)


def _counter(body: Any, variable: Any, slot: int, start: Known, steps: np.ndarray) -> Known:
    """The values of a carried integer, if each step adds a constant to it."""
    if start is None or start.shape or is_key(variable):
        return None
    for equation in body.eqns:
        if name_of(equation) == "add" and equation.outvars[0] is body.outvars[slot]:
            first, second = equation.invars
            if first is variable and isinstance(second, Literal):
                return (start + steps * np.asarray(second.val)).astype(variable.aval.dtype)
    return None


def _while(ledger: Ledger, equation: Any, inputs: list[Any]) -> list[Known]:
    tested, (fixed, start, _) = while_inputs(equation, inputs)
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    _claim(ledger, _keys_among(equation.outvars, start))
    inner = replace(ledger, depth=ledger.depth + 1)
    for _ in range(2):
        carried = _renewed(ledger, equation.outvars, start)
        _through(inner, test, tested + carried)
        _pass_on(ledger, equation.outvars, start, _through(inner, body, fixed + carried))
    end = _renewed(ledger, equation.outvars, start)
    _through(inner, test, tested + end)
    return end


_RULES: dict[str, Callable[[Ledger, Any, list[Any]], Sequence[Known] | None]] = {
    "random_bits": lambda *_: None,
    "random_split": _split,
    "random_fold_in": _fold_in,
    "dynamic_slice": _dynamic_slice,
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
