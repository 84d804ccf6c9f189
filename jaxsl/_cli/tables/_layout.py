"""Telling the data from the header, titles and footnotes.

Every row under the header is data, so a damaged one is refused and not skipped.
"""

import re
from itertools import islice, pairwise
from typing import NamedTuple

from jaxsl._cli.tables._grid import SAMPLE_ROWS, Doubt, Grid, Options, Row, commonest
from jaxsl._cli.tables._numbers import is_number, is_text, is_value, is_word
from jaxsl._cli.tables._phrases import counted, listed, shown, skipped

# A name has one or two words and perhaps a unit. A title has more, or a number or a colon.
_TITLE = re.compile(r"^(Results|Table|Report|Export)\b| data$|^[^(\[]*(\S \S+ [^(\[]|(^| )\d|:)")


class Layout(NamedTuple):
    header: Row | None
    body: list[Row]  # all of one width
    gaps: list[Row]  # the empty rows that may be missing observations
    notes: list[str]


def find_layout(grid: Grid, options: Options) -> Layout:
    read = [row for row in grid.rows if row.line not in options.skip]
    # A lone "" is how a writer marks a missing value in a single column.
    rows = [x for x in read if any(x.cells) or x.cells == [""] or x.line in options.keep]
    width, numeric = _shape(rows)
    header = None if options.header is False else _header(grid, rows, width, numeric)
    body = [row for row in rows if not header or row.line > header.line]
    if header and _ends_settings(body, width):
        header, *body = body[1:]
    if header and _are_units(body):
        body = body[1:]
    for end in (-1,) if header else (0, -1):
        while body[1:] and body[end].line not in options.keep and _is_remark(body[end], width, end):
            del body[end]
    body = [_fitted(row, width) for row in body]
    # pandas numbers the columns that have no names, and leaves the index without one.
    is_numbered = width > 1 and body[0].cells == ["", *map(str, range(width - 1))]
    if not header and body[1:] and (is_numbered if options.header is None else options.header):
        header, *body = body
    top = (header or body[0]).line
    used = {top, *(row.line for row in body)}
    asides = [shown(row) for row in read if row.line not in used and any(row.cells)]
    empty = [row for row in read if row.line not in used and not any(row.cells)]
    notes = [f"header on line {top}" if header else "no header"]
    notes += [f"skipped as titles, units or footnotes: {listed(asides)}"] if asides else []
    notes += skipped("unwanted", [row.line for row in grid.rows if row.line in options.skip])
    gaps = [x for x in empty if top < x.line < body[-1].line and (x.cells or width == 1)]
    return Layout(header, body, gaps, notes + skipped("empty", [row.line for row in empty]))


def _shape(rows: list[Row]) -> tuple[int, list[int]]:
    """The usual number of cells, and the columns that mostly hold values."""
    valued = (row.cells for row in rows if any(map(is_value, row.cells)))
    if not (sample := list(islice(valued, SAMPLE_ROWS))):
        found = f", only text such as {shown(rows[-1])}" if rows else ""
        raise ValueError(f"it has no numbers{found}. Give a table of plain numbers.")
    width = commonest([len(cells) for cells in sample])
    columns = zip(*(cells for cells in sample if len(cells) == width), strict=True)
    counts = [(sum(map(is_value, cells)), sum(map(is_word, cells))) for cells in columns]
    return width, [at for at, (values, labels) in enumerate(counts) if values >= max(labels, 1)]


def _header(grid: Grid, rows: list[Row], width: int, numeric: list[int]) -> Row | None:
    """The first row that names the columns of values, unless it is a title above another."""
    header = None
    for row, below in pairwise(rows):
        cells = [""] * _has_row_names(row, below, width, grid) + row.cells
        slots = [cell for at, cell in enumerate(cells) if at in numeric]
        if len(cells) >= width and any(map(is_value, slots)) and not any(map(is_word, slots)):
            break
        # Only an index may lack a name.
        is_named = len(slots) == len(numeric) and all(slots[1:]) and any(map(is_word, slots))
        if is_named and not any(map(is_number, slots)) and not any(cells[width:]):
            header = Row(row.line, (cells + [""] * width)[:width])
            is_close = below.line == row.line + 1 and any(below.cells)
            has_gaps = sum(map(bool, below.cells[1:])) > sum(map(bool, cells[1:]))
            if is_close and not has_gaps and not any(map(_TITLE.search, cells)):
                break
    comment = grid.commented_header  # as NumPy's savetxt writes it
    names = comment.cells if comment else []
    fits = len(names) == width and all(map(is_word, names)) and (width > 1 or " " not in names[0])
    return header or (comment if fits else None)


def _has_row_names(row: Row, below: Row, width: int, grid: Grid) -> bool:
    """Whether `row` is a header that is one cell short because R left the row names unnamed.

    The extra cell below may instead be part of a number that was split, such as 0,76 or 1 234.
    """
    if not len(row.cells) + 1 == len(below.cells) == width or below.line > row.line + 1:
        return False
    first, second = [*below.cells, ""][:2]
    if is_word(first):
        return width > 2 and any(map(is_value, below.cells))
    is_cut = grid.separator == "," or re.match(r"\d{3}\b", second)
    return first.isdecimal() and (grid.has_quotes or (first in ("0", "1") and not is_cut))


def _ends_settings(body: list[Row], width: int) -> bool:
    """Whether the first row holds settings, with the table's real header under it, as in NetLogo.

    One column is too little to go by: a word there may be a bad cell.
    """
    if width < 2 or len(body) < 3:
        return False
    settings, names, first = (row.cells for row in body[:3])
    are_names = len(set(names)) == len(names) == width and all(map(is_word, names))
    return are_names and all(map(is_number, settings)) and any(map(is_number, first))


def _are_units(body: list[Row]) -> bool:
    """Whether the first row holds units. A dash means no unit, unless later rows have dashes."""
    has_dashes = any("-" in row.cells for row in body[1:]) and "-" in body[0].cells
    cells = [cell for cell in body[0].cells if cell]
    are_units = all(re.fullmatch(r"-|[(\[](?![\d.,]+\)).*", cell) for cell in cells)
    return bool(cells and body[1:]) and are_units and not has_dashes


def _is_remark(row: Row, width: int, end: int) -> bool:
    """Whether the row is a title (`end` 0) or a footnote (`end` -1), and not data."""
    text = " ".join(row.cells).strip()
    tokens = text.split()
    is_prose = re.search(r"\D:", text) or 2 * sum(map(is_text, tokens)) > len(tokens) > 2
    if text in row.cells:
        return is_word(text) and bool(is_prose or (end == 0 and width > 1))
    # Too few words above the data are rather names, whose numbers were cut at commas or spaces.
    misfits = len(row.cells) != width if end else len(row.cells) > width
    return bool(is_prose) and (misfits or row.cells[0].endswith(":"))


def _fitted(row: Row, width: int) -> Row:
    if any(row.cells[width:]) or (len(row.cells) < width and any(row.cells)):
        raise Doubt(
            f"{shown(row)} has {counted(len(row.cells), 'cell')}, but other rows have {width}. "
            "Write NA for a missing value, and put semicolons between numbers that hold commas "
            "or spaces",
            f"`--skip {row.line}` if it is not part of the table",
        )
    return Row(row.line, (row.cells + [""] * width)[:width])
