"""The emulator's own time, and its time and accuracy beside the sbi package's."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxsl
from benchmarks import scoring
from benchmarks.emulation.scores import emulated
from benchmarks.problems import basic, sbibm

SBI_METHODS = "SNPE", "TSNPE", "SNLE"
SBI_TASKS = {
    "g_and_k": 3000,
    "gaussian_linear_uniform": 1000,
    "gaussian_mixture": 1000,
    "two_moons": 1000,
}
_OBSERVATION = 6


def timed_fit(simulations: int) -> float:
    """5 parameters and 10 summaries, which are curved and skewed, with noise that varies with θ."""
    loadings = np.random.default_rng(0).standard_normal((10, 5))

    def simulate(theta: dict[str, Any], key: Any) -> Any:
        noise = 0.1 * jnp.exp(0.2 * theta["x"][0]) * jax.random.normal(key, (10,))
        return jnp.exp(loadings @ jnp.tanh(theta["x"] / 3) + noise)

    model = jaxsl.Model({"x": dist.Normal(0, 2).expand([5])}, simulate)
    return emulated(model, np.exp(loadings.sum(1) / 6), simulations=simulations)[2]


def in_new_process(statement: str) -> float:
    """The seconds that it prints, so that nothing is already compiled."""
    code = f"from benchmarks.emulation.speed import *; print({statement})"
    root = Path(__file__).parents[2]
    return float(
        subprocess.run(
            [sys.executable, "-c", code], cwd=root, capture_output=True, check=True
        ).stdout
    )


def own_time(simulations: int) -> Iterator[dict[str, Any]]:
    base = None
    for count in (simulations, 10 * simulations):
        seconds = in_new_process(f"timed_fit({count})")
        base = base or seconds
        yield {
            "simulations": f"{count:,}",
            "seconds": f"{seconds:.1f}",
            "ratio": f"{seconds / base:.1f}",
        }


def _task(name: str, folder: Path) -> basic.Problem:
    if name == "g_and_k":
        return basic.g_and_k()
    observed, reference = sbibm.observation(name, folder, _OBSERVATION)
    return basic.Problem(sbibm.model(name, folder), observed, lambda: reference)


def our_run(name: str, folder: str, seed: int, destination: str) -> float:
    problem = _task(name, Path(folder))
    draws, _, seconds = emulated(
        problem.model, problem.observed, simulations=SBI_TASKS[name], seed=seed
    )
    np.save(destination, draws)
    return seconds


def against_sbi(
    python: str, folder: Path, seed: int, patience: float, names: list[str]
) -> Iterator[dict[str, Any]]:
    """Each fit has a new process and both cores. Neither side's imports are timed."""
    script = Path(__file__).with_name("sbi_run.py").resolve()
    for name in names or SBI_TASKS:
        problem, simulations = _task(name, folder), SBI_TASKS[name]
        with tempfile.TemporaryDirectory() as work:
            source, found = f"{work}/observed.npy", f"{work}/draws.npy"
            np.save(source, problem.observed)
            ours = in_new_process(
                f"our_run({name!r}, {str(folder.resolve())!r}, {seed}, {found!r})"
            )
            yield _row(name, "emulate", problem, np.load(found), ours, ours)
            for method in SBI_METHODS:
                command = [python, script, name, method, simulations, seed, source, found]
                started = time.perf_counter()
                try:
                    done = subprocess.run(
                        list(map(str, command)),
                        cwd=work,
                        capture_output=True,
                        check=True,
                        timeout=patience,
                    )
                    yield _row(name, method, problem, np.load(found), float(done.stdout), ours)
                except subprocess.TimeoutExpired:
                    yield _row(name, method, problem, None, time.perf_counter() - started, ours)


def _row(
    name: str, method: str, problem: basic.Problem, draws: Any, seconds: float, ours: float
) -> dict[str, Any]:
    accuracy, exact = "stopped unfinished", problem.exact()
    if draws is not None and name == "g_and_k":
        accuracy = "means {:.2f} sds, sds {:.0%} off".format(
            *scoring.errors(draws, exact.mean(0), exact.std(0))
        )
    elif draws is not None:
        accuracy = f"C2ST {sbibm.c2st(exact[: len(draws)], draws, folds=1):.3f}"
    return {
        "task": name,
        "simulations": f"{SBI_TASKS[name]:,}",
        "method": method,
        "seconds": f"{seconds:.1f}",
        "times ours": f"{seconds / ours:.1f}",
        "accuracy": accuracy,
    }
