"""Functions of single values, arranged so that a CPU computes a vector of them at a time."""

from functools import partial
from typing import Any

import numpy as np
from jax import Array, lax

from jaxsl._model.rewriting.jaxprs import as_written, name_of
from jaxsl._xla.fusion import in_one_loop, once_on_cpu, wastes_lanes

_CHEAP = "exp", "expm1", "log", "log1p", "logistic", "tanh"
_LONGEST_UNROLLED = 8  # XLA unrolls a cheap function along so short an axis, which is fast enough
_PADDING = "cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum", "pad"
NAMES = (*_CHEAP, *_PADDING, "erf_inv", "tan")


def is_slow(equation: Any) -> bool:
    if (name := name_of(equation)) not in NAMES:
        return False
    output = equation.outvars[0].aval
    if name in _CHEAP:
        return wastes_lanes(output.shape) and output.shape[-1] > _LONGEST_UNROLLED
    return name != "tan" or output.dtype == np.float32


def vectorised(equation: Any, inputs: list[Any]) -> list[Any]:
    """The outputs of an equation that `is_slow`."""
    if name_of(equation) in _PADDING:
        # Fused with the padding, whatever computes the input would not vectorise.
        return as_written(equation, [once_on_cpu(lambda: inputs[0]), *inputs[1:]])
    own = partial(equation.primitive.bind, **equation.params)
    return [in_one_loop(_tangent if name_of(equation) == "tan" else own, *inputs)]


def _tangent(x: Array) -> Array:
    """Within two units in the last place. For `tan` itself, XLA calls C once for each value."""
    return lax.sin(x) / lax.cos(x)
