"""What must be the same for a checkpoint to belong to a run.

Where the traced programs cannot prove a model unchanged, the last saved work is repeated. That work
lies where the chains are, so it shows the changes that would move the posterior.
"""

import contextlib
import functools
import hashlib
import platform
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl._model.host import HostSimulator
from jaxsl._model.program import Program
from jaxsl._results.starts import Start
from jaxsl._runner.chains import Run, taken
from jaxsl._runner.runner import Lot, Runner
from jaxsl._statistics.clouds import spread
from jaxsl.mcmc._step import ChainState, Settings, Transition

_PROBES = 8
SIMULATOR, PRIOR, LIKELIHOOD = "the model's simulator", "the model's prior", "the likelihood"


def fingerprint(
    runner: Runner, settings: dict[str, Any], likelihood: Program | None = None
) -> dict[str, Any]:
    simulator, problem = runner.simulator, runner.problem
    programs = {
        PRIOR: simulator.prior.program,
        SIMULATOR: simulator.program,
        LIKELIHOOD: likelihood,
    }
    return {
        "described": {
            "parameters": [f"{item.name}{list(item.shape)}" for item in simulator.prior.free],
            "summaries": simulator.names,
            "dtype": str(simulator.dtype),
            "failures": simulator.model.failures,
            **settings,
        },
        "numbers": {
            "data": jax.tree.leaves(problem.data),
            "observed summaries": [problem.observed],
            "inputs": jax.tree.leaves(problem.conditions.inputs),
        },
        "programs": {name: program.digest for name, program in programs.items() if program},
        "calls Python": simulator.on_host or any(x.opaque for x in programs.values() if x),
        "platform": arithmetic(runner),
        "tracer": _tracer(),
    }


def require_same(stored: dict[str, Any], found: dict[str, Any], path: Any) -> bool:
    """Refuse any difference. Returns whether the programs prove that the model is the same."""
    for name, value in stored["described"].items():
        if found["described"][name] != value:
            raise refusal(path, f"{name}: {value} there, and {found['described'][name]} here")
    for name, arrays in stored["numbers"].items():
        computed = name == "init" or (name == "observed summaries" and stored["numbers"]["data"])
        if not _close(arrays, found["numbers"][name], 1e-4 if computed else 0):
            raise refusal(path, name)
    if SIMULATOR in stored.get("programs", ()) and SIMULATOR not in found["programs"]:
        raise refusal(path, SIMULATOR)  # one in NumPy has taken the place of one in JAX
    # Other versions trace the same code differently, and older checkpoints have no programs.
    if any(stored.get(name) != found[name] for name in ("platform", "tracer")):
        return False
    for name in (PRIOR, SIMULATOR, LIKELIHOOD):
        if stored["programs"].get(name) != found["programs"].get(name):
            raise refusal(path, name)
    return not found["calls Python"]


def probes(runner: Runner, start: Start, positions: np.ndarray | None) -> dict[str, np.ndarray]:
    """What the model computes at a few points across the prior."""
    with runner.uncounted() as probe:
        if positions is None:
            drawn = probe.draw_prior(np.random.default_rng(0), 512, start.positions)
            positions = drawn[np.argsort(~np.isfinite(probe.prior(drawn).log_density))[:_PROBES]]
            positions[0] = positions[0] if start.positions is None else start.positions[0]
        point, rows = probe.prior(positions), probe.simulate(np.random.default_rng(1), positions)
    prior = np.concatenate([point.log_density, *map(np.ravel, jax.tree.leaves(point.theta))])
    return {"positions": positions, "prior": prior, "simulator": rows}


def compare_probes(runner: Runner, start: Start, stored: dict[str, Any], path: Any) -> None:
    found = probes(runner, start, stored["probes"]["positions"])
    if not _close([stored["probes"]["prior"]], [found["prior"]], 1e-4):
        raise refusal(path, PRIOR)
    if not _close([stored["probes"]["simulator"]], [found["simulator"]], 1e-4):
        simulator_differs(runner, stored["platform"], path)


def repeats_exactly(runner: Runner) -> bool:
    """Whether a key always gives the same simulation. An accelerator's rounding may vary."""
    return runner.simulator.probed.repeatable and not runner.simulator.accelerated


def simulator_differs(runner: Runner, written_on: str | None, path: Any, advice: str = "") -> None:
    """Refuse changed output if it should be exact. Otherwise warn, as chaos magnifies rounding."""
    if written_on == arithmetic(runner) and repeats_exactly(runner):
        raise refusal(path, SIMULATOR, advice)
    message = (
        f"The simulator's output differs from when {path} was written, but that may be from "
        "rounding, or from randomness of its own. If you have changed it, start a new checkpoint."
    )
    if message not in map(str, runner.log.warnings):
        runner.log.warn(message)


