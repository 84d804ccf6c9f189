"""What a run tells the user as it goes, and keeps for its result. Nothing here steers the draws."""

import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxsl._messages.exceptions import SamplingWarning, warn_user
from jaxsl._runner.budget import Budget
from jaxsl._runner.forecast import Forecast
from jaxsl._runner.progress import Watcher

_COUNTING = threading.Lock()  # tiles report from their own threads


@dataclass
class Log:
    budget: Budget
    watcher: Watcher = field(default_factory=Watcher)
    quiet: bool = False  # keep warnings for the result, but do not raise them
    forecast: Forecast = field(default_factory=Forecast)
    warnings: list[SamplingWarning] = field(default_factory=list)
    traces: list[tuple[str, Any]] = field(default_factory=list)  # (stage name, warm-up trace)
    kept: list[tuple[np.ndarray, np.ndarray]] | None = None  # simulations, if they are wanted
    held: list[str] | None = None  # warnings that wait for the choice of method
    uncounted: int = 0  # finished simulations that the budget will count when their batch ends

    def warn(self, message: str | SamplingWarning, kind: Any = SamplingWarning) -> None:
        self.warnings.append(kind(message) if isinstance(message, str) else message)
        if not self.quiet:
            warn_user(self.warnings[-1])

    def warn_of_density(self, message: str) -> None:
        """Warn of a problem that affects only a synthetic likelihood. It may wait for `release`."""
        if self.held is None:
            self.warn(message)
        else:
            self.held.append(message)

    def hold_density_warnings(self) -> None:
        """Until `release`, since they do not apply if the posterior is learned instead."""
        self.held = []

    def release(self) -> None:
        held, self.held = self.held or [], None
        for message in held:
            self.warn(message)

    def spend(self, simulations: int, steps: int = 0) -> None:
        self.budget.simulations += simulations
        self.uncounted = max(self.uncounted - simulations, 0)
        self.forecast.restart()
        self.watcher.update(steps, self.budget.simulations)

    def finished(self, simulations: int, seconds: float | None = None) -> None:
        """Report simulations as they end, so that a slow simulator shows progress."""
        with _COUNTING:
            self.uncounted += simulations
            if message := self.forecast.after(simulations, seconds):
                self.watcher.say(message)
            self.watcher.update(0, self.budget.simulations + self.uncounted)

    def keep(self, positions: np.ndarray, rows: np.ndarray) -> None:
        if self.kept is not None:
            self.kept.append((positions, rows))
            size = 16 * self.budget.simulations * (positions.shape[-1] + rows.shape[-1])
            self.budget.require_memory(size, "Keeping the simulations", "max_simulations")
