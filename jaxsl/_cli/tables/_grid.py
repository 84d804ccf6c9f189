"""The cells of a file before they are interpreted, and what the user says about them."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

MOST = {"bytes": 128 * 2**20, "bytes when unpacked": 256 * 2**20, "cells": 2_000_000}
SAMPLE_ROWS = 500  # enough to outvote titles and footnotes, and quick to split in every way


class Options(NamedTuple):
    """The flags that settle what a file leaves in doubt."""

    # Names, or numbers from 1 that count an index column too. By default, all but index and text.
    column: Sequence[str | int] | int | None = None
    sheet: str | int | None = None  # a name, or a number from 1
    header: bool | None = None
    separator: str | None = None  # a key of SEPARATORS
    decimal: str | None = None  # "point" or "comma"
    encoding: str | None = None
    skip: Collection[int] = ()  # lines to leave out
    keep: Collection[int] = ()  # lines that are data, whatever they look like
    missing: Collection[str] = ()  # more ways to write a missing value
    unit: Collection[str] = ()  # to remove from before or after numbers


class Doubt(ValueError):
    """An ambiguous file. `args` holds the cause and a remedy, then the flags that settle it."""


class Row(NamedTuple):
    line: int  # as an editor or a spreadsheet numbers it
    cells: list[str]


class Grid(NamedTuple):
    rows: list[Row]  # without comments; a blank line of text has no cells
    notes: list[str]  # the guesses made so far
    separator: str | None = None  # None if there is one column, or the file is not text
    commented_header: Row | None = None  # the last comment before the rows, split into cells
    has_quotes: bool = False


def check_cells(count: int, unit: str) -> None:
    if count > MOST[unit]:
        raise ValueError(
            f"it has more than {MOST[unit]:,} {unit}, which is the limit. Keep only the rows and "
            "columns that you need, or pass the data to jaxsl.sample in Python."
        )


def commonest(widths: Sequence[int]) -> int:
    """The most frequent width. A tie goes to the later one, because titles come first."""
    return Counter(reversed(widths)).most_common(1)[0][0] if widths else 0
