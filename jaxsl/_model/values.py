"""Values of θ as a user gives them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsl._model.prior import Prior


def stacked(prior: Prior, theta: Any, what: str) -> tuple[dict[str, np.ndarray], tuple[int, ...]]:
    """Return the n values of each free parameter as [n, ...], and their original batch shape."""
    names = [item.name for item in prior.free]
    if not hasattr(theta, "keys"):
        raise TypeError(f"{what} must be a dict with values for {names}, but got {theta!r}.")
    known = {*(item.name for item in prior.parameters), *prior.model._fixed}
    missing = [name for name in names if name not in theta]
    if missing or (unknown := [name for name in theta if name not in known]):
        problem = f"lacks {missing}" if missing else f"has the unknown {unknown}"
        raise ValueError(f"{what} {problem}. Give a value for each of {names}.")
    values, batches = {}, []
    for item in prior.free:
        value = np.asarray(theta[item.name], float)
        split = value.ndim - len(item.shape)
        if value.ndim and (split < 0 or value.shape[split:] != item.shape):
            raise ValueError(
                f"{what}[{item.name!r}] has shape {value.shape}, but the parameter has shape "
                f"{item.shape}. Give one value of that shape, or a stack of them."
            )
        if item.integer and np.any(value != np.round(value)):
            raise ValueError(f"{what}[{item.name!r}] must be a whole number, but is {value}.")
        values[item.name] = value
        batches.append(value.shape[: max(split, 0)])
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(f"{what} has {batches} values of {names}. Give equally many.") from None
    return {
        item.name: np.broadcast_to(values[item.name], batch + item.shape)
        .reshape(-1, *item.shape)
        .astype(int if item.integer else float)
        for item in prior.free
    }, batch


def single(prior: Prior, theta: Any) -> dict[str, Array]:
    """One θ's free parameters, as floats. Only shapes are checked, as the values may be traced."""
    blank = theta
    if hasattr(theta, "items"):
        blank = {name: np.zeros(jnp.asarray(value).shape) for name, value in theta.items()}
    if batch := stacked(prior, blank, "theta")[1]:
        raise ValueError(f"theta holds {batch} values. Give one, and use jax.vmap for many.")
    return {
        x.name: jnp.broadcast_to(jnp.asarray(theta[x.name], float), x.shape) for x in prior.free
    }
