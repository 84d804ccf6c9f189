"""Train a network for each generated model, and score its fits against the exact posteriors.

python -m benchmarks.many_data_sets [--seeds 1001:1021]

A fit is close if every mean is within 0.3 posterior sd of the exact one, and every sd within 20%.
"""

import argparse
import json
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxsl
from benchmarks import scoring
from benchmarks.generated.__main__ import seeds_of
from benchmarks.many_data_sets.problems import Cohort, cohort, exact_posteriors

MEAN_TOLERANCE, SD_TOLERANCE = 0.3, 0.2


def scored(problem: Cohort, exact: np.ndarray, results: list[Any]) -> dict[str, Any]:
    """Data sets whose exact posterior could not be found are left out, and counted."""
    known = np.flatnonzero(np.isfinite(exact).all((1, 2)))
    mean, sd = np.transpose(
        [scoring.errors(scoring.draws_of(results[i]), *exact[i]) for i in known]
    )
    silent = np.array([not json.loads(results[i].attrs["warnings"]) for i in known])
    close = (mean <= MEAN_TOLERANCE) & (sd <= SD_TOLERANCE)
    return {
        "family": problem.family,
        "widening": int(problem.widening),
        "scored": len(known),
        "close": int(close.sum()),
        "close but warned": int((close & ~silent).sum()),
        "over 1 sd in silence": int(((mean > 1) & silent).sum()),
        "median error": round(float(np.median(mean)), 2),
        "median sd error": round(float(np.median(sd)), 2),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.many_data_sets", description=__doc__
    )
    parser.add_argument("--seeds", type=seeds_of, default="1001:1021")
    parser.add_argument("--simulations", type=int)
    options, rows = parser.parse_args(arguments), []
    warnings.simplefilter("ignore", jaxsl.SamplingWarning)  # they are read from the results
    for seed in options.seeds:
        problem = cohort(seed)
        exact = exact_posteriors(seed, problem)
        jax.clear_caches()
        started, design = time.perf_counter(), {"inputs": problem.inputs, "rows": (50, 1000)}
        network = jaxsl.amortize(
            problem.model, **design, simulations=options.simulations, seed=seed, progress=False
        )
        seconds = round(time.perf_counter() - started)
        results = network.fit_many(problem.datasets, inputs=problem.inputs)
        cost = {"simulations": results[0].attrs["simulations_total"], "seconds": seconds}
        rows.append({"seed": seed} | scored(problem, exact, results) | cost)
        print(*rows[-1].values(), sep=" | ", file=sys.stderr, flush=True)
    print(scoring.markdown(rows))
    for name, own in (
        ("All", rows),
        ("Priors not widened", [x for x in rows if x["widening"] == 1]),
    ):
        if own:
            close, total = (sum(x[key] for x in own) for key in ("close", "scored"))
            print(
                f"{name}: {close} of {total} close, in {np.median([x['seconds'] for x in own]):.0f} s at the median."
            )


if __name__ == "__main__":
    main()
