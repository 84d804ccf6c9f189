"""The inputs that a network is trained under, and how far it may be trusted beyond them.

An array with an entry for each row of the data is a covariate. Any other input is a setting. A
setting that differs between designs is treated as a covariate that is the same in every row.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._messages.arguments import whole_number
from jaxsl._model.calling import entry_names

_MARGIN = 0.25  # of its trained range, by which a covariate may lie outside it
_MOST_COVARIATES = 24


class Designs(NamedTuple):
    examples: list[Any]  # inputs, as arrays
    per_row: list[bool]  # for each array of the inputs, whether it has an entry for each row
    rows: tuple[int, int] | None  # the least and most rows, or None if the data are taken whole
    lowest: np.ndarray  # of each column of `columns`
    highest: np.ndarray
    differ: bool = False  # false if every design is just the first rows of the longest

    @property
    def varying(self) -> np.ndarray:
        return self.highest > self.lowest

    def length_of(self, inputs: Any) -> int | None:
        """The number of rows that these inputs cover, or None if there are no covariates."""
        pairs = zip(jax.tree.leaves(inputs), self.per_row, strict=True)
        return next((len(leaf) for leaf, per_row in pairs if per_row), None)

    def taken(self, inputs: Any, rows: Any) -> Any:
        leaves, structure = jax.tree.flatten(inputs)
        return structure.unflatten(
            [x[rows] if own else x for x, own in zip(leaves, self.per_row, strict=True)]
        )

    def columns(self, inputs: Any) -> np.ndarray:
        """All the inputs as a matrix [rows, k], or [1, k] if there are no covariates."""
        count, pairs = (
            self.length_of(inputs),
            zip(jax.tree.leaves(inputs), self.per_row, strict=True),
        )
        count = 1 if count is None else count
        parts = [x if own else np.broadcast_to(x, (count, *x.shape)) for x, own in pairs]
        return np.hstack(
            [np.zeros((count, 0)), *(x.reshape(count, math.prod(x.shape[1:])) for x in parts)]
        )

    def covariates(self, inputs: Any, rows: int) -> np.ndarray:
        """The columns [rows, k] that vary in training, which are all that the network sees."""
        found = self.columns(inputs)[:, self.varying]
        return np.broadcast_to(found, (rows, found.shape[1]))

    @property
    def names(self) -> list[str]:
        paths = jax.tree.leaves_with_path(self.examples[0])
        return [
            name
            for (path, leaf), per_row in zip(paths, self.per_row, strict=True)
            for name in entry_names(f"inputs{jax.tree_util.keystr(path)}", leaf.shape[per_row:])
        ]


def make_designs(examples: list[Any], first: Any, made: int | None, rows: Any) -> Designs:
    """Find the covariates and their ranges. Under `first`, the simulator made `made` rows."""
    per_row = [x.shape[:1] == (made,) for x in jax.tree.leaves(first)]
    # An array that keeps its length where the others change is a setting, of that length by chance.
    lengths = np.array(
        [
            [len(x) if x.ndim else 0 for x in jax.tree.leaves(own)]
            for own in examples
            if len(jax.tree.leaves(own)) == len(per_row)
        ]
    )
    if (changing := np.ptp(lengths, axis=0) > 0).any():
        per_row = (changing & per_row).tolist()
    ordered = sorted(examples, key=lambda x: x is not first)
    designs = Designs(ordered, per_row, None, np.zeros(0), np.zeros(0))
    for number, inputs in enumerate(examples):
        require_form(designs, inputs, f"Design {number}")
    each = [designs.columns(x) for x in examples]
    columns, longest = np.vstack(each), max(each, key=len)
    differ = any((x != longest[: len(x)]).any() for x in each)
    designs = designs._replace(lowest=columns.min(0), highest=columns.max(0), differ=differ)
    if (count := designs.varying.sum()) > _MOST_COVARIATES:
        raise ValueError(
            f"The inputs vary in {count} columns, and the limit is {_MOST_COVARIATES}. Give each "
            "covariate one entry for each row of the data, or combine some of them."
        )
    return designs._replace(rows=_trained_rows(designs, made, rows))


def _trained_rows(designs: Designs, made: int | None, rows: Any) -> tuple[int, int] | None:
    lengths = [designs.length_of(x) or made or 0 for x in designs.examples]
    if rows is None:
        return None if made is None else (min(lengths), max(lengths))
    if np.shape(rows) != (2,):
        raise TypeError(f"rows must be a pair (least, most), not {rows!r}.")
    least = whole_number("The least of rows", rows[0])
    most = whole_number("The most of rows", rows[1], least)
    if made is None:
        raise ValueError("rows= needs a simulator whose data are arrays with a row for each value.")
    if most > made and not any(designs.per_row):
        raise ValueError(
            f"rows goes up to {most}, but the simulator makes only {made}. Make it give {most}: "
            "shorter data sets are cut from its output."
        )
    return least, most


def require_form(designs: Designs, inputs: Any, what: str) -> None:
    (leaves, structure), (wanted, form) = (
        jax.tree.flatten(x) for x in (inputs, designs.examples[0])
    )
    triples = list(zip(leaves, wanted, designs.per_row, strict=False))
    same = structure == form and all(
        x.ndim == y.ndim and x.shape[own:] == y.shape[own:] for x, y, own in triples
    )
    if not same or len({len(x) for x, _, own in triples if own}) > 1:
        shapes = [jax.tree.map(lambda x: str(x.shape), x) for x in (inputs, designs.examples[0])]
        raise ValueError(
            f"{what} has inputs of the shapes {shapes[0]}, and the longest design has {shapes[1]}. "
            "They may differ only in the length of covariates, which have an entry for each row."
        )
    if not all(np.isfinite(x).all() for x in leaves):
        raise ValueError(
            f"{what} has inputs that are NaN or infinite. Fill them in, or remove those rows."
        )


def drawn_design(rng: np.random.Generator, designs: Designs, rows: int, shuffled: bool) -> Any:
    """One of the examples, with this many rows. If `shuffled`, they are drawn with replacement."""
    inputs = designs.examples[rng.integers(len(designs.examples))]
    if (length := designs.length_of(inputs)) is None:
        return inputs
    return designs.taken(
        inputs, rng.integers(length, size=rows) if shuffled else np.arange(rows) % length
    )


def beyond_training(designs: Designs, inputs: Any, rows: int | None) -> list[str]:
    """Why a data set with these inputs and rows is an extrapolation, if it is."""
    found = []
    if rows is not None and designs.rows and not designs.rows[0] <= rows <= designs.rows[1]:
        wider = min(rows, designs.rows[0]), max(rows, designs.rows[1])
        found.append(
            f"The data set has {rows} rows, and the network was trained on {designs.rows[0]} to "
            f"{designs.rows[1]}, so its posterior may be wrong. Train with rows={wider}."
        )
    columns, margin = designs.columns(inputs), _MARGIN * (designs.highest - designs.lowest)
    gaps = np.maximum(designs.lowest - columns, columns - designs.highest) - margin
    for index in np.flatnonzero((gaps > 1e-6 * np.abs(designs.highest)).any(0))[:1]:
        found.append(
            f"{designs.names[index]} reaches {columns[np.argmax(gaps[:, index]), index]:.4g}, and "
            f"the network was trained on {designs.lowest[index]:.4g} to "
            f"{designs.highest[index]:.4g}, so its posterior may be wrong. Train with this design "
            "among inputs=."
        )
    return found
