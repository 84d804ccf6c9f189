"""Observed values against those that the model predicts."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsl._analysis.plots.canvas import (
    BLUE,
    PLAIN,
    RED,
    add_legend,
    label,
    new_figure,
    panels,
    tidy,
    wrapped,
)
from jaxsl._analysis.plots.marginals import columns_for, histogram
from jaxsl._analysis.plots.scales import finite, scale_for

_MOST_HISTOGRAMS, _MOST_ROWS = 12, 35
_PANEL = 2.3, 1.7  # inches
_REACH = 5.0  # sds that a row of intervals spans on each side
_LEVELS = 0.025, 0.25, 0.5, 0.75, 0.975
_WIDTH = 3.92  # the width of a normal's central 95% interval, in sds


class Prediction(NamedTuple):
    predicted: np.ndarray  # [n, ...], NaN where a simulation failed
    observed: np.ndarray | None  # [...]


def summaries(found: Mapping[str, Prediction], given: Any) -> Any:
    """Draw each scalar's prediction as a histogram or, if there are many, as an interval."""
    if len(found) <= _MOST_HISTOGRAMS or given is not None:
        figure, axes = panels(list(found), _PANEL, columns_for(len(found)), given)
        for panel, prediction in zip(axes, found.values(), strict=True):
            _scalar(panel, *prediction)
    else:
        figure = _rows(found)
    add_legend(figure, given=given)
    return figure


def data(found: Mapping[str, Prediction], given: Any) -> Any:
    """An array is drawn in order, as suits a series, and sorted, as suits a sample."""
    titles = {
        name: [name] if x.predicted[0].size == 1 else [name, f"{name}, sorted"]
        for name, x in found.items()
    }
    figure, axes = panels([x for own in titles.values() for x in own], (3.4, 2.3), 2, given)
    free = iter(axes)
    for predicted, observed in found.values():
        rows = predicted.reshape(len(predicted), -1).astype(float)
        if rows.shape[1] == 1:
            _scalar(next(free), rows[:, 0], observed)
            continue
        seen = None if observed is None else observed.ravel().astype(float)
        _bands(next(free), np.arange(rows.shape[1]), rows, seen, "index")
        # Quantiles, because data sets may differ in length or have gaps.
        levels = (np.arange(min(rows.shape[1], 200)) + 0.5) / min(rows.shape[1], 200)
        seen = None if seen is None else _quantiles(seen, levels)
        _bands(next(free), levels, _quantiles(rows.T, levels).T, seen, "quantile")
    add_legend(figure, given=given)
    return figure


def _quantiles(values: np.ndarray, levels: Sequence[float] | np.ndarray) -> np.ndarray:
    """The quantiles of the finite values in each column, or NaN if there are none."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanquantile(np.where(np.isfinite(values), values, np.nan), levels, axis=0)


def _scalar(panel: Any, predicted: np.ndarray, observed: np.ndarray | None) -> None:
    scale = scale_for(predicted, None if observed is None else observed.ravel())
    histogram(panel, scale, predicted, "predicted")
    if observed is None or not np.isfinite(value := observed.item()):
        return
    low, high = scale.limits
    if low <= value <= high:
        panel.axvline(value, color=RED, lw=1.8, label="observed")
    else:
        side = int(value > high)
        text = f"observed\n{value:.3g} →" if side else f"observed\n← {value:.3g}"
        style = {"ha": ("left", "right")[side], "color": RED, "fontsize": "small"}
        panel.text(side, 0.6, text, transform=panel.transAxes, usetex=False, **style)


def _bands(panel: Any, x: np.ndarray, rows: np.ndarray, seen: np.ndarray | None, what: str) -> None:
    lowest, low, _, high, highest = _quantiles(rows, _LEVELS)
    panel.fill_between(x, lowest, highest, color=BLUE, alpha=0.2, lw=0, label="95% predicted")
    panel.fill_between(x, low, high, color=BLUE, alpha=0.4, lw=0, label="50% predicted")
    if seen is not None:
        panel.plot(x, seen, ".", color=RED, ms=5 if len(x) < 100 else 2.5, label="observed")
    panel.locator_params(axis="x", integer=what == "index")
    label(panel, what, "")


def _rows(found: Mapping[str, Prediction]) -> Any:
    names, columns = [wrapped(name, 3.0) for name in found], math.ceil(len(found) / _MOST_ROWS)
    length, lines = math.ceil(len(found) / columns), [x for y in names for x in y.split("\n")]
    width = 2.6 + max(map(len, lines)) / 14
    height = 0.05 + 0.14 * max(name.count("\n") + 1 for name in names)
    figure = new_figure(max(columns * width, 5), length * height + 1)
    for index, panel in enumerate(figure.subplots(1, columns, squeeze=False)[0]):
        own = slice(index * length, (index + 1) * length)
        tidy(panel, ticks=6)
        _intervals(panel, np.array([_standardized(*x) for x in list(found.values())[own]]))
        panel.set_yticks(range(len(names[own])), names[own], **PLAIN)
        panel.set(ylim=(length - 0.5, -0.5), xlabel="sds from the predicted median")
    return figure


def _standardized(predicted: np.ndarray, observed: np.ndarray | None) -> np.ndarray:
    """The predicted quantiles and then the observed value, in the sds of a normal of that width."""
    if not len(values := finite(predicted)):
        return np.full(len(_LEVELS) + 1, np.nan)
    points = np.append(np.quantile(values, _LEVELS), [np.nan if observed is None else observed])
    gaps, sd = points - np.median(values), (points[4] - points[0]) / _WIDTH or values.std()
    return gaps / sd if sd else np.where(gaps == 0, 0, np.copysign(np.inf, gaps))


def _intervals(panel: Any, scores: np.ndarray) -> None:
    rows, observed = np.arange(len(scores)), scores[:, -1]
    panel.axvline(0, color="0.85", lw=0.8, zorder=0)
    panel.hlines(rows, scores[:, 0], scores[:, 4], BLUE, alpha=0.4, lw=2, label="95% predicted")
    panel.hlines(rows, scores[:, 1], scores[:, 3], BLUE, lw=4, label="50% predicted")
    panel.plot(observed, rows, "o", color=RED, ms=4, label="observed")
    for row in np.flatnonzero(np.abs(observed) > _REACH):
        text = f"{observed[row]:+.3g} →" if observed[row] > 0 else f"← {observed[row]:.3g}"
        style = {"ha": "right" if observed[row] > 0 else "left", "va": "center_baseline"}
        edge = np.copysign(_REACH, observed[row])
        panel.text(edge, row, text, color=RED, fontsize="small", usetex=False, **style)
    panel.set_xlim(-_REACH, _REACH)
