"""`jaxsl.sample`."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from jaxsl._inference.drawing import require_room_for_draws
from jaxsl._inference.fit import fit
from jaxsl._inference.opening import opened, unobserved, warn_of_model
from jaxsl._inference.options import Arguments, Request, check_sizes, make_request
from jaxsl._inference.resuming import checkpoint_for
from jaxsl._inference.sharing import Sharing
from jaxsl._model.model import Model
from jaxsl._model.shortened import at_length_of
from jaxsl._results.convergence import first_length
from jaxsl._results.files import exclusive
from jaxsl._results.fit import result_of
from jaxsl._results.netcdf import Result, is_amortized
from jaxsl._results.starts import Start, read_start
from jaxsl._runner.budget import Budget, make_budget
from jaxsl._runner.forecast import Forecast, typical_effort
from jaxsl._runner.runner import Runner
from jaxsl.mcmc._parts import check_noise
from jaxsl.random._keys import generator
from jaxsl.refresh import Fresh
from jaxsl.stages._precision import Unresolved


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
) -> Result:
    """Draw from the posterior given the summaries.

    Where the summaries are normal enough, it runs synthetic likelihood chains. Where they are not,
    it learns the posterior with a small network. So it does with `summaries.exchangeable` and
    `series`, to which it adds summaries that it learns from the rows. `attrs["method"]` says which.
    Any of `likelihood`, `proposal`, `refresh`, `warmup` and `simulations_per_step` asks for the
    chains, whatever the summaries.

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
    limits = max_simulations, max_seconds
    call = Arguments(
        model, data, summaries, inputs, *limits, seed, progress, checkpoint, max_memory
    )
    parts = simulations_per_step, likelihood, refresh, warmup, proposal
    return run_sample(call, make_request(chains, draws, ess, *parts, init, keep_simulations))


def run_sample(call: Arguments, request: Request, batch: Sharing | None = None) -> Result:
    """Fit in the model's precision, and again in float64 if float32 proves too coarse."""
    budget = make_budget(call.max_simulations, call.max_seconds, call.max_memory)
    budget.interrupted = batch.interrupted if batch else budget.interrupted
    try:
        return _run(call, request, batch, budget)
    except Unresolved as error:
        if call.model.dtype is not None:
            raise
        cause = error.cause
    budget.allow(1.0)
    wider = call._replace(model=call.model.replace(dtype=np.float64))
    return _run(wider, request, batch, budget, cause)


def _run(
    call: Arguments,
    request: Request,
    batch: Sharing | None,
    budget: Budget,
    widened: str | None = None,
) -> Result:
    """Fit in one precision. `widened` says why float64 has replaced float32, if it has."""
    model, inputs, rng = call.model, call.inputs, generator(call.seed, "sample")
    if is_amortized(request.init) and call.data is not None:  # a network takes any length of data
        model, inputs = at_length_of(model, unobserved(model, inputs, budget).problem, call.data)
    given = model, call.data, call.summaries, inputs, budget, call.progress
    with (
        exclusive(call.checkpoint),
        opened(*given, checkpoint=call.checkpoint, quiet=bool(batch), warns=False) as runner,
    ):
        # Starting again in float64 would lose what an earlier call saved.
        resumed = call.checkpoint is not None and os.path.exists(call.checkpoint)
        may_widen, together = call.model.dtype is None and not resumed, batch and batch.together
        runner = replace(runner, together=together, may_widen=may_widen)
        start = _prepared(rng, runner, request)
        start = start._replace(shared=batch and batch.search_for(runner.simulator))
        with checkpoint_for(runner, call, request, start, widened) as checkpoint:
            warn_of_model(runner, call.inputs)
            if widened:
                advice = 'It is fitted in float64. To silence this, use Model(dtype="float64").'
                runner.log.warn(f"{widened} {advice}")
            if not runner.simulator.probed.repeatable:  # its noise cannot be used twice
                request = request._replace(plan=request.plan._replace(refresh=Fresh()))
            return result_of(runner, fit(rng, runner, request, start, checkpoint, call.seed))


def _prepared(rng: Generator, runner: Runner, request: Request) -> Start:
    """Refuse a request that cannot work with this model, set up the log, and read `init`."""
    plan, size = request.plan, len(runner.problem.observed)
    runner.log.kept = [] if plan.keep_simulations else None
    runner.log.forecast = Forecast(typical_effort(runner.size, size)[1])
    check_sizes(plan, request.schedule or [], runner.size, size)
    require_room_for_draws(runner, plan.chains, first_length(request.goal, plan.chains))
    start = read_start(rng, runner, request.init, plan.chains)
    check_noise(plan.refresh or Fresh(), runner.problem)
    return start
