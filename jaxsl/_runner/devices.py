"""Spreads tiles of work over cores, devices and hosts."""

import functools
import math
import os
import pickle
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxsl._runner.memory import cpu_quota

T = TypeVar("T")

_POLL_SECONDS = 0.2
_quota = functools.cache(cpu_quota)


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, _quota()))


def workers() -> int:
    devices = jax.local_devices()
    return max(len(devices), cores()) if devices[0].platform == "cpu" else len(devices)


@contextmanager
def one_blas_thread() -> Generator[None]:
    """Our matrices are small: BLAS threads would fight ours, and change the rounding."""
    # Some libraries have one limit for the process, and others have one for each thread.
    with _process_limit.held(), _limit_blas():
        yield


class _ProcessLimit:
    """The first of overlapping fits sets the limit, and the last one to end lifts it."""

    def __init__(self) -> None:
        self._lock, self._limit, self._holders = threading.Lock(), ExitStack(), 0
        # threadpoolctl lets only the thread that set a limit lift it.
        self._keeper = ThreadPoolExecutor(1, "jaxsl-blas")

    @contextmanager
    def held(self) -> Generator[None]:
        try:
            self._count(1)
            yield
        finally:
            self._count(-1)

    def _count(self, change: int) -> None:
        with self._lock:
            self._holders += change
            if not self._holders:
                awaited(self._keeper.submit(self._limit.close))
            elif self._holders == change:
                awaited(self._keeper.submit(lambda: self._limit.enter_context(_limit_blas())))


_process_limit = _ProcessLimit()


def _limit_blas() -> AbstractContextManager[Any]:
    return _blas().limit(limits=1, user_api="blas")


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def device_of(tile: int) -> Any:
    devices = jax.local_devices()
    return devices[tile // jax.process_count() % len(devices)]


def own_tiles(count: int) -> range:
    return range(jax.process_index(), count, jax.process_count())


def map_tiles(work: Callable[[int], Any], count: int) -> list[Any]:
    """`work(tile)` for every tile. Each host does its share, and all get every result."""
    results = map_locally(work, own_tiles(count))
    return results if jax.process_count() == 1 else _gather(results, count)


def map_locally(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    # Even one item goes to a thread, so that the main thread stays free to hear signals.
    futures = [_threads(workers()).submit(work, item) for item in items]
    try:
        return [awaited(future) for future in futures]
    finally:
        for future in [future for future in futures if not future.cancel()]:
            _wait_for(future)


def awaited(future: Future[T]) -> T:
    """`future.result()`, but Ctrl-C is heard on Windows too, where it cannot break into a wait."""
    _wait_for(future)
    return future.result()


def _wait_for(future: Future[Any]) -> None:
    while not future.done():
        wait([future], _POLL_SECONDS)


def agreed(value: float) -> float:
    """The greatest `value` over the hosts. Whatever depends on a clock must pass through this."""
    if jax.process_count() == 1:
        return value
    return max(float(part.view(float)[0]) for part in _exchange(np.array([float(value)]).tobytes()))


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "jaxsl-tile")


def _gather(results: list[Any], count: int) -> list[Any]:
    # Hosts run one program in step and trust each other, as JAX's own collectives do.
    shares = [pickle.loads(part.tobytes()) for part in _exchange(pickle.dumps(results))]
    return [shares[tile % len(shares)][tile // len(shares)] for tile in range(count)]


def _exchange(message: bytes) -> list[np.ndarray]:
    from jax.experimental.multihost_utils import process_allgather

    sizes = np.ravel(process_allgather(np.array([len(message)], np.int32)))
    # Powers of two keep the number of compiled collectives small.
    buffer = np.zeros(1 << int(sizes.max()).bit_length(), np.uint8)
    buffer[: len(message)] = np.frombuffer(message, np.uint8)
    gathered = np.asarray(process_allgather(buffer))
    return [row[:size].copy() for row, size in zip(gathered, sizes, strict=True)]
