"""Rows that read as data but may be none: a header of numbers, a total, an empty row."""

import re

import numpy as np

from jaxsl._cli.tables._columns import Column, is_counter
from jaxsl._cli.tables._grid import Doubt, Options, Row
from jaxsl._cli.tables._layout import Layout
from jaxsl._cli.tables._numbers import is_word
from jaxsl._cli.tables._phrases import shown, spans

# For statistics that arithmetic does not find, and totals that are subtotals or out of date.
_STATISTIC = re.compile(
    r"((grand|sub|sous)\W?)?tota+l[est]?\b.*|.* total|(sum|summ[ae]|somm[ae]|suma|gesamt|"
    r"zwischensumme|mean|average|avg|mittelwert|moyenne|median?|sd|st\W*d(ev)?|итого|合[计計])\W*",
    re.IGNORECASE,
)
# The most that rounding may move a total, as a share of its column's range. A row whose label is
# like the others must match closely, or data would often be taken for a total by chance.
_TOLERANCE, _TOLERANCE_IF_ODD = 0.003, 0.1


def check_rows(layout: Layout, columns: list[Column], options: Options) -> None:
    body = layout.body
    has_labels = any(column.is_labels for column in columns)
    numbers = [column for column in columns if not column.problem]
    # A missing observation would still have its label or its place in the index.
    if layout.gaps and not has_labels and not (len(columns) > 1 and is_counter(columns[0])):
        _refuse(layout.gaps, "is empty, and may be a missing observation. Write NA or delete it")
    if not numbers or len(body) < 2:
        return
    values = np.stack([column.values for column in numbers], axis=1)
    lengths = [len(next(filter(is_word, row.cells), "")) * has_labels for row in body]
    is_first_odd = _is_odd(lengths[0], lengths[1:])
    if options.header is None and not layout.header and (is_first_odd or _is_numbering(values)):
        raise Doubt(
            f"{shown(body[0])} may be a header or data. Give the columns names that are words",
            "`--header` or `--no-header`",
        )
    named = [row for row in body if any(map(_STATISTIC.fullmatch, row.cells))]
    # A list of summaries may start with "mean" and be mostly such words.
    totals = [row for row in named if row is not body[0] and 2 * len(named) < len(body)]
    totals += [body[0]] * (is_first_odd and _sums_up(values[0], values[1:], True))
    for at in range(1, len(body))[-3:]:  # a mean may have an sd and a count under it
        is_odd = _is_odd(lengths[at], lengths[:at])
        if (is_odd or at == len(body) - 1) and _sums_up(values[at], values[:at], is_odd):
            totals += [body[x] for x in range(at, len(body)) if x == at or lengths[x] != lengths[0]]
    if totals := [row for row in totals if row.line not in options.keep]:
        _refuse(totals, "may be a total or a mean of other rows. Delete it or, if not, move it")


def _refuse(rows: list[Row], cause: str) -> None:
    lines = spans(row.line for row in rows)
    flags = f"`--skip {lines}` to leave out such rows, or `--keep {lines}` if they are data"
    raise Doubt(f"{shown(min(rows))} {cause}", flags)


def _is_odd(length: int, others: list[int]) -> bool:
    """Whether one label's length breaks the pattern, as that of "site" does above A and B."""
    return len(others) > 1 and len(set(others)) == 1 and length != others[0]


def _is_numbering(values: np.ndarray) -> bool:
    """Whether the first row looks like column labels.

    It does if it is 0, 1, 2, ..., or is the only row of years, of integers or of even steps.
    """
    first, steps = values[0], np.diff(values, axis=1)
    is_whole = ~(values % 1 > 0).any(1)
    traits = [is_whole & (abs(values - 2000) <= 100).all(1)]
    if (len(first) > 2 and (steps[0] > 0).all()) or first.tolist() == [0]:
        traits += [is_whole, np.isclose(steps, steps[:, :1]).all(1)]
    is_range = len(first) > 1 and first.tolist() == list(range(len(first)))
    return is_range or any(trait[0] and not trait[1:].any() for trait in traits)


def _sums_up(row: np.ndarray, others: np.ndarray, is_odd: bool) -> bool:
    """Whether each cell is its column's sum or mean, more nearly than chance would make it."""
    every = np.vstack([others, row])
    spread = np.nanmax(every, 0, initial=-np.inf) - np.nanmin(every, 0, initial=np.inf)
    steps = np.diff(every, axis=0)
    telling = np.isfinite(row + spread) & (spread > 0)
    row, others, spread = row[telling], others[:, telling], spread[telling]
    is_index = np.isclose(steps, steps[0]).all(0)[telling].any()  # it goes on in even steps
    if not is_odd and (is_index or np.count_nonzero(others) < 3):
        return False
    decimals = [len(np.format_float_positional(x, 12).partition(".")[2]) for x in row]
    half_digit = 0.51 * 0.1 ** np.array(decimals)
    rounding = np.minimum(half_digit, spread * (_TOLERANCE_IF_ODD if is_odd else _TOLERANCE))
    errors = abs(row - [np.nansum(others, 0), np.nanmean(others, 0)]).min(0)
    return bool(telling.any() and (errors <= rounding + 1e-9 * spread).all())
