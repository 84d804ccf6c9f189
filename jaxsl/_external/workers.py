"""Sharing calls among processes or an executor, and surviving those that die or hang."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np

from jaxsl._arguments import positive_number, whole_number
from jaxsl._external.task import Call, Failure, Job, prepare, run_packed
from jaxsl._stopping import Stopped

_POLL_SECONDS = 0.2
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Workers:
    """A model's way of running. Its processes live only while it is `open`."""

    def __init__(
        self, batched: bool, count: int, executor: Any, timeout: float | None, on_error: str
    ) -> None:
        if on_error not in ("raise", "fail"):
            raise ValueError(f'on_error must be "raise" or "fail", not {on_error!r}.')
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
                "For Dask, pass client.get_executor()."
            )
        self.batched, self.count, self.executor = batched, whole_number("workers", count), executor
        self.timeout = None if timeout is None else positive_number("timeout", timeout)
        self.on_error = on_error
        self.interrupted = threading.Event()
        self.job: Job | None = None  # what compiled code calls back to
        self.error: BaseException | None = None  # from such a call, kept out of XLA's hands
        self.first_failure: str | None = None
        self._pool: Any = None
        self._depth, self._lock = 0, threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Workers, (self.batched, self.count, self.executor, self.timeout, self.on_error)

    @contextmanager
    def open(self) -> Generator[None]:
        with self._lock:
            self._depth += 1
            try:
                yield
            finally:
                self._depth -= 1
                if not self._depth:
                    self._kill()
                    self.interrupted, self.first_failure = threading.Event(), None

    def run(self, job: Job, calls: list[Call]) -> list[Any]:
        """One result for each call. Those that failed are None, if failing is allowed."""
        found = dict(itertools.chain.from_iterable(self.stream(job, calls)))
        return [found.get(index) for index in range(len(calls))]

    def stream(
        self, job: Job, calls: list[Call], lot: int | None = None
    ) -> Generator[list[tuple[int, Any]]]:
        """Results with their indices, as they come, and an empty list now and then while waiting.

        `lot` is how many calls a worker is given at a time. Closing it ends the calls in flight.
        """
        if self.executor is None and self.count == 1 and self.timeout is None:
            for index, item in enumerate(calls):
                yield [(index, self._checked(item, job.run(item)))]
                self._heed_interrupt()
        else:
            yield from self._spread(_packed(job), calls, lot)

    def _checked(self, item: Call, result: Any) -> Any:
        if not isinstance(result, Failure):
            return result
        self._heed_interrupt()  # first, as Ctrl-C also kills an external program
        theta = {name: np.asarray(value).tolist() for name, value in item.theta.items()}
        message = f"The simulator {result.description} at theta = {theta}."
        if self.on_error == "fail":
            self.first_failure = self.first_failure or message
            return None
        remote = (
            f"\n\nIn the worker:\n{result.details}" if result.details and not result.error else ""
        )
        raise RuntimeError(
            f'{message} Mend it, narrow the prior, or pass on_error="fail" to count this as a '
            f"failed simulation.{remote}"
        ) from result.error

    def _spread(
        self, packed: bytes, calls: list[Call], size: int | None
    ) -> Generator[list[tuple[int, Any]]]:
        # A time limit is per call, so each then goes alone, and only when a worker is free.
        lots = 4 * max(self.count, 16 * bool(self.executor))
        lots = len(calls) if self.timeout else max(lots, len(calls) // (size or len(calls) or 1))
        queue = deque(np.array_split(np.arange(len(calls)), max(min(lots, len(calls)), 1)))
        suspects: deque[np.ndarray] = deque()  # were running when a worker died: retried alone
        running: dict[Future[Any], tuple[np.ndarray, float]] = {}
        alone = False
        try:
            while queue or suspects or running:
                while (source := suspects or queue) and self._has_room(running, alone or suspects):
                    alone, lot = source is suspects, source.popleft()
                    task = run_packed, packed, [calls[i] for i in lot], self.on_error == "raise"
                    running[self._executor(packed).submit(*task)] = lot, time.monotonic()
                done, _ = wait(running, _POLL_SECONDS, FIRST_COMPLETED)
                if self.executor is None and any(_is_broken(future) for future in done):
                    self._heed_interrupt()
                    lost = self._abandon(running)
                    if len(lost) == 1 and len(lost[0]) == 1:
                        index, failure = lost[0][0], Failure("killed its worker process")
                        yield [(index, self._checked(calls[index], failure))]
                    else:
                        suspects.extend(_halved(lost))
                    continue
                for future in done:
                    lot = running.pop(future)[0]
                    for index, result in zip(lot, _outcome(future, len(lot)), strict=False):
                        yield [(index, self._checked(calls[index], result))]
                yield []
                self._heed_interrupt()
                for future in self._overdue(running):
                    failure = Failure(f"ran for more than timeout={self.timeout:g} seconds")
                    index = running.pop(future)[0][0]
                    future.cancel()
                    yield [(index, self._checked(calls[index], failure))]
                    if self.executor is None:
                        queue.extend(self._abandon(running))
                        break
        except BaseException:
            self._abandon(running)
            raise

    def _has_room(self, running: dict[Any, Any], cautious: Any) -> bool:
        if cautious:
            return not running
        return self.timeout is None or len(running) < self.count

    def _overdue(self, running: dict[Future[Any], tuple[np.ndarray, float]]) -> list[Future[Any]]:
        limit = time.monotonic() - (self.timeout or np.inf)
        return [
            future for future, (_, began) in running.items() if began < limit and not future.done()
        ]

    def _abandon(self, running: dict[Future[Any], tuple[np.ndarray, float]]) -> list[np.ndarray]:
        lots = [lot for lot, _ in running.values()]
        for future in running if self.executor is not None else ():
            future.cancel()
        running.clear()
        self._kill()
        return lots

    def _executor(self, packed: bytes) -> Any:
        if self.executor is None and self._pool is None:
            from loky import ProcessPoolExecutor

            # Idle workers leave by themselves, so none outlives a run that was killed.
            self._pool = ProcessPoolExecutor(
                self.count, timeout=120, initializer=prepare, initargs=(packed,), env=_ONE_THREAD
            )
            # Starting up must not count against any call's time limit.
            wait([self._pool.submit(time.sleep, 0.05) for _ in range(2 * self.count)])
        return self.executor or self._pool

    def _kill(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None

    def _heed_interrupt(self) -> None:
        if self.interrupted.is_set():
            raise Stopped("interrupt")


def _packed(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise TypeError(
            f"The simulator cannot be sent to other processes ({error}). Open files and "
            "connections inside it, or use workers=1."
        ) from error


def _is_broken(future: Future[Any]) -> bool:
    return isinstance(future.exception(), BrokenExecutor)


def _outcome(future: Future[Any], count: int) -> list[Any]:
    """A user's executor that breaks cannot be restarted, so that is always an error."""
    if (error := future.exception()) is not None:
        raise RuntimeError(
            f"The executor lost a task of {count} simulations ({error!r}). A worker may have "
            "crashed or run out of memory. With checkpoint=, the same call carries on."
        ) from error
    return future.result()


def _halved(lots: list[np.ndarray]) -> list[np.ndarray]:
    return [half for lot in lots for half in np.array_split(lot, 2) if len(half)]
