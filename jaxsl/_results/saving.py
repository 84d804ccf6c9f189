"""The log behind every checkpoint: a head that names the run, and then entries that only grow.

Entries are saved in batches, so an abrupt end loses at most the last few seconds of work.
"""

import errno
import time
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from typing import Any

import jax

from jaxsl._results.migration import as_batch
from jaxsl._results.records import RecordFile, Schema


class CheckpointLog:
    """With no path, it keeps nothing. Of several hosts, only the first writes.

    Attributes:
        head: What the file says of its run, or None if it is new.
        pending: The entries that are not yet on disk.
        seconds: How long the run had taken when its last batch was saved, by `clock`.
    """

    def __init__(
        self,
        path: str | PathLike[str] | None,
        method: str,
        schemas: Mapping[str, Schema],
        warn: Callable[[str], None],
        seconds_between_saves: float,
    ) -> None:
        self.path, self.method, self.warn = path, method, warn
        self.seconds_between_saves = seconds_between_saves
        self.head: dict[str, Any] | None = None
        self.pending: list[Any] = []
        self.seconds: dict[str, float] = {}
        self.clock: Callable[[], dict[str, float]] = dict
        self._file = None if path is None else RecordFile(path, schemas)
        self._records: Iterator[Any] = iter(())
        self._saved_at, self._outdated, self._failing = time.perf_counter(), False, False
        if self._file is not None and self._file.holds_anything:
            self._records = self._file.read()
            self.head = self._file.head(self._records, method)

    def entries(self) -> Iterator[Any]:
        """Those in the file, in order. They can be read once, and must be before any is added."""
        for batch in map(as_batch, self._records):
            self.seconds = batch["seconds"]
            yield from batch["entries"]

    def restart(self, head: dict[str, Any], entries: list[Any]) -> None:
        """Replace all that the file holds."""
        self.head, self.pending, self._outdated = head | {"method": self.method}, entries, True
        self.flush()

    def add(self, entry: Any) -> None:
        self.pending.append(entry)
        if time.perf_counter() - self._saved_at >= self.seconds_between_saves:
            self.flush()

    def flush(self) -> None:
        """If the disk refuses, warn once. The entries stay in memory, for the next try."""
        self._saved_at = time.perf_counter()
        try:
            self._write()
        except OSError as error:
            remedy = " Free some space." if error.errno == errno.ENOSPC else ""
            if not self._failing:
                self.warn(
                    f"Could not save the checkpoint {self.path}: {error.strerror}. What it held is "
                    f"safe, and the run goes on.{remedy}"
                )
            self._failing = True
        else:
            self.pending, self._outdated, self._failing = [], False, False

    def _write(self) -> None:
        if self._file is None or jax.process_index():
            return
        batch = {"entries": self.pending, "seconds": self.clock()}
        if self._outdated:
            self._file.rewrite([self.head, batch])
        elif self.pending:
            self._file.append(batch)
