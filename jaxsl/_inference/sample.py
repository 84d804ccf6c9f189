"""`jaxsl.sample`."""

import os
import threading
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from jaxsl._inference.drawing import require_room_for_draws
from jaxsl._inference.fit import fit
from jaxsl._inference.opening import opened, unobserved, warn_of_model
from jaxsl._inference.options import check_sizes, make_goal, make_plan, make_schedule
from jaxsl._inference.sharing import Sharing
from jaxsl._messages.arguments import is_auto
from jaxsl._model.model import Model
from jaxsl._model.shortened import at_length_of
from jaxsl._results.checkpoints import Checkpoint
from jaxsl._results.convergence import first_length
from jaxsl._results.files import exclusive
from jaxsl._results.fingerprint import compare_probes, fingerprint, probes, replay, require_same
from jaxsl._results.netcdf import is_amortized
from jaxsl._results.starts import Start, read_start
from jaxsl._runner.budget import Budget, make_budget
from jaxsl._runner.forecast import Forecast, typical_effort
from jaxsl._runner.runner import Runner
from jaxsl.mcmc._parts import check_noise
from jaxsl.random._keys import generator, seed_key
from jaxsl.refresh import Fresh
from jaxsl.stages._base import Plan
from jaxsl.stages._precision import Unresolved
from jaxsl.stages._runs import provisional


def sample(
    model: Model,
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    chains: int = 8,
    draws: int | None = None,
    ess: float = 1000,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    max_memory: float | str | None = None,
    simulations_per_step: int | str = "auto",
    likelihood: Any = "auto",
    refresh: Any = "auto",
    warmup: Any = "auto",
    proposal: Any = "auto",
    init: Any = None,
    seed: Any = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    keep_simulations: bool = False,
) -> Any:
    """Draw from the posterior given the summaries.

    Where the summaries are normal enough, it runs synthetic likelihood chains. Where they are not,
    it learns the posterior with a small network. So it does with ready-made summaries, to which it
    adds some that it learns from the rows. `attrs["method"]` says which. Any of `likelihood`,
    `proposal`, `refresh`, `warmup` and `simulations_per_step` asks for the chains, whatever the
    summaries.

    Args:
        model: A `jaxsl.Model`.
        data: The observed data, shaped like a simulated data set.
        summaries: Observed summaries in place of `data`: a vector, or a dict matched by name.
        inputs: Replaces the model's.
        chains: Chains kept. Automatic warm-up uses a population of its own size.
        draws: Kept draws per chain. With None, go on until `ess` is reached and the chains agree.
        ess: The least effective sample size wanted, over the parameters.
        max_simulations: End the run early, with a warning, rather than run more simulations. By
            default chains have no limit, and learning has one of 1,300,000.
        max_seconds: The same for the time that this call takes.
        max_memory: Bytes, or a size such as "4GB". The default is half of the machine's memory,
            or the limit of the container or cluster job if that is lower.
        simulations_per_step: M, the simulations behind each likelihood estimate.
        likelihood: "auto", "gaussian", "unbiased", "semiparametric", "misspecified", an object from
            `jaxsl.likelihoods`, or a JAX function `(simulated[M, d], observed[d]) -> log density`.
        refresh: An object from `jaxsl.refresh`.
        warmup: A number of steps, or a list from `jaxsl.stages`.
        proposal: An object from `jaxsl.proposals`, or of your own subclass of `Proposal`.
        init: Start values (one, or one per chain) or an earlier result. Skips the global search.
        seed: An int or a PRNG key.
        progress: Show progress on stderr.
        checkpoint: A file to save progress in. The same call resumes from it.
        keep_simulations: Store every (θ, summaries) pair in the group `simulations`.

    Returns:
        ArviZ's own type: `InferenceData` before ArviZ 1.0 and `DataTree` after. A result that
        should not be trusted comes with a `jaxsl.SamplingWarning` that says what to do.

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 100)}
        >>> model = jaxsl.Model(prior, lambda theta, key: theta["level"] + jax.random.normal(key))
        >>> result = jaxsl.sample(model, 7.0, progress=False)
        >>> round(float(result.posterior["level"].mean()))
        7
    """
    return run_sample(SimpleNamespace(**locals()))


