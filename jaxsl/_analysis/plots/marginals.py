"""Each parameter's distribution, over its prior."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from jaxsl._analysis.plots.canvas import BLUE, GREY, RED, add_legend, colour, panels
from jaxsl._analysis.plots.scales import Scale, finite, scale_for

_PANEL = 2.3, 1.7  # inches


class Marginal(NamedTuple):
    """All that is drawn of one parameter."""

    draws: Mapping[str, np.ndarray]  # by the label that they have in the legend
    prior: np.ndarray | None
    truth: np.ndarray | None  # [1]

    def scale(self, beside: np.ndarray | None) -> Scale:
        """The axis for all the draws, extended to the true value however far away that is."""
        scale = scale_for(np.concatenate([x.ravel() for x in self.draws.values()]), beside)
        return scale if self.truth is None else scale.reaching(self.truth.item())


def marginals(found: Mapping[str, Marginal], given: Any) -> Any:
    figure, axes = panels(list(found), _PANEL, columns_for(len(found)), given)
    for panel, own in zip(axes, found.values(), strict=True):
        overlay(panel, own.scale(own.prior), own)
        top = panel.get_ylim()[1]
        for number, values in enumerate(own.draws.values()):
            ink = colour(number) if len(own.draws) > 1 else "k"
            _interval(panel, finite(values), -0.06 * top * (number + 1), ink)
    add_legend(figure, given=given)
    return figure


def overlay(panel: Any, scale: Scale, found: Marginal) -> None:
    (what, values), *others = found.draws.items()
    histogram(panel, scale, values, what, found.prior)
    for number, (what, values) in enumerate(others, 1):
        shares = scale.shares(values)
        panel.stairs(shares, scale.edges, color=colour(number), lw=1.4, label=what)
        panel.set_ylim(top=max(panel.get_ylim()[1], 1.12 * shares.max()))
    if found.truth is not None:
        panel.axvline(found.truth.item(), color=RED, lw=1.4, ls="--", label="truth")


def columns_for(count: int) -> int:
    return 3 if count <= 9 else 4 if count <= 24 else 6


def histogram(
    panel: Any, scale: Scale, values: np.ndarray, what: str, prior: np.ndarray | None = None
) -> None:
    shares = scale.shares(values)
    if scale.whole:
        panel.bar(scale.edges[1:] - 0.5, shares, 0.8, color=BLUE, alpha=0.6, lw=0, label=what)
    else:
        panel.stairs(shares, scale.edges, fill=True, color=BLUE, alpha=0.6, lw=0, label=what)
    top = shares.max() or 1.0
    if prior is not None:
        before = scale.shares(prior)
        before = before if scale.whole else _smoothed(before, len(prior))
        panel.stairs(before, scale.edges, fill=True, color="0.9", lw=0, zorder=0)
        panel.stairs(
            before, scale.edges, baseline=None, color=GREY, lw=1, snap=False, label="prior"
        )
        top = max(top, min(before.max(), 2 * top))  # a spike in the prior may leave the panel
    scale.apply(panel)
    panel.set(yticks=[], ylim=(0, 1.12 * top))
    panel.spines["left"].set_visible(False)
    _say_what_is_hidden(panel, scale, values)


def _say_what_is_hidden(panel: Any, scale: Scale, values: np.ndarray) -> None:
    missing = np.mean(~np.isfinite(values))
    shares = {"not finite": missing, "off scale": scale.beyond(values) - missing}
    lines = [f"{percent(x)} {why}" for why, x in shares.items() if x > 0.5 / values.size]
    if lines:
        style = {"ha": "right", "va": "top", "fontsize": "x-small", "color": "0.3"}
        panel.text(1, 1, "\n".join(lines), transform=panel.transAxes, usetex=False, **style)


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.99 else f"{share:.0%}"


def _smoothed(shares: np.ndarray, count: int) -> np.ndarray:
    """Smooth a histogram only within its sampling noise, so a bound or a spike stays sharp."""
    smooth = gaussian_filter1d(shares, 3, mode="reflect")
    sharp = np.abs(smooth - shares) > 4 * np.sqrt(shares / count)
    return np.where(maximum_filter1d(sharp & (smooth * count > 10), 9) | sharp, shares, smooth)


def _interval(panel: Any, values: np.ndarray, height: float, ink: str) -> None:
    if len(values):
        ends = np.quantile(values, [0.05, 0.5, 0.95], method="nearest")
        style = {"color": ink, "lw": 1.2, "marker": "o", "ms": 3.5, "markevery": [1]}
        panel.plot(ends, [height] * 3, label="median and 90%" if ink == "k" else None, **style)
        panel.set_ylim(bottom=height - 0.06 * panel.get_ylim()[1])
