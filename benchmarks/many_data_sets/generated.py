"""Fits of the generated models, against the exact posteriors of the whole data.

A fit is close if every mean is within 0.3 posterior sd of the exact one, and every sd within 20%.
"""

import argparse
import json
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxsl
from benchmarks import scoring
from benchmarks.many_data_sets.problems import ROWS, Cohort, cohort, exact_moments, exact_posteriors

MEAN_TOLERANCE, SD_TOLERANCE = 0.3, 0.2
_GROSS, _GROSS_ALONE = "over 1 sd in silence", "the same, fitted alone"
Row = dict[str, Any]


def networks(options: argparse.Namespace) -> Iterator[Row]:
    """One network for each model, and 50 data sets."""
    for seed in options.seeds or range(1001, 1021):
        problem = cohort(seed)
        exact, design = exact_posteriors(seed, problem), {"inputs": problem.inputs, "rows": ROWS}
        jax.clear_caches()
        started = time.perf_counter()
        network = jaxsl.amortize(
            problem.model, **design, simulations=options.simulations, seed=seed, progress=False
        )
        seconds = time.perf_counter() - started
        results = network.fit_many(problem.datasets, inputs=problem.inputs)
        designs = problem.inputs or [None] * len(results)
        alone = [network.fit(x, inputs=y) for x, y in zip(problem.datasets, designs, strict=True)]
        silent = scored(problem, exact, alone, seconds)[_GROSS]  # a batch has one more check
        yield {"seed": seed} | scored(problem, exact, results, seconds) | {_GROSS_ALONE: silent}


def single_fits(options: argparse.Namespace) -> Iterator[Row]:
    """One data set from each model, by `sample` or `emulate`."""
    budget = {"sample": "max_simulations", "emulate": "simulations"}[options.part]
    for seed in options.seeds or range(1001, 1041):
        problem = cohort(seed, 1)
        exact, started = exact_moments(problem, 0), time.perf_counter()
        result = getattr(jaxsl, options.part)(
            problem.model_for(0),
            problem.datasets[0],
            **{budget: options.simulations},
            seed=seed,
            progress=False,
        )
        seconds = time.perf_counter() - started
        yield {"seed": seed} | scored(problem, exact[None], [result], seconds)


def scored(problem: Cohort, exact: np.ndarray, results: list[Any], seconds: float) -> Row:
    """Data sets whose exact posterior could not be found are left out."""
    known = np.flatnonzero(np.isfinite(exact).all((1, 2)))
    errors = [scoring.errors(scoring.draws_of(results[i]), *exact[i]) for i in known]
    mean, sd = np.reshape(errors, (-1, 2)).T
    silent = np.array([not json.loads(results[i].attrs["warnings"]) for i in known], bool)
    close = (mean <= MEAN_TOLERANCE) & (sd <= SD_TOLERANCE)
    return {
        "family": problem.family,
        "widening": int(problem.widening),
        "scored": len(known),
        "close": int(close.sum()),
        "close but warned": int((close & ~silent).sum()),
        "not close in silence": int((~close & silent).sum()),
        _GROSS: int(((mean > 1) & silent).sum()),
        "median error": round(float(np.median(mean)), 2),
        "median sd error": round(float(np.median(sd)), 2),
        "simulations": results[0].attrs["simulations_total"],
        "seconds": round(seconds),
    }


def totals(rows: list[Row]) -> list[Row]:
    kinds = {
        "all": rows,
        "plausible": [x for x in rows if x["widening"] == 1],
        "widened": [x for x in rows if x["widening"] > 1],
    }
    counts = [key for key in rows[0] if "close" in key or key in ("scored", _GROSS, _GROSS_ALONE)]
    return [
        {"priors": name, "models": len(own)}
        | {key: sum(x[key] for x in own) for key in counts}
        | {"median seconds": np.median([x["seconds"] for x in own])}
        for name, own in kinds.items()
        if own
    ]
