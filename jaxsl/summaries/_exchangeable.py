"""Summaries of independent values or rows."""

import itertools
from typing import Any

import numpy as np

from jaxsl.summaries._blur import Statistic, named
from jaxsl.summaries._columns import DataColumns, grouped_columns, namespace
from jaxsl.summaries._covariates import covariates_in, with_covariates
from jaxsl.summaries._dependence import (
    column_pairs,
    correlations,
    extremes,
    shapes,
    standardized,
    warped,
)
from jaxsl.summaries._margins import Knots, cdf, folded, innermost, make_grid, tail_depth, tails

_LEAST_ROWS = 8
_FEW_COLUMNS = 3  # with more, each column and each pair gets fewer summaries
_BINS, _FEWER_BINS = 12, 6


def exchangeable(data: Any, *, observed: Any = None, inputs: Any = None) -> dict[str, Any]:
    """Summaries of independent values or rows, as in `Model(..., summarize=exchangeable)`.

    Each column gets its CDF between quantiles of the observed values, and its lowest and highest
    order statistics. Each pair of columns gets correlations, linear and not.

    Args:
        data: An array [n] or [n, columns], a dict of those, or a data frame. Arrays of one length
            share their rows. Columns may be continuous, counts or binary.
        observed: The observed data, which a model passes by itself. Cells that are NaN in them are
            left out of every simulation, unless the simulator gives NaN too, as for a time-out.
            If the data have no NaN, one makes a simulation fail.
        inputs: The model's, which it also passes. Each array with an entry for each row is a
            covariate, and the columns get correlations with it.

    Returns:
        Named summaries: 31 for one column of 100 values or more.

    Example:
        >>> values = np.random.default_rng(0).standard_cauchy(200)
        >>> exchangeable(values, observed=values)["cdf"].shape
        (12,)
    """
    groups, found = grouped_columns("exchangeable", data, observed, _LEAST_ROWS), {}
    few = sum(len(columns.names) for columns in groups) <= _FEW_COLUMNS
    with np.errstate(all="ignore"):  # a simulation that fails gives NaN, as it does in JAX
        for columns in groups:
            found |= named(columns, _statistics(columns, few))
            covariates = covariates_in(inputs, columns.seen.shape[1], namespace(columns.values))
            if len(covariates):
                forms = shapes(warped(columns, in_time=False).values, columns.seen)
                found |= named(
                    columns, [with_covariates(columns, [(x, covariates) for x in forms])]
                )
    return found


def _statistics(columns: DataColumns, few: bool) -> list[Statistic]:
    depth = min(tail_depth(columns.seen.shape[1]), 3 if few else 2)
    grid = make_grid(columns, _BINS if few else _FEWER_BINS, depth)
    margins = [cdf(columns, grid), *tails(columns, grid, depth)]
    if len(columns.names) > 1:
        return [*margins, *_between(warped(columns, in_time=False), grid, few)]
    return [*margins, *_about_zero(columns, grid, depth)]


def _about_zero(columns: DataColumns, grid: Knots, depth: int) -> list[Statistic]:
    """Summaries of absolute values and signs, which may encode response times and choices."""
    sizes, signs = folded(columns, grid)
    scaled, seen = warped(sizes, in_time=False).values, columns.seen
    forms = [*shapes(scaled, seen), extremes(scaled, seen)[0]][: 2 * depth - 1]
    pairs = [(standardized(signs, seen), form) for form in forms]
    inner = innermost(sizes, make_grid(sizes, _BINS, depth)._replace(tied=grid.tied), depth)
    return [*inner, correlations(columns.names, "asymmetry", pairs, grid.tied)]


def _between(columns: DataColumns, grid: Knots, few: bool) -> list[Statistic]:
    owners, first, second = column_pairs(columns.names)
    forms, ends = shapes(columns.values, columns.seen), extremes(columns.values, columns.seen)
    linear, *nonlinear = itertools.product(forms, forms)
    chosen = {"correlation": [linear]}
    if few:
        chosen["nonlinear correlation"] = nonlinear
        chosen["tail correlation"] = [(x, forms[0]) for x in ends] + [(forms[0], x) for x in ends]
    tied = grid.tied[first] | grid.tied[second]
    return [
        correlations(owners, name, [(a[..., first, :], b[..., second, :]) for a, b in pairs], tied)
        for name, pairs in chosen.items()
    ]
