"""What every method of fitting returns, and the result that is built from it."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from jaxsl._estimation.selection import Selection, everything
from jaxsl._messages.exceptions import ConvergenceWarning, SamplingWarning
from jaxsl._results.groups import (
    DRAWS,
    common_attrs,
    inputs_digest,
    observed_group,
    parameter_group,
    simulations_group,
    summaries_array,
)
from jaxsl._results.netcdf import Result, as_result
from jaxsl._runner.runner import Runner
from jaxsl._statistics.em import Parts
from jaxsl.stages._precision import warn_of_rounding


@dataclass(frozen=True)
class Fit:
    """Posterior draws, with what the method knows about them.

    Attributes:
        method: Its name, for `attrs["method"]`.
        positions: The draws [chains, draws, p], in unconstrained space. There may be none.
        statistics: The group `sample_stats`.
        predicted: Summaries [chains, draws, d] that were simulated at the draws.
        selection: Which summaries were used, if not all.
        peaks: The posterior's modes, which `sample(init=result)` keeps in view.
        doubts: The warnings that the user is still to be given.
        stopped: The budget or signal that cut the fit short, if any did.
        groups, attrs: Any others that the method adds to the result.
    """

    method: str
    positions: np.ndarray
    statistics: xr.Dataset | None = None
    predicted: np.ndarray | None = None
    selection: Selection | None = None
    peaks: Parts | None = None
    doubts: list[SamplingWarning] = field(default_factory=list)
    stopped: str = ""
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)


def result_of(runner: Runner, fit: Fit) -> Result:
    """Give the user the fit's warnings, and lay it out for ArviZ."""
    runner.log.watcher.close()
    warn_of_rounding(runner, fit.positions.reshape(-1, runner.size))
    for warning in fit.doubts:
        runner.log.warn(warning)
    groups = {"posterior": parameter_group(runner, fit.positions, DRAWS)}
    if fit.statistics is not None:
        groups["sample_stats"] = fit.statistics
    if fit.predicted is not None:
        summaries = summaries_array(runner.simulator, fit.predicted, DRAWS)
        groups["posterior_predictive"] = xr.Dataset({"summaries": summaries})
    groups |= {"observed_data": observed_group(runner.problem)} | fit.groups
    if runner.log.kept:
        groups["simulations"] = simulations_group(runner)
    return as_result(groups, common_attrs(runner, fit.method) | _attrs(runner, fit) | fit.attrs)


def _attrs(runner: Runner, fit: Fit) -> dict[str, Any]:
    """What it was fitted to, and whether to trust it. NetCDF has no lists, so those are JSON."""
    names, warnings, peaks = runner.simulator.names, runner.log.warnings, fit.peaks
    kept, pinned = fit.selection or everything(len(names))
    modes = peaks and {"mean": peaks.mean.tolist(), "scale": peaks.covariance.tolist()}
    return {
        "converged": int(not any(isinstance(x, ConvergenceWarning) for x in warnings)),
        "stopped": fit.stopped,
        "warnings": json.dumps([str(warning) for warning in warnings]),
        "summaries_used": json.dumps([names[index] for index in kept]),
        "summaries_pinned": json.dumps([names[index] for index in pinned]),
        "inputs_digest": inputs_digest(runner.problem.conditions.inputs),
        "peaks": json.dumps(modes),
    }
