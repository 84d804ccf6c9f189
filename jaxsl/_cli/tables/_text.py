"""Splitting text into cells, with whichever separator makes the most lines agree."""

import csv
import re
from itertools import chain, islice
from typing import Any

from bs4.dammit import UnicodeDammit

from jaxsl._cli.tables._grid import SAMPLE_ROWS, Doubt, Grid, Options, Row, check_cells, commonest
from jaxsl._cli.tables._numbers import ERROR, cleaned, is_number, is_text, is_value
from jaxsl._cli.tables._phrases import shown, skipped

Line = tuple[int, str]

# In order of preference. A space stands for any run of spaces and tabs.
SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " ", "none": None}
_NAMES = {separator: name for name, separator in SEPARATORS.items()}
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]  # in turn, unless a byte-order mark says which
_COMMENT = re.compile(rf"\s*(?!(?:{ERROR})\s*(?:[,;|\t]|$)|#[,;\t]|#N/A|#\S+!)(?:#|%|//|```)")
_RULE = re.compile(r'(?=.*(?:---|===))[-=+|:\s]+$|"?sep=')
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*+)"|([^ \t]+)')
_OPERATOR = r"(?<=\S) [*/] (?=\S)"
_SAMPLE_CHARACTERS = 10_000  # of each line, so that trying six separators is quick on a wide file


def read_text(content: bytes, options: Options) -> Grid:
    stated = [options.encoding] if options.encoding else []
    decoded = UnicodeDammit(content, known_definite_encodings=stated, user_encodings=_ENCODINGS)
    text = re.sub(r"\r\r\n|\r\n?", "\n", decoded.unicode_markup or "")
    text = text.rstrip("\x1a\n")  # DOS ends a file with Ctrl-Z
    check_cells(sum(map(text.count, "\n\t;|,")) // 2, "cells")  # before any memory goes on them
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        line = text.count("\n", 0, control.start()) + 1
        raise Doubt(
            f"line {line} is not text, so the file is damaged or has a format such as xls, rds or "
            "Parquet. Save the table as CSV in UTF-8, xlsx or npy",
            "`--encoding utf-16-le` or `--encoding utf-16-be` if it is UTF-16",
        )
    lines = list(enumerate(text.split("\n"), 1))
    marked = {n for n, x in lines if _COMMENT.match(x) or _RULE.match(x)}
    marked = marked.difference(options.keep, options.skip)
    sample = (x for x in lines if x[1].strip() and x[0] not in marked and x[0] not in options.skip)
    if options.separator:
        separator = SEPARATORS[options.separator]
    else:
        separator = _best_separator(list(islice(sample, SAMPLE_ROWS)), options)
    rows, comments, count, rest = [], [], 0, iter(lines)
    for line in rest:
        if line[0] in marked:
            comments.append(line)
        else:
            rows.append(_split(line, separator, options, None if line[0] in options.skip else rest))
            check_cells(count := count + len(rows[-1].cells), "cells")
    first = next((row.line for row in rows if row.cells), 0)
    above = [(n, x.lstrip("#%/ \t")) for n, x in comments if n < first and re.search(r"\w", x)]
    header = _split(above[-1], separator, options) if above else None
    notes = [
        f"{str(decoded.original_encoding).upper().replace('WINDOWS', 'Windows')} text",
        f"separated by {_NAMES[separator]}s" if separator else "one cell per line",
        *skipped("comment", [number for number, _ in comments]),
    ]
    return Grid(rows, notes, separator, header, '"' in text)


def _split(line: Line, separator: str | None, options: Options, rest: Any = None) -> Row:
    """Split a line into cells. A quoted cell with line breaks takes more lines from `rest`."""
    number, text = line
    if separator == " " or not text.strip(" "):
        cells = [cell[2] or cell[1].replace('""', '"') for cell in _SPACED_CELL.finditer(text)]
    else:
        # These two control characters cannot occur in the text.
        delimiter, end = separator or "\x1f", "\x1e"
        source = (x + "\n" for _, x in chain([line], rest or (), [(0, end)]))
        try:
            cells = next(csv.reader(source, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell of over 131,072 characters
            cells = [end]
        # A stray quotation mark swallows the end of the file, or lines that are whole rows.
        inner = (x.split(delimiter) for cell in cells for x in cell.split("\n")[1:])
        has_rows = any(len(x) == len(cells) and any(map(is_number, x)) for x in inner)
        if rest and (has_rows or end in cells[-1]):
            raise Doubt(
                f"line {number} has a quotation mark that is not closed. Correct that line",
                f"`--skip {number}`",
            )
    return Row(number, [cleaned(cell, options) for cell in cells])


def _best_separator(lines: list[Line], options: Options) -> str | None:
    tables = {
        separator: [_split((n, text[:_SAMPLE_CHARACTERS]), separator, options) for n, text in lines]
        for separator in SEPARATORS.values()
    }
    # Spaces do not separate the cells of a line that plainly has another separator, or a formula.
    others = {n for n, text in lines if re.search(rf'[,;|][\s"]|\S\t\S|{_OPERATOR}', text)}
    tables[" "] = [row for row in tables[" "] if row.line not in others]
    scores = {separator: _score(rows, separator) for separator, rows in tables.items()}
    best = max(filter(None, scores), key=scores.__getitem__)
    if best == "," and scores[best][1]:  # the header names each column
        return best
    lead = scores[None][0] - scores[best][0]
    # A comma or a space can also stand inside one number: 2,5 or 1 234.
    rows = [row for row in tables[best] if len(row.cells) > 1 and is_number(row.cells[0])]
    texts = [best.join(row.cells) for row in rows]
    if lead < 0 or not texts or not all(map(is_number, texts)):
        return None if scores[None] > scores[best] or not scores[best][0] else best
    is_padded = any(re.match("-0,|.*[, ]0[0-9]", text) for text in texts)  # as no whole number is
    firsts = [row.cells[0] for row in rows]
    has_index = len(rows) > 2 and firsts[0].isdecimal()
    has_index = has_index and firsts == [str(int(firsts[0]) + at) for at in range(len(rows))]
    if is_padded or has_index != (lead > 0):
        return best if has_index and not is_padded else None
    raise Doubt(
        f"{shown(Row(rows[0].line, texts[:1]))} may be several columns or one number. Put "
        "semicolons between columns, or a name of one word above a single column",
        f"`--separator {_NAMES[best]}` or `--separator none`",
    )


def _score(rows: list[Row], separator: str | None) -> tuple[int, ...]:
    """Rank a separator by the lines that agree in width, then a header, then digits in numbers."""
    split = (row for row in rows if (len(row.cells) > 1) == bool(separator))
    valued = [row for row in split if any(map(is_value, row.cells))]
    width = commonest([len(row.cells) for row in valued])
    if not (usual := [row for row in valued if len(row.cells) == width]):
        return 0, 0
    above = (row.cells for row in reversed(rows) if row.line < usual[0].line)
    names = next((cells for cells in above if any(map(is_text, cells))), [])
    is_several = not separator and len(re.sub(_OPERATOR, "", "".join(names)).split()) > 2
    is_named = len(names) == width and not is_several
    digits = sum(sum(map(str.isalnum, x)) for row in usual for x in row.cells if is_number(x))
    return len(usual) + is_named, is_named, digits