def run_sample(call: SimpleNamespace, interrupted: threading.Event | None = None) -> Any:
    """`sample`, given its arguments. As one of many, it shares `interrupted` and does not warn."""
    budget = make_budget(call.max_simulations, call.max_seconds, call.max_memory)
    budget.interrupted = interrupted or budget.interrupted
    try:
        return _run(call, budget, interrupted is not None, None)
    except Unresolved as error:
        if call.model.dtype is not None:
            raise
        cause = error.cause
    budget.allow(1.0)
    wider = SimpleNamespace(**vars(call) | {"model": call.model.replace(dtype=np.float64)})
    return _run(wider, budget, interrupted is not None, cause)


def _run(call: SimpleNamespace, budget: Budget, quiet: bool, widened: str | None) -> Any:
    """`widened` is why float64 has taken the place of float32, if it has."""
    choices = call.proposal, call.refresh, call.simulations_per_step
    likelihood = "gaussian" if is_auto(call.likelihood) else call.likelihood
    plan = make_plan(likelihood, *choices, call.chains, call.keep_simulations)
    may_learn = all(map(is_auto, (call.likelihood, *choices, call.warmup)))
    goal, rng = make_goal(call.draws, call.ess), generator(call.seed, "sample")
    schedule = make_schedule(call.warmup, call.init is not None)
    model, inputs = call.model, call.inputs
    if is_amortized(call.init) and call.data is not None:  # which a network takes at any length
        model, inputs = at_length_of(model, unobserved(model, inputs, budget).problem, call.data)
    observed = model, call.data, call.summaries, inputs
    with (
        exclusive(call.checkpoint),
        opened(*observed, budget, call.progress, call.checkpoint, quiet, False) as runner,
    ):
        shared = getattr(call, "sharing", Sharing())
        runner, size = replace(runner, together=shared.together), len(runner.problem.observed)
        runner.log.kept = [] if plan.keep_simulations else None
        runner.log.forecast = Forecast(typical_effort(runner.size, size)[1])
        check_sizes(plan, schedule or [], runner.size, size)
        require_room_for_draws(runner, plan.chains, first_length(goal, plan.chains))
        start = read_start(rng, runner, call.init, plan.chains)
        start = start._replace(shared=shared.search_for(runner.simulator))
        check_noise(plan.refresh or Fresh(), runner.problem)
        program = plan.likelihood._program(provisional(runner.simulator, plan, size), size)
        settings = {
            "likelihood": repr(plan.likelihood),
            "proposal": repr(plan.proposal),
            "warmup": "auto" if schedule is None else repr(schedule),
            "seed": str(int("".join(f"{half:08x}" for half in seed_key(call.seed)), 16)),
        }
        # Starting again would lose what an earlier call saved.
        checkpoint, resumed = None, call.checkpoint is not None and os.path.exists(call.checkpoint)
        runner = replace(runner, may_widen=call.model.dtype is None and not resumed)
        if call.checkpoint is not None:
            found = fingerprint(runner, settings | _requested(plan, may_learn), program)
            found |= {"widened": widened}
            checkpoint = _checkpoint(runner, call.checkpoint, found, start)
        warn_of_model(runner, call.inputs)
        if widened:
            advice = 'It is fitted in float64. To silence this, use Model(dtype="float64").'
            runner.log.warn(f"{widened} {advice}")
        if not runner.simulator.probed.repeatable:
            plan = plan._replace(refresh=Fresh())
        learning = generator(call.seed, "learning") if may_learn else None
        return fit(rng, runner, plan, goal, schedule, start, checkpoint, settings, learning)


def _requested(plan: Plan, may_learn: bool) -> dict[str, Any]:
    return {
        "chains": plan.chains,
        "simulations_per_step": plan.simulations or "auto",
        "refresh": repr(plan.refresh or "auto"),
        "keep_simulations": plan.keep_simulations,
        "method": "auto" if may_learn else "synthetic likelihood",
    }


def _checkpoint(runner: Runner, path: Any, found: dict[str, Any], start: Start) -> Checkpoint:
    """Start one, or make sure that it belongs to the run whose fingerprint was `found`."""
    checkpoint = Checkpoint(path, runner.log.warn)
    found["numbers"]["init"] = [] if start.positions is None else [start.positions]
    stored = checkpoint.identity
    # A run that has just been widened had saved nothing that is sound.
    if stored is None or (found["widened"] and stored["described"]["dtype"] == "float32"):
        checkpoint.start(found | {"probes": probes(runner, start, None)})
    elif stored.get("widened") and runner.simulator.dtype != np.float64:
        raise Unresolved(stored["widened"])
    elif not require_same(stored, found, path):
        compare_probes(runner, start, stored, path)
        checkpoint.replay = partial(replay, runner, stored["platform"], path)
    return checkpoint
