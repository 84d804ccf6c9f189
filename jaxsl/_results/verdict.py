"""What the user should be told about a finished run."""

from typing import NamedTuple

import numpy as np

from jaxsl._messages.exceptions import ConvergenceWarning, SamplingWarning
from jaxsl._model.model import Model
from jaxsl._results.convergence import MOST_FOR_TAILS, R_HAT_LIMIT, Goal, Health
from jaxsl._runner.budget import WARMUP_SHARE, Budget
from jaxsl._runner.chains import Run
from jaxsl._statistics.diagnostics import longest_stuck
from jaxsl.mcmc._step import StepInfo
from jaxsl.stages._misfit import is_gross
from jaxsl.stages._pilot import Pilot

NOTABLE = 0.01  # share of simulations that failed, or of estimates that were undefined
_UNSURE_SD = 0.06  # a Monte Carlo error that is itself understated, where tails are long
_PRACTICAL = 10_000  # the most simulations per step that are advised under a gross misfit
_NOISY_VARIANCE = 9  # of the log-likelihood's error that two steps do not share; beyond it, warn
_BIASED_SHARE = 0.4  # of the M that makes the plug-in's bias negligible; below it, warn


class Findings(NamedTuple):
    run: Run
    trace: StepInfo
    health: Health
    pilot: Pilot | None
    stopped: str  # the budget, signal or error that ended the kept draws early
    warmup_stopped: str
    automatic: bool  # whether init, warmup and proposal were left at their defaults

    @property
    def simulations(self) -> int:
        return int(self.run.settings.simulations)

    @property
    def acceptance(self) -> float:
        return _mean(self.trace.accepted)

    @property
    def failed_share(self) -> float:
        return _mean(self.trace.failed) / self.simulations

    @property
    def log_likelihood_sd(self) -> float:
        return np.nan if self.pilot is None else float(self.pilot.sd(self.simulations))

    def figures(self) -> str:
        sd = self.log_likelihood_sd
        return (
            f"The acceptance rate was {self.acceptance:.1%}, the longest stuck run was "
            f"{longest_stuck(self.trace.accepted)} steps, and the log-likelihood's sd was "
            f"{'not measured' if np.isnan(sd) else f'about {sd:.3g}'} at "
            f"simulations_per_step={self.simulations}."
        )


def verdict(findings: Findings, goal: Goal, budget: Budget) -> list[SamplingWarning]:
    found = (
        _cut_short(findings, goal, budget),
        _unconverged(findings, goal) or _long_tail(findings, goal),
        _noisy(findings),
        _failures(findings),
        _undefined(findings),
    )
    return [warning for warning in found if warning is not None]


def _cut_short(findings: Findings, goal: Goal, budget: Budget) -> SamplingWarning | None:
    draws, reason = findings.trace.accepted.shape[1], findings.stopped
    if cut := findings.warmup_stopped:
        outcome = (
            f"the {draws} draws per chain may be far from the posterior, and their "
            f"M = {int(findings.run.settings.simulations)} may be too few"
        )
        return ConvergenceWarning(
            f"The run was cut short during warm-up, which may use {WARMUP_SHARE:.0%} of "
            f"{budget.limit(cut)}, so {outcome if draws else 'there are no draws'}. Raise {cut}, "
            "or use jaxsl.emulate, which needs far fewer simulations."
        )
    if not reason:
        return None
    if reason.startswith("max_"):
        cause, remedy = f"stopped at {reason}", f"Raise {reason} for more."
    else:
        cause, remedy = "was interrupted", "With checkpoint=, the same call carries on."
    enough = reason.startswith("max_") and findings.health.meets(goal.ess)
    kind = SamplingWarning if enough else ConvergenceWarning
    return kind(f"The run {cause}, after {draws} draws per chain. {remedy}")


