"""Turning columns into numbers, and choosing which of them are the data."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsl._cli.tables._grid import Doubt, Options
from jaxsl._cli.tables._layout import Layout
from jaxsl._cli.tables._numbers import decimal_mark, is_number, is_text, is_value, parse, unit_of
from jaxsl._cli.tables._phrases import counted, listed, quoted
from jaxsl._messages.names import matched

# What programs call the row numbers that they add. These need not be consecutive.
_ADDED_NAMES = ("", "index", "unnamed: 0", "...1", "#")
# With these names, even two consecutive integers are an index.
_COUNTER_NAMES = ("t", "time", "day", "id", "row", "obs")
_MARKS = {"point": ".", "comma": ","}


class Column(NamedTuple):
    name: str | None  # None without a header
    values: np.ndarray
    problem: str | None = None  # describes the first cell that is not a number
    flags: str = ""  # the command-line flags that would resolve that problem
    is_labels: bool = False
    cells: Sequence[str] = ()  # as they were written, unless the file holds only numbers
    lines: Sequence[int] = ()


def parse_columns(
    layout: Layout, separator: str | None, options: Options
) -> tuple[list[Column], list[str]]:
    header, body = layout.header, layout.body
    cells = ((row.line, cell) for row in body for cell in row.cells)
    mark = _MARKS.get(options.decimal or "") or decimal_mark(cells, separator)
    notes = [f"decimal {name}" for name, known in _MARKS.items() if known == mark]
    rows, width = [header, *body] if header else body, len(body[0].cells)
    used = [at for at in range(width) if any(row.cells[at] for row in rows)]
    notes += [f"skipped {counted(width - len(used), 'empty column')}"] * (len(used) < width)
    return [_column(layout, at, place, mark or ".") for place, at in enumerate(used)], notes


def _column(layout: Layout, at: int, place: int, mark: str) -> Column:
    cells = [row.cells[at] for row in layout.body]
    values = [parse(cell, mark) for cell in cells]
    name = layout.header.cells[at] if layout.header else None
    lines = [row.line for row in layout.body]
    column = Column(name, np.array(values, np.float64), cells=cells, lines=lines)
    if None not in values:
        return column
    line, cell = layout.body[bad := values.index(None)].line, cells[bad]
    texts = list(filter(is_text, cells))
    has_numbers = any(map(is_number, cells))
    measured = sum(is_value(text) or text.lower() in ("true", "false") for text in texts)
    flags = f"`--skip {line}`"
    if "â" in cell:  # as UTF-8 looks when it is taken for Windows-1252
        flags = "`--encoding utf-8`"
    elif not has_numbers and len(units := set(map(unit_of, texts))) == 1 and all(units):
        flags = f"`--unit={shlex.quote(unit_of(cell))}`"
    elif not is_number(cell):
        flags = f"`--missing={shlex.quote(cell)}` if it means that, or {flags}"
    if not layout.header:
        flags = f"`{f'--skip 1-{line - 1} ' * (bad > 0)}--header` if that is the header, or {flags}"
    return column._replace(
        problem=f"line {line} has {quoted(cell)} in {_label(column, place)}",
        flags=flags,
        is_labels=not has_numbers and 2 * measured <= len(texts),
    )


def choose(
    columns: list[Column], wanted: Sequence[str | int] | None
) -> tuple[list[Column], list[str]]:
    """The columns asked for or, by default, all but a leading index and text."""
    if wanted is None:
        places, notes = _default_places(columns)
    else:
        places = [place_of(columns, entry) for entry in wanted]
        others = [_label(column, at) for at, column in enumerate(columns) if at not in places]
        notes = [f"left out {listed(others)}, as asked"] if others else []
    for at in places:
        if problem := columns[at].problem:
            raise Doubt(
                f"{problem}, which is not a number like the others. Write a plain number, or NA if "
                "it is missing",
                columns[at].flags + ", or select others with --column" * (len(columns) > 1),
            )
    return [columns[at] for at in places], notes


def _default_places(columns: list[Column]) -> tuple[list[int], list[str]]:
    """All columns but the index and those of text. One column is always left."""
    numeric = [at for at, column in enumerate(columns) if not column.is_labels]
    notes = [
        f"dropped {_label(column, at)}, which holds text"
        for at, column in enumerate(columns)
        if column.is_labels
    ]
    # Row numbers that a program added may precede one counter of the user's, such as time.
    for is_index in (_is_added, is_counter):
        if len(numeric) > 1 and is_index(columns[first := numeric[0]]):
            numeric = numeric[1:]
            label = _label(columns[first], first)
            notes.append(f"dropped {label}, which numbers the rows (--column keeps it)")
    return numeric or [0], notes


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.all(np.abs(values) < 2**53) and np.all(values == np.round(values)))


def _is_added(column: Column) -> bool:
    named = column.name is not None and column.name.lower() in _ADDED_NAMES
    return named and _is_whole(column.values) and len(set(column.values)) == len(column.values)


def is_counter(column: Column) -> bool:
    least = 2 if (column.name or "").lower() in _COUNTER_NAMES else 3
    values = column.values
    return len(values) >= least and _is_whole(values) and bool(np.all(np.diff(values) == 1))


def place_of(columns: list[Column], entry: str | int) -> int:
    names = [column.name for column in columns if column.name is not None]
    meant = matched([entry], names)[entry] if isinstance(entry, str) else []
    matches = [at for at, column in enumerate(columns) if column.name in meant]
    if len(matches) > 1:
        numbers = listed(at + 1 for at in matches)
        raise ValueError(f"columns {numbers} are all named {entry!r}. Select one by its number.")
    if matches:
        return matches[0]
    if str(entry).isdecimal() and 1 <= int(entry) <= len(columns):
        return int(entry) - 1
    names = [quoted(column.name) for column in columns if column.name]
    choices = f", or one of {listed(names, 12)}" if names else ", as it has no header"
    raise ValueError(
        f"it has no column {entry!r}. Give a number from 1 to {len(columns)}{choices}."
    )


def _label(column: Column, at: int) -> str:
    return f"column {quoted(column.name)}" if column.name else f"column {at + 1}"
