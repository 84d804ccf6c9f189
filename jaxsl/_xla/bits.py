"""64-bit arrays as pairs of 32-bit integers, which pass unharmed through a float32 program.

Shifts part and join the halves. A cast that changes the width would be shorter, but can make XLA's
GPU compiler abort the process.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def as_halves(array: Array) -> Array:
    """It gains a last axis, which holds the low bits and then the high ones."""
    whole = lax.bitcast_convert_type(array, np.uint64)
    return jnp.stack([whole, whole >> 32], -1).astype(np.uint32)


def from_halves(halves: Array, dtype: Any) -> Array:
    wide = halves.astype(np.uint64)
    return lax.bitcast_convert_type(wide[..., 0] | wide[..., 1] << 32, dtype)
