"""`plot`: from a result to the arrays that each figure needs."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxsl._analysis.plots import marginals, pairs, predictive, traces
from jaxsl._analysis.plots.canvas import add_notes
from jaxsl._analysis.plots.names import (
    Scalar,
    checked_names,
    chosen,
    column,
    entries_of,
    listed,
    named_entries,
)
from jaxsl._analysis.priors import prior_values
from jaxsl._analysis.recorded import prior_runner, reopened
from jaxsl._messages.arguments import one_of
from jaxsl._model.model import Model
from jaxsl._results.netcdf import groups_of, is_result
from jaxsl._results.starts import posterior_positions
from jaxsl._runner.budget import make_budget

KINDS = "marginals", "pairs", "traces", "predictive"
_MOST = {"marginals": 60, "pairs": 20, "traces": 36, "summaries": 140, "data": 12}  # to a page
_SIMULATIONS = 1000


def plot(
    result: Any, kind: str = "marginals", *, model: Model | None = None, names: Any = None
) -> Any:
    """Draw a result. Whatever the figure leaves out, it says so.

    Args:
        result: From any method, fresh or loaded.
        kind: "marginals", "pairs", "traces", or "predictive": the observed summaries against
            their predictions or, for a result of `predict`, the data against theirs.
        model: The model that was fitted. With it, marginals are drawn over the prior, and a
            result that holds no predictions gets them from 1,000 new simulations.
        names: The parameters to draw, in order: whole ones ("rate") or entries ("rate[2]").
            For "predictive", the summaries or data.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import jaxsl
        >>> figure = jaxsl.plot(jaxsl.predict(jaxsl.models.ma2(), draws=20), "pairs")
        >>> len(figure.axes)
        3
    """
    if not is_result(result):
        raise TypeError(
            f"plot takes a result first, but got a {type(result).__name__}. Give what a method "
            "or jaxsl.load returned. A report, such as that of check, has its own plot()."
        )
    if isinstance(kind, Model):
        raise TypeError("Give the model by name, as in jaxsl.plot(result, model=model).")
    one_of("kind", kind, *KINDS)
    if not isinstance(model, Model | None):
        raise TypeError(f"model must be a jaxsl.Model, but got {type(model).__name__}.")
    groups, names = groups_of(result), checked_names(names)
    what = "posterior" if "posterior" in groups else "prior"
    if what not in groups or not groups[what].sizes.get("draw"):
        raise ValueError("The result holds no draws to plot. Run the fit to its end first.")
    if kind == "predictive":
        figure, notes = _predictive(result, groups.get(f"{what}_predictive"), model, names)
    else:
        entries, notes = chosen(entries_of(groups[what]), names, _MOST[kind], "parameters")
        figure, more = _parameters(result, what, kind, model, entries)
        notes += more
    add_notes(figure, ["The fit did not converge."] * (result.attrs.get("converged") == 0) + notes)
    return figure


def _parameters(
    result: Any, what: str, kind: str, model: Model | None, entries: list[Scalar]
) -> tuple[Any, list[str]]:
    group = groups_of(result)[what]
    draws = {x.label: column(group[x.variable].values, 2, x) for x in entries}
    chains, steps = group.sizes["chain"], group.sizes["draw"]
    if kind == "traces":
        notes = [f"One draw in {traces.stride(steps)} is shown."] * (steps > traces.MOST_STEPS)
        method = result.attrs.get("method", "sample")
        if method not in ("sample", "synthetic likelihood"):
            name = "A learned posterior" if method == "learned posterior" else method
            notes.append(f"{name} runs no chains, so this says nothing of convergence.")
        return traces.traces(draws), notes
    prior, notes = {}, []
    if model is not None and what == "posterior":
        prior, notes = _prior(result, model, entries)
    if kind == "marginals" or len(draws) == 1:
        return marginals.marginals(draws, prior, what), notes
    if chains * steps > pairs.MOST_POINTS:
        notes.append(f"The points are {pairs.MOST_POINTS:,} of {chains * steps:,} draws.")
    return pairs.pairs(draws, prior, what), notes


def _prior(
    result: Any, model: Model, entries: list[Scalar]
) -> tuple[dict[str, np.ndarray], list[str]]:
    values = prior_values(np.random.default_rng(0), prior_runner(model, result))
    prior = {x.label: column(values[x.variable], 1, x) for x in entries if x.variable in values}
    missing = list(dict.fromkeys(x.variable for x in entries if x.variable not in values))
    note = f"No prior is shown for {listed(missing)}: it is improper, or cannot be drawn from."
    return prior, [note] * bool(missing)


def _predictive(
    result: Any, group: xr.Dataset | None, model: Model | None, names: list[str] | None
) -> tuple[Any, list[str]]:
    observed = groups_of(result).get("observed_data", xr.Dataset())
    if group is not None and "summaries" not in group:
        return _data(group, observed, names)
    if "summaries" not in observed or (group is None and model is None):
        raise ValueError(
            "The result holds no predictions. Give model=, to simulate the summaries across its "
            "posterior, or plot the result of jaxsl.predict."
        )
    labels = observed["summary"].values.tolist()
    entries, notes = chosen(named_entries(labels), names, _MOST["summaries"], "summaries")
    if group is None:
        rows = _simulated(result, model, labels)
    else:
        rows = group["summaries"].sel(summary=labels).values.reshape(-1, len(labels))
        notes += [group.attrs["note"]] if "note" in group.attrs else []
        if (failed := result.attrs.get("failed_share", 0)) > 0 and np.isfinite(rows).all():
            notes.append(f"{marginals.percent(failed)} of simulations failed, and are left out.")
    worked, values = np.isfinite(rows).all(1), observed["summaries"].values
    if not worked.any():
        raise ValueError("Every simulation at this posterior failed, so there is nothing to draw.")
    if not worked.all():
        notes.append(f"{np.sum(~worked):,} of {len(rows):,} simulations failed, and are left out.")
    used = json.loads(result.attrs.get("summaries_used", "null")) or labels
    used = {*used, *json.loads(result.attrs.get("summaries_pinned", "[]"))}
    if unused := [x.label for x in entries if x.label not in used]:
        notes.append(f"The fit did not use {listed(unused)}.")
    found = {
        x.label: predictive.Prediction(rows[worked, x.index], np.asarray(values[x.index]))
        for x in entries
    }
    return predictive.summaries(found), notes


def _simulated(result: Any, model: Any, labels: list[str]) -> np.ndarray:
    with reopened(model, result, None, make_budget(None, None)) as (runner, _):
        points = np.resize(
            posterior_positions(runner, result, _SIMULATIONS), (_SIMULATIONS, runner.size)
        )
        rows = runner.simulate(np.random.default_rng(0), points)[:, 0]
        return rows[:, [runner.simulator.names.index(label) for label in labels]]


def _data(
    group: xr.Dataset, observed: xr.Dataset, names: list[str] | None
) -> tuple[Any, list[str]]:
    whole = [Scalar(x, 0, x, x) for x in map(str, group.data_vars)]
    entries, notes = chosen(whole, names, _MOST["data"], "data")
    found = {}
    for name in (entry.variable for entry in entries):
        rows = group[name].values.reshape(-1, *group[name].shape[2:])
        found[name] = predictive.Prediction(
            rows, observed[name].values if name in observed else None
        )
        if failed := np.sum(~np.isfinite(rows).reshape(len(rows), -1).any(1)):
            notes.append(f"{failed:,} of {len(rows):,} simulations of {name} failed.")
    return predictive.data(found), notes
