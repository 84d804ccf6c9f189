"""Keeping XLA from doing the same work many times, or one value at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

_LANES = 16  # the values that fill one vector register


def once(compute: Callable[[], Any], always: Array | None = None) -> Any:
    """Run `compute` behind a branch that is always taken, though XLA cannot know it.

    Otherwise XLA copies cheap-looking work into each of its consumers, which can double the time
    to compile and quadruple the time to run. An optimisation barrier does not stop that on a CPU.
    `always` is any true value that is known only at run time.
    """
    always = lax.optimization_barrier(np.True_) if always is None else always
    compute = jax.jit(compute, inline=True)
    shapes = jax.eval_shape(compute)
    return lax.cond(always, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def once_on_cpu(compute: Callable[[], Any]) -> Any:
    """Apply `once` on a CPU only, as its branch would make an accelerator wait for its host."""
    compute = jax.jit(compute, inline=True)
    return lax.platform_dependent(cpu=lambda: once(compute), default=compute)


def wastes_lanes(shape: tuple[int, ...]) -> bool:
    """Whether over an eighth of the last axis, the only one that XLA vectorises, is left over."""
    length = next((x for x in reversed(shape) if x != 1), 0)
    return 8 * (length % _LANES) > length


def in_one_loop(function: Callable[..., Array], *arrays: Any) -> Array:
    """Apply a costly elementwise function `once_on_cpu`, in a loop that vectorises.

    Along a short last axis it would be up to 30 times slower. Such arrays are flattened, together
    with the axes that `vmap` adds.
    """
    if not wastes_lanes(np.broadcast_shapes(*map(jnp.shape, arrays))):
        return once_on_cpu(lambda: function(*arrays))

    @custom_vmap
    def flattened(*arrays: Array) -> Array:
        flat = [x.ravel() for x in arrays]
        return once_on_cpu(lambda: function(*flat)).reshape(arrays[0].shape)

    @flattened.def_vmap
    def batched(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        return flattened(*jnp.broadcast_arrays(*arrays)), True

    differentiable = jax.custom_jvp(flattened.__call__)
    differentiable.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return differentiable(*jnp.broadcast_arrays(*arrays))
