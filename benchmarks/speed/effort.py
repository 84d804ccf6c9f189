"""What the automatic chains cost: in simulations, and in time against the first release."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxsl
from benchmarks import hands_off, problems, scoring
from benchmarks.speed.common import Row, quiet_sample
from jaxsl.models._catalog import CATALOG

FIRST_RELEASE, CHECKOUT = "958f0cd", Path(__file__).parents[2]
BLOWFLY_BUDGET = 1_500_000
FIT_TOADS = """
import sys
import numpy as np
import jaxsl

data = np.genfromtxt(sys.argv[1], delimiter=",", skip_header=1)[:, 1:]
model = jaxsl.models.toad(np.isnan(data))
result = jaxsl.sample(model, data, likelihood="gaussian", seed=int(sys.argv[2]), progress=False)
jaxsl.save(result, sys.argv[3])
"""


def simulation_rows(repeats: int) -> Iterator[Row]:
    problem = problems.g_and_k()
    scores = [hands_off.score(problem, problem.exact(), 1000 + seed) for seed in range(3 * repeats)]
    counts, right = [x.to_ess_400 for x in scores], all(x.right for x in scores)
    yield Row("simulations to ESS 400, from the prior", "g-and-k", counts, "≤ 80,000", "", right)

    model, truth, sizes, covered = CATALOG["blowfly"].build(), CATALOG["blowfly"].truth, [], True
    for seed in range(repeats):
        data = jaxsl.simulate(model, truth, seed=seed)
        result = quiet_sample(
            model, data=data, likelihood="gaussian", max_simulations=BLOWFLY_BUDGET
        )
        draws = scoring.draws_of(result)
        sizes.append(scoring.least_ess(draws[..., np.ptp(draws, axis=(0, 1)) > 0]))
        errors = np.abs(draws.mean((0, 1)) - list(truth.values()))
        covered &= bool((errors <= 4 * draws.std((0, 1))).all())
    note = f"the truth is {'' if covered else 'NOT '}within 4 sds"
    yield Row(f"ESS from {BLOWFLY_BUDGET:,} simulations", "blowfly", sizes, "≥ 400", note)


def toad_rows(data: Path | None, repeats: int) -> Iterator[Row]:
    if data is None:
        print("The toads are skipped: give their file with --toads.", file=sys.stderr)
        return
    command = ["git", "-C", CHECKOUT, "archive", FIRST_RELEASE, "jaxsl"]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        old, new = zip(
            *([_fit(x, data, seed) for x in (folder, CHECKOUT)] for seed in range(repeats)),
            strict=True,
        )
    (before, theirs), (now, ours) = (zip(*side, strict=True) for side in (old, new))
    same = max(scoring.errors(ours[0], theirs[0].mean((0, 1)), theirs[0].std((0, 1)))) < 0.2
    note = f"{np.median(now):.0f} against {np.median(before):.0f} s"
    ratios = np.divide(now, before).tolist()
    yield Row("time over the first release's", "real toads", ratios, "≤ 0.5", note, same)


def _fit(source: Path | str, data: Path, seed: int) -> tuple[float, np.ndarray]:
    """The seconds that a new process takes with the jaxsl in `source`, and its draws."""
    variables = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", FIT_TOADS, data.resolve(), str(seed), f"{folder}/fit.nc"]
        started = time.perf_counter()
        subprocess.run(command, cwd=source, env=variables, capture_output=True, check=True)
        return time.perf_counter() - started, scoring.draws_of(jaxsl.load(f"{folder}/fit.nc"))
