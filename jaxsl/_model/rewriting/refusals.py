"""Why draws run as written, with the user's line and a remedy. Only `profile` asks for this."""

import itertools
import os
import sysconfig
from collections.abc import Sequence
from typing import Any

import jax
import numpyro

import jaxsl
from jaxsl._model.rewriting import proof
from jaxsl._model.rewriting.jaxprs import all_equations, equations_within, is_key, name_of
from jaxsl._model.rewriting.proof import Path

_LIBRARIES = tuple(x.__path__[0] + os.sep for x in (jax, numpyro, jaxsl))
_MODEL, _RANDOM = (os.path.join(jaxsl.__path__[0], x, "") for x in ("_model", "random"))
_INSTALLED = tuple(sysconfig.get_path(x) + os.sep for x in ("stdlib", "purelib"))

_OWN_KEY = "a key for each use, from `key, own = jax.random.split(key)`"
_EACH_KEY = "`jax.random.split(key, n)`, and map or scan over those keys"
_OUTSIDE = "draws that are made outside it, and passed in"
# The operations that the rewriter cannot follow a key through, and what to use in their place.
_UNFOLLOWED = {
    "random_unwrap": ("jax.random.key_data", "the key itself, not its data"),
    "gather": ("an array of indices", "a slice of the keys, such as `keys[:n]`"),
    **dict.fromkeys(("checkpoint", "remat2"), ("jax.checkpoint", "the function without it")),
    "custom_jvp_call": ("a custom_jvp function", _OUTSIDE),
    "custom_vjp_call": ("a custom_vjp function", _OUTSIDE),
}
_UNPROVABLE = {
    proof.OLDER_LAYOUT: (
        "jax_threefry_partitionable is off",
        "JAX's default for that option, which is True",
    ),
    proof.MIXED: (
        "a loop or branch mixes the simulation's key with a constant one",
        "only keys that are split from the simulation's",
    ),
}


def refusals(program: Any) -> dict[str, str]:
    """Each reason why the draws of `program` run as written, with its remedy."""
    findings = proof.findings_in(program)
    if not proof.may_rewrite_keys(findings):
        kind = next((x for x in _UNPROVABLE if x in findings), None)
        paths = findings[kind][:1] if kind else findings[proof.CLASH]
        cause, remedy = _UNPROVABLE[kind] if kind else _clash(paths)
        return {f"{cause}{_place(paths)}, so all is drawn as written": remedy}
    wraps = any(name_of(x) == "random_wrap" for x in all_equations(program.jaxpr))
    return {
        f"a key goes to {found[0]}{_place([path])}, so its draws are as written": found[1]
        for path in findings.get(proof.RELIED_ON, [])
        if (found := _unfollowed(path)) and _may_draw(path[-1], wraps)
    }


def _clash(paths: Sequence[Path]) -> tuple[str, str]:
    """The cause and the remedy, from one operation that repeats a key, or two that share one."""
    if found := next(filter(None, map(_unfollowed, paths)), None):
        return f"a key that goes to {found[0]} is used again", f"{found[1]}, or {_OWN_KEY}"
    if len(paths) == 1:
        return "several draws may have the same key", _EACH_KEY
    outer, inner = sorted(paths, key=len)
    if outer == inner[: len(outer)] and any(name_of(x) in ("scan", "while") for x in outer):
        return (
            "a loop's steps may share a key",
            "a key in the loop's carry, with `key, own = jax.random.split(key)` at each step",
        )
    if any(name_of(path[-1]) in ("dynamic_slice", "select_n") for path in paths if path):
        return "a key that is picked out at run time may be used twice", _EACH_KEY
    return "a key is used twice", _OWN_KEY


def _unfollowed(path: Path) -> tuple[str, str] | None:
    """What the path's last operation is called, and its remedy, if it hides a key's use."""
    # Our own samplers read a key's data, which is no fault of the user's.
    if not path or any(x.file_name.startswith(_RANDOM) for y in path for x in _frames(y)):
        return None
    return _UNFOLLOWED.get(name_of(path[-1]))


def _may_draw(equation: Any, wraps: bool) -> bool:
    """Whether a draw may come of an operation on a key. `wraps`: if data are ever made a key."""
    if name_of(equation) == "random_unwrap":
        return wraps
    inside = (name_of(x).startswith("random_") for x in equations_within(equation))
    return any(map(is_key, equation.outvars)) or any(inside)


def _place(paths: Sequence[Path]) -> str:
    """The user's lines. For two uses on one line of a helper, they are those of its calls."""
    stacks = list(zip(*filter(None, map(_users_lines, paths)), strict=False))
    if not stacks:
        return ""
    lines = next((x for x in stacks if len(set(x)) > 1), stacks[0])
    return " at " + " and ".join(f"{file}:{line}" for file, line in sorted(set(lines)))


def _users_lines(path: Path) -> list[tuple[str, int]]:
    """The user's files and lines that led to an operation, from the innermost."""
    frames = [x for equation in reversed(path) for x in _frames(equation)]
    lines = [(x.file_name, x.line_num) for x in frames if not x.file_name.startswith(_LIBRARIES)]
    return [x for x in lines if not x[0].startswith(_INSTALLED)] or lines


def _frames(equation: Any) -> list[Any]:
    """The calls that made an equation, from the innermost, as far as our call of the model."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return list(itertools.takewhile(lambda x: not x.file_name.startswith(_MODEL), frames))
