"""Whether programs are laid out for an accelerator, and the precision that they must ask for."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

VARIABLE = "JAXSL_LAYOUT"


def in_use() -> bool:
    """Whether to use the accelerator layout. `JAXSL_LAYOUT` decides, or else JAX's backend."""
    forced = os.environ.get(VARIABLE, "")
    if forced not in ("", "cpu", "accelerator"):
        raise ValueError(f'{VARIABLE} must be "cpu" or "accelerator", or unset, not {forced!r}.')
    return forced == "accelerator" if forced else jax.default_backend() != "cpu"


def full_products() -> AbstractContextManager[Any]:
    """Ask for full float32 matrix products (a GPU keeps 11 bits), unless the user has chosen."""
    if getattr(jax.config, "jax_default_matmul_precision", None) or jax.default_backend() == "cpu":
        return nullcontext()
    return jax.default_matmul_precision("highest")
