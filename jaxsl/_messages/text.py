"""Plain-text tables, names in them, and lengths of time."""

import re
from collections.abc import Sequence

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_TRUTH_OR_DATE = re.compile(rf"true|false|({_MONTHS})[a-z]*[-/ .]?\d[\d ,/-]*", re.IGNORECASE)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The first column is set to the left, and the rest to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (header, *rows)
    )


def figure(value: float, digits: int = 2) -> str:
    """To so many significant digits, written as 150 and not as 1.5e+02."""
    return f"{float(f'{value:.{digits}g}'):,.12g}"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} seconds"


def spreadsheet_text(name: str) -> str:
    """With an apostrophe first, if a spreadsheet would take it for a formula, number or date."""
    plain = re.match(r"[^\W\d]", name) and not _TRUTH_OR_DATE.fullmatch(name)
    return name if plain else f"'{name}"
