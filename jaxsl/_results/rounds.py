"""Checkpoints of `emulate`.

The first record says what run the file belongs to. Each later one is either the θ and keys of a new
round, or the summaries of some rows of the latest round. So nothing is ever rewritten.
"""

import time
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._results.records import RecordFile

_SECONDS_BETWEEN_SAVES, _ROWS_BETWEEN_SAVES = 0.2, 64


class Round(NamedTuple):
    theta: dict[str, np.ndarray]  # each free parameter, [n, ...]
    positions: np.ndarray  # [n, p]
    keys: np.ndarray  # [n, 2]
    summaries: np.ndarray  # [n, d], filled in as the simulations finish
    finished: np.ndarray  # [n]


class RoundLog:
    """The rounds so far, in memory and, if there is a path, on disk."""

    def __init__(self, path: str | PathLike[str] | None, warn: Callable[[str], None]) -> None:
        self.file, self.warn = None if path is None else RecordFile(path, {}), warn
        self.identity: dict[str, Any] | None = None
        self.rounds: list[Round] = []
        self._pending: list[dict[str, Any]] = []
        self._saved_at, self._unsaved_rows = time.perf_counter(), 0
        if self.file is not None and self.file.holds_anything:
            self.identity, self.rounds = _read(self.file)

    def start(self, identity: dict[str, Any]) -> None:
        if self.identity is None and self.file is not None and not jax.process_index():
            self.file.rewrite([{"method": "emulate", "identity": identity}])
        self.identity = self.identity or identity

    def begin(
        self, theta: dict[str, np.ndarray], positions: np.ndarray, keys: np.ndarray, width: int
    ) -> None:
        self._record({"theta": theta, "positions": positions, "keys": keys, "width": width})
        self.flush()

    def finish(self, rows: np.ndarray, summaries: np.ndarray) -> None:
        if len(rows):
            self._record({"rows": rows, "summaries": summaries})
            self._unsaved_rows += len(rows)
        late = time.perf_counter() - self._saved_at >= _SECONDS_BETWEEN_SAVES
        if late or self._unsaved_rows >= _ROWS_BETWEEN_SAVES:
            self.flush()

    def flush(self) -> None:
        file = self.file
        if file is None or (
            self._pending and file.try_to(lambda: file.append(self._pending), self.warn)
        ):
            self._pending = []
        self._saved_at, self._unsaved_rows = time.perf_counter(), 0

    def _record(self, entry: dict[str, Any]) -> None:
        _apply(self.rounds, entry)
        if "rows" in entry and self._pending and "rows" in self._pending[-1]:
            last = self._pending.pop()
            entry = {name: np.concatenate([last[name], entry[name]]) for name in entry}
        self._pending.append(entry)


def stored_simulations(
    path: str | PathLike[str],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], list[np.ndarray]]:
    """The finished simulations' parameters and summaries, by name; and the inputs."""
    if not Path(path).is_file() or not RecordFile(path, {}).is_recognised():
        raise ValueError(
            f"{path} is not a checkpoint of emulate, the only file that table= takes. Read a "
            "result with jaxsl.load, and a CSV file with pandas.read_csv."
        )
    identity, rounds = _read(RecordFile(path, {}))
    if not rounds:
        raise ValueError(f"The checkpoint {path} holds no simulations yet. Leave it out.")
    theta = {
        name: np.concatenate([x.theta[name][x.finished] for x in rounds])
        for name in rounds[0].theta
    }
    rows = np.concatenate([x.summaries[x.finished] for x in rounds])
    summaries = dict(zip(identity["described"]["summaries"], rows.T, strict=True))
    return theta, summaries, identity["numbers"]["inputs"]


def _read(file: Any) -> tuple[dict[str, Any], list[Round]]:
    records, rounds = file.read(), []
    head = file.head(records, "emulate")
    for record in records:
        for entry in record:
            _apply(rounds, entry)
    return head["identity"], rounds


def _apply(rounds: list[Round], entry: dict[str, Any]) -> None:
    if "rows" in entry:
        rounds[-1].summaries[entry["rows"]] = entry["summaries"]
        rounds[-1].finished[entry["rows"]] = True
    else:
        count = len(entry["keys"])
        blank = np.full((count, entry["width"]), np.nan), np.zeros(count, bool)
        rounds.append(Round(entry["theta"], entry["positions"], entry["keys"], *blank))
