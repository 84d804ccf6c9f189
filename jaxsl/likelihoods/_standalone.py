"""Calling a likelihood on its own: in float64, whatever JAX's setting is."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxsl._statistics.batch import from_rows
from jaxsl._xla.float64 import differentiable_in_float64


def checked_floats(name: str, value: Any) -> Any:
    """A float array. float32 stays so, because its rounding decides what counts as constant."""
    if _is_traced(value):
        array = jnp.asarray(value)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"The rows of {name} must all have the same length.") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers, not of {array.dtype}.")
    return array if array.dtype == np.float32 else array.astype(np.float64)


def checked_inputs(likelihood: Any, simulated: Any, observed: Any) -> tuple[Any, Any]:
    rows, point = checked_floats("simulated", simulated), checked_floats("observed", observed)
    if rows.ndim == 1 and point.size == 1:
        rows = rows[:, None]
    if point.ndim == 0:
        point = point[None]
    if rows.ndim != 2 or point.shape != rows.shape[1:] or point.size == 0:
        raise ValueError(
            f"simulated must have shape (M, d), with a row per simulation, and observed (d,), but "
            f"they have {rows.shape} and {point.shape}. Use jax.vmap for several at once."
        )
    if not _is_traced(point) and not np.isfinite(point).all():
        index = int(np.argmin(np.isfinite(point)))
        raise ValueError(f"observed[{index}] is {point[index]}. Every summary must be finite.")
    if len(rows) < (least := likelihood._defined_from(len(point))):
        raise ValueError(
            f"{type(likelihood).__name__} needs at least {least} simulations for {len(point)} "
            f"summaries, and got {len(rows)}. Simulate more."
        )
    return rows, point


def standalone_state(likelihood: Any, point: Any, pilot: Any) -> Any:
    if pilot is None:
        return likelihood.init(len(point))
    if _is_traced(pilot):
        raise TypeError("pilot must be a concrete array. Close over it, outside jit and vmap.")
    rows = checked_floats("pilot", pilot).astype(np.float64)
    if rows.ndim != 2 or rows.shape[1] != len(point):
        raise ValueError(f"pilot must have shape (n, {len(point)}), not {rows.shape}.")
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows) < 2:
        raise ValueError(f"pilot needs at least 2 finite rows, and has {len(rows)}.")
    # Only the start of a sampled state depends on the observed summaries, and it is not used here.
    return likelihood.tune(rows, rows.mean(0))


def evaluate(likelihood: Any, *arguments: Any) -> Any:
    """The log-likelihood, computed in float64. `arguments` are (simulated, observed, state)."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = {index: leaf for index, leaf in enumerate(leaves) if _is_traced(leaf)}
    compute = partial(_compiled_value, likelihood)
    if not likelihood._is_keyable:  # it may have changed since it was last compiled
        compute = jax.jit(partial(_value, likelihood))

    def value(traced: dict[int, Array]) -> Array:
        merged = [traced.get(index, leaf) for index, leaf in enumerate(leaves)]
        return compute(*structure.unflatten(merged))

    if traced and not jax.config.read("jax_enable_x64"):
        return differentiable_in_float64(value)(traced)
    dtype = jnp.result_type(float)
    with jax.enable_x64(True):
        result = value(traced)
        return result.astype(dtype) if _is_traced(result) else np.float64(result)


def _value(likelihood: Any, rows: Array, point: Array, state: Any) -> Array:
    point, state = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (point, state))
    return likelihood._value(from_rows(jnp.asarray(rows)), point, state)


_compiled_value = jax.jit(_value, static_argnums=0)


def _is_traced(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))
    return isinstance(value, Tracer)
