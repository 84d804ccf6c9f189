"""Which values of a result to draw, and what to call them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxsl._model.calling import entry_names

_MOST_LISTED = 20


class Scalar(NamedTuple):
    """One scalar of a variable."""

    variable: str
    index: int  # in the flattened variable
    numbered: str  # such as "rate[0]"
    label: str  # such as "rate[north]", if the model gave coords


def entries_of(group: xr.Dataset) -> list[Scalar]:
    found = []
    for name, array in group.data_vars.items():
        numbered = entry_names(str(name), array.shape[2:])
        places = itertools.product(*(array[dim].values.astype(str) for dim in array.dims[2:]))
        labels = [f"{name}[{', '.join(place)}]" if place else str(name) for place in places]
        labels = labels if len(set(labels)) == len(labels) else numbered
        pairs = zip(numbered, labels, strict=True)
        found += [Scalar(str(name), index, *pair) for index, pair in enumerate(pairs)]
    return found


def named_entries(names: Iterable[Any]) -> list[Scalar]:
    """A `Scalar` for each summary's name, in which "acov[3]" is an entry of "acov"."""
    return [Scalar(x.rpartition("[")[0] or x, i, x, x) for i, x in enumerate(map(str, names))]


def checked_names(names: Any) -> list[str] | None:
    if names is None:
        return None
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f'names must be a name or a list of them, such as ["a"], not {names!r}.')
    if not listed:
        raise ValueError("names is empty. Name what to draw, or leave it out to draw everything.")
    return listed


def chosen(
    entries: Sequence[Scalar], names: list[str] | None, most: int, what: str
) -> tuple[list[Scalar], list[str]]:
    """The first `most` entries that `names` selects, in its order, and a note if more were cut."""
    picked = list(entries) if names is None else []
    for name in names or ():
        # Labels take priority: with the coords 1 and 2, "x[1]" is the entry with that title.
        matches = [x for x in entries if _same(name, x.label) or name == x.variable]
        if not (matches := matches or [x for x in entries if _same(name, x.numbered)]):
            known = [repr(x) for x in dict.fromkeys(x.variable for x in entries)]
            raise ValueError(
                f"{name!r} is not among the result's {what}. Choose from {listed(known)}, or one "
                f"entry, such as {entries[-1].label!r}."
            )
        picked += [x for x in matches if x not in picked]
    note = f"The first {most} of {len(picked)} {what} are shown: name others to see them."
    return picked[:most], [note] * (len(picked) > most)


def titles_of(entries: Sequence[Scalar], known: Sequence[Scalar], labels: Any) -> list[str]:
    """Each entry's title. `labels` maps its name, or its variable's, to the text to show."""
    labels = _by_name("labels", labels, known)
    titles = [
        str(labels.get(x.label, labels.get(x.numbered)) or "")
        or str(labels.get(x.variable, x.variable)) + x.label.removeprefix(x.variable)
        for x in entries
    ]
    if len(set(titles)) < len(titles):
        raise ValueError(f"labels gives two panels the same title: {titles}. Make them differ.")
    return titles


def true_values(truth: Any, entry: Scalar, known: Sequence[Scalar], count: int) -> Any:
    """[count]: the entry's true value in each data set, or None if `truth` has none."""
    if truth is not None and not (
        hasattr(truth, "keys") and any(x.variable in truth for x in known)
    ):
        names = list(dict.fromkeys(x.variable for x in known))
        raise ValueError(f"truth must be a dict with values for some of {listed(names)}.")
    if truth is None or entry.variable not in truth:
        return None
    values = np.asarray(truth[entry.variable], float)
    if values.size != (wanted := count * sum(x.variable == entry.variable for x in known)):
        raise ValueError(f"truth[{entry.variable!r}] has {values.size} values. Give {wanted}.")
    return values.reshape(count, -1)[:, entry.index]


def _by_name(what: str, given: Any, known: Sequence[Scalar]) -> Mapping[str, Any]:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TypeError(f"{what} must be a dict from names to text, not a {type(given).__name__}.")
    names = {name for x in known for name in (x.variable, x.label, x.numbered)}
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{what} has {unknown}, but the names are {listed(sorted(names))}.")
    return given


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + f" and {more} more" * (more > 0)


def column(values: np.ndarray, leading: int, entry: Scalar) -> np.ndarray:
    """The entry's values, from its variable's."""
    return values.reshape(*values.shape[:leading], -1)[..., entry.index]


def _same(first: str, second: str) -> bool:
    return first.replace(", ", ",") == second.replace(", ", ",")
