"""A user's table as named columns, whatever its type."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxsl._model.calling import entry_names
from jaxsl._results.groups import inputs_digest
from jaxsl._results.netcdf import groups_of, is_result
from jaxsl._results.rounds import stored_simulations


class Columns(NamedTuple):
    """Each column is (name, values [n]), or (name, what is wrong with it)."""

    label: str  # of the table, for messages
    parameters: list[tuple[str, Any]]
    summaries: list[tuple[str, Any]] | None = None  # None if they are among the parameters' columns
    inputs: str | None = None  # the digest of those that it was run with, if known
    lines: Sequence[int] = ()  # of each row, if it was read from a text file

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}" if self.lines else f"row {row}, counting from 0"


def listed(table: Any) -> list[Any]:
    """`table=` may be one table, several or none."""
    return list(table) if type(table) in (list, tuple) else [] if table is None else [table]


def as_columns(table: Any, label: str = "The table") -> Columns:
    if isinstance(table, Columns):
        return table
    if isinstance(table, str | os.PathLike):
        theta, summaries, inputs = stored_simulations(table)
        return Columns(
            os.fspath(table),
            _entries(theta.items()),
            _entries(summaries.items()),
            inputs_digest(inputs),
        )
    if is_result(table):
        group = groups_of(table).get("simulations")
        if group is None:
            raise ValueError(
                f"{label} is a result that kept no simulations. Use one from emulate, or from "
                "sample with keep_simulations=True."
            )
        return _from_dataset(group, label)._replace(inputs=table.attrs.get("inputs_digest"))
    if isinstance(table, xr.Dataset):
        return _from_dataset(table, label)
    if isinstance(table, Mapping) or (hasattr(table, "columns") and hasattr(table, "items")):
        return Columns(label, _entries(table.items()))
    raise TypeError(
        f"{label} must be an earlier result, a DataFrame, an xarray Dataset or a dict of columns, "
        f"but is a {type(table).__name__}."
    )


def _from_dataset(dataset: xr.Dataset, label: str) -> Columns:
    shared = [dim for dim in dataset.dims if all(dim in x.dims for x in dataset.data_vars.values())]
    if not shared:
        raise ValueError(f"The variables of {label} share no dimension. Give one row a simulation.")
    rows = "simulation" if "simulation" in shared else shared[0]
    arrays = {str(k): v.transpose(rows, ...).values for k, v in dataset.data_vars.items()}
    if "summaries" not in arrays or "summary" not in dataset["summaries"].coords:
        return Columns(label, _entries(arrays.items()))
    summaries = zip(dataset["summary"].values, arrays.pop("summaries").T, strict=True)
    renamed = {f"parameter_{name}": name for name in ("summary", "summaries")}
    theta = [(renamed.get(name, name), value) for name, value in arrays.items()]
    return Columns(label, _entries(theta), _entries(summaries))


def _entries(items: Any) -> list[tuple[str, Any]]:
    """An array with more than one axis becomes a column for each entry."""
    found: list[tuple[str, Any]] = []
    for name, value in items:
        try:
            array = _numbers(value)
        except ValueError as error:
            found.append((str(name), f"column {str(name)!r} {error}"))
            continue
        columns = array.reshape(len(array), int(np.prod(array.shape[1:]))).T
        found += zip(entry_names(str(name), array.shape[1:]), columns, strict=True)
    return found


def _numbers(value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        value = value.astype(object).filled(np.nan)
    array = np.asarray(value)
    if array.ndim == 0:
        raise ValueError("is a single value, where one for each row is needed")
    if array.dtype.kind in "biuf":
        return array.astype(float)
    if hasattr(value, "to_numpy") and hasattr(value, "isna"):  # pandas has its own missing value
        value = value.to_numpy(object, na_value=np.nan)
    cells = []
    for row, cell in enumerate(np.array(value, object)):
        try:
            cells.append(np.asarray(cell, float))
        except (TypeError, ValueError):
            raise ValueError(f"has {str(cell)[:40]!r} in row {row}, counting from 0") from None
    return np.array(cells)
