"""Default fits from a new process, and second fits, against those of an earlier commit."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.problems import references
from benchmarks.speed.common import Row

ROOT = Path(__file__).parents[2]
FITS = """
import time
clock = [time.perf_counter()]
import json, sys
import jaxsl
summaries, seed = json.loads(sys.argv[1])
model = jaxsl.models.g_and_k()
for own in (2 * seed, 2 * seed + 1):
    jaxsl.sample(model, summaries=summaries, seed=own, progress=False)
    clock.append(time.perf_counter())
print(clock)
"""


def seconds(package: Path, seed: int) -> np.ndarray:
    """Those of a first fit, imports included, and of a second, with the jaxsl in this folder."""
    variables = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    task = json.dumps([np.asarray(references.G_AND_K_SUMMARIES).tolist(), seed])
    # With -c, Python looks in its working folder before any installed copy.
    done = subprocess.run(
        [sys.executable, "-c", FITS, task],
        cwd=package,
        env=variables,
        stdout=subprocess.PIPE,
        check=True,
    )
    return np.diff(json.loads(done.stdout))


def rows(commit: str, repeats: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "--quiet", ROOT, folder], check=True)
        subprocess.run(["git", "switch", "--quiet", "--detach", commit], cwd=folder, check=True)
        packages = Path(folder), ROOT
        for package in packages:  # as an installation does
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", package / "jaxsl"], check=True
            )
        times = np.array([[seconds(x, seed) for x in packages] for seed in range(repeats)])
    cases = ("g-and-k from a new process", "≥ 1.8"), ("g-and-k again in that process", "≥ 2.5")
    for (case, target), (theirs, ours) in zip(cases, times.T, strict=True):
        note = f"{np.median(ours):.1f} against {np.median(theirs):.1f} s"
        yield Row(f"speed over {commit}", case, (theirs / ours).tolist(), target, note)
