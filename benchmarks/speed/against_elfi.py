"""Effective draws per second, and the time from a new process to an answer, against ELFI."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

import jaxsl
from benchmarks import scoring
from benchmarks.problems import references
from benchmarks.speed.common import Row, quiet_sample, single_threaded
from jaxsl._runner import devices

TRUTH = {"A": 3.0, "B": 1.0, "g": 2.0, "k": 0.5}
# The rules of thumb that tune ELFI's walk: its covariance is this times the posterior's.
STEP_SCALES = {"g-and-k": 1.3, "MA(2)": 2.0}


class Peer(NamedTuple):
    draws: np.ndarray
    rate: float  # ESS a second, over all cores
    startup: float  # seconds before its first step


def environment(folder: Path, python: str | None) -> Path:
    """ELFI 0.8.8 needs Python 3.12, so it gets an environment of its own."""
    interpreter = folder / "elfi" / "bin" / "python"
    if not (folder / "elfi" / "ready").exists():
        if not (python := python or shutil.which("python3.12")):
            raise SystemExit("ELFI needs Python 3.12: pass --python312 PATH, or leave out `elfi`.")
        subprocess.run([python, "-m", "venv", folder / "elfi"], check=True)
        subprocess.run([interpreter, "-m", "pip", "install", "-q", "elfi==0.8.8"], check=True)
        (folder / "elfi" / "ready").touch()
    return interpreter


def run_elfi(python: Path, seed: int, **task: Any) -> Peer:
    script, cores = Path(__file__).with_name("elfi_chain.py"), devices.cores()
    with tempfile.TemporaryDirectory() as folder:
        np.savez(given := f"{folder}/task.npz", **task)
        started, outs = time.perf_counter(), [f"{folder}/{core}.npz" for core in range(cores)]
        commands = [
            [python, "-P", script, given, out, str(1 + seed * cores + i)]
            for i, out in enumerate(outs)
        ]
        running = [
            subprocess.Popen(x, env=single_threaded(), stdout=subprocess.DEVNULL) for x in commands
        ]
        if any([process.wait() for process in running]):
            raise SystemExit("ELFI failed.")
        wall, found = time.perf_counter() - started, [dict(np.load(out)) for out in outs]
    draws, seconds = np.array([x["draws"] for x in found]), max(x["seconds"] for x in found)
    return Peer(draws, scoring.least_ess(draws) / seconds, wall - seconds)


def kept_rate(model: jaxsl.Model, data: np.ndarray, seed: int, **options: Any) -> tuple[float, Any]:
    result = quiet_sample(model, data=data, seed=seed, **options)
    return scoring.least_ess(scoring.draws_of(result)) / result.attrs["seconds_sampling"], result


def same_posterior(result: Any, peers: list[Peer]) -> bool:
    theirs, ours = np.concatenate([x.draws for x in peers]), scoring.draws_of(result)
    errors = scoring.errors(theirs, ours.mean((0, 1)), ours.std((0, 1)))
    return max(errors) < 4 / np.sqrt(scoring.least_ess(theirs)) + 0.05


def new_process(data: np.ndarray, seed: int, folder: str, *flags: str) -> tuple[float, Any]:
    np.savetxt(f"{folder}/data.csv", data)
    command = [sys.executable, "-m", "jaxsl", "sample", "g-and-k", f"{folder}/data.csv", "--json"]
    command += ["--out", f"{folder}/fit.nc", "--ess", "400", "--seed", str(seed), *flags]
    variables = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    started = time.perf_counter()
    done = subprocess.run(
        command, env=variables | {"XDG_CACHE_HOME": folder}, capture_output=True, check=True
    )
    seconds = time.perf_counter() - started
    assert min(x["ess"] for x in json.loads(done.stdout)["parameters"].values()) >= 400
    return seconds, jaxsl.load(f"{folder}/fit.nc")


def rows(python: Path, repeats: int, steps: int) -> Iterator[Row]:
    box = dict.fromkeys(TRUTH, dist.Uniform(0, 10))
    full, short = (jaxsl.models.g_and_k(shortcut=x, prior=box) for x in (False, True))
    square = {"theta1": dist.Uniform(-2, 2), "theta2": dist.Uniform(-1, 1)}
    sample = jaxsl.simulate(full, TRUTH).astype(float)
    for name, data, simulations, start, model, variants in (
        (
            "g-and-k",
            sample,
            50,
            [*TRUTH.values()],
            full,
            {"": (full, 150, 5000), " shortcut": (short, 3000, 50_000)},
        ),
        (
            "MA(2)",
            references.ma2_series(),
            500,
            [0.6, 0.2],
            jaxsl.models.ma2(),
            {"": (jaxsl.models.ma2(), 150, 5000)},
        ),
    ):
        exact = scoring.draws_of(quiet_sample(model, data=data))
        sides = [(x.low, x.high) for x in (box if name == "g-and-k" else square).values()]
        step = STEP_SCALES[name] * np.cov(exact.reshape(-1, len(start)).T)
        task = {"name": name, "data": data, "simulations": simulations, "start": start}
        peers = [
            run_elfi(python, seed, **task, box=sides, step=step, steps=steps)
            for seed in range(repeats)
        ]
        # One short chain's ESS is noisy, so all of ELFI's repeats are pooled.
        theirs = float(np.mean([peer.rate for peer in peers]))
        for suffix, (model, target, ess) in variants.items():
            found = [kept_rate(model, data, seed, chains=64, ess=ess) for seed in range(repeats)]
            rates, result = np.array([rate for rate, _ in found]), found[0][1]
            note = f"{np.median(rates):,.0f} against {theirs:.1f} ESS/s"
            ratios = (rates / theirs).tolist()
            yield Row(
                "ESS/s over ELFI",
                name + suffix,
                ratios,
                f"≥ {target}",
                note,
                same_posterior(result, peers),
            )
        if name == "g-and-k":
            yield from _from_nothing(
                data, peers, np.median([x.startup for x in peers]) + 400 / theirs
            )


def _from_nothing(data: np.ndarray, peers: list[Peer], theirs: float) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        new_process(data, 0, folder)  # fills the cache
        for case, flags, target in (
            ("no cache", ["--no-cache"], "≥ 4.5"),
            ("warm cache", [], "≥ 7"),
        ):
            found = [new_process(data, seed, folder, *flags) for seed in range(len(peers))]
            seconds = np.array([x for x, _ in found])
            note = f"{np.median(seconds):.1f} against {theirs:.1f} s"
            same, ratios = same_posterior(found[0][1], peers), (theirs / seconds).tolist()
            yield Row("new process to ESS 400, speed over ELFI", case, ratios, target, note, same)
