"""The result of `sample`."""

from typing import Any

import numpy as np
import xarray as xr

from jaxsl._results.groups import (
    DRAWS,
    draw_groups,
    fit_attrs,
    parameter_group,
    simulations_group,
)
from jaxsl._results.verdict import Findings
from jaxsl._runner.chains import joined, taken
from jaxsl._runner.runner import Runner
from jaxsl.mcmc._step import StepInfo


def result_groups(runner: Runner, trace: StepInfo, names: list[str]) -> dict[str, xr.Dataset]:
    """`names` are the summaries that the likelihood uses."""
    groups = draw_groups(runner, trace.position, _statistics(trace, names), trace.example)
    if runner.log.traces:
        stages = np.concatenate([[name] * x.accepted.shape[1] for name, x in runner.log.traces])
        warmup = joined([part._replace(recorded={}) for _, part in runner.log.traces])
        for name, group in (
            ("warmup_posterior", parameter_group(runner, warmup.position, DRAWS)),
            ("warmup_sample_stats", _statistics(warmup, names)),
        ):
            label = "warmup_stage" if "stage" in {*group.variables, *group.dims} else "stage"
            groups[name] = group.assign_coords({label: ("draw", stages)})
    if runner.log.kept:
        groups["simulations"] = simulations_group(runner)
    return groups


def result_attrs(runner: Runner, findings: Findings) -> dict[str, Any]:
    """What was chosen and measured."""
    run, estimator = findings.run, findings.run.transition.estimator
    blocks = int(run.settings.blocks)
    keyed = f"Blocks(count={blocks})" if blocks > 1 else "Fresh()"
    state = taken(run.chains.states.likelihood_state, 0)
    chosen = {} if findings.pilot is None else run.transition.likelihood._chosen(state)
    return {
        **fit_attrs(runner, estimator.selection),
        "simulations_per_step": findings.simulations,
        "blocks": blocks,
        "refresh": repr(estimator.refresh) if estimator.refresh._stores_noise else keyed,
        **{name: float(value) for name, value in chosen.items()},
        "stopped": "interrupt"
        if findings.stopped == "interrupt"
        else findings.warmup_stopped or findings.stopped or "",
        "ess": findings.health.ess,
        "r_hat": findings.health.r_hat,
        "acceptance": findings.acceptance,
        "log_likelihood_sd": findings.log_likelihood_sd,
        "failed_share": findings.failed_share,
        "undefined_estimates": int(findings.trace.undefined.sum()),
    }


def _statistics(trace: StepInfo, names: list[str]) -> xr.Dataset:
    values = {
        "lp": trace.log_prior + trace.log_likelihood,
        "synthetic_log_likelihood": trace.log_likelihood,
        "accepted": trace.accepted,
        "failed_simulations": trace.failed,
    }
    coords: dict[str, Any] = {
        dim: np.arange(size) for dim, size in zip(DRAWS, trace.accepted.shape, strict=True)
    }
    variables: dict[str, Any] = {name: (DRAWS, value) for name, value in values.items()}
    for name, value in trace.recorded.items():
        variables[name], coords["summary"] = ((*DRAWS, "summary"), value), names
    return xr.Dataset(variables, coords)
