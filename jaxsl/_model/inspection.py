"""Tracing a model once, to learn its shapes and to refuse what cannot run."""

import dataclasses
import math
import threading
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl._model.calling import declares, named_parts
from jaxsl._model.host import Probing, probed
from jaxsl._model.model import Model
from jaxsl._model.prior import Prior, describe_prior
from jaxsl._model.program import Program, program_of
from jaxsl._model.rewriting.jaxprs import KNOWN_VERSION
from jaxsl._model.simulator import RAW_KEY, Conditions, Simulator, narrowed
from jaxsl._model.tracing import forget_users_traces
from jaxsl._xla import accelerator

# NumPyro keeps its handlers on one global stack, so only one thread may trace at a time.
TRACING = threading.RLock()

_repeatable: set[str] = set()  # digests that two traces agreed on
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def inspect_model(
    model: Model, inputs: Any = None, probing: Probing | None = None
) -> tuple[Simulator, Any]:
    """Return the model's `Simulator`, and `inputs` (by default the model's) in its precision."""
    simulator, inputs = traced(model, inputs)
    if model.simulate is None:
        raise ValueError(
            "This model has no simulator, and this call needs to simulate. Give one, as in "
            "Model(prior, simulate). If it runs elsewhere, get θ from jaxsl.suggest and pass the "
            "runs to jaxsl.emulate as table=, without simulations=."
        )
    if model._workers:
        with TRACING:
            simulator = probed(simulator, inputs, probing or Probing())
    check_summaries(simulator)
    return simulator, inputs


