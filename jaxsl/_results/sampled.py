"""The synthetic likelihood chains, as a `Fit`."""

import numpy as np
import xarray as xr

from jaxsl._results.fit import Fit
from jaxsl._results.groups import (
    DRAWS,
    parameter_group,
    statistics_group,
)
from jaxsl._results.verdict import Findings
from jaxsl._runner.chains import joined, taken
from jaxsl._runner.runner import Runner
from jaxsl._statistics.em import parts_of
from jaxsl._statistics.mixture import Mixture
from jaxsl.mcmc._step import StepInfo


def chains_fit(runner: Runner, findings: Findings, peaks: Mixture | None) -> Fit:
    """The chains' draws and warm-up, with what was chosen and measured."""
    run, trace, estimator = findings.run, findings.trace, findings.run.transition.estimator
    names = [runner.simulator.names[index] for index in estimator.selection.kept]
    blocks = int(run.settings.blocks)
    keyed = f"Blocks(count={blocks})" if blocks > 1 else "Fresh()"
    state = taken(run.chains.states.likelihood_state, 0)
    chosen = {} if findings.pilot is None else run.transition.likelihood._chosen(state)
    attrs = {
        "simulations_per_step": findings.simulations,
        "blocks": blocks,
        "refresh": repr(estimator.refresh) if estimator.refresh._stores_noise else keyed,
        **{name: float(value) for name, value in chosen.items()},
        "ess": findings.health.ess,
        "r_hat": findings.health.r_hat,
        "acceptance": findings.acceptance,
        "log_likelihood_sd": findings.log_likelihood_sd,
        "failed_share": findings.failed_share,
        "undefined_estimates": int(trace.undefined.sum()),
    }
    interrupted = findings.stopped == "interrupt"
    return Fit(
        "synthetic likelihood",
        trace.position,
        _statistics(trace, names),
        trace.example,
        estimator.selection,
        peaks and parts_of(peaks),
        stopped="interrupt" if interrupted else findings.warmup_stopped or findings.stopped,
        groups=_warmup_groups(runner, names) if runner.log.traces else {},
        attrs=attrs,
    )


def _warmup_groups(runner: Runner, names: list[str]) -> dict[str, xr.Dataset]:
    stages = np.concatenate([[name] * x.accepted.shape[1] for name, x in runner.log.traces])
    warmup = joined([part._replace(recorded={}) for _, part in runner.log.traces])

    def with_stages(group: xr.Dataset) -> xr.Dataset:
        label = "warmup_stage" if "stage" in {*group.variables, *group.dims} else "stage"
        return group.assign_coords({label: ("draw", stages)})

    return {
        "warmup_posterior": with_stages(parameter_group(runner, warmup.position, DRAWS)),
        "warmup_sample_stats": with_stages(_statistics(warmup, names)),
    }


def _statistics(trace: StepInfo, names: list[str]) -> xr.Dataset:
    """`names` are the summaries that the likelihood uses."""
    group = statistics_group(
        {
            "lp": trace.log_prior + trace.log_likelihood,
            "synthetic_log_likelihood": trace.log_likelihood,
            "accepted": trace.accepted,
            "failed_simulations": trace.failed,
        }
    )
    recorded = {name: ((*DRAWS, "summary"), value) for name, value in trace.recorded.items()}
    return group.assign(recorded).assign_coords(summary=names) if recorded else group
