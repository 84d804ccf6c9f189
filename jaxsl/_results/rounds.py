"""Checkpoints of `emulate`.

The first record says what run the file belongs to. Each later one is either the θ and keys of a new
round, or the summaries of some rows of the latest round. So nothing is ever rewritten.
"""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsl._messages.exceptions import warn_user
from jaxsl._results.records import RecordFile
from jaxsl._results.saving import CheckpointLog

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
        self.log = CheckpointLog(path, "emulate", {}, warn, _SECONDS_BETWEEN_SAVES)
        self.identity: dict[str, Any] | None = self.log.head and self.log.head["identity"]
        self.rounds: list[Round] = []
        for entry in self.log.entries():
            self._apply(entry)

    def start(self, identity: dict[str, Any]) -> None:
        if self.identity is None:
            self.identity = identity
            self.log.restart({"identity": identity}, [])

    def begin(
        self, theta: dict[str, np.ndarray], positions: np.ndarray, keys: np.ndarray, width: int
    ) -> None:
        self._apply(entry := {"theta": theta, "positions": positions, "keys": keys, "width": width})
        self.log.add(entry)
        self.flush()

    def finish(self, rows: np.ndarray, summaries: np.ndarray) -> None:
        """Record the summaries of these rows of the latest round. There may be none."""
        self._apply(entry := {"rows": rows, "summaries": summaries})
        if self.log.pending and "rows" in self.log.pending[-1]:
            last = self.log.pending.pop()
            entry = {name: np.concatenate([last[name], entry[name]]) for name in entry}
        if len(entry["rows"]):
            self.log.add(entry)
        if len(entry["rows"]) >= _ROWS_BETWEEN_SAVES:
            self.flush()

    def flush(self) -> None:
        self.log.flush()

    def _apply(self, entry: dict[str, Any]) -> None:
        if "rows" in entry:
            self.rounds[-1].summaries[entry["rows"]] = entry["summaries"]
            self.rounds[-1].finished[entry["rows"]] = True
        else:
            count = len(entry["keys"])
            blank = np.full((count, entry["width"]), np.nan), np.zeros(count, bool)
            self.rounds.append(Round(entry["theta"], entry["positions"], entry["keys"], *blank))


def stored_simulations(
    path: str | PathLike[str],
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], list[np.ndarray]]:
    """The finished simulations' parameters and summaries, by name; and the inputs."""
    if not Path(path).is_file() or not RecordFile(path, {}).is_recognised():
        raise ValueError(
            f"{path} is not a checkpoint of emulate, the only file that table= takes. Read a "
            "result with jaxsl.load, and a CSV file with pandas.read_csv."
        )
    stored = RoundLog(path, warn_user)
    identity, rounds = stored.identity, stored.rounds
    if identity is None or not rounds:
        raise ValueError(f"The checkpoint {path} holds no simulations yet. Leave it out.")
    theta = {
        name: np.concatenate([x.theta[name][x.finished] for x in rounds])
        for name in rounds[0].theta
    }
    rows = np.concatenate([x.summaries[x.finished] for x in rounds])
    summaries = dict(zip(identity["described"]["summaries"], rows.T, strict=True))
    return theta, summaries, identity["numbers"]["inputs"]
