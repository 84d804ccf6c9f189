"""Many data sets side by side: each one's interval, and its estimate against the truth."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsl._analysis.plots.canvas import PLAIN, RED, add_legend, colour, label, panels
from jaxsl._analysis.plots.marginals import columns_for

LEVELS = 0.05, 0.5, 0.95
_MOST_NAMED = 40  # with more groups than this, the axis does not name them
_ROW = 0.16  # inches


class Intervals(NamedTuple):
    """One parameter's median and 90% interval in each group."""

    groups: list[str]
    quantiles: np.ndarray  # [groups, 3], NaN for a group with no draws


Fits = Mapping[str, Intervals]  # by the name of the fit


def intervals(found: Mapping[str, Fits], truth: Mapping[str, np.ndarray], given: Any) -> Any:
    """A panel for each parameter, with a row for each group."""
    most = max(len(x.groups) for fits in found.values() for x in fits.values())
    size = 2.6, 1 + _ROW * min(most * len(next(iter(found.values()))) ** 0.5, _MOST_NAMED)
    figure, axes = panels(list(found), size, 4, given)
    for panel, (name, fits) in zip(axes, found.items(), strict=True):
        groups = next(iter(fits.values())).groups
        for number, (what, (_, quantiles)) in enumerate(fits.items()):
            rows = np.arange(len(groups)) + 0.6 * ((number + 0.5) / len(fits) - 0.5)
            _bars(panel, quantiles, rows, "x", what, number)
        if name in truth:
            panel.plot(truth[name], range(len(groups)), "x", color=RED, ms=4, label="truth")
        if len(groups) <= _MOST_NAMED:
            panel.set_yticks(range(len(groups)), groups, **PLAIN)
        panel.set_ylim(len(groups) - 0.5, -0.5)
    add_legend(figure, given=given)
    return figure


def recovery(found: Mapping[str, Fits], truth: Mapping[str, np.ndarray], given: Any) -> Any:
    figure, axes = panels(list(found), (2.5, 2.5), columns_for(len(found)), given)
    for panel, (name, fits) in zip(axes, found.items(), strict=True):
        values, shares = truth[name], []
        for number, (what, (_, quantiles)) in enumerate(fits.items()):
            _bars(panel, quantiles, values, "y", what, number)
            known = np.isfinite(quantiles[:, 1])
            shares.append(
                np.mean(((quantiles[:, 0] <= values) & (values <= quantiles[:, 2]))[known])
            )
        panel.axline((np.median(values),) * 2, slope=1, color="0.6", lw=0.8, zorder=0)
        text = ", ".join(f"{share:.0%}" for share in shares) + " covered"
        panel.text(0.03, 1, text, transform=panel.transAxes, va="top", fontsize="small", **PLAIN)
        label(panel, "true", "estimated")
    add_legend(figure, given=given)
    return figure


def _bars(
    panel: Any, quantiles: np.ndarray, places: np.ndarray, axis: str, what: str, number: int
) -> None:
    (low, middle, high), many = quantiles.T, len(places) > _MOST_NAMED
    lines = panel.hlines if axis == "x" else panel.vlines
    lines(places, low, high, colour(number), lw=0.5 if many else 1.1, alpha=0.5)
    points = (middle, places) if axis == "x" else (places, middle)
    panel.plot(*points, "o", color=colour(number), ms=1.5 if many else 3, label=what)
