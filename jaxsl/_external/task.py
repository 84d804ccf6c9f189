"""What one worker does."""

import functools
import pickle
import signal
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._calling import call, named_parts


class Call(NamedTuple):
    """One call of the user's simulator. Its stream depends on `words` alone."""

    theta: dict[str, Any]
    words: tuple[int, int]
    size: int


class Failure(NamedTuple):
    description: str
    details: str = ""  # a traceback
    error: Exception | None = None  # only within one process


class Job(NamedTuple):
    simulate: Any
    summarize: Callable[..., Any] | None
    batched: bool
    inputs: Any
    observed: Any = None
    wants_data: bool = False

    def run(self, item: Call) -> Any:
        """Data, or named summaries, each with a leading axis; or a `Failure`."""
        try:
            theta = {name: np.array(value)[()] for name, value in item.theta.items()}
            size = (item.size,) if self.batched else ()
            rng = np.random.default_rng(item.words)
            data = call(self.simulate, theta, rng, *size, inputs=self.inputs)
            if self.wants_data:
                return over_parts(
                    np.asarray if self.batched else lambda x: np.asarray(x)[None], data
                )
            return self.summaries(data)
        except Exception as error:
            return Failure(f"raised {error!r}", traceback.format_exc(), error)

    def summaries(self, data: Any) -> dict[str, np.ndarray]:
        if self.summarize is not None:
            data = call(self.summarize, data, inputs=self.inputs, observed=self.observed)
        if not self.batched:
            return {name: part[None] for name, part in named_parts(data, np).items()}
        if isinstance(data, Mapping):
            return named_parts(data, np)
        return {"summary": np.reshape(data, (len(data), -1))}


def over_parts(function: Callable[[Any], Any], data: Any) -> Any:
    if isinstance(data, Mapping):
        return {name: function(part) for name, part in data.items()}
    return function(data)


def run_packed(packed: bytes, calls: list[Call], stop_early: bool) -> list[Any]:
    results = []
    for item in calls:
        results.append(result := _unpack(packed).run(item))
        if isinstance(result, Failure):
            results[-1] = result._replace(error=None)  # not every exception can be pickled
            if stop_early:
                break
    return results


def prepare(packed: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    _unpack(packed)


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Job:
    return pickle.loads(packed)
