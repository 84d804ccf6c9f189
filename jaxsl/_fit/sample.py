"""`jaxsl.sample`."""

import inspect
import os
import threading
import time
import warnings
from collections.abc import Generator
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any

import numpy as np

from jaxsl import _progress
from jaxsl._arguments import generator, seed_words
from jaxsl._fit.drawing import first_length
from jaxsl._fit.fingerprint import fingerprint
from jaxsl._fit.fit import Fit, require_room
from jaxsl._fit.groups import DRAWS, observed_group, parameter_group
from jaxsl._fit.options import check_sizes, make_budget, make_goal, make_plan, make_schedule
from jaxsl._fit.starts import read_start
from jaxsl._model import Model
from jaxsl._model.target import Target, bind
from jaxsl._runner.budget import Budget, catching_signals
from jaxsl._runner.devices import one_blas_thread
from jaxsl._runner.session import Session, Watcher
from jaxsl._storage.checkpoints import Checkpoint
from jaxsl._warnings import SamplingWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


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
    likelihood: Any = "gaussian",
    refresh: Any = "auto",
    warmup: Any = "auto",
    proposal: Any = "auto",
    init: Any = None,
    seed: Any = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    keep_simulations: bool = False,
) -> Any:
    """Draw from the Bayesian synthetic likelihood posterior.

    Args:
        model: A `jaxsl.Model`.
        data: The observed data, shaped like a simulated data set.
        summaries: Observed summaries in place of `data`: a vector, or a dict matched by name.
        inputs: Replaces the model's.
        chains: Chains kept. Automatic warm-up uses a population of its own size.
        draws: Kept draws per chain. With None, go on until `ess` is reached and the chains agree.
        ess: The least effective sample size wanted, over the parameters.
        max_simulations: End the run early, with a warning, rather than run more simulations.
        max_seconds: The same for the time that this call takes.
        max_memory: Bytes, or a size such as "4GB". The default is half of the machine's memory,
            or the limit of the container or cluster job if that is lower.
        simulations_per_step: M, the simulations behind each likelihood estimate.
        likelihood: "gaussian", "unbiased", "semiparametric", "misspecified", an object from
            `jaxsl.likelihoods`, or a JAX function `(simulated[M, d], observed[d]) -> log density`.
        refresh: An object from `jaxsl.refresh`.
        warmup: A number of steps, or a list from `jaxsl.stages`.
        proposal: An object from `jaxsl.proposals`.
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
        >>> model = jaxsl.Model(
        ...     {"level": dist.Normal(0, 100)},
        ...     lambda theta, key: theta["level"] + jax.random.normal(key),
        ... )
        >>> result = jaxsl.sample(model, 7.0, progress=False)
        >>> round(float(result.posterior["level"].mean()))
        7
    """
    return run_sample(SimpleNamespace(**locals()))


def run_sample(call: SimpleNamespace, interrupted: threading.Event | None = None) -> Any:
    """`sample`, given its arguments. As one of many, it shares `interrupted` and does not warn."""
    budget = make_budget(call.max_simulations, call.max_seconds, call.max_memory)
    budget.interrupted = interrupted or budget.interrupted
    choices = call.likelihood, call.proposal, call.refresh, call.simulations_per_step
    plan = make_plan(*choices, call.chains, call.keep_simulations)
    goal, schedule = (
        make_goal(call.draws, call.ess),
        make_schedule(call.warmup, call.init is not None),
    )
    observed = call.model, call.data, call.summaries, call.inputs
    with opened(*observed, call.seed, "sample", budget, call.progress) as session:
        session.on_warning = None if interrupted else warn
        session.kept_simulations = [] if plan.keep_simulations else None
        check_sizes(plan, schedule or [], session.size, len(session.observed))
        require_room(session, plan.chains, first_length(goal, plan.chains))
        start = read_start(session, call.init, plan.chains)
        if plan.refresh is not None:
            plan.refresh._check(session.draw_noise)
        settings = {
            "likelihood": repr(plan.likelihood),
            "proposal": repr(plan.proposal),
            "warmup": "auto" if schedule is None else repr(schedule),
            "seed": str(int("".join(f"{word:08x}" for word in seed_words(call.seed)), 16)),
        }
        store = None if call.checkpoint is None else Checkpoint(call.checkpoint, session.warn)
        if store is not None:
            requested = settings | {
                "chains": plan.chains,
                "simulations_per_step": plan.simulations or "auto",
                "refresh": repr(plan.refresh or "auto"),
                "keep_simulations": plan.keep_simulations,
            }
            store.start(fingerprint(session, requested, start, store.identity, call.checkpoint))
        return Fit(session, plan, goal, store).run(schedule, start, settings)


@contextmanager
def opened(
    model: Model,
    data: Any,
    summaries: Any,
    inputs: Any,
    seed: Any,
    purpose: str,
    budget: Budget | None = None,
    progress: bool = False,
) -> Generator[Session]:
    """A session that shows progress, raises its warnings and stops in good order on a signal."""
    rng, budget = generator(seed, purpose), budget or make_budget(None, None, None)
    started = time.perf_counter()
    target = bind(model, data, summaries, inputs)
    seconds = time.perf_counter() - started
    with running_on(target, rng, budget, _progress.watcher(progress)) as session:
        session.seconds_compile += seconds
        yield session


@contextmanager
def running_on(
    target: Target,
    rng: np.random.Generator,
    budget: Budget,
    watcher: Watcher | None = None,
    interruptible: bool = True,
) -> Generator[Session]:
    """`opened`, once the model is bound. Unless `interruptible`, Ctrl-C raises as usual."""
    session = Session(target, rng, budget)
    budget.simulations += session.simulator.probes
    session.watcher, session.on_warning = watcher or Watcher(), warn
    try:
        # Labels that do not fit must fail now, not when the result is built.
        parameter_group(session, np.zeros((1, 0, session.size)), DRAWS), observed_group(session)
        with (
            catching_signals(budget.interrupted) if interruptible else nullcontext(),
            session.simulator.running(budget.interrupted, session.target.known),
            one_blas_thread(),
        ):
            yield session
    finally:
        session.watcher.close()


def warn(warning: SamplingWarning) -> None:
    """Raise a warning at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
