"""Spreads tiles of work over cores, devices and hosts."""

import functools
import math
import os
import pickle
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxsl._runner.memory import cpu_quota

T = TypeVar("T")

_POLL_SECONDS = 0.2  # how soon Ctrl-C is heard
_quota = functools.cache(cpu_quota)
_blas = functools.cache(ThreadpoolController)
_blas_keeper = ThreadPoolExecutor(1, "jaxsl-blas")  # only the thread that set a limit may lift it
_blas_limits: list[Any] = []  # one for each fit that is running


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, _quota()))


def workers() -> int:
    devices = jax.local_devices()
    return max(len(devices), cores()) if devices[0].platform == "cpu" else len(devices)


@contextmanager
def one_blas_thread() -> Generator[None]:
    """Limit BLAS to one thread. More would compete with our threads, and change the rounding."""
    # Some libraries have one limit for the process. The first of overlapping fits notes the
    # original limit, at the bottom of the stack, and the last one to end restores it.
    limit = functools.partial(_blas().limit, limits=1, user_api="blas")
    limited = _blas_keeper.submit(lambda: _blas_limits.append(limit().__enter__()))
    try:
        awaited(limited)
        with limit():  # other libraries have a limit for each thread
            yield
    finally:
        awaited(_blas_keeper.submit(lambda: _blas_limits.pop().__exit__(None, None, None)))


def device_of(tile: int) -> Any:
    devices = jax.local_devices()
    return devices[tile // jax.process_count() % len(devices)]


def memory_limit() -> float:
    """The bytes of memory on one device, or infinity for a CPU."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)


def own_tiles(count: int) -> range:
    return range(jax.process_index(), count, jax.process_count())


def map_tiles(work: Callable[[int], Any], count: int) -> list[Any]:
    """`work(tile)` for every tile. Each host does its share, and all get every result."""
    shares = _from_each_host(_map(workers(), work, own_tiles(count)))
    return [shares[tile % len(shares)][tile // len(shares)] for tile in range(count)]


def map_locally(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Map `work` over `items` on threads, using all of the host's cores even if it has a GPU."""
    return _map(max(workers(), cores()), work, items)


def _map(threads: int, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    # Even one item goes to a thread, so that the main thread stays free to hear signals.
    futures = [_threads(threads).submit(work, item) for item in items]
    try:
        return [awaited(future) for future in futures]
    finally:
        for future in [future for future in futures if not future.cancel()]:
            wait_for(future)


def awaited(future: Future[T]) -> T:
    """`future.result()`, but Ctrl-C is heard on Windows too, where it cannot break into a wait."""
    wait_for(future)
    return future.result()


def wait_for(future: Future[Any], unless: threading.Event | None = None) -> None:
    while not (future.done() or (unless and unless.is_set())):
        wait([future], _POLL_SECONDS)


def agreed(value: float) -> float:
    """The greatest `value` over the hosts. Whatever depends on a clock must pass through this."""
    return max(_from_each_host(value))


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "jaxsl-tile")


def _from_each_host(value: T) -> list[T]:
    if jax.process_count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    message = pickle.dumps(value)
    sizes = np.ravel(process_allgather(np.array([len(message)], np.int32)))
    # Powers of two keep the number of compiled collectives small. Pickle ignores the padding.
    buffer = np.zeros(1 << int(sizes.max()).bit_length(), np.uint8)
    buffer[: len(message)] = np.frombuffer(message, np.uint8)
    # Hosts run one program in step and trust each other, as JAX's own collectives do.
    return [pickle.loads(row.tobytes()) for row in np.asarray(process_allgather(buffer))]
