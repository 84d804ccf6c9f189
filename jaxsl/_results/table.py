"""Results in brief: each parameter's figures, and one table for many data sets."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxsl._results.groups import entries
from jaxsl._results.netcdf import Result, is_amortized
from jaxsl._statistics.diagnostics import bulk_ess, r_hat

_FIGURES = ("mean", "sd", "q5", "q95", "ess", "r_hat")


class Results(list[Result]):
    """The results of `sample_many` or `fit_many`: a list, in the order of the data sets."""

    def table(self) -> pd.DataFrame:
        """A row for each data set and parameter.

        It has the mean, sd, 5% and 95% quantiles, ESS and R-hat, which are NaN if there are no
        draws. A network's draws are independent, and have no R-hat. The data set's verdict,
        simulations and warnings are on each of its rows.
        """
        return table_of([x.attrs.get("dataset", i) for i, x in enumerate(self)], self)


def figures(result: Any) -> dict[str, dict[str, float]]:
    """The mean, sd, quantiles, ESS and R-hat of each scalar entry of θ."""
    chained, posterior = not is_amortized(result), entries(result.posterior)
    return {name: _figures(x, chained) for name, x in posterior.items()}


def table_of(labels: Iterable[Any], results: Iterable[Any]) -> pd.DataFrame:
    rows = []
    for label, result in zip(labels, results, strict=True):
        verdict = {
            "converged": bool(result.attrs["converged"]),
            "simulations": result.attrs["simulations_total"],
            "warnings": "\n".join(json.loads(result.attrs["warnings"])),
        }
        own = figures(result).items()
        rows += [{"dataset": label, "parameter": name} | x | verdict for name, x in own]
    return pd.DataFrame(rows).set_index(["dataset", "parameter"])


def _figures(draws: np.ndarray, chained: bool) -> dict[str, float]:
    if not draws.size:
        return dict.fromkeys(_FIGURES, np.nan)
    interval = np.quantile(draws, [0.05, 0.95])
    mixing = (bulk_ess(draws), r_hat(draws)) if chained else (draws.size, np.nan)
    found = draws.mean(), draws.std(), *interval, *mixing
    return dict(zip(_FIGURES, found, strict=True))
