"""Matching the names that a user typed to those that a model has."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

from jaxsl._messages.text import spreadsheet_text


def matched(labels: Iterable[str], names: Iterable[str]) -> dict[str, list[str]]:
    """For each label, the names that it may stand for: one, if all is well.

    A label that is a name stands for that alone. Failing that, it may be a name as a spreadsheet or
    R would write it, and failing that, any of those in another letter case.
    """
    names = list(dict.fromkeys(names))
    ways: list[tuple[Callable[[str], list[str]], Callable[[str], str]]] = [
        (lambda name: [name], str),
        (_spellings, str),
        (_spellings, _folded),
    ]
    found: dict[str, list[str]] = {label: [] for label in labels}
    for spell, fold in ways:
        taken = {name for own in found.values() for name in own}
        index: dict[str, list[str]] = {}
        for name in (name for name in names if name not in taken):
            for spelling in set(map(fold, spell(name))):
                index.setdefault(spelling, []).append(name)
        found = {label: own or index.get(fold(label), []) for label, own in found.items()}
    return found


def renamed(labels: Iterable[Any], names: Iterable[Any]) -> list[Any]:
    """The labels, each replaced by the name that it stands for. A doubt is an error."""
    labels = list(labels)
    found = matched(*([x for x in own if isinstance(x, str)] for own in (labels, names)))
    meant = [(found.get(label) or [label])[0] for label in labels]
    seen: dict[Any, Any] = {}
    for label, name in zip(labels, meant, strict=True):
        if len(found.get(label, [])) > 1:
            raise ValueError(
                f"The name {label!r} could be any of {found[label]}. Write it exactly; in R, use "
                "check.names = FALSE."
            )
        if seen.setdefault(name, label) != label:
            raise ValueError(f"Both {seen[name]!r} and {label!r} name {name!r}. Keep one of them.")
    return meant


def _spellings(name: str) -> list[str]:
    """As we write it to a file, and as R's read.csv rewrites that."""
    written = spreadsheet_text(name)
    return [name, written, ("" if written[0].isalpha() else "X") + re.sub(r"[^\w.]", ".", written)]


def _folded(name: str) -> str:
    """Unicode has two letters for µ, and two ways to put an accent on a letter."""
    return unicodedata.normalize("NFKC", name).casefold()