def _unconverged(findings: Findings, goal: Goal) -> SamplingWarning | None:
    health, trace = findings.health, findings.trace
    chains, draws = trace.accepted.shape
    stuck = [
        chain
        for chain in range(chains)
        if longest_stuck(trace.accepted[chain, None]) > max(draws / 3, 100)
        or np.isneginf(trace.log_likelihood[chain]).any()
    ]
    # A fixed number of draws gets the R-hat that a perfect sampler would have with its ESS.
    slack = 0 if goal.draws is None else min(chains / max(health.ess, 1), 0.04)
    needed = goal.ess if goal.draws is None else min(goal.ess, 400)
    if not draws or (not stuck and health.ess >= needed and health.r_hat <= R_HAT_LIMIT + slack):
        return None
    which = f"{len(stuck)} of {chains} chains were stuck (such as {stuck[:5]}). " if stuck else ""
    if cut := findings.warmup_stopped or findings.stopped:
        remedy = "Let it run for longer." if cut == "interrupt" else f"Raise {cut}."
    elif findings.log_likelihood_sd > 2:
        remedy = _quieter(findings)
    elif (findings.acceptance < 0.05 or stuck) and not findings.automatic:
        remedy = (
            'Leave init, warmup and proposal at their defaults ("auto"), or take smaller steps.'
        )
    else:
        remedy = (
            f"Ask for more draws, as with draws={4 * draws}. If that does not help, look at the "
            "traces and jaxsl.check, or try jaxsl.emulate."
        )
    return ConvergenceWarning(
        f"The chains have not converged: the least effective sample size (ESS) is "
        f"{health.ess:.0f}, for {health.worst} ({needed:.0f} is needed), and R-hat is "
        f"{health.r_hat:.3f} ({R_HAT_LIMIT} is the limit). {which}{findings.figures()} {remedy}"
    )


def _long_tail(findings: Findings, goal: Goal) -> SamplingWarning | None:
    """A warning if an sd is still imprecise after the longest run that a long tail may ask for."""
    health = findings.health
    if goal.draws is not None or health.sd_error < _UNSURE_SD or not health.reaches(goal.ess):
        return None
    if health.sought(goal.ess) < MOST_FOR_TAILS * goal.ess:
        return None
    return SamplingWarning(
        f"The posterior of {health.longest_tailed} has so long a tail that a few draws decide its "
        f"sd, which may be off by {2 * health.sd_error:.0%} or more. Its median and intervals are "
        "sound, so report those, or raise ess."
    )


def _noisy(findings: Findings) -> SamplingWarning | None:
    pilot, transition = findings.pilot, findings.run.transition
    if pilot is None or not np.isfinite(pilot.variance) or transition.likelihood._noise_is_harmless:
        return None
    shared = pilot.correlation * (1 - 1 / int(findings.run.settings.blocks))
    shared = pilot.correlation if transition.estimator.refresh._stores_noise else shared
    biased = (
        transition.likelihood._is_plug_in
        and findings.simulations < _BIASED_SHARE * pilot.unbiased_from
    )
    if findings.log_likelihood_sd**2 * (1 - shared) < _NOISY_VARIANCE and not biased:
        return None
    return SamplingWarning(
        f"The likelihood is too noisy, which can stick the chains and bias the posterior. "
        f"{findings.figures()} {_quieter(findings)}"
    )


def _quieter(findings: Findings) -> str:
    """The remedy for a noisy likelihood."""
    pilot = findings.pilot
    assert pilot is not None, "the noise was measured"
    enough = max(pilot.unbiased_from, pilot.lost + pilot.variance / 2)
    if enough > _PRACTICAL and is_gross(findings.run.transition.likelihood, pilot):
        return (
            "The simulations are so far from the observed summaries that no practical "
            "simulations_per_step would cure this. If you gave init or warmup, leave them out; "
            "otherwise mend the misfit first."
        )
    amount = f" to about {enough:.0f}" if np.isfinite(enough) else ""
    return f"Raise simulations_per_step{amount}, or use fewer summaries."


def _failures(findings: Findings) -> SamplingWarning | None:
    if findings.failed_share < NOTABLE:
        return None
    which = f"{findings.failed_share:.1%} of the simulations"
    return failure_warning(findings.run.transition.estimator.simulator.model, which)


def failure_cause(model: Model) -> str:
    first = None if model._workers is None else model._workers.first_failure
    return first or "A summary was NaN or infinite."


def failure_warning(model: Model, which: str) -> SamplingWarning:
    effect = "counts against" if model.failures == "penalize" else "is ignored at"
    return SamplingWarning(
        f"{which} failed. {failure_cause(model)} "
        f"They were left out, and failing {effect} a θ (see Model's failures=). If they are not "
        "meant to fail, mend the simulator or narrow the prior."
    )


def _undefined(findings: Findings) -> SamplingWarning | None:
    share = _mean(findings.trace.undefined & (findings.trace.failed == 0))
    if share < NOTABLE or findings.run.transition.likelihood.may_be_zero:
        return None
    return SamplingWarning(
        f"The covariance of the summaries was singular at {share:.1%} of the proposals, which were "
        "rejected: some summary is constant or redundant there. If the posterior reaches such θ, "
        "raise simulations_per_step or use summaries that always vary."
    )


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else 0.0
