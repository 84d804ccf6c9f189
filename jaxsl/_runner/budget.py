"""What a run may spend, and the ways in which it can be stopped."""

import math
import signal
import threading
import time
from collections.abc import Generator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from jaxsl._runner.devices import agreed
from jaxsl._stopping import Stopped

WARMUP_SHARE = 0.7  # of a budget, so that some is left for draws
_REASONS = (None, "max_seconds", "interrupt")


@dataclass
class Budget:
    max_simulations: float = math.inf
    max_seconds: float = math.inf
    max_memory: float = math.inf
    interrupted: threading.Event = field(default_factory=threading.Event)
    share: float = 1.0
    simulations: int = 0
    started: float = field(default_factory=lambda: time.perf_counter())

    @property
    def simulations_left(self) -> float:
        return self.share * self.max_simulations - self.simulations

    @property
    def seconds_left(self) -> float:
        return self.share * self.max_seconds - (time.perf_counter() - self.started)

    def check(self, simulations: int = 0, timed: bool = True) -> None:
        """Raise `Stopped` unless this much more work may start."""
        late = timed and self.seconds_left <= 0
        if reason := _REASONS[int(agreed(2 if self.interrupted.is_set() else late))]:
            raise Stopped(reason)
        if simulations > self.simulations_left:
            raise Stopped("max_simulations")

    def require_memory(self, size: float, what: str, remedy: str) -> None:
        if size > self.max_memory:
            raise ValueError(
                f"{what} would need {size / 1e9:.3g} GB, and max_memory is "
                f"{self.max_memory / 1e9:.3g} GB. Reduce {remedy}, or raise max_memory."
            )


@contextmanager
def catching_signals(interrupted: threading.Event) -> Generator[None]:
    """Turn the first Ctrl-C or SIGTERM into a flag, so that the run can end in good order."""

    def handle(number: int, frame: Any) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt
        interrupted.set()

    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    usable = [n for n in numbers if signal.getsignal(n) not in (None, signal.SIG_IGN)]
    previous = {number: signal.signal(number, handle) for number in usable}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
