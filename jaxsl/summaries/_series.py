"""Summaries of one or several time series."""

import itertools
from typing import Any

import numpy as np

from jaxsl.summaries._blur import Statistic, named
from jaxsl.summaries._columns import DataColumns, grouped_columns, mean, namespace
from jaxsl.summaries._covariates import covariates_in, with_covariates
from jaxsl.summaries._dependence import (
    BLUR,
    centred,
    column_pairs,
    correlations,
    extremes,
    paired,
    residuals,
    shapes,
    slope,
    standardized,
    warped,
)
from jaxsl.summaries._margins import cdf, make_grid, tail_depth, tails

_LEAST_STEPS = 10  # two lags' worth
_FEW_SERIES = 2  # with more, each series and each pair gets fewer summaries
_BINS, _FEWER_BINS = 8, 4
_LAGS, _FEWER_LAGS = 12, 3  # a year of monthly values
_STEPS_PER_LAG = 5
_TRENDS = 3  # cosines
_LEAST_VARIANCE = 1e-8  # added to the residuals' variance, so that a constant series has a log sd
_MOST_OCTAVES = 5  # doublings of the lag over which the persistence of volatility is measured


def series(data: Any, *, observed: Any = None, inputs: Any = None) -> dict[str, Any]:
    """Summaries of evenly spaced time series, as in `Model(..., summarize=series)`.

    Each series is put on a linear, log or heavy-tailed scale, whichever suits the observed one, and
    filtered by the observed one's AR(1) fit. The summaries are its trend, the distribution of its
    residuals, and their correlations with the past and with the other series, linear and not.

    Args:
        data: An array [time] or [time, series], a dict of those, or a data frame. Arrays of one
            length share their times. Series may be continuous, counts or binary.
        observed: The observed data, which a model passes by itself. Cells that are NaN in them are
            left out of every simulation, unless the simulator gives NaN too, as for a time-out.
            If the data have no NaN, one makes a simulation fail.
        inputs: The model's, which it also passes. Each array with an entry for each row is a
            covariate, and the columns get correlations with it.

    Returns:
        Named summaries: about 45 for one series of 100 steps or more.

    Example:
        >>> walk = np.random.default_rng(0).normal(size=200).cumsum()
        >>> series(walk, observed=walk)["residual autocorrelation"].shape
        (12,)
    """
    groups, found = grouped_columns("series", data, observed, _LEAST_STEPS), {}
    few = sum(len(columns.names) for columns in groups) <= _FEW_SERIES
    with np.errstate(all="ignore"):  # a simulation that fails gives NaN, as it does in JAX
        for columns in groups:
            found |= named(columns, _statistics(columns, few))
            covariates = covariates_in(inputs, columns.seen.shape[1], namespace(columns.values))
            if len(covariates):
                found |= named(columns, [_with_covariates(columns, covariates)])
    return found


def _with_covariates(columns: DataColumns, covariates: Any) -> Statistic:
    """Correlate residuals with current and previous covariates, and their sizes with current."""
    errors = _filtered(warped(columns, in_time=True))
    (value, size, _), now = shapes(errors.values, errors.seen), covariates[:, 1:]
    return with_covariates(errors, [(value, now), (value, covariates[:, :-1]), (size, now)])


