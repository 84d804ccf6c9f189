"""Sharing calls among processes or an executor, and surviving those that die or hang.

A *lot* is a batch of simulator calls that is sent to one worker as one task.
"""

import itertools
import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np

from jaxsl._messages.arguments import positive_number, whole_number
from jaxsl._messages.exceptions import Stopped
from jaxsl._model.workers.remote import LOT_SECONDS, Processes, run_lot, scout
from jaxsl._model.workers.task import Call, Failure, Job

_POLL_SECONDS = 0.2  # how soon a signal or a deadline is heard
_PATIENCE_SECONDS = 30.0  # beyond `timeout`, for an executor to start up or to free a worker
_LOTS_PER_WORKER = 4  # queued, so that none waits for its next
_EXECUTOR_WORKERS = 16  # assume at least this many: an executor may have more than `workers` says
_LOT_GROWTH = 4  # one quick call says little about the rest, so lots grow by steps

Results = Generator[list[tuple[int, Any]]]


class Workers:
    """Runs a NumPy model's simulations. Its worker processes live only while it is `open`."""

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
        self.job: Job | None = None  # what compiled code calls back to
        self.error: BaseException | None = None  # raised in a callback, and re-raised outside XLA
        self._processes: Processes | None = None
        self._depth, self._lock = 0, threading.RLock()
        self._reset()

    def _reset(self) -> None:
        self.interrupted = threading.Event()
        self.overdue: Callable[[], bool] = lambda: False
        # Called with the number of simulations that have just finished, and with 0 at each poll.
        self.on_call: Callable[[int], None] = lambda count: None
        self.first_failure: str | None = None
        self.lot_size = 1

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
                    self.kill()
                    self._reset()

    def run(self, job: Job, calls: list[Call]) -> list[Any]:
        """One result for each call. Those that failed are None, if failing is allowed."""
        found = dict(itertools.chain.from_iterable(self.stream(job, calls)))
        return [found.get(index) for index in range(len(calls))]

    def stream(self, job: Job, calls: list[Call], lot: int | None = None) -> Results:
        """Results with their indices, as they come, and an empty list now and then while waiting.

        A worker is given at most `lot` calls at a time. Closing it ends the calls in flight, as
        does the `Stopped` that it raises once it is `interrupted` or `overdue`.
        """
        if self.executor is None and self.count == 1 and self.timeout is None:
            for index, item in enumerate(calls):
                self._heed_deadline()
                result = job.run(item)
                self.on_call(item.size)
                yield [(index, self._checked(item, result))]
                self._heed_interrupt()
            return
        lots = _Lots(self, job, calls, lot)
        try:
            while lots.waiting or lots.suspects or lots.flying:
                self._heed_deadline()
                lots.launch()
                yield from self._report(calls, lots.collect())
                self.on_call(0)
                yield []
                self._heed_interrupt()
                if self.timeout is not None:
                    yield from self._report(calls, lots.time_out(self.timeout))
        except BaseException:
            lots.abandon()
            raise

    def pool(self, packed: bytes) -> Any:
        if self.executor is None and self._processes is None:
            self._processes = Processes(self.count, packed)
        return self.executor or self._processes

    def kill(self) -> None:
        if self._processes is not None:
            self._processes.kill()
            self._processes = None

    def _report(self, calls: list[Call], lots: Iterator[dict[int, Any]]) -> Results:
        for results in lots:
            self.on_call(sum(calls[index].size for index in results))
            for index, result in results.items():
                yield [(index, self._checked(calls[index], result))]

    def _checked(self, item: Call, result: Any) -> Any:
        if not isinstance(result, Failure):
            return result
        self._heed_interrupt()  # first, as Ctrl-C also kills an external program
        theta = {name: np.asarray(value).tolist() for name, value in item.theta.items()}
        message = f"The simulator {result.description} at theta = {theta}."
        if self.on_error == "fail":
            self.first_failure = self.first_failure or message
            return None
        raise RuntimeError(
            f'{message} Mend it, narrow the prior, or pass on_error="fail" to count this as a '
            f"failed simulation.{result.details}"
        ) from result.error

    def _heed_deadline(self) -> None:
        if self.overdue():
            self._heed_interrupt()
            raise Stopped("max_seconds")

    def _heed_interrupt(self) -> None:
        if self.interrupted.is_set():
            raise Stopped("interrupt")


