"""Each pair of parameters, in a triangle of panels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsl._analysis.plots.canvas import (
    PLAIN,
    RED,
    add_legend,
    colour,
    new_figure,
    own_axes,
    tidy,
    wrapped,
)
from jaxsl._analysis.plots.marginals import Marginal, overlay
from jaxsl._analysis.plots.scales import Scale

MOST_POINTS = 4000  # more only fill in what is already solid
_LONG_OFFSET = 10  # letters
_TICK_LABELS, _LINE, _EDGE = 0.55, 0.17, 0.15  # inches


def pairs(found: Mapping[str, Marginal], given: Any) -> Any:
    count, each = len(found), list(found.values())
    side, rng = float(np.clip(6 / count, 1.0, 2.4)), np.random.default_rng(0)
    names, scales = [wrapped(name, side) for name in found], [x.scale(None) for x in each]
    figure, axes = _triangle(names, side) if given is None else _lower_half(given, count)
    points = [
        [_points(rng, values, scale) for values in own.draws.values()]
        for own, scale in zip(each, scales, strict=True)
    ]
    for (row, column), panel in axes.items():
        tidy(panel, ticks=3)
        if column == row:
            overlay(panel, scales[row], each[row])
        else:
            for number, both in enumerate(zip(points[column], points[row], strict=True)):
                _scatter(panel, *both, side, colour(number))
            if each[column].truth is not None and each[row].truth is not None:
                panel.plot(each[column].truth, each[row].truth, "x", color=RED, mew=1.8)
            scales[column].apply(panel)
            scales[row].apply(panel, "y")
        _label(panel.xaxis, names[column] if row == count - 1 else None)
        _label(panel.yaxis, names[row] if column == 0 < row else None)
    figure.align_labels(list(axes.values()))
    if any(x.prior is not None or x.truth is not None or len(x.draws) > 1 for x in each):
        add_legend(figure, "upper right", given)
    return figure


def _lower_half(given: Any, count: int) -> tuple[Any, dict[tuple[int, int], Any]]:
    square = dict(zip(np.ndindex(count, count), own_axes(given, count**2), strict=True))
    for (row, column), panel in square.items():
        panel.set_visible(column <= row)
    return square[0, 0].figure, {place: x for place, x in square.items() if x.get_visible()}


def _triangle(names: list[str], side: float) -> tuple[Any, dict[tuple[int, int], Any]]:
    count = len(names)
    # Margins are set by hand, because Matplotlib's layout takes seconds with hundreds of panels.
    margin = _TICK_LABELS + _LINE * max(name.count("\n") + 2 for name in names)
    size = margin + count * side + _EDGE
    figure = new_figure(size, size, layout=None)
    near, far = margin / size, 1 - _EDGE / size
    figure.subplots_adjust(near, near, far, far, wspace=0.1, hspace=0.1)
    grid = figure.add_gridspec(count, count)
    places = [(row, column) for row in range(count) for column in range(row + 1)]
    return figure, {place: figure.add_subplot(grid[place]) for place in places}


def _points(rng: np.random.Generator, values: np.ndarray, scale: Scale) -> np.ndarray:
    """Thin the draws, and jitter integers, or a rare pair would look like a common one."""
    chosen = np.linspace(0, values.size - 1, min(values.size, MOST_POINTS)).astype(int)
    return values.ravel()[chosen] + scale.whole * rng.uniform(-0.3, 0.3, len(chosen))


def _scatter(panel: Any, x: np.ndarray, y: np.ndarray, side: float, ink: str) -> None:
    alpha = float(np.clip(10 / np.sqrt(len(x)), 0.15, 0.8))
    size = 2.4 * np.sqrt(side) + 2 * alpha
    panel.plot(x, y, ".", color=ink, ms=size, mew=0, alpha=alpha, rasterized=True)


def _label(axis: Any, name: str | None) -> None:
    """Only the outer panels have labels. A power of ten or an offset joins the name."""
    if name is None:
        axis.set_tick_params(label1On=False)
    else:
        formatter = axis.get_major_formatter()
        formatter.set_locs(axis.get_majorticklocs())
        offset = formatter.get_offset()
        size = "small" if len(offset) > _LONG_OFFSET else "medium"
        axis.set_label_text(f"{name}\n{offset}" if offset else name, fontsize=size, **PLAIN)
        if axis.axis_name == "x":
            axis.set_tick_params(labelrotation=45)
    axis.get_offset_text().set_visible(False)
