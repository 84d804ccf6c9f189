"""Keeping XLA from doing the same work many times."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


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
