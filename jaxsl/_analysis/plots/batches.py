"""From the results of many data sets to the intervals of each parameter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsl._analysis.plots import groups
from jaxsl._analysis.plots.groups import LEVELS, Intervals
from jaxsl._analysis.plots.names import Scalar, chosen, column, entries_of, titles_of, true_values
from jaxsl._results.netcdf import groups_of, is_result

_MOST_PANELS = 24


def batch_figure(
    fits: Mapping[str, Any], kind: str, names: list[str] | None, truth: Any, labels: Any, axes: Any
) -> tuple[Any, list[str]]:
    """The figure, and notes on it. Each fit is a list of results, or one with a group axis."""
    found = {what: _intervals(fit) for what, fit in fits.items()}
    shared = [x for x in next(iter(found.values())) if all(x in own for own in found.values())]
    if kind == "recovery":
        if truth is None:
            raise ValueError('"recovery" needs truth=, with a value for each data set.')
        shared = [x for x in shared if names or x.variable in truth]
    if not shared:
        raise ValueError("The results, and any truth, have no parameter in common. Rename them.")
    entries, notes = chosen(shared, names, _MOST_PANELS, "parameters")
    titles, true = titles_of(entries, shared, labels), {}
    for title, entry in zip(titles, entries, strict=True):
        counts = {len(own[entry].groups) for own in found.values()}
        if len(counts) > 1:
            raise ValueError(f"The results differ in their number of data sets: {sorted(counts)}.")
        values = true_values(truth, entry, shared, counts.pop())
        true |= {} if values is None else {title: values}
    if kind == "recovery" and len(true) < len(titles):
        raise ValueError(f"truth lacks {sorted(set(titles) - set(true))}. Add them.")
    drawn = {
        title: {what: own[entry] for what, own in found.items()}
        for title, entry in zip(titles, entries, strict=True)
    }
    results = [x for fit in fits.values() for x in ([fit] if is_result(fit) else fit)]
    if doubtful := sum(x.attrs.get("converged") == 0 for x in results):
        notes.append(f"{doubtful} of the fits did not converge, or have no draws.")
    notes.append("Points are medians, and lines are 90% intervals.")
    return getattr(groups, kind)(drawn, true, axes), notes


def _intervals(fit: Any) -> dict[Scalar, Intervals]:
    if is_result(fit):
        return _along_an_axis(groups_of(fit)["posterior"])
    if not isinstance(fit, list | tuple) or not fit or not all(map(is_result, fit)):
        raise TypeError("Give a list of results, as fit_many and sample_many return.")
    labels = [str(x.attrs.get("dataset", number)) for number, x in enumerate(fit)]
    return {
        entry: Intervals(
            labels,
            np.array([_quantiles(x.posterior[entry.variable].values, entry) for x in fit]),
        )
        for entry in entries_of(groups_of(fit[0])["posterior"])
    }


def _along_an_axis(posterior: Any) -> dict[Scalar, Intervals]:
    """Intervals from one hierarchical fit, in which each vector has an entry for each group."""
    return {
        Scalar(name, 0, name, name): Intervals(
            x[x.dims[2]].values.astype(str).tolist(), np.quantile(x.values, LEVELS, axis=(0, 1)).T
        )
        for name, x in posterior.data_vars.items()
        if x.ndim == 3
    }


def _quantiles(values: np.ndarray, entry: Scalar) -> np.ndarray:
    return np.quantile(column(values, 2, entry), LEVELS) if values.size else np.full(3, np.nan)
