"""Each parameter's path along the chains."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsl._analysis.plots.canvas import BLUE, RED, add_legend, panels
from jaxsl._analysis.plots.scales import finite, scale_for

MOST_CHAINS, MOST_STEPS = 8, 1000  # more lines, or more points on one, cannot be told apart
_PANEL = 3.6, 1.5  # inches


def traces(draws: Mapping[str, np.ndarray], given: Any = None) -> Any:
    """Plot draws [chains, n]. No tail is cut off, since an excursion is what one looks for."""
    columns = 1 if len(draws) <= 3 else 2 if len(draws) <= 12 else 3
    figure, axes = panels(list(draws), (max(_PANEL[0], 6.5 / columns), _PANEL[1]), columns, given)
    for panel, values in zip(axes, draws.values(), strict=True):
        steps = np.arange(0, values.shape[1], stride(values.shape[1]))
        shown = values[:, steps].astype(float)
        if len(values) <= MOST_CHAINS:
            panel.plot(steps, shown.T, lw=0.5, alpha=0.8, marker="." * (len(steps) == 1))
        else:
            _crowd(panel, steps, np.where(np.isfinite(shown), shown, np.nan))
        scale = scale_for(values)
        if scale.log or scale.whole:
            scale.apply(panel, "y")
            panel.autoscale(axis="y")
        panel.margins(x=0)
        panel.locator_params(axis="x", integer=True)
    for panel in axes[-columns:]:
        panel.set_xlabel("draw")
    if len(next(iter(draws.values()))) > MOST_CHAINS:
        add_legend(figure, given=given)
    return figure


def stride(steps: int) -> int:
    return -(-steps // MOST_STEPS)


def _crowd(panel: Any, steps: np.ndarray, values: np.ndarray) -> None:
    """Bands for all the chains, and lines for a typical one and the one furthest from the rest."""
    if not len(known := finite(values)):
        return
    values = np.nan_to_num(values, nan=np.median(known))
    lowest, low, high, highest = np.quantile(values, [0, 0.05, 0.95, 1], axis=0)
    panel.fill_between(steps, lowest, highest, color="0.9", lw=0, label=f"all {len(values)} chains")
    panel.fill_between(steps, low, high, color="0.75", lw=0, label="90% of them")
    ranks = np.searchsorted(np.sort(known), values) / len(known)
    order = np.argsort(np.abs(ranks.mean(1) - ranks.mean()))
    panel.plot(steps, values[order[len(order) // 2]], color=BLUE, lw=0.8, label="a typical chain")
    panel.plot(steps, values[order[-1]], color=RED, lw=0.8, label="the furthest chain")
