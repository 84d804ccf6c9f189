"""The chains of many data sets in one program, so that together they fill an accelerator."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._runner.scans import Schedule, padded, run_tile
from jaxsl.mcmc._step import ChainState, Settings, Transition

# The axis of the data sets in a tile's states, schedule and settings. The calls' axis comes first.
_AXES = 0, 1, 0


class _Waiting(NamedTuple):
    arguments: tuple[ChainState, Schedule, Settings]
    result: Future[Any]


class Together:
    """Runs the chunks that queue while the device is busy, from any fit's thread, as one launch.

    No fit waits for another's search, and none has its draws changed by its neighbours.
    """

    def __init__(self, most: int) -> None:
        self.most = most
        self._waiting: dict[Hashable, list[_Waiting]] = {}
        self._queue = threading.Lock()
        self.device = threading.RLock()  # a launch may need all the memory that is allowed

    def run(self, kind: Hashable, width: int, arguments: Any, launch: Callable[..., Any]) -> Any:
        """Run `launch` on these arguments, stacked with others of their `kind`. Return our part."""
        own = _Waiting(arguments, Future())
        with self._queue:
            waiting = self._waiting.setdefault(kind, [])
            waiting.append(own)
        while not own.result.done():
            with self.device:
                with self._queue:
                    requests = [] if own.result.done() else waiting[:width]
                    del waiting[: len(requests)]
                if requests:
                    _serve(requests, width, launch)
        return own.result.result()


def run_tiles(transition: Transition, states: Any, schedule: Schedule, settings: Any) -> Any:
    """`run_tile`, for each data set."""
    return jax.vmap(lambda *own: run_tile(transition, *own), _AXES, _AXES)(
        states, schedule, settings
    )


def stacked(arguments: list[Any], width: int) -> Any:
    """The arguments of `run_tiles`, padded to `width` data sets and to the longest schedule."""
    states, schedules, settings = zip(*(arguments * width)[:width], strict=True)
    longest = max(len(schedule.wanted) for schedule in schedules)
    schedules = [padded(schedule, longest) for schedule in schedules]
    return tuple(
        jax.tree.map(lambda *leaves, axis=axis: np.stack(leaves, axis), *parts)
        for parts, axis in zip((states, schedules, settings), _AXES, strict=True)
    )


def _serve(requests: list[_Waiting], width: int, launch: Callable[..., Any]) -> None:
    try:
        states, trace, empty = launch(*stacked([x.arguments for x in requests], width))
    except BaseException as error:
        for request in requests:
            request.result.set_exception(error)
        return
    for index, request in enumerate(requests):
        own, blank = jax.tree.map(lambda leaf, index=index: leaf[index], (states, empty))
        request.result.set_result((own, trace[:, index], blank))
