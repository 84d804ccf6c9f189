"""Reading and running JAX's traced programs. What differs between its versions is kept here."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

Values = dict[Any, Any]  # by variable
# What an operation means is not promised between versions, so a later JAX gets no rewriting.
KNOWN_VERSION = jax.__version_info__ < (0, 13)


def name_of(equation: Any) -> str:
    return equation.primitive.name


def read(values: Values, variables: Iterable[Any]) -> list[Any]:
    return [x.val if isinstance(x, Literal) else values[x] for x in variables]


def variables_in(atoms: Iterable[Any]) -> list[Any]:
    return [x for x in atoms if not isinstance(x, Literal)]


def constants_of(program: Any) -> Values:
    return dict(zip(program.jaxpr.constvars, program.consts, strict=True))


def as_written(equation: Any, arguments: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        found = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return found if primitive.multiple_results else [found]


def derives_as_usual(equation: Any) -> bool:
    """False under JAX's older layout of random numbers, which ties other keys together."""
    with equation.ctx.manager:
        return jax.config.jax_threefry_partitionable


def all_equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        yield from equations_within(equation)


def equations_within(equation: Any) -> Iterator[Any]:
    for inner in jaxprs_in_params(equation.params):
        yield from all_equations(inner)


def with_inner_equations(equation: Any, change: Callable[[Any], Any]) -> Any:
    """The equation, with `change` applied to each equation of the programs that it holds."""

    def changed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(changed, value))
        if not hasattr(value, "eqns"):
            return value
        if getattr(value, "jaxpr", value) is not value:  # older versions wrap it with its constants
            return value.replace(jaxpr=changed(value.jaxpr))
        return value.replace(eqns=list(map(change, value.eqns)))

    return equation.replace(params={name: changed(x) for name, x in equation.params.items()})


def is_key(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", bool)  # a token has none
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def shape_of(variable: Any) -> jax.ShapeDtypeStruct:
    aval = variable.aval
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


class LoopInputs(NamedTuple):
    fixed: list[Any]
    carried: list[Any]
    scanned: list[Any]


def scan_inputs(equation: Any, inputs: Sequence[Any]) -> LoopInputs:
    """Split a list with one item per input of the scan into fixed, carried and scanned items."""
    if "ft_in" in equation.params:
        fixed, carried, _ = map(len, equation.params["ft_in"].unpack())
    else:
        fixed, carried = equation.params["num_consts"], equation.params["num_carry"]
    end = fixed + carried
    return LoopInputs([*inputs[:fixed]], [*inputs[fixed:end]], [*inputs[end:]])


def while_inputs(equation: Any, inputs: Sequence[Any]) -> tuple[list[Any], LoopInputs]:
    """Split a while loop's inputs into its condition's constants and its body's inputs."""
    start = equation.params["cond_nconsts"]
    end = start + equation.params["body_nconsts"]
    return [*inputs[:start]], LoopInputs([*inputs[start:end]], [*inputs[end:]], [])


def scan_like(equation: Any, step: Any, carried: Any, scanned: Any) -> tuple[Any, Any]:
    settings = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    return lax.scan(step, carried, scanned, **settings)
