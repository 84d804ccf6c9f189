"""What all figures share: panels, colours, and text that stays as the user wrote it."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

# Okabe and Ito's blue and vermilion, which differ in grey print and to colour-blind readers.
BLUE, RED, GREY = "#0072B2", "#D55E00", "0.55"
_COLOURS = BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#000000"  # more of theirs
# A user's name is never a formula, as Matplotlib would take `$a$` to be.
PLAIN = {"parse_math": False, "usetex": False}
_LETTERS_PER_INCH = 12  # of text of medium size; small text has a fifth more
_LEGEND = {"frameon": False, "fontsize": "small", "handlelength": 1.4, "columnspacing": 1.2}
_LINE = 0.17  # inches
_LEAST_WIDTH = 3.4  # inches: one column of a journal


def new_figure(width: float, height: float, layout: str | None = "constrained") -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from None
    return pyplot.figure(figsize=(width, height), layout=layout or "none")


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def own_axes(given: Any, count: int) -> list[Any]:
    """Check the axes that the user gave, and return the first `count`."""
    axes = np.array(given, object).ravel().tolist()
    if not all(hasattr(x, "get_legend_handles_labels") for x in axes):
        raise TypeError("axes must be Matplotlib's axes, as pyplot.subplots returns them.")
    if len(axes) < count:
        raise ValueError(f"The figure needs {count} axes, but got {len(axes)}. Give more.")
    return axes[:count]


def panels(
    titles: Sequence[str], size: tuple[float, float], most_columns: int, given: Any = None
) -> tuple[Any, list[Any]]:
    """A figure and a panel for each title: the `given` axes, or new ones in even rows."""
    if given is not None:
        axes = own_axes(given, len(titles))
        for panel, title in zip(axes, titles, strict=True):
            panel.set_title(title, fontsize="medium", **PLAIN)
        return axes[0].figure, axes
    rows = math.ceil(len(titles) / most_columns)
    columns = math.ceil(len(titles) / rows)
    width = max(columns * size[0], _LEAST_WIDTH)
    texts = [wrapped(title, width / columns - 0.3) for title in titles]
    height = size[1] + _LINE * max(text.count("\n") for text in texts)
    figure = new_figure(width, rows * height + 2 * _LINE)
    figure.get_layout_engine().set(h_pad=0.07, w_pad=0.08)
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[divmod(i, columns)]) for i in range(len(titles))]
    for panel, text in zip(axes, texts, strict=True):
        panel.set_title(text, fontsize="medium", **PLAIN)
        tidy(panel)
    return figure, axes


def tidy(panel: Any, ticks: int = 4) -> None:
    panel.spines[["top", "right"]].set_visible(False)
    panel.tick_params(labelsize="small")
    panel.locator_params(nbins=ticks)
    panel.ticklabel_format(scilimits=(-3, 4))
    for axis in (panel.xaxis, panel.yaxis):
        axis.get_offset_text().set_fontsize("small")


def wrapped(text: str, inches: float) -> str:
    return textwrap.fill(text, max(int(inches * _LETTERS_PER_INCH), 1))


def label(panel: Any, x: str, y: str) -> None:
    panel.set_xlabel(x, **PLAIN)
    panel.set_ylabel(y, **PLAIN)


def add_legend(figure: Any, place: str = "outside upper center", given: Any = None) -> None:
    """One entry for each label in any panel. With `given` axes, it goes in the first."""
    axes = figure.axes if given is None else own_axes(given, 1)
    found = {
        text: handle
        for panel in axes
        for handle, text in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    columns = int(figure.get_figwidth() / 1.15) if place.startswith("outside") else 1
    if given is None:
        legend = figure.legend(found.values(), found, loc=place, ncols=columns, **_LEGEND)
    else:
        legend = axes[0].legend(found.values(), found, **_LEGEND)
    for text in legend.get_texts():
        text.set(**PLAIN)


def add_notes(figure: Any, notes: Sequence[str], given: Any = None) -> None:
    """Say what the figure leaves out, or why to doubt it: at its foot, or under `given` axes."""
    if not notes:
        return
    if given is not None:
        panel, style = own_axes(given, 1)[0], {"fontsize": "x-small", "color": "0.3", "va": "top"}
        text = wrapped(" ".join(notes), 1.3 * panel.bbox.width / panel.figure.dpi)
        panel.annotate(text, (0, 0), (0, -32), "axes fraction", "offset points", **style, **PLAIN)
        return
    width, height = figure.get_size_inches()
    text = wrapped(" ".join(notes), 1.1 * width)
    added = _LINE * (text.count("\n") + 1)
    figure.set_figheight(height + added)
    if not figure.get_constrained_layout():
        edges = figure.subplotpars
        bottom, top = ((x * height + added) / (height + added) for x in (edges.bottom, edges.top))
        figure.subplots_adjust(bottom=bottom, top=top)
    figure.supxlabel(text, fontsize="small", color="0.3", **PLAIN)