def _statistics(columns: DataColumns, few: bool) -> list[Statistic]:
    names, steps = columns.names, columns.seen.shape[1]
    levels, depth = warped(columns, in_time=True), min(tail_depth(steps), 2 if few else 1)
    errors, tied = _filtered(levels), make_grid(columns, 2, 1).tied
    grid = make_grid(errors, _BINS if few else _FEWER_BINS, depth)._replace(tied=tied)
    now = shapes(errors.values, errors.seen)
    before = shapes(levels.values[..., :-1], errors.seen)
    lags = range(1, min(_LAGS if few else _FEWER_LAGS, steps // _STEPS_PER_LAG) + 1)
    own = [
        *_moments(errors, tied),
        cdf(errors, grid),
        *tails(errors, grid, depth),
        correlations(names, "autocorrelation", [_lagged(now[0], now[0], k) for k in lags], tied),
    ]
    found = [_trend(levels, tied), *(x._replace(name=f"residual {x.name}") for x in own)]
    if few:
        ends = extremes(levels.values[..., :-1], errors.seen)
        pairs = [*itertools.product(now, before), *((now[0], x) for x in ends)]
        found.append(correlations(names, "feedback", pairs, tied))
        if octaves := _octaves(now[1], errors.seen):
            found.append(correlations(names, "volatility", octaves, tied))
    return found + (_between(names, now[0], before[0], tied, few) if len(names) > 1 else [])


def _filtered(levels: DataColumns) -> DataColumns:
    """Residuals under the observed series' AR(1) fit, in units of the observed residuals' sd."""
    xp, (names, values, observed, seen) = namespace(levels.values), levels
    slopes, known = xp.clip(slope(observed, seen), -1, 1), paired(seen)
    values, observed = (residuals(x, seen, slopes) for x in (values, observed))
    sd = xp.sqrt(mean(centred(observed, known) ** 2, known))
    sd = xp.where(sd > 0, sd, 1)
    return DataColumns(names, values / sd, observed / sd, known)


def _moments(errors: DataColumns, tied: Any) -> list[Statistic]:
    xp, (names, values, _, seen) = namespace(errors.values), errors
    log_sd = xp.log(mean(centred(values, seen) ** 2, seen) + _LEAST_VARIANCE) / 2
    found = {"mean": xp.arcsinh(mean(values, seen)), "log sd": log_sd}
    blur = tied * BLUR / seen.shape[1] ** 0.5
    return [Statistic(names, name, x, blur) for name, x in found.items()]


def _trend(levels: DataColumns, tied: Any) -> Statistic:
    """The slowest cosine coefficients."""
    xp, steps = namespace(levels.values), levels.seen.shape[1]
    waves = np.cos(np.pi * np.outer(np.arange(1, _TRENDS + 1), np.arange(steps) + 0.5) / steps)
    values = centred(levels.values, levels.seen)[..., None, :]
    found = xp.arcsinh((values * xp.asarray(waves, values.dtype)).mean(-1))
    return Statistic(levels.names, "trend", found, tied * BLUR / steps**0.5)


def _lagged(later: Any, earlier: Any, lag: int) -> tuple[Any, Any]:
    return later[..., lag:], earlier[..., :-lag]


def _octaves(sizes: Any, seen: Any) -> list[tuple[Any, Any]]:
    """Pair each residual's size with the sum of those at lag 1, lags 2 to 3, 4 to 7, and so on."""
    xp, pairs, window = namespace(sizes), [], sizes
    for lag in (2**j for j in range(_MOST_OCTAVES) if 2**j * _STEPS_PER_LAG * 2 <= seen.shape[1]):
        earlier = xp.concatenate([0 * window[..., :lag], window[..., :-lag]], axis=-1)
        pairs.append((sizes, standardized(earlier, seen)))
        window = window + earlier
    return pairs


def _between(names: list[str], now: Any, before: Any, tied: Any, few: bool) -> list[Statistic]:
    """Correlations of each series' residuals with the others' residuals and earlier values."""
    owners, first, second = column_pairs(names)
    pairs = [(now[..., first, :], now[..., second, :])]
    together = correlations(owners, "residual correlation", pairs, tied[first] | tied[second])
    owners, first, second = column_pairs(names, ordered=True)
    later, earlier = now[..., first, :], before[..., second, :]
    pairs = [(later, earlier), *(_lagged(later, earlier, lag) for lag in (1, 2) if few)]
    return [together, correlations(owners, "lagged correlation", pairs, tied[first] | tied[second])]
