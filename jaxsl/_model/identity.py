"""When two models were made from equal arguments."""

import functools
from collections.abc import Hashable, Mapping
from types import MethodType
from typing import Any

import jax
import numpy as np


class _Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def identity(value: Any) -> Hashable:
    """A hashable stand-in: data compare by value, and functions by identity."""
    if value is None or isinstance(value, bool | int | float | str | np.dtype):
        return type(value), value
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return identity(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return str(value.dtype), value.shape, np.asarray(value).tobytes()
    if isinstance(value, functools.partial):
        return identity((value.func, value.args, value.keywords))
    if isinstance(value, MethodType):
        return _Same(value.__self__), value.__func__
    if isinstance(value, Mapping):
        return dict, tuple((key, identity(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return type(value), tuple(identity(item) for item in value)
    if _is_numpyros(value):  # a user's subclass may have attributes that it does not declare
        leaves, structure = jax.tree.flatten(value, is_leaf=lambda x: not _is_numpyros(x))
        return _Same(value) if leaves and leaves[0] is value else (str(structure), identity(leaves))
    return _Same(value)


def _is_numpyros(value: Any) -> bool:
    return type(value).__module__.startswith("numpyro.")