def refusal(path: Any, difference: str, advice: str = "") -> ValueError:
    return ValueError(
        f"The checkpoint {path} is from another run, which differs in {difference}. Repeat the "
        f"original call, or give another path.{advice}"
    )


def _close(stored: list[Any], found: list[Any], tolerance: float) -> bool:
    return len(stored) == len(found) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, tolerance, tolerance * 1e-2, True)
        for a, b in zip(stored, found, strict=True)
    )


def arithmetic(runner: Runner) -> str:
    """What decides the numbers that a key gives. Raise the rewriter's number when it alters any."""
    return describe_platform() + ", rewriter 3" * runner.simulator.rewrites


def describe_platform() -> str:
    processor = platform.processor()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text("utf-8").splitlines()
        processor = next(x for x in lines if x.startswith("model name")).partition(":")[2].strip()
    return f"JAX {jax.__version__}, NumPy {np.__version__}, {jax.default_backend()}, {processor}"


@functools.cache
def _tracer() -> str:
    """The rest of the code that shapes a traced program: NumPyro's, and ours."""
    sources = b"".join(
        path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))
    )
    return f"NumPyro {version('numpyro')}, jaxsl {hashlib.sha1(sources).hexdigest()}"


_CHAINS, _ROWS = 4, 16
_NEGLIGIBLE = 0.01  # in sds of a summary's noise, or in nats
_BEYOND_CHANCE = 8.0  # standard errors


def replay(runner: Runner, written_on: str, path: Any, work: Lot | Run) -> bool:
    """Repeats some of the stored work. Returns whether its keys gave the same simulations."""
    if isinstance(work, Run):
        return _replay_chains(runner, written_on, path, work)
    chosen = _evenly(len(work.rows), _ROWS)
    if isinstance(runner.simulator, HostSimulator) and runner.simulator.workers.batched:
        # The rows at one θ share a call and its generator, so none can be repeated alone.
        same = (work.positions[:, None] == work.positions[chosen]).all(2)
        chosen = np.flatnonzero(same.any(1))
    with (work.runner or runner).uncounted() as aside:
        found = aside.simulate_lot(work.positions[chosen], work.keys[chosen])
    if not (same := same_rows(work.rows[chosen], found, work.rows)):
        simulator_differs(runner, written_on, path)
    return same


def same_rows(stored: np.ndarray, found: np.ndarray, neighbours: np.ndarray) -> bool:
    worked = neighbours[np.isfinite(neighbours).all(1)]
    slack = _NEGLIGIBLE / 10 * spread(worked) if len(worked) else 0
    return bool(np.isclose(stored, found, 1e-9, slack, equal_nan=True).all())


def _replay_chains(runner: Runner, written_on: str, path: Any, run: Run) -> bool:
    chains, estimator = (
        taken(run.chains.states, _evenly(len(run.positions), _CHAINS)),
        run.transition.estimator,
    )
    uncached = replace(estimator, refresh=estimator.refresh._cached(0))
    arguments = replace(run.transition, estimator=uncached), (chains,), run.settings
    with runner.uncounted(), runner.simulator.host_errors():
        found = runner.compiler.map_rows(_again, *arguments, len(chains.position))
    if not np.allclose(found.log_prior, chains.log_prior, 1e-6, _NEGLIGIBLE):
        raise refusal(path, PRIOR)

    before, now = chains.estimate.batch, found.estimate.batch
    sds = np.sqrt([np.einsum("cii->ci", batch.covariance) for batch in (before, now)])
    gaps = np.abs(now.mean - before.mean)
    rounding = 8 * runner.simulator.resolution * np.abs(before.mean)
    changed = np.maximum(gaps, np.ptp(sds, axis=0)) > _NEGLIGIBLE * sds[0] + rounding
    if differs := bool(changed.any() or (now.count != before.count).any()):
        errors = np.sqrt(np.square(sds).sum(0) / np.maximum(before.count, 1)[:, None])
        if (gaps > _BEYOND_CHANCE * errors + rounding)[before.count >= 10].any():
            raise refusal(path, SIMULATOR)
        # Here a JAX simulator is compiled in another layout, which may round differently.
        simulator_differs(runner, written_on if runner.simulator.on_host else None, path)
    if not np.allclose(found.log_likelihood, chains.log_likelihood, 1e-4, _NEGLIGIBLE):
        raise refusal(path, f"{LIKELIHOOD} or the observed summaries")
    return not differs


def _again(transition: Transition, settings: Settings, state: ChainState) -> ChainState:
    """The chain's prior, its simulations and its old estimate's likelihood, computed anew."""
    redraw = transition.redraw(jnp.array(0), jnp.array(True), settings)
    found, _ = transition.evaluate(state, state.position, state.noise, redraw, settings)
    value = transition.log_likelihood(state.estimate, state.likelihood_state, settings)
    return found._replace(log_likelihood=value)


def _evenly(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)