def traced(model: Model, inputs: Any) -> tuple[Simulator, Any]:
    """Like `inspect_model`, but run nothing. If JAX cannot trace the simulator, trace the prior."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jaxsl.Model, but got {type(model).__name__}. "
            "A bundled model is made by calling it, as in jaxsl.models.g_and_k()."
        )
    default = np.float64 if model.simulate is None else jax.dtypes.canonicalize_dtype(float)
    dtype = np.dtype(model.dtype or default)
    inputs = as_arrays(model.inputs if inputs is None else inputs, dtype, "inputs")
    leaves, structure = jax.tree.flatten(inputs)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    traces = {} if model._traces is None else model._traces
    with TRACING:
        if (form := (dtype, structure, shapes)) not in traces:
            traces[form] = _traced_simulator(model, dtype, structure.unflatten(shapes))
        return traces[form], inputs


def held(model: Model) -> Model:
    """A copy that is traced only once, for many fits in one call."""
    return model.replace(_traces={}) if isinstance(model, Model) else model


def as_arrays(tree: Any, dtype: np.dtype, what: str) -> Any:
    """Numbers, lists of numbers, and pandas or xarray objects as NumPy arrays."""

    def convert(leaf: Any) -> np.ndarray:
        if isinstance(leaf, np.ma.MaskedArray):
            leaf = leaf.astype(float).filled(np.nan)
        try:
            array = np.asarray(leaf)
            if array.dtype.kind == "O" and hasattr(leaf, "to_numpy"):
                array = leaf.astype("Float64").to_numpy(float, na_value=np.nan)
            elif array.dtype.kind == "O":
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{what} must hold only arrays of numbers: {error}") from None
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{what} must hold only numbers, but holds {str(leaf)[:60]!r}.")
        converted = array.astype(narrowed(array.dtype, dtype))
        if array.dtype.kind in "iu" and not np.array_equal(converted, array):
            raise ValueError(f'{what} holds integers beyond 32 bits. Use Model(dtype="float64").')
        return converted

    return jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        item is None or np.isscalar(item) or _is_list_of_numbers(item) for item in value
    )


def _traced_prior(model: Model, inputs: Any) -> Prior:
    def trace(position: Any, raw_key: Any, inputs: Any) -> Any:
        return prior.evaluate(position, inputs), prior.draw(raw_key, inputs, position)

    with _explained("The prior"):
        prior = describe_prior(model, inputs)
        position = jax.ShapeDtypeStruct((prior.size,), float)
        program = repeatable_program("The prior", trace, position, RAW_KEY, inputs)
    for name in (item.name for item in prior.parameters):
        if name in ("", ".", "chain", "draw", "simulation") or "/" in name or "\0" in name:
            raise ValueError(
                f"A parameter cannot be named {name!r}: results reserve 'chain', 'draw' "
                "and 'simulation', and their files allow no slash. Rename it."
            )
    return dataclasses.replace(prior, program=program)


def _traced_simulator(model: Model, dtype: np.dtype, inputs: Any) -> Simulator:
    forget_users_traces(always=True)
    prior = _traced_prior(model, inputs)
    drawn = (model.shortcut or model).noise is not None
    options = model.failures, model._dropped, model._workers, bool(model.shortcut), drawn
    simulator = Simulator(prior, dtype, options)
    if model._workers or model.simulate is None:
        return simulator
    found: dict[str, Any] = {}

    def trace(position: Any, raw_key: Any, inputs: Any) -> Any:
        theta, short = simulator.cast(prior.evaluate(position, inputs).theta), None
        with _explained("simulate"):
            data = simulator.data(theta, raw_key, inputs)
        # A copy, so that the program tells the observed data from the simulated.
        observed = jax.tree.map(jnp.copy, data)
        conditions = Conditions(inputs, observed if declares(model.summarize, "observed") else None)
        with _explained("summarize"), simulator.precision():
            parts = simulator.summarize(data, conditions)
            noise = simulator.noise(raw_key, conditions)
            if model.shortcut:
                short = named_parts(simulator.run(simulator.output, theta, noise, conditions), jnp)
                _check_shortcut(short, parts)
        found.update(
            parts=tuple((name, part.shape) for name, part in parts.items()),
            data_shapes=_shapes(data),
            noise_shapes=jax.tree.map(_shapes, noise),
            width=size_in_bytes((noise, parts if model.shortcut else data)),
        )
        return noise, data, parts, short

    position = jax.ShapeDtypeStruct((prior.size,), float)
    program = repeatable_program("The model", trace, position, RAW_KEY, inputs)
    if not drawn:  # its noise is made inside the simulator, where it takes room too
        found["width"] += program.largest_draw
    found |= {"rewrites": model.rewrite and KNOWN_VERSION, "accelerated": accelerator.in_use()}
    return dataclasses.replace(simulator, program=program, **found)


def repeatable_program(culprit: str, function: Callable[..., Any], *shapes: Any) -> Program:
    """Trace `function`, and refuse it if two traces differ, as when it draws outside JAX."""
    with TRACING:
        program = program_of(function, *shapes)
        if program.digest in _repeatable or program_of(function, *shapes).digest == program.digest:
            _repeatable.add(program.digest)
            return program
    raise ValueError(
        f"{culprit} uses a number that changes from call to call and does not come from its key, "
        "such as a draw from numpy.random or random. JAX would freeze it, and every simulation "
        "would share it. Draw with jax.random and the key, or use jaxsl.Model.from_numpy. If it is "
        "meant to be fixed, draw it once, outside the function."
    )


def size_in_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _shapes(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _shapes(item) for name, item in value.items()}
    value = jnp.asarray(value)
    return jax.ShapeDtypeStruct(value.shape, value.dtype)


@contextmanager
def _explained(culprit: str) -> Generator[None]:
    try:
        yield
    except _UNTRACEABLE as error:
        raise TypeError(
            f"{culprit} cannot be traced by JAX: it uses NumPy, an if, a loop bound or a shape "
            "that depends on θ, the noise or the inputs. Use jax.numpy, jnp.where and lax.scan, "
            "or wrap it as it is with jaxsl.Model.from_numpy. "
            f"JAX said: {str(error).splitlines()[0]}"
        ) from error


def _check_shortcut(short: dict[str, Any], full: dict[str, Any]) -> None:
    sizes = [{name: part.size for name, part in parts.items()} for parts in (short, full)]
    bare = list(short) == ["summary"] and sum(sizes[0].values()) == sum(sizes[1].values())
    if sizes[0] != sizes[1] and not bare:
        raise ValueError(
            f"The shortcut returns summaries of sizes {sizes[0]}, but summarize returns "
            f"{sizes[1]}. They must be the same."
        )


def check_summaries(simulator: Simulator, all_known: bool = True) -> None:
    names = simulator.all_names
    unknown = set(simulator.model._dropped) - {*names, *dict(simulator.parts)}
    if unknown and all_known:
        raise ValueError(f"Cannot drop {sorted(unknown)}: the summaries are {names}.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Two summaries are both named {repeated[0]!r}. Rename one.")
    if not simulator.used:
        raise ValueError("The model has no summaries. summarize must return at least one number.")
