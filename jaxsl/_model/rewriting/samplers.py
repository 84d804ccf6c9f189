"""Recognising the Poisson and binomial samplers of JAX and NumPyro in a traced program.

A sampler need not be one operation: JAX's binomial is inlined as about sixty. So a matching run of
operation names is only a candidate. It is confirmed if the real sampler, traced on arguments of the
same form, gives identical operations. That rules out a user's function of the same name.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal
from numpyro.distributions.util import binomial

from jaxsl._model.program import settings_of
from jaxsl._model.rewriting import fast
from jaxsl._model.rewriting.jaxprs import is_key, name_of, shape_of

# These operations depend on the arguments' shapes and types, so the search by name skips them.
_INCIDENTAL = {"broadcast_in_dim", "convert_element_type", "reshape", "transpose"}


class Sampler(NamedTuple):
    own: Callable[..., Any]
    fast: Callable[..., Any]
    parameters: str  # their types: f for a float, and i for an integer
    sign: str  # an operation that it always has, with a key among its inputs


def _numpyro_binomial(key: Any, p: Any, n: Any, shape: Any, dtype: Any = None) -> Any:
    return binomial(key, p, n, shape)


SAMPLERS = {
    "jax.random.poisson": Sampler(jax.random.poisson, fast.poisson, "f", "_poisson"),
    "jax.random.binomial": Sampler(jax.random.binomial, fast.binomial, "ff", "while"),
    "NumPyro's Binomial": Sampler(_numpyro_binomial, fast.whole_binomial, "fi", "_binomial"),
}


class Draw(NamedTuple):
    """A call of a sampler, which the equations from `start` to `last` carry out."""

    name: str
    start: int
    last: int
    inputs: list[Any]  # the key, then the parameters
    mapped: tuple[bool, ...]  # whether each parameter starts with the key's axes, under `vmap`


def draws_in(jaxpr: Any) -> Iterator[Draw]:
    equations = jaxpr.eqns
    places = _essential(equations)
    labels = [_label(equations[index]) for index in places]
    signs = {_label(x) for x in equations if any(map(is_key, x.invars))}
    for name, sampler in SAMPLERS.items():
        if sampler.sign not in signs:
            continue
        outline, uses = _outline(name)
        for offset in range(len(labels)):
            if labels[offset : offset + len(outline)] == outline:
                found = places[offset : offset + len(outline)]
                inputs = [equations[found[index]].invars[slot] for index, slot in uses]
                yield from itertools.islice(_confirmed(name, equations, found[-1], inputs), 1)


def _confirmed(name: str, equations: Sequence[Any], last: int, inputs: list[Any]) -> Iterator[Draw]:
    output, axes = equations[last].outvars[0].aval, inputs[0].aval.shape
    if not is_key(inputs[0]):
        return
    choices = [[True, False] if x.aval.shape[: len(axes)] == axes else [False] for x in inputs[1:]]
    for mapped in itertools.product(*choices):
        shapes = tuple(map(shape_of, inputs))
        model = _traced(name, shapes, mapped, output.shape[len(axes) :], output.dtype)
        if model is not None and _same(model, equations[: last + 1], inputs):
            places = _essential(model.eqns)
            yield Draw(name, last - places[-1], last, inputs, mapped)


def _same(model: Any, equations: Sequence[Any], inputs: list[Any]) -> bool:
    """Whether `equations` end with those of `model`, the real sampler's jaxpr, on these inputs."""
    own = model.eqns[: _essential(model.eqns)[-1] + 1]
    twins = dict(zip(model.invars, inputs, strict=True))
    if len(equations) < len(own):
        return False
    for expected, found in zip(own, equations[-len(own) :], strict=True):
        if expected.primitive is not found.primitive or settings_of(expected) != settings_of(found):
            return False
        for a, b in zip(expected.invars, found.invars, strict=True):
            # A constant array, such as a table, is known by its type.
            twin = a if isinstance(a, Literal) else twins.setdefault(a, b)
            if a.aval != b.aval or not _identical(twin, b):
                return False
        twins.update(zip(expected.outvars, found.outvars, strict=True))
    return True


def _identical(a: Any, b: Any) -> bool:
    if isinstance(a, Literal) and isinstance(b, Literal):
        return np.array_equal(a.val, b.val, equal_nan=True)
    return a is b


@functools.cache
def _outline(name: str) -> tuple[list[str], list[tuple[int, int]]]:
    """The names of the sampler's essential operations, and where each argument is first used."""
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    numbers = [jax.ShapeDtypeStruct((), f"{kind}4") for kind in SAMPLERS[name].parameters]
    if (model := _traced(name, (key, *numbers), (), (), None)) is None:
        return ["unknown"], []
    sources = {x: x for x in model.invars}
    uses: dict[Any, tuple[int, int]] = {}
    essential = [model.eqns[index] for index in _essential(model.eqns)]
    for equation in model.eqns:
        for slot, x in enumerate(equation.invars):
            if isinstance(x, Literal) or x not in sources:
                continue
            if equation in essential:
                uses.setdefault(sources[x], (essential.index(equation), slot))
            else:
                sources[equation.outvars[0]] = sources[x]
    return list(map(_label, essential)), [uses[x] for x in model.invars]


def _traced(
    name: str, arguments: tuple[Any, ...], mapped: tuple[bool, ...], shape: Any, dtype: Any
) -> Any:
    """The jaxpr of the library's own sampler, or None if it refuses these arguments."""
    function = functools.partial(
        SAMPLERS[name].own, shape=shape, **({"dtype": dtype} if dtype else {})
    )
    for _ in arguments[0].shape:
        function = jax.vmap(function, (0, *(0 if x else None for x in mapped)))
    try:
        return jax.make_jaxpr(function)(*arguments).jaxpr
    except (TypeError, ValueError):
        return None


def _essential(equations: Sequence[Any]) -> list[int]:
    return [index for index, x in enumerate(equations) if name_of(x) not in _INCIDENTAL]


def _label(equation: Any) -> str:
    return equation.params["name"] if name_of(equation) == "jit" else name_of(equation)
