"""The `summarize` function of a model that `compress` has made."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._model.calling import call, declares, entry_names, named_parts

NAME = "compressed"


class Scaling(NamedTuple):
    """(asinh((x - centre) / width) - mean) / sd. Each field has an entry for each summary."""

    centre: np.ndarray
    width: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


class Anchors(NamedTuple):
    """Values of θ, at each of which the log-likelihood is linear in the quadratic forms."""

    values: np.ndarray  # [m, p]
    slopes: np.ndarray  # [q, m]
    intercepts: np.ndarray  # [m]


class Forms(NamedTuple):
    """k functions of d scaled summaries, of which the first q are quadratic and the rest linear.

    With anchors, the q quadratic forms are replaced by θ's p posterior means over the anchors.
    """

    scaling: Scaling
    linear: np.ndarray  # [d, k]
    quadratic: np.ndarray  # [q, d, d]
    anchors: Anchors | None = None


class Compression(NamedTuple):
    forms: Forms
    scaling: Scaling  # of the leading forms, which are all that is kept

    @property
    def size(self) -> int:
        return len(self.scaling.sd)


def compressed(compression: Compression, rows: Any, xp: Any = np) -> Any:
    """Compress summaries [..., d] to [..., size]. One that is not finite makes its row NaN."""
    values = evaluated(compression.forms, rows, xp)[..., : compression.size]
    return scaled(compression.scaling, values, xp)


def scaled(scaling: Scaling, x: Any, xp: Any = np) -> Any:
    centre, width, mean, sd = (xp.asarray(field, x.dtype) for field in scaling)
    return (xp.arcsinh((x - centre) / width) - mean) / sd


def evaluated(forms: Forms, rows: Any, xp: Any = np) -> Any:
    def product(x: Any, matrix: np.ndarray) -> Any:
        # A GPU would otherwise multiply float32 matrices with three digits.
        options = {} if xp is np else {"precision": "highest"}
        return xp.tensordot(x, xp.asarray(matrix, x.dtype), 1, **options)

    y = scaled(forms.scaling, xp.where(xp.isfinite(rows), rows, xp.nan), xp)
    first, rest = xp.split(product(y, forms.linear), [len(forms.quadratic)], axis=-1)
    first = first + (product(y, forms.quadratic.swapaxes(0, 1)) * y[..., None, :]).sum(-1)
    if anchors := forms.anchors:
        logs = product(first, anchors.slopes) + xp.asarray(anchors.intercepts, y.dtype)
        weights = xp.exp(logs - logs.max(-1, keepdims=True))
        first = product(weights, anchors.values) / weights.sum(-1, keepdims=True)
    return xp.concatenate([first, rest], axis=-1)


class Compressed(NamedTuple):
    """A function that gives summaries, and then their compression. It compares by value."""

    function: Callable[..., Any] | None  # None if the data are the summaries
    names: tuple[str, ...]  # of the summaries that are compressed
    all_names: tuple[str, ...]  # with those that were dropped
    compression: Compression
    on_host: bool = False
    batched: bool = False

    @property
    def __signature__(self) -> inspect.Signature:
        """It asks for the inputs and the observed data only if its function does."""
        names = ["data", *(x for x in ("inputs", "observed") if declares(self.function, x))]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        return inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, *arguments: Any, **offered: Any) -> dict[str, Any]:
        xp = np if self.on_host else _jax_numpy()
        found = call(self.function, *arguments, **offered) if self.function else arguments[0]
        if self.batched and not isinstance(found, Mapping):
            found = {"summary": np.reshape(found, (len(found), -1))}
        parts, lead = named_parts(found, xp), int(self.batched)
        shapes = tuple((name, part.shape[lead:]) for name, part in parts.items())
        rows = xp.concatenate([x.reshape(*x.shape[:lead], -1) for x in parts.values()], axis=-1)
        rows = rows[..., _places(self.names, shapes, self.all_names)].astype(float)
        return {NAME: compressed(self.compression, rows, xp)}

    def __repr__(self) -> str:
        return f"<{len(self.names)} summaries compressed to {self.compression.size}>"


@functools.lru_cache(maxsize=16)
def _places(wanted: tuple[str, ...], shapes: Any, all_names: tuple[str, ...]) -> np.ndarray:
    names = [entry for name, shape in shapes for entry in entry_names(name, shape)]
    if shapes == (("summary", (len(all_names),)),):  # a bare vector, as a shortcut may return
        names = list(all_names)
    if missing := [name for name in wanted if name not in names]:
        raise ValueError(
            f"The compression was learned from the summaries {missing[:10]}, which this model does "
            "not give. Call compress with the model that was fitted, and use data of that shape."
        )
    return np.array([names.index(name) for name in wanted])


def _jax_numpy() -> Any:
    import jax.numpy  # here, so that the workers of a NumPy model never load JAX

    return jax.numpy
