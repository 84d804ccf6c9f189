"""How long a default run of `sample` is likely to take."""

import time

from jaxsl._messages.text import duration, figure
from jaxsl._runner.devices import workers

_TYPICAL_STEPS = 7000  # over all chains, warm-up included
_ENOUGH_SECONDS = 1.0  # of simulating, to judge the pace by
_WORTH_SAYING = 60.0  # seconds: a shorter run gets no forecast
_HOURS = 3600.0  # seconds: for a longer run, the forecast also suggests `emulate`
_EMULATED = 5000  # simulations in a typical call of emulate


def typical_effort(parameters: int, summaries: int) -> tuple[int, float]:
    """Return a typical run's simulations per step, M, and its total number of simulations."""
    per_step = 8 * round((24 + 2 * summaries + summaries**2 / 5) / 8)
    return per_step, per_step * _TYPICAL_STEPS * (1 + parameters / 4)


class Forecast:
    """Predicts the run time. Timing starts after the first simulation, which includes start-up."""

    def __init__(self, simulations: float | None = None) -> None:
        self.simulations = simulations  # None once there is nothing more to say
        self.pace = 0.0  # seconds per simulation, or 0 until enough have been timed
        self.latest_pace: float | None = None  # that of the last chunk, which sizes the next
        self.restart()

    def restart(self) -> None:
        self.since: float | None = None
        self.count = 0

    def after(self, finished: int, seconds: float | None = None) -> str | None:
        """What to tell the user, if anything, now that this many more have finished."""
        if seconds is not None:  # they were timed, on each worker
            return self._timed(seconds, finished * workers())
        if finished and self.since is None:
            self.since = time.perf_counter()
        elif finished and self.since is not None:
            self.count += finished
            return self._timed(time.perf_counter() - self.since, self.count)
        return None

    def _timed(self, seconds: float, count: int) -> str | None:
        if seconds < _ENOUGH_SECONDS:
            return None
        self.pace = pace = seconds / count
        simulations, self.simulations = self.simulations or 0, None
        if pace * simulations < _WORTH_SAYING:
            return None
        message = (
            f"At {figure(pace)} s a simulation, a full run is likely to take about "
            f"{duration(pace * simulations)} ({figure(simulations, 1)} simulations)."
        )
        if pace * simulations > _HOURS:
            message += f" jaxsl.emulate needs about {_EMULATED:,}, or {duration(pace * _EMULATED)}."
        return message
