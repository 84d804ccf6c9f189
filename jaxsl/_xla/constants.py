"""NumPy arrays as the constants of a traced program.

JAX converts an array once, and reuses the result for as long as any program holds it. So it misses
a later change to the array, and gives a float64 trace the float32 copy, or the reverse. This takes
the place of that conversion. It keeps a copy for each precision, and can be told to forget them.
JAX's own conversion is native code that cannot be put back, so this lasts for the whole process.
"""

from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.interpreters.xla import canonicalize_dtype_handlers

# JAX's subclass for an array whose precision is settled. It has no public name.
_Constant = type(canonicalize_dtype_handlers[np.ndarray](np.zeros(1)))
_constants: WeakValueDictionary[Any, np.ndarray] = WeakValueDictionary()
_sources: WeakValueDictionary[Any, np.ndarray] = WeakValueDictionary()  # as ids are used again


def forget_constants() -> None:
    _constants.clear()


def _as_constant(array: np.ndarray) -> np.ndarray:
    """The same object each time, so that a program which uses an array twice holds it once."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    key = id(array), dtype
    constant = _constants.get(key)
    if constant is None or _sources.get(key) is not array:
        constant = np.asarray(array, dtype).view(_Constant)
        _sources[key], _constants[key] = array, constant
    return constant


canonicalize_dtype_handlers[np.ndarray] = _as_constant
