"""From a path to a table, with an account of every guess."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxsl._tables._columns import Column, choose, parse_columns
from jaxsl._tables._grid import MOST_BYTES, counted, listed
from jaxsl._tables._layout import find_layout
from jaxsl._tables._npy import read_npy
from jaxsl._tables._text import read_text
from jaxsl._tables._xlsx import read_xlsx

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old (xls) or password-protected Excel workbook",
    b"\x1f\x8b": "compressed with gzip, as R's rds files also are",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"PAR1\x15": "a Parquet file",
    b"%PDF": "a PDF",
    b"{\\rtf": "rich text",
}


@dataclass(frozen=True, eq=False)
class Table:
    values: np.ndarray  # float64 [rows, columns], NaN where missing
    names: tuple[str, ...]  # one per column, or none if the file has no header
    description: str  # what was read, and every guess made

    @property
    def data(self) -> np.ndarray:
        """The values, as a vector if there is one column."""
        return self.values[:, 0] if self.values.shape[1] == 1 else self.values


def read_table(
    path: str | os.PathLike[str],
    *,
    column: Sequence[str | int] | int | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read delimited text, xlsx or npy. The content decides which, and not the file's name.

    `column` lists names, or numbers from 1 that count an index column too. By default, all columns
    but a leading index are read. `sheet` is a name or a number from 1.

    Raises ValueError, with the line, the cause and the remedy, if the file is unreadable or can be
    read in two ways.
    """
    wanted = [column] if isinstance(column, str | int) else column
    try:
        if wanted is not None and len(wanted) == 0:
            raise ValueError("no column is selected. Name at least one, or leave the choice out.")
        columns, notes = _columns(_content(path), sheet)
        chosen, choices = choose(columns, wanted)
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from error.__cause__
    values = np.stack([entry.values for entry in chosen], axis=1)
    names = tuple(entry.name for entry in chosen if entry.name is not None)
    for kind, count in (("missing", np.isnan(values).sum()), ("infinite", np.isinf(values).sum())):
        choices += [counted(int(count), f"{kind} cell")] if count else []
    size = f"{counted(len(values), 'row')} and {counted(len(chosen), 'column')}"
    named = f" ({listed(' '.join(name.split()) for name in names)})" if any(names) else ""
    account = "; ".join(notes + choices)
    return Table(values, names, f"Read {size}{named} from {os.fspath(path)}: {account}.")


def read_columns(path: str | os.PathLike[str]) -> tuple[list[Column], str]:
    """Every column, even those of text, for a caller that picks by name; and what was read."""
    try:
        columns, notes = _columns(_content(path), None)
    except ValueError as error:
        raise ValueError(f"Cannot read {os.fspath(path)}: {error}") from error.__cause__
    size = f"{counted(len(columns[0].values), 'row')} and {counted(len(columns), 'column')}"
    return columns, f"Read {size} from {os.fspath(path)}: {'; '.join(notes)}."


def _content(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            # A pipe has no size, so the reading is limited too.
            fits = os.fstat(file.fileno()).st_size <= MOST_BYTES
            content = file.read(MOST_BYTES + 1) if fits else b""
    except OSError as error:
        raise ValueError(f"{error.strerror or error}. Give the path of a data file.") from None
    if not fits or len(content) > MOST_BYTES:
        raise ValueError(
            f"it is larger than {MOST_BYTES // 2**20} MiB, which is the limit. Keep only the rows "
            "and columns that you need, or pass the data to jaxsl.sample in Python."
        )
    return content


def _columns(content: bytes, sheet: str | int | None) -> tuple[list[Column], list[str]]:
    for magic, kind in _OTHER_FORMATS.items():
        if content.startswith(magic):
            raise ValueError(f"it is {kind}. Save the table as CSV, xlsx or npy.")
    is_workbook = content.startswith(b"PK\x03\x04")
    if sheet is not None and not is_workbook:
        raise ValueError("it is not an xlsx workbook, so it has no sheets. Leave the sheet out.")
    if content.startswith(b"\x93NUMPY"):
        return read_npy(content), ["npy"]
    grid = read_xlsx(content, sheet) if is_workbook else read_text(content)
    layout = find_layout(grid)
    columns, notes = parse_columns(layout, grid.separator)
    return columns, grid.notes + notes + layout.notes
