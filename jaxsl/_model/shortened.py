"""A model for data sets with fewer rows than its simulator makes."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsl._model.calling import declares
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
