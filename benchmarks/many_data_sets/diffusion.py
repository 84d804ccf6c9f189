"""The drift diffusion task of Boelts et al. (2022): accuracy, speed, and a comparison with sbi."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
from joblib import Parallel, delayed

import jaxsl
from benchmarks.automatic_summaries.diffusion import signed_times
from benchmarks.problems.sbibm import c2st
from benchmarks.scoring import draws_of

_BOUNDS = {"v": (-2, 2), "a": (0.5, 2), "w": (0.3, 0.7), "t0": (0.2, 1.8)}
_TRIALS, _DRAWS = (10, 100, 1000), 2000
Row = dict[str, Any]


def model(trials: int) -> jaxsl.Model:
    prior = {name: dist.Uniform(*bounds) for name, bounds in _BOUNDS.items()}
    simulate = partial(signed_times, trials=trials)
    return jaxsl.Model(prior, simulate, summarize=jaxsl.summaries.exchangeable)


def any_length(options: argparse.Namespace) -> Iterator[Row]:
    """One network for 10 to 1,000 trials. A new process then times many fits with it."""
    task, started = np.load(options.data / "sbibm" / "drift_diffusion.npz"), time.perf_counter()
    network = jaxsl.amortize(
        model(1000), rows=(10, 1000), simulations=options.simulations, progress=False
    )
    yield {"measure": "seconds to train", "value": round(time.perf_counter() - started)}
    for trials in _TRIALS:
        results = network.fit_many(task[f"observed_{trials}"], draws=_DRAWS)
        accuracy = _mean_c2st(task[f"reference_{trials}"], [draws_of(x)[0] for x in results])
        yield {"measure": f"C2ST at {trials:,} trials", "value": f"{accuracy:.3f}"}
    with tempfile.TemporaryDirectory() as folder, get_context("spawn").Pool(1) as pool:
        each, memory = pool.apply(many_fits, (network.save(Path(folder) / "network.npz"),))
    yield {"measure": "ms for each of 10,000 data sets", "value": f"{1000 * each:.2f}"}
    yield {"measure": "GB at most, in that process", "value": f"{memory:.2f}"}


def many_fits(path: Path, count: int = 10_000) -> tuple[float, float]:
    network, rng = jaxsl.Amortized.load(path, model(1000)), np.random.default_rng(0)
    lengths = np.exp(rng.uniform(*np.log([10, 1000]), count)).astype(int)
    full = jaxsl.predict(model(1000), draws=1000).prior_predictive["data"].values[0]
    datasets = [rng.choice(full[i % len(full)], n, replace=False) for i, n in enumerate(lengths)]
    started = time.perf_counter()
    network.fit_many(datasets)
    seconds = time.perf_counter() - started
    return seconds / count, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def against_sbi(options: argparse.Namespace) -> Iterator[Row]:
    """At 100 trials. sbi is handed its simulations, and the time of `amortize` includes them."""
    if not options.sbi_python:
        sys.exit("Give --sbi-python, the interpreter of an environment with sbi installed.")
    task, count = np.load(options.data / "sbibm" / "drift_diffusion.npz"), options.simulations
    observed, count, started = task["observed_100"], count or 20_000, time.perf_counter()
    network = jaxsl.amortize(model(100), simulations=count, progress=False)
    ours = [draws_of(x)[0] for x in network.fit_many(observed, draws=_DRAWS)]
    found = {"jaxsl": (time.perf_counter() - started, ours)}
    table = jaxsl.predict(model(100), draws=count)
    theta = np.column_stack([table.prior[name].values[0] for name in _BOUNDS])
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder) / "task.npz", Path(folder) / "draws.npy"
        times, bounds = table.prior_predictive["data"].values[0], list(_BOUNDS.values())
        np.savez(paths[0], theta=theta, times=times, observed=observed, bounds=bounds)
        command = [options.sbi_python, Path(__file__).with_name("sbi_run.py").resolve(), *paths]
        seconds = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
        found["sbi"] = float(seconds), np.load(paths[1])
    for name, (seconds, draws) in found.items():
        accuracy = f"{_mean_c2st(task['reference_100'], draws):.3f}"
        yield {"package": name, "simulations": count, "seconds": round(seconds), "C2ST": accuracy}


def _mean_c2st(references: np.ndarray, draws: Any) -> float:
    pairs = zip(references, draws, strict=True)
    return float(np.mean(Parallel(2)(delayed(c2st)(*pair, folds=1) for pair in pairs)))
