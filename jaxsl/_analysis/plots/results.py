"""`plot`: from a result to the arrays that each figure needs."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from jaxsl._analysis.plots import marginals, pairs, predictive, traces
from jaxsl._analysis.plots.batches import batch_figure
from jaxsl._analysis.plots.canvas import add_notes
from jaxsl._analysis.plots.names import (
    Scalar,
    checked_names,
    chosen,
    column,
    entries_of,
    listed,
    named_entries,
    titles_of,
    true_values,
)
from jaxsl._analysis.priors import prior_values
from jaxsl._analysis.recorded import prior_runner, reopened
from jaxsl._messages.arguments import one_of
from jaxsl._model.model import Model
from jaxsl._results.netcdf import groups_of, is_result
from jaxsl._results.starts import posterior_positions
from jaxsl._runner.budget import make_budget

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = "marginals", "pairs", "traces", "predictive"
_BATCH_KINDS = "intervals", "recovery"
_MOST = {"marginals": 60, "pairs": 20, "traces": 36, "summaries": 140, "data": 12}  # to a page
_SIMULATIONS = 1000


def plot(
    result: Any,
    kind: str = "marginals",
    *,
    model: Model | None = None,
    names: Any = None,
    truth: Any = None,
    labels: Mapping[str, str] | None = None,
    axes: Any = None,
) -> "Figure":
    """Draw a result. Whatever the figure leaves out, it says so.

    Args:
        result: From any method, fresh or loaded; or the list that `fit_many` or `sample_many`
            returns; or a dict of named ones, to overlay them.
        kind: For one data set, "marginals", "pairs", "traces", or "predictive": the
            observed summaries against their predictions or, for a result of `predict`, the data
            against theirs. For many, "intervals" or "recovery": each estimate
            against the truth. Those two also take one result whose vectors have an entry for each
            data set, as a hierarchical model's do.
        model: The model that was fitted. With it, marginals are drawn over the prior, and a
            result that holds no predictions gets them from 1,000 new simulations.
        names: The parameters to draw, in order: whole ones ("rate") or entries ("rate[2]").
            For "predictive", the summaries or data.
        truth: A dict of true values. For many data sets, each has a leading axis of those.
        labels: A dict from those names to the text to show in their place.
        axes: Matplotlib axes to draw in: one for each panel or, for "pairs", a square of them.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import jaxsl
        >>> figure = jaxsl.plot(jaxsl.predict(jaxsl.models.ma2(), draws=20), "pairs")
        >>> len(figure.axes)
        3
    """
    if isinstance(kind, Model):
        raise TypeError("Give the model by name, as in jaxsl.plot(result, model=model).")
    if not isinstance(model, Model | None):
        raise TypeError(f"model must be a jaxsl.Model, but got {type(model).__name__}.")
    fits, names = _named(result), checked_names(names)
    is_batch = not all(map(is_result, fits.values()))
    one_of("kind", kind, *KINDS * (not is_batch), *_BATCH_KINDS)
    if kind in ("traces", "predictive") and (len(fits) > 1 or truth is not None):
        raise ValueError(f'"{kind}" draws one result, and takes no truth. Try "marginals".')
    if kind in _BATCH_KINDS:
        figure, notes = batch_figure(fits, kind, names, truth, labels, axes)
    else:
        figure, notes = _figure(fits, kind, model, names, truth, labels, axes)
    add_notes(figure, notes, axes)
    return figure


def _named(result: Any) -> dict[str, Any]:
    """Each result, or list of them, by its label in the legend."""
    if is_result(result):
        return {_drawn_group(result): result}
    fits = dict(result) if isinstance(result, Mapping) else {"posterior": result}
    for fit in fits.values() or [result]:
        if not is_result(fit) and not isinstance(fit, list | tuple):
            raise TypeError(
                f"plot takes a result first, but got a {type(fit).__name__}. Give what a method or "
                "jaxsl.load returned. A report, such as that of check, has its own plot()."
            )
    # Matplotlib leaves a label out of the legend if it begins with an underscore.
    return {" " * str(name).startswith("_") + str(name): fit for name, fit in fits.items()}


def _drawn_group(result: Any) -> str:
    groups = groups_of(result)
    what = "posterior" if "posterior" in groups else "prior"
    if what not in groups or not groups[what].sizes.get("draw"):
        raise ValueError("The result holds no draws to plot. Run the fit to its end first.")
    return what


def _figure(
    fits: dict[str, Any],
    kind: str,
    model: Model | None,
    names: list[str] | None,
    truth: Any,
    labels: Any,
    axes: Any,
) -> tuple[Any, list[str]]:
    """The figure for the fits of one data set, and the notes to print under it."""
    groups = {name: groups_of(x)[_drawn_group(x)] for name, x in fits.items()}
    doubts = [
        f"The fit{f' {name!r}' * (len(fits) > 1)} did not converge."
        for name, x in fits.items()
        if x.attrs.get("converged") == 0
    ]
    first, each = next(iter(fits.values())), list(map(entries_of, groups.values()))
    if kind == "predictive":
        predictions = groups_of(first).get(f"{_drawn_group(first)}_predictive")
        figure, notes = _predictive(first, predictions, model, names, labels, axes)
        return figure, doubts + notes
    known = [x for x in each[0] if all(x[:3] in {y[:3] for y in own} for own in each[1:])]
    if not known:
        raise ValueError("The results have no parameter in common. Draw them apart.")
    entries, notes = chosen(known, names, _MOST[kind], "parameters")
    notes += ["Only the parameters that all results share are shown."] * (
        names is None and len(known) < max(map(len, each))
    )
    prior = {}
    if model is not None and kind != "traces" and _drawn_group(first) == "posterior":
        prior, more = _prior(first, model, entries)
        notes += more
    found = {
        title: marginals.Marginal(
            {name: column(group[x.variable].values, 2, x) for name, group in groups.items()},
            prior.get(x.label),
            true_values(truth, x, known, 1),
        )
        for title, x in zip(titles_of(entries, known, labels), entries, strict=True)
    }
    figure, more = _parameters(kind, found, first.attrs.get("method", "sample"), axes)
    return figure, doubts + notes + more


def _parameters(
    kind: str, found: dict[str, marginals.Marginal], method: str, axes: Any
) -> tuple[Any, list[str]]:
    draws = {title: next(iter(x.draws.values())) for title, x in found.items()}
    chains, steps = next(iter(draws.values())).shape
    if kind == "traces":
        notes = [f"One draw in {traces.stride(steps)} is shown."] * (steps > traces.MOST_STEPS)
        if method not in ("sample", "synthetic likelihood"):
            name = "A learned posterior" if method == "learned posterior" else method
            notes.append(f"{name} runs no chains, so this says nothing of convergence.")
        return traces.traces(draws, axes), notes
    if kind == "marginals" or len(found) == 1:
        return marginals.marginals(found, axes), []
    note = f"The points are {pairs.MOST_POINTS:,} of {chains * steps:,} draws."
    return pairs.pairs(found, axes), [note] * (chains * steps > pairs.MOST_POINTS)


def _prior(
    result: Any, model: Model, entries: list[Scalar]
) -> tuple[dict[str, np.ndarray], list[str]]:
    values = prior_values(np.random.default_rng(0), prior_runner(model, result))
    prior = {x.label: column(values[x.variable], 1, x) for x in entries if x.variable in values}
    missing = list(dict.fromkeys(x.variable for x in entries if x.variable not in values))
    note = f"No prior is shown for {listed(missing)}: it is improper, or cannot be drawn from."
    return prior, [note] * bool(missing)


def _predictive(
    result: Any,
    group: xr.Dataset | None,
    model: Model | None,
    names: list[str] | None,
    shown: Any,
    axes: Any,
) -> tuple[Any, list[str]]:
    observed = groups_of(result).get("observed_data", xr.Dataset())
    if group is not None and "summaries" not in group:
        return _data(group, observed, names, shown, axes)
    if not observed.data_vars or (group is None and model is None):
        raise ValueError(
            "The result holds no predictions. Give model=, to simulate the summaries across its "
            "posterior, or plot the result of jaxsl.predict."
        )
    if group is None:
        (labels, values, rows), notes = _simulated(result, model), []
    else:
        labels, values = observed["summary"].values.tolist(), observed["summaries"].values
        rows = group["summaries"].sel(summary=labels).values.reshape(-1, len(labels))
        notes = [group.attrs["note"]] if "note" in group.attrs else []
        if (failed := result.attrs.get("failed_share", 0)) > 0 and np.isfinite(rows).all():
            notes.append(f"{marginals.percent(failed)} of simulations failed, and are left out.")
    entries, first = chosen(named_entries(labels), names, _MOST["summaries"], "summaries")
    worked, notes = np.isfinite(rows).all(1), first + notes
    if not worked.any():
        raise ValueError("Every simulation at this posterior failed, so there is nothing to draw.")
    if not worked.all():
        notes.append(f"{np.sum(~worked):,} of {len(rows):,} simulations failed, and are left out.")
    used = json.loads(result.attrs.get("summaries_used", "null")) or labels
    used = {*used, *json.loads(result.attrs.get("summaries_pinned", "[]"))}
    if unused := [x.label for x in entries if x.label not in used]:
        notes.append(f"The fit did not use {listed(unused)}.")
    found = {
        title: predictive.Prediction(rows[worked, x.index], np.asarray(values[x.index]))
        for title, x in zip(titles_of(entries, named_entries(labels), shown), entries, strict=True)
    }
    return predictive.summaries(found, axes), notes


def _simulated(result: Any, model: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The summaries' names, their observed values, and simulations across the posterior."""
    with reopened(model, result, None, make_budget(None, None)) as (runner, _):
        points = np.resize(
            posterior_positions(runner, result, _SIMULATIONS), (_SIMULATIONS, runner.size)
        )
        rows = runner.simulate(np.random.default_rng(0), points)[:, 0]
        return runner.simulator.names, runner.problem.observed, rows


def _data(
    group: xr.Dataset, observed: xr.Dataset, names: list[str] | None, shown: Any, axes: Any
) -> tuple[Any, list[str]]:
    whole = [Scalar(x, 0, x, x) for x in map(str, group.data_vars)]
    entries, notes = chosen(whole, names, _MOST["data"], "data")
    found = {}
    for title, (name, *_) in zip(titles_of(entries, whole, shown), entries, strict=True):
        rows = group[name].values.reshape(-1, *group[name].shape[2:])
        found[title] = predictive.Prediction(
            rows, observed[name].values if name in observed else None
        )
        if failed := np.sum(~np.isfinite(rows).reshape(len(rows), -1).any(1)):
            notes.append(f"{failed:,} of {len(rows):,} simulations of {name} failed.")
    return predictive.data(found, axes), notes
