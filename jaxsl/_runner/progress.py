"""One bar on stderr or, where a bar would fill a log with noise, plain lines."""

import sys
import time

_FIRST_LINE_SECONDS, _SECONDS_BETWEEN_LINES = 2.0, 30.0


class Watcher:
    """The interface for progress reports. This base class shows nothing."""

    def stage(self, name: str, steps: int | None = None) -> None: ...
    def update(self, steps: float, simulations: int, note: str | None = None) -> None: ...
    def say(self, message: str) -> None: ...
    def close(self) -> None: ...


def watcher_for(progress: bool, in_steps: bool = True) -> Watcher:
    """Choose a bar, plain lines or silence. It counts steps if `in_steps`, else simulations."""
    if not progress:
        return Watcher()
    in_notebook = "ipykernel" in sys.modules and not sys.stderr.isatty()
    return _Bar(in_steps) if sys.stderr.isatty() or in_notebook else _Lines(in_steps)


class _Bar(Watcher):
    def __init__(self, in_steps: bool) -> None:
        from tqdm import tqdm

        self.bar = tqdm(desc="compile", unit=" steps" if in_steps else " runs", dynamic_ncols=True)
        self.note = ""

    def stage(self, name: str, steps: int | None = None) -> None:
        if name != self.bar.desc:
            self.bar.n, self.note = 0, ""
        self.bar.total = None if steps is None else self.bar.n + steps
        self.bar.set_description_str(name)

    def update(self, steps: float, simulations: int, note: str | None = None) -> None:
        self.note = note or self.note
        self.bar.set_postfix_str(f"{simulations:,} simulations{self.note}", refresh=False)
        self.bar.update(steps)

    def say(self, message: str) -> None:
        self.bar.write(message, file=sys.stderr)

    def close(self) -> None:
        self.bar.close()


class _Lines(Watcher):
    def __init__(self, in_steps: bool) -> None:
        self.started = self.printed = time.perf_counter()
        self.name, self.steps, self.simulations, self.note = "", 0.0, 0, ""
        self.in_steps, self.wait = in_steps, _FIRST_LINE_SECONDS

    def stage(self, name: str, steps: int | None = None) -> None:
        if name != self.name:
            self.close()
            self.name, self.steps, self.note = name, 0, ""

    def update(self, steps: float, simulations: int, note: str | None = None) -> None:
        self.steps, self.simulations, self.note = self.steps + steps, simulations, note or self.note
        if time.perf_counter() - self.printed > self.wait:
            self.wait = min(2 * self.wait, _SECONDS_BETWEEN_LINES)
            self._print()

    def say(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)

    def close(self) -> None:
        self._print()
        self.name = ""

    def _print(self) -> None:
        self.printed = time.perf_counter()
        steps = f"{self.steps:.0f} steps, " if self.steps and self.in_steps else ""
        if self.name:
            print(
                f"[{self.printed - self.started:6.1f} s] {self.name}: {steps}"
                f"{self.simulations:,} simulations{self.note}",
                file=sys.stderr,
                flush=True,
            )
