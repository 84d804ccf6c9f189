"""How time and memory grow with cores, chains, M, data and draws."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxsl
from benchmarks.speed.against_numpy import CASES, draws_lasting, estimates_per_second, walk_options
from benchmarks.speed.common import Row

_BASE = CASES["g-and-k"]


def in_new_process(cores: int | None, **task: Any) -> dict[str, Any]:
    """Peak memory and the number of cores can only be had afresh."""
    pin = f"os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])" if cores else ""
    script = f"import json, os\n{pin}\nfrom {__name__} import measure\n"
    script += f"print(json.dumps(measure(**{task!r})))"
    return json.loads(subprocess.check_output([sys.executable, "-c", script]))


def measure(case: str, chains: int, draws: int, repeats: int = 1, **changes: Any) -> dict[str, Any]:
    options = walk_options(CASES[case]._replace(**changes), chains)
    found = [estimates_per_second(options, draws, seed) for seed in range(repeats)]
    groups = ("posterior", "sample_stats", "posterior_predictive")
    # This is for Linux. `getrusage` would report the parent's peak too.
    peak = Path("/proc/self/status").read_text(encoding="utf-8").partition("VmHWM:")[2].split()[0]
    return {
        "rates": [rate for rate, _ in found],
        "peak": int(peak) * 1024 / 1e9,
        "result": sum(found[0][1][group].nbytes for group in groups) / 1e9,
    }


def time_rows(repeats: int, seconds: float) -> Iterator[Row]:
    base = walk_options(_BASE, 8)
    draws = draws_lasting(base, seconds)

    def cost(options: dict[str, Any], draws: int, work: float = 1) -> np.ndarray:
        return (
            np.array([1 / estimates_per_second(options, draws, x)[0] for x in range(repeats)])
            / work
        )

    unit = np.median(cost(base, draws))
    larger = _BASE._replace(model=partial(jaxsl.models.g_and_k, 10_000))
    for case, costs in (
        ("1 chain", cost(walk_options(_BASE, 1), 4 * draws)),
        ("64 chains", cost(walk_options(_BASE, 64), max(draws // 4, 2))),
        ("512 chains", cost(walk_options(_BASE, 512), max(draws // 8, 10))),
        ("10 × M", cost(walk_options(_BASE._replace(simulations=500), 8), max(draws // 5, 2), 10)),
        ("10 × the data", cost(walk_options(larger, 8), max(draws // 10, 2), 10)),
        ("10 × the draws", cost(base, 10 * draws)),
    ):
        note = "one chain uses one core" * (case == "1 chain")
        yield Row(
            "time per unit of work, over 8 chains",
            case,
            (costs / unit).tolist(),
            "≤ 1" * (not note),
            note,
        )
    if hasattr(os, "sched_setaffinity") and len(os.sched_getaffinity(0)) > 1:
        task = {"case": "g-and-k", "chains": 128, "draws": max(draws // 3, 10), "repeats": repeats}
        one, two = (np.array(in_new_process(cores, **task)["rates"]) for cores in (1, 2))
        yield Row(
            "two cores over one", "g-and-k, 128 chains", (two / np.median(one)).tolist(), "≥ 1.7"
        )


def memory_rows() -> Iterator[Row]:
    for case, blocks in (("fresh noise", 1), ("Blocks(50)", 50)):
        found = in_new_process(
            None, case="g-and-k", chains=512, draws=3, simulations=1000, blocks=blocks
        )
        yield Row("peak GB, 512 chains, M = 1000", case, [found["peak"]], "< 3")
    for draws in (1000, 10_000):
        task = {"case": "g-and-k shortcut", "chains": 512, "simulations": 20, "blocks": 10}
        found = in_new_process(None, draws=draws, **task)
        note = f"the result is {found['result']:.2f} GB"
        yield Row(
            "peak GB beyond the result, 512 chains",
            f"{draws} draws",
            [found["peak"] - found["result"]],
            "flat",
            note,
        )