class _Lots:
    """Sends calls to the workers in lots, each of which returns a dict of results by call index."""

    def __init__(self, workers: Workers, job: Job, calls: list[Call], largest: int | None) -> None:
        try:
            self.packed = cloudpickle.dumps(job)
        except Exception as error:
            raise TypeError(
                f"The simulator cannot be sent to other processes ({error}). Open files and "
                "connections inside it, or use workers=1."
            ) from error
        self.workers, self.calls, self.executor = workers, calls, workers.executor
        self.waiting = deque(range(len(calls)))
        self.suspects: deque[list[int]] = deque()  # in flight when a worker died: retried alone
        self.flying: dict[Future[Any], tuple[list[int], float]] = {}  # indices and start time
        self.scout: Future[Any] | None = None
        self.alone, self.last_landed = False, time.monotonic()
        if workers.timeout is not None:  # the limit is per call, so each goes alone
            self.at_once, self.largest = workers.count, 1
            return
        count = workers.count if self.executor is None else max(workers.count, _EXECUTOR_WORKERS)
        self.at_once = _LOTS_PER_WORKER * count
        self.largest = min(math.ceil(len(calls) / self.at_once), largest or len(calls))
        if self.executor is not None and largest:  # the executor may have far more workers
            self.at_once = max(self.at_once, len(calls) // largest)

    def launch(self) -> None:
        indices: list[int] = []
        try:
            while self._has_room() and self._worker_is_free():
                indices = self._take()
                calls = [self.calls[index] for index in indices]
                future = self._submit(run_lot, calls, self.workers.on_error == "raise")
                self.flying[future] = indices, time.monotonic()
                indices = []
        except BrokenExecutor as error:
            if self.executor is not None or not self.flying:
                raise _lost(error) from error
            self._put_back(indices)  # a worker has just died, and the lots in flight will show it

    def collect(self) -> Iterator[dict[int, Any]]:
        """Yield the lots that end within one poll. If a worker dies, bisect to find the call."""
        wait(self._futures(), _POLL_SECONDS, FIRST_COMPLETED)
        died = False
        # `wait` would not count a future that its executor has cancelled and then dropped.
        for future in [future for future in self.flying if future.done()]:
            if self.executor is None and isinstance(_error_of(future), BrokenExecutor):
                died = True
            else:
                yield self._results(future)
        lost = self.abandon() if died else []
        if len(lost) == 1 and len(lost[0]) == 1:
            yield {lost[0][0]: Failure("killed its worker process")}
            return
        for indices in lost:
            middle = len(indices) // 2
            self.suspects.extend(half for half in (indices[:middle], indices[middle:]) if half)

    def time_out(self, timeout: float) -> Iterator[dict[int, Any]]:
        limit = time.monotonic() - timeout
        expired = [x for x, (_, began) in self.flying.items() if began < limit and not x.done()]
        # These are not cancelled: Dask would then take their workers to be free.
        late = [index for future in expired for index in self._land(future)]
        blocked = not self.flying and self.scout is not None and not self.scout.done()
        stalled = time.monotonic() - self.last_landed
        if self.executor is not None and blocked and stalled > timeout + _PATIENCE_SECONDS:
            raise RuntimeError(
                f"The executor started no simulation in {stalled:.0f} seconds. Its "
                "workers may all be held by calls that hung, which timeout cannot end there, or "
                "be busy or not yet started. Use a new executor with free workers, or workers= "
                "with no executor, which ends hung calls. With checkpoint=, the run carries on."
            )
        if late:
            if self.executor is None:
                self._put_back(list(itertools.chain(*self.abandon())))
            yield dict.fromkeys(late, Failure(f"ran for more than timeout={timeout:g} seconds"))

    def abandon(self) -> list[list[int]]:
        """Cancel the lots in flight, and return the indices of each one's calls."""
        for future in self._futures() if self.executor is not None else ():
            future.cancel()
        self.scout = None
        self.workers.kill()
        return [self._land(future) for future in list(self.flying)]

    def _has_room(self) -> bool:
        room = 1 if self.alone or self.suspects else self.at_once
        return bool(self.waiting or self.suspects) and len(self.flying) < room

    def _worker_is_free(self) -> bool:
        """Whether a call may be sent now. With a timeout, that needs a worker known to be free.

        We cannot see when a queued call starts: process pools say "running" too soon, and Dask
        never does. So an empty task, the scout, goes first, and the call follows when it ends.
        """
        if self.workers.timeout is None:
            return True
        self.scout = self.scout or self._submit(scout, uuid.uuid4().hex)
        if not self.scout.done():
            return False
        error, self.scout = _error_of(self.scout), None
        if isinstance(error, BrokenExecutor):
            raise error
        if error is not None:
            raise _lost(error) from error
        return True

    def _take(self) -> list[int]:
        self.alone = bool(self.suspects)
        if self.suspects:
            return self.suspects.popleft()
        size = min(self.workers.lot_size, self.largest, len(self.waiting))
        return [self.waiting.popleft() for _ in range(size)]

    def _put_back(self, indices: list[int]) -> None:
        self.waiting.extendleft(reversed(indices))

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self.workers.pool(self.packed).submit(function, self.packed, *arguments)

    def _futures(self) -> list[Future[Any]]:
        return [*self.flying] if self.scout is None else [*self.flying, self.scout]

    def _land(self, future: Future[Any]) -> list[int]:
        self.last_landed = time.monotonic()
        return self.flying.pop(future)[0]

    def _results(self, future: Future[Any]) -> dict[int, Any]:
        indices = self._land(future)
        if (error := _error_of(future)) is not None:
            raise _lost(error) from error
        results, seconds = future.result()
        self._put_back(indices[len(results) :])
        fitting = int(LOT_SECONDS * len(results) / max(seconds, 1e-9))
        allowed = max(self.workers.lot_size, _LOT_GROWTH * len(results))
        self.workers.lot_size = max(min(fitting, allowed), 1)
        return dict(zip(indices, results, strict=False))


def _error_of(future: Future[Any]) -> BaseException | None:
    return CancelledError("it was cancelled") if future.cancelled() else future.exception()


def _lost(error: BaseException) -> RuntimeError:
    """The error for a lost task. It ends the run, as a user's executor cannot be restarted."""
    return RuntimeError(
        f"The executor lost a task ({error!r}). A worker may have crashed, run out of memory or "
        "failed to load the simulator. With checkpoint=, the same call carries on."
    )
