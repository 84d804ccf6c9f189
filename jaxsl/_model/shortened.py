"""A model for data sets with fewer rows than its simulator makes."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsl._model.calling import declares
from jaxsl._model.gaps import arrays_of
from jaxsl._model.workers.task import over_parts


class FirstRows(NamedTuple):
    """A `simulate` function that gives only the first rows of another's data."""

    function: Callable[..., Any]
    rows: int
    batched: bool

    @property
    def __signature__(self) -> inspect.Signature:
        offered = [inspect.Parameter("inputs", inspect.Parameter.KEYWORD_ONLY)]
        own = inspect.Parameter("arguments", inspect.Parameter.VAR_POSITIONAL)
        return inspect.Signature([own, *offered * declares(self.function, "inputs")])

    def __call__(self, *arguments: Any, **offered: Any) -> Any:
        def cut(part: Any) -> Any:
            if self.batched:
                return np.asarray(part)[:, : self.rows]
            return getattr(part, "iloc", part)[: self.rows]

        return over_parts(cut, self.function(*arguments, **offered))


def shortened(model: Any, rows: int) -> Any:
    batched = bool(model._workers and model._workers.batched)
    simulate = FirstRows(model.simulate, rows, batched)
    return model.replace(simulate=simulate, shortcut=None, _traces=None)


def at_length_of(model: Any, blank: Any, data: Any) -> tuple[Any, Any]:
    """The model and its inputs, cut to the length of the data. `blank` is its `Problem`."""
    import jax  # here, so that the workers of a NumPy model never load it

    inputs, shapes = blank.conditions.inputs, jax.tree.leaves(blank.simulator.data_shapes)
    made = max((x.shape[0] for x in shapes if x.shape), default=0)
    rows = max((len(x) for x in arrays_of(data).values() if np.ndim(x)), default=made)
    if rows >= made or model.summarize is None:
        return model, inputs
    cut = jax.tree.map(lambda x: x[:rows] if x.shape[:1] == (made,) else x, inputs)
    return shortened(model, rows), cut
