"""Splitting a table's rows into data sets, by the labels in one column."""

import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxsl._cli.tables._columns import Column, choose, is_counter, place_of
from jaxsl._cli.tables._phrases import counted, quoted


def grouped(
    columns: list[Column], group: str, wanted: Sequence[str | int] | None
) -> tuple[dict[str, list[int]], list[Column], list[str]]:
    """Each label's rows, in order of first appearance; the columns of data; and notes."""
    labels = columns[at := place_of(columns, group)]
    if len(columns) == 1:
        raise ValueError("it has only the grouping column. Add the data beside it.")
    if wanted is not None and at in [place_of(columns, entry) for entry in wanted]:
        raise ValueError(
            f"column {group!r} cannot be both the groups and the data. Choose another."
        )
    rows: dict[str, list[int]] = {}
    for row, label in enumerate(labels.cells or [f"{x:.17g}" for x in labels.values]):
        if not label:
            where = f"line {labels.lines[row]}"
            raise ValueError(f"{where} has no label in column {group!r}. Give every row its group.")
        rows.setdefault(label, []).append(row)
    _require_distinct(rows)

    others = columns if wanted is not None else [x for x in columns if x is not labels]
    chosen, notes = choose(others, wanted)
    first, longest = chosen[0], max(rows.values(), key=len)
    counts = is_counter(first._replace(values=first.values[longest]))
    counts = counts and all((np.diff(first.values[own]) == 1).all() for own in rows.values())
    if wanted is None and len(chosen) > 1 and counts:
        chosen, name = chosen[1:], quoted(first.name) if first.name else "the first"
        notes.append(f"dropped {name}, which numbers each group's rows (--column keeps it)")
    return rows, chosen, [*notes, f"{counted(len(rows), 'group')} by column {group!r}"]


def _require_distinct(labels: dict[str, list[int]]) -> None:
    """Refuse labels that differ only in case or spacing, since a typo would split a data set."""
    seen: dict[str, str] = {}
    for label in labels:
        plain = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".,;").split())
        if len(plain) > 2 and (twin := seen.setdefault(plain, label)) != label:
            raise ValueError(
                f"the groups {quoted(twin)} and {quoted(label)} differ only in case, spacing or "
                "the like. Spell them alike if they are one group, or else give them other names."
            )
