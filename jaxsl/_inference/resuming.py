"""Opening the checkpoint of `sample`, once it is shown to belong to this call."""

from collections.abc import Generator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from jaxsl._inference.options import Arguments, Request
from jaxsl._results.checkpoints import Checkpoint
from jaxsl._results.fingerprint import compare_probes, fingerprint, probes, replay, require_same
from jaxsl._runner.runner import Runner
from jaxsl.random._keys import seed_key
from jaxsl.stages._precision import Unresolved
from jaxsl.stages._resume import Start
from jaxsl.stages._runs import provisional


def settings_of(request: Request, seed: Any) -> dict[str, str]:
    """How the chains were asked for, in the words that a result and a checkpoint store."""
    return {
        "likelihood": repr(request.plan.likelihood),
        "proposal": repr(request.plan.proposal),
        "warmup": "auto" if request.schedule is None else repr(request.schedule),
        "seed": str(int("".join(f"{half:08x}" for half in seed_key(seed)), 16)),
    }


@contextmanager
def checkpoint_for(
    runner: Runner, call: Arguments, request: Request, start: Start, widened: str | None
) -> Generator[Checkpoint | None]:
    """Start one or resume it, if the call names one. It is saved however the run ends."""
    plan, path, size = request.plan, call.checkpoint, len(runner.problem.observed)
    # Tracing a user's likelihood also shows its faults, so that is done even with no checkpoint.
    likelihood = plan.likelihood._program(provisional(runner.simulator, plan, size), size)
    if path is None:
        yield None
        return
    settings = settings_of(request, call.seed) | {
        "chains": plan.chains,
        "simulations_per_step": plan.simulations or "auto",
        "refresh": repr(plan.refresh or "auto"),
        "keep_simulations": plan.keep_simulations,
        "method": "auto" if request.may_learn else "synthetic likelihood",
    }
    found = fingerprint(runner, settings, likelihood)
    found["widened"] = widened
    found["numbers"]["init"] = [] if start.positions is None else [start.positions]
    checkpoint = Checkpoint(path, runner.log.warn)
    stored = checkpoint.identity
    # A run that has just been widened to float64 had saved nothing that is sound.
    if stored is None or (widened and stored["described"]["dtype"] == "float32"):
        checkpoint.start(found | {"probes": probes(runner, start, None)})
    elif stored.get("widened") and runner.simulator.dtype != np.float64:
        raise Unresolved(stored["widened"])
    elif not require_same(stored, found, path):
        compare_probes(runner, start, stored, path)
        checkpoint.replay = partial(replay, runner, stored["platform"], path)
    try:
        yield checkpoint
    finally:
        checkpoint.log.flush()
