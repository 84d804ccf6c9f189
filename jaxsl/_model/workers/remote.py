"""Our own worker processes, and what runs in them or on a user's executor."""

import contextlib
import functools
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import Future
from typing import Any

from jaxsl._model.workers.task import Call, Failure, Job

LOT_SECONDS = 0.5  # long beside the cost of sending a lot, and short enough to share work evenly
_IDLE_SECONDS = 120  # idle workers leave by themselves, so none outlives a run that was killed
_WATCH_SECONDS = 0.5  # how soon a worker notices that its parent is gone
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Each worker that touched JAX would otherwise claim three quarters of a GPU's memory.
_ENVIRONMENT = _ONE_THREAD | {"JAX_PLATFORMS": "cpu"}


def run_lot(packed: bytes, calls: list[Call], stop_early: bool) -> tuple[list[Any], float]:
    """Return the calls' results and the seconds taken. A slow lot returns only its first few."""
    job, results = _unpack(packed), []
    began = time.perf_counter()
    for item in calls:
        result = job.run(item)
        if failed := isinstance(result, Failure):  # not every exception can be pickled
            details = "".join(traceback.format_exception(result.error))
            result = Failure(result.description, details=f"\n\nIn the worker:\n{details}")
        results.append(result)
        if (failed and stop_early) or time.perf_counter() - began > 2 * LOT_SECONDS:
            break
    return results, time.perf_counter() - began


def scout(packed: bytes, token: str) -> None:
    """An empty task whose end shows that a worker is ready. `token` stops Dask merging them."""
    _unpack(packed)


class Processes:
    """A pool whose workers end together with every program that they started."""

    def __init__(self, count: int, packed: bytes) -> None:
        from loky import ProcessPoolExecutor

        self._pool = ProcessPoolExecutor(
            count, timeout=_IDLE_SECONDS, initializer=_start, initargs=(packed,), env=_ENVIRONMENT
        )
        self._ids: set[int] = set()

    def submit(self, *task: Any) -> Future[Any]:
        future = self._pool.submit(*task)
        self._note_workers()  # now, as loky forgets them all when one dies
        return future

    def kill(self) -> None:
        self._note_workers()
        # loky ends the descendants that psutil can trace, and the groups hold the rest.
        self._pool.shutdown(kill_workers=True)
        for worker in self._ids:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                try:
                    os.kill(worker, 0)  # if this finds a process, the id has passed to a stranger
                except ProcessLookupError:
                    os.killpg(worker, signal.SIGKILL)

    def _note_workers(self) -> None:
        if sys.platform == "win32":  # which has no such groups
            return
        self._ids.update(self._pool._processes.copy())


def _start(packed: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    if sys.platform != "win32":
        os.setsid()  # a process group, which the simulator's programs join and are ended with
        threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    with contextlib.suppress(Exception):  # the first lot raises it again, to the parent
        _unpack(packed)


def _end_with(parent: int) -> None:
    """Kill this worker's process group once its parent is gone, as a killed parent cannot."""
    while os.getppid() == parent:
        time.sleep(_WATCH_SECONDS)
    os.killpg(os.getpid(), signal.SIGKILL)


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Job:
    return pickle.loads(packed)
