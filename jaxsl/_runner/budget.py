"""What a run may spend, and the ways in which it can be stopped."""

import math
import re
import threading
import time
from dataclasses import dataclass, field
from typing import Any

from jaxsl._messages.arguments import positive_number
from jaxsl._messages.exceptions import Stopped
from jaxsl._runner.devices import agreed
from jaxsl._runner.memory import default_memory

WARMUP_SHARE = 0.7  # of a budget, so that some is left for draws
_GRACE_SECONDS = 1.0  # how far work may run past the deadline before it is abandoned
_REASONS = (None, "max_seconds", "interrupt")


@dataclass
class Budget:
    max_simulations: float = math.inf
    max_seconds: float = math.inf
    max_memory: float = math.inf
    interrupted: threading.Event = field(default_factory=threading.Event)
    simulations: int = 0
    started: float = field(default_factory=lambda: time.perf_counter())
    _allowed: tuple[float, int, float] = (1.0, 0, 0.0)  # the arguments of the last `allow`
    _found_late: float | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def simulations_left(self) -> float:
        share, used, _ = self._allowed
        return used + share * (self.max_simulations - used) - self.simulations

    @property
    def seconds_left(self) -> float:
        share, _, used = self._allowed
        return used + share * (self.max_seconds - used) - self.seconds

    def allow(self, share: float, simulations: int = 0, seconds: float = 0.0) -> None:
        """From now on, spend only this share of what lies beyond `simulations` and `seconds`."""
        self._allowed, self._found_late = (share, simulations, seconds), None

    def check(self, simulations: int = 0, timed: bool = True, seconds: float = 0) -> None:
        """Raise `Stopped` unless this much more work, of about `seconds`, may start."""
        late = timed and self.seconds_left <= 0
        late |= seconds > max(self.seconds_left, 0) + _GRACE_SECONDS
        if reason := _REASONS[int(agreed(2 if self.interrupted.is_set() else late))]:
            raise Stopped(reason)
        if simulations > self.simulations_left:
            raise Stopped("max_simulations")

    def is_overdue(self) -> bool:
        """Whether to abandon simulations under way. Quick ones may finish their step."""
        if self.seconds_left > 0:
            self._found_late = None
            return False
        self._found_late = self._found_late or time.perf_counter()
        return time.perf_counter() - self._found_late > _GRACE_SECONDS

    def limit(self, reason: str) -> str:
        """The limit named by `reason`, as the user wrote it, such as "max_seconds=60"."""
        value = getattr(self, reason)
        return f"{reason}={value:,.0f}" if value >= 1000 else f"{reason}={value:g}"

    def require_memory(self, size: float, what: str, remedy: str) -> None:
        if size > self.max_memory:
            raise ValueError(
                f"{what} would need {size / 1e9:.3g} GB, and max_memory is "
                f"{self.max_memory / 1e9:.3g} GB. Reduce {remedy}, or raise max_memory."
            )


def make_budget(max_simulations: Any, max_seconds: Any, max_memory: Any = None) -> Budget:
    limits = (
        checked_limit("max_simulations", max_simulations),
        checked_limit("max_seconds", max_seconds),
    )
    return Budget(*limits, _memory(max_memory))


def checked_limit(name: str, value: Any) -> float:
    return math.inf if value in (None, math.inf) else positive_number(name, value)


def _memory(value: Any) -> float:
    if value is None:
        return default_memory()
    if isinstance(value, str):
        match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?)\s*([KMGT]?)B?\s*", value, re.IGNORECASE)
        if not match:
            raise ValueError(f'max_memory must be bytes or a size such as "4GB", not {value!r}.')
        value = float(match[1]) * 1000 ** " KMGT".index(match[2].upper() or " ")
    return positive_number("max_memory", value)
