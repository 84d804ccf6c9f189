"""From the arguments of a public call to checked values."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsl._messages.arguments import is_auto, positive_number, whole_number
from jaxsl._model.model import Model
from jaxsl._results.convergence import Goal
from jaxsl.likelihoods._resolve import as_likelihood
from jaxsl.mcmc._parts import check_kinds, check_simulations
from jaxsl.proposals import History, Independent
from jaxsl.stages import Adapt, Burnin, Guided, Search
from jaxsl.stages._base import Plan, Stage


class Arguments(NamedTuple):
    """The arguments that `sample` and `emulate` have in common."""

    model: Model
    data: Any
    summaries: Any
    inputs: Any
    max_simulations: float | None
    max_seconds: float | None
    seed: Any
    progress: bool
    checkpoint: str | os.PathLike[str] | None
    max_memory: float | str | None = None


class Request(NamedTuple):
    """The rest of what `sample` is asked for."""

    plan: Plan
    goal: Goal
    schedule: list[Stage] | None  # None for the automatic warm-up
    init: Any
    may_learn: bool  # no argument asks for chains, so the posterior may be learned instead


def make_request(
    chains: Any,
    draws: Any,
    ess: Any,
    simulations_per_step: Any,
    likelihood: Any,
    refresh: Any,
    warmup: Any,
    proposal: Any,
    init: Any,
    keep_simulations: Any,
) -> Request:
    named = "gaussian" if is_auto(likelihood) else likelihood
    plan = make_plan(named, proposal, refresh, simulations_per_step, chains, keep_simulations)
    draws = None if draws is None else whole_number("draws", draws)
    goal, schedule = Goal(draws, positive_number("ess", ess)), _schedule(warmup, init is not None)
    may_learn = all(map(is_auto, (likelihood, proposal, refresh, warmup, simulations_per_step)))
    return Request(plan, goal, schedule, init, may_learn)


def make_plan(
    likelihood: Any, proposal: Any, refresh: Any, simulations: Any, chains: Any, keep: Any
) -> Plan:
    likelihood = as_likelihood(likelihood)
    check_kinds(likelihood, proposal, refresh)
    return Plan(
        likelihood,
        Independent() if is_auto(proposal) else proposal,
        None if is_auto(refresh) else refresh,
        None if is_auto(simulations) else whole_number("simulations_per_step", simulations),
        whole_number("chains", chains),
        bool(keep),
    )


def _schedule(warmup: Any, placed: bool) -> list[Stage] | None:
    """The stages, or None for the automatic warm-up. `placed` says whether a start was given."""
    if is_auto(warmup):
        return None
    if isinstance(warmup, Stage):
        warmup = [warmup]
    if isinstance(warmup, str):
        raise ValueError(f'warmup must be "auto", a number or a list of stages, not {warmup!r}.')
    if not isinstance(warmup, Sequence):
        steps = whole_number("warmup", warmup, 0)
        return [*([] if placed else [Search()]), *([Adapt(steps)] if steps else [])]
    for stage in warmup:
        if not isinstance(stage, Stage):
            raise TypeError(f"warmup must list objects such as stages.Burnin(200), not {stage!r}.")
    return list(warmup)


def check_sizes(plan: Plan, schedule: list[Stage], parameters: int, summaries: int) -> None:
    """Refuse settings that cannot work with this many parameters and summaries."""
    if plan.simulations is not None:
        check_simulations(plan.simulations, plan.likelihood, plan.refresh, summaries)
    pairs = 0
    for stage in schedule:
        if simulations := getattr(stage, "simulations_per_step", None):
            check_simulations(simulations, plan.likelihood._for_warmup(), plan.refresh, summaries)
        if isinstance(stage, Guided) and pairs < 2:
            raise ValueError("Guided learns from a burn-in. Put stages.Burnin(200) before it.")
        if not isinstance(stage, Guided | Adapt):
            pairs = stage.steps // 2 if isinstance(stage, Burnin) else 0
    if not plan.proposal.exact:
        raise ValueError(
            f"{plan.proposal!r} does not target the posterior, so it cannot make the kept draws. "
            "For guided proposals, use warmup=[stages.Burnin(200), stages.Guided(300), ...]."
        )
    if not plan.proposal._is_pooled:
        history = History(np.zeros((0, parameters)), np.zeros((0, summaries)))
        plan.proposal.init(np.zeros(parameters), np.eye(parameters), history)
