"""Ctrl-C and SIGTERM end a run in good order. After SIGTERM, so does the process."""

import atexit
import contextlib
import signal
import sys
import threading
from collections.abc import Generator
from contextvars import ContextVar
from typing import Any

from jaxsl._messages.exceptions import Stopped

TERMINATED = 128 + signal.SIGTERM  # the exit status that shells and schedulers know
_exit_is_owed = threading.Event()
_at_once = ContextVar("at_once", default=False)  # a handler sees the main thread's value


@contextlib.contextmanager
def catching_signals(
    interrupted: threading.Event, saved: bool = False, repeated: threading.Event | None = None
) -> Generator[None]:
    """Turn the first signal into a flag. `saved` says that a checkpoint holds the work.

    A second signal sets `repeated` if that is given, and otherwise raises `KeyboardInterrupt`.
    """
    received: set[int] = set()

    def handle(number: int, frame: Any) -> None:
        received.add(number)
        if interrupted.is_set():
            if repeated is None:
                raise KeyboardInterrupt
            repeated.set()
        interrupted.set()
        if _at_once.get():
            raise Stopped("interrupt")

    if _exit_is_owed.is_set():
        raise SystemExit(TERMINATED)
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    usable = [n for n in numbers if signal.getsignal(n) not in (None, signal.SIG_IGN)]
    previous, returns = {number: signal.signal(number, handle) for number in usable}, False
    try:
        yield
        returns = True
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if signal.SIGTERM in received:
            _pass_on(only_copy=returns and not saved)


@contextlib.contextmanager
def stopping_at_once() -> Generator[None]:
    """Make a signal raise `Stopped` at once, in long work that reads no flag and saves nothing."""
    token = _at_once.set(True)
    try:
        yield
    finally:
        _at_once.reset(token)


def _pass_on(only_copy: bool) -> None:
    """Act on a deferred SIGTERM. If the result is the work's `only_copy`, wait until exit."""
    if (handler := signal.getsignal(signal.SIGTERM)) is signal.default_int_handler:
        return  # the program takes it as Ctrl-C, which has been heeded
    if callable(handler):
        signal.raise_signal(signal.SIGTERM)
    elif only_copy:
        _exit_is_owed.set()
        atexit.register(_terminate)
    else:
        raise SystemExit(TERMINATED)


def _terminate() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.raise_signal(signal.SIGTERM)
