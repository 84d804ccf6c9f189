"""The range, scale and bins on which a set of draws can be seen."""

from typing import Any, NamedTuple

import numpy as np

_SKEW_FOR_LOGS = 12  # a log axis needs the upper tail to be this many times as long as the lower
_MOST_WIDENING = 3  # an axis is widened by up to this factor, if that shows the whole prior
_FEWEST_BINS, _MOST_BINS = 8, 150
_MARGIN = 0.04


class Scale(NamedTuple):
    edges: np.ndarray  # of the bins
    log: bool
    whole: bool  # each bin is one integer
    reach: float = np.nan  # a value that must be seen, even beyond the bins

    def reaching(self, value: float) -> "Scale":
        return self._replace(reach=value) if value > 0 or not self.log else self

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the axis, with a margin so that draws on the edge can be seen."""
        low, high = np.fmin(self.edges[0], self.reach), np.fmax(self.edges[-1], self.reach)
        if self.log:
            return low / (high / low) ** _MARGIN, high * (high / low) ** _MARGIN
        return low - _MARGIN * (high - low), high + _MARGIN * (high - low)

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Each bin's share of all the finite values, so that histograms have comparable areas."""
        values = finite(values)
        return np.histogram(values, self.edges)[0] / max(len(values), 1)

    def beyond(self, values: np.ndarray) -> float:
        """The share of values that cannot be seen."""
        return 1 - np.mean((values >= self.edges[0]) & (values <= self.edges[-1]))

    def apply(self, panel: Any, axis: str = "x") -> None:
        from matplotlib import ticker

        own = getattr(panel, f"{axis}axis")
        if self.log:
            panel.set(**{f"{axis}scale": "log"})
            own.set_major_locator(ticker.LogLocator(numticks=4))
            own.set_minor_locator(ticker.NullLocator())
        if self.whole:
            own.set_major_locator(ticker.MaxNLocator(4, integer=True, min_n_ticks=1))
        panel.set(**{f"{axis}lim": self.limits})


def finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)].astype(float)


def scale_for(values: np.ndarray, beside: np.ndarray | None = None) -> Scale:
    """Choose an axis and bins that cut off long tails, and include `beside` if that is near."""
    values = finite(values)
    if not len(values):
        return Scale(np.array([0.0, 1.0]), False, False)
    whole = bool((values == values.round()).all())
    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975])
    log = values.min() > 0 and high > 100 * low and high - middle > _SKEW_FOR_LOGS * (middle - low)
    others = np.zeros(0) if beside is None else finite(beside)
    if log := bool(log and not whole):
        values, others = np.log(values), np.log(others[others > 0])
    low, high = _span(values)
    if len(others):
        wider = min(low, _span(others)[0]), max(high, _span(others)[1])
        margin = (high - low) / 4  # at least, but not past the prior's bounds
        near = wider[1] - wider[0] <= _MOST_WIDENING * (high - low + whole)
        low, high = wider if near else (max(low - margin, wider[0]), min(high + margin, wider[1]))
    if high - low <= 1e-12 * abs(low):
        margin = abs(low) / 10 or 1.0
        return Scale(np.linspace(low - margin, low + margin, 4 * _FEWEST_BINS), False, False)
    if whole and high - low < _MOST_BINS:
        return Scale(np.arange(np.floor(low) - 0.5, np.ceil(high) + 1), False, True)
    bins = int(np.clip((high - low) / _bin_width(values), _FEWEST_BINS, _MOST_BINS))
    if whole:  # bins that held unequal numbers of integers would show a comb
        step = np.ceil((high - low) / bins)
        return Scale(np.arange(np.floor(low) - 0.5, high + step, step), False, False)
    edges = np.linspace(low, high, bins + 1)
    if log:  # rounding must not put the extreme values off scale
        edges = np.exp(edges + 1e-12 * np.linspace(-1, 1, bins + 1))
    return Scale(edges, log, False)


def _span(values: np.ndarray) -> tuple[float, float]:
    """The range to show: the central 95%, and each tail in full unless it is very long."""
    low, high = np.quantile(values, [0.025, 0.975])
    width, least, most = (high - low) or np.inf, values.min(), values.max()
    return (
        least if least >= low - 1.2 * width else low - 0.6 * width,
        most if most <= high + 1.2 * width else high + 0.6 * width,
    )


def _bin_width(values: np.ndarray) -> float:
    """Freedman and Diaconis's rule, with the narrowest quarter in place of the middle half.

    That keeps narrow modes apart. Repeated draws count once, as they add no detail.
    """
    ordered = np.unique(values)
    quarter = max(len(ordered) // 4, 1)
    if len(ordered) <= quarter:
        return np.inf
    return 5 * (ordered[quarter:] - ordered[:-quarter]).min() / len(ordered) ** (1 / 3)
