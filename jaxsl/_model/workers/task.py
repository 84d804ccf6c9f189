"""One call of a NumPy simulator, wherever it runs."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._model.calling import call, named_parts


class Call(NamedTuple):
    """One call of the user's simulator. Its stream depends on `raw_key` alone."""

    theta: dict[str, Any]
    raw_key: tuple[int, int]
    size: int


class Failure(NamedTuple):
    description: str
    error: Exception | None = None  # only within one process
    details: str = ""  # its traceback, if it comes from another


class Job(NamedTuple):
    simulate: Any
    summarize: Callable[..., Any] | None
    batched: bool
    inputs: Any
    observed: Any = None
    wants_data: bool = False

    def run(self, item: Call) -> Any:
        """Data as they were made, or named summaries with a leading axis, or a `Failure`."""
        try:
            theta = {name: np.array(value)[()] for name, value in item.theta.items()}
            size = (item.size,) if self.batched else ()
            rng = np.random.default_rng(item.raw_key)
            data = call(self.simulate, theta, rng, *size, inputs=self.inputs)
            if data is None:
                raise TypeError("simulate returned None. Is a return statement missing?")
            # Copies, since a simulator may fill the same array at every call.
            if self.wants_data:
                return over_parts(np.array if self.batched else copy.deepcopy, data)
            return over_parts(np.array, self.summaries(data))
        except Exception as error:
            return Failure(f"raised {error!r}", error)

    def summaries(self, data: Any) -> dict[str, np.ndarray]:
        if self.summarize is not None:
            data = call(self.summarize, data, inputs=self.inputs, observed=self.observed)
        if not self.batched:
            return {name: part[None] for name, part in named_parts(data, np).items()}
        if isinstance(data, Mapping):
            return named_parts(data, np)
        return {"summary": np.reshape(data, (len(data), -1))}

    def summaries_of_one(self, data: Any) -> dict[str, np.ndarray]:
        """Summarise one data set. It is copied first, since `summarize` may sort it in place."""
        if self.batched:
            return self.summaries(over_parts(lambda part: np.array(part)[None], data))
        return self.summaries(copy.deepcopy(data))


def over_parts(function: Callable[[Any], Any], data: Any) -> Any:
    if isinstance(data, Mapping):
        return {name: function(part) for name, part in data.items()}
    return function(data)
