"""The one place where a stop becomes a status.

A budget or a signal can end a run in the middle of any simulation, so the runner raises `Stopped`.
A method does not catch that. It yields its best answer so far whenever it has one, and `drive`
returns the last of those with the reason for the stop.
"""

from collections.abc import Callable, Generator, Iterable
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple, TypeVar

from jaxsl._messages.exceptions import Stopped
from jaxsl._runner.budget import Budget

T = TypeVar("T")


class Ending(NamedTuple, Generic[T]):
    """How far a method got.

    Attributes:
        latest: Its last answer, or None if it was stopped before it had one.
        stopped: Why it ended early, such as "max_seconds" or "interrupt". Empty if it did not.
    """

    latest: T | None
    stopped: str

    def answer(self) -> T:
        """The last answer. If there is none, the stop ends the whole call."""
        if self.latest is None:
            raise Stopped(self.stopped)
        return self.latest

    def unless_interrupted(self) -> "Ending[T]":
        """Return this outcome if a budget ran out or the method ended, but raise after Ctrl-C."""
        if self.stopped == "interrupt":
            raise Stopped(self.stopped)
        return self


def drive(
    answers: Iterable[T],
    latest: T | None = None,
    on_error: Callable[[Exception, T], None] | None = None,
) -> Ending[T]:
    """Run a method until it ends or is stopped. `latest` stands until it yields an answer.

    An error is raised as usual, once `on_error` has had the chance to save the last answer.
    """
    try:
        for answer in answers:
            latest = answer
    except Stopped as stop:
        return Ending(latest, stop.reason)
    except Exception as error:
        if on_error is not None and latest is not None:
            on_error(error, latest)
        raise
    return Ending(latest, "")


def attempt(work: Callable[..., T], *arguments: Any) -> Ending[T]:
    """`drive`, for work that has no answer until it ends."""
    return drive(work(*arguments) for _ in range(1))


def completed(steps: Generator[Any, None, T]) -> T:
    """Run a generator to its end and return its return value, ignoring what it yields."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


@contextmanager
def explaining_stops(budget: Budget) -> Generator[None]:
    """Turn a stop that leaves nothing to return into an error for the user."""
    try:
        yield
    except Stopped as stop:
        if stop.reason == "interrupt":
            raise KeyboardInterrupt("Interrupted before there was any result to keep.") from None
        raise ValueError(
            f"{budget.limit(stop.reason)} is too little for this call to give any result. Raise "
            "it, or ask for less."
        ) from None
