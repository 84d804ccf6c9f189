"""Reading a table of numbers from a file, as people and spreadsheets save it. Imports no JAX."""

import os
from collections.abc import Generator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsl._cli.tables._binary import read_npy, read_xlsx
from jaxsl._cli.tables._columns import Column, choose, parse_columns
from jaxsl._cli.tables._doubts import check_rows
from jaxsl._cli.tables._grid import MOST, Doubt, Options, check_cells
from jaxsl._cli.tables._groups import grouped
from jaxsl._cli.tables._layout import find_layout
from jaxsl._cli.tables._phrases import counted, listed
from jaxsl._cli.tables._text import read_text


@dataclass(frozen=True, eq=False)
class DataFile:
    values: np.ndarray  # float64 [rows, columns], NaN where missing
    names: tuple[str, ...]  # one per column, or none if the file has no header
    description: str  # what was read, and every guess made
    labels: tuple[str, ...] = ()  # one per row, from the first column of text that was left out

    @property
    def data(self) -> np.ndarray:
        """The values, as a vector if there is one column."""
        return self.values[:, 0] if self.values.shape[1] == 1 else self.values


def read_table(path: str | os.PathLike[str], **flags: Any) -> DataFile:
    """Read delimited text, xlsx or npy. The content decides which, and not the file's name.

    `flags` are `Options`. Raises ValueError, with the line, the cause and the remedy, if the file
    is unreadable or can be read in two ways.
    """
    options = Options(**flags)
    with _refusing(path, has_flags=True):
        wanted = _wanted(options)
        columns, notes = _all_columns(path, options)
        chosen, choices = choose(columns, wanted)
    labels = next((column.cells for column in columns if column.is_labels), ())
    return replace(_data_file(path, chosen, notes + choices), labels=tuple(labels))


def read_groups(
    path: str | os.PathLike[str], group: str, **flags: Any
) -> tuple[dict[str, DataFile], str]:
    """As `read_table`, with a data set for each label in the column `group`; and what was read."""
    options = Options(**flags)
    with _refusing(path, has_flags=True):
        wanted = _wanted(options)
        columns, notes = _all_columns(path, options)
        rows, chosen, choices = grouped(columns, group, wanted)
    whole = _data_file(path, chosen, notes + choices)
    return {
        k: replace(whole, values=whole.values[own]) for k, own in rows.items()
    }, whole.description


def _wanted(options: Options) -> Sequence[str | int] | None:
    wanted = [options.column] if isinstance(options.column, str | int) else options.column
    if wanted is not None and len(wanted) == 0:
        raise ValueError("no column is selected. Name at least one, or leave the choice out.")
    return wanted


def _data_file(path: str | os.PathLike[str], chosen: list[Column], notes: list[str]) -> DataFile:
    values = np.stack([entry.values for entry in chosen], axis=1)
    for kind, count in (("missing", np.isnan(values).sum()), ("infinite", np.isinf(values).sum())):
        notes = [*notes, counted(int(count), f"{kind} cell")] if count else notes
    names = tuple(entry.name for entry in chosen if entry.name is not None)
    return DataFile(values, names, _description(path, chosen, notes))


def read_columns(path: str | os.PathLike[str]) -> tuple[list[Column], str]:
    """Every column, even those of text, for a caller that picks by name; and what was read."""
    with _refusing(path, has_flags=False):
        columns, notes = _all_columns(path, Options())
    return columns, _description(path, columns, notes)


@contextmanager
def _refusing(path: str | os.PathLike[str], has_flags: bool) -> Generator[None]:
    try:
        yield
    except ValueError as error:
        message = str(error)
        if isinstance(error, Doubt):
            message = error.args[0] + (f". Or pass {error.args[1]}." if has_flags else ".")
        raise ValueError(f"Cannot read {os.fspath(path)}: {message}") from error.__cause__


def _description(path: str | os.PathLike[str], columns: list[Column], notes: list[str]) -> str:
    size = f"{counted(len(columns[0].values), 'row')} and {counted(len(columns), 'column')}"
    names = [" ".join(column.name.split()) for column in columns if column.name]
    named = f" ({listed(names)})" if names else ""
    return f"Read {size}{named} from {os.fspath(path)}: {'; '.join(notes)}."


@np.errstate(all="ignore")  # cells may be missing, infinite or beyond float64
def _all_columns(path: str | os.PathLike[str], options: Options) -> tuple[list[Column], list[str]]:
    try:
        with open(path, "rb") as file:
            content = file.read(MOST["bytes"] + 1)
    except OSError as error:
        raise ValueError(f"{error.strerror or error}. Give the path of a data file.") from None
    check_cells(len(content), "bytes")
    is_workbook = content.startswith(b"PK\x03\x04")
    if options.sheet is not None and not is_workbook:
        raise ValueError("it is not an xlsx workbook, so it has no sheets. Leave the sheet out.")
    if content.startswith(b"\x93NUMPY"):
        if options.skip or options.header:
            raise ValueError("an npy file has no lines. Leave out --skip and --header.")
        return read_npy(content), ["npy"]
    grid = read_xlsx(content, options) if is_workbook else read_text(content, options)
    layout = find_layout(grid, options)
    columns, notes = parse_columns(layout, grid.separator, options)
    check_rows(layout, columns, options)
    return columns, grid.notes + notes + layout.notes
