"""Keeping NumPyro's binomial sampler from looping for ever where it is not swapped.

It branches past its loops if a probability is outside [0, 1]. But simulations run under `vmap`,
which takes both branches, and one loop then never ends. Clipping the probability changes no draw.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from numpyro.distributions import util

from jaxsl._model.rewriting.jaxprs import (
    equations_within,
    is_key,
    name_of,
    shape_of,
    with_inner_equations,
)


def is_numpyro_binomial(equation: Any) -> bool:
    return (
        name_of(equation) == "jit"
        and equation.params["name"] == "_binomial"
        and equation.params["jaxpr"].jaxpr.debug_info.func_filename == util.__file__
    )


def guarded(equation: Any) -> Any:
    """The equation, with the probabilities clipped in each of NumPyro's binomials within it."""
    if is_numpyro_binomial(equation):
        with equation.ctx.manager:
            return equation.replace(
                params=equation.params | {"jaxpr": _clipping(equation.params["jaxpr"])}
            )
    if any(map(is_numpyro_binomial, equations_within(equation))):
        return with_inner_equations(equation, guarded)
    return equation


def _clipping(program: Any) -> Any:
    variables = program.jaxpr.invars
    slot = list(map(is_key, variables)).index(True) + 1  # the probability follows the key

    def draw(*inputs: Any) -> list[Any]:
        p = inputs[slot]
        p = jnp.where(jnp.isfinite(p), jnp.clip(p, 0, 1), 0)  # NumPyro gives 0 for infinity
        return jaxpr_as_fun(program)(*inputs[:slot], p, *inputs[slot + 1 :])

    return jax.make_jaxpr(draw)(*map(shape_of, variables))
