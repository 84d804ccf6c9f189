"""`jaxsl.sample` with its defaults, on models whose summaries are far from normal.

python -m benchmarks learning PART [--seeds 5] [--data FOLDER]

The parts are influenza, evidence, toads, toads-calibration and blowflies.

The first fit's seconds include compilation.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxsl
from benchmarks import scoring
from benchmarks.problems import outbreak, references
from benchmarks.problems.real_data import toads
from jaxsl.models._catalog import CATALOG

Row = dict[str, Any]


def fitted(model: jaxsl.Model, seed: int, **observation: Any) -> tuple[Any, Row]:
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxsl.SamplingWarning)
        result = jaxsl.sample(model, seed=seed, progress=False, **observation)
    kinds = [x.category for x in caught if issubclass(x.category, jaxsl.SamplingWarning)]
    return result, {
        "seed": seed,
        "method": result.attrs["method"],
        "simulations": f"{result.attrs['simulations_total']:,}",
        "seconds": f"{time.perf_counter() - started:.0f}",
        "warnings": ", ".join(kind.__name__ for kind in kinds),
    }


def scored(result: Any, mean: Any, sd: Any) -> Row:
    mean_error, sd_error = scoring.errors(scoring.draws_of(result), mean, sd)
    return {"mean error": f"{mean_error:.2f}", "sd error": f"{sd_error:.0%}"}


def influenza(folder: Path, seeds: range) -> Iterator[Row]:
    record, model = outbreak.record(folder), outbreak.model("negative binomial")
    exact = record["negative binomial"]
    for seed in seeds:
        result, row = fitted(model, seed, data=record["observed"])
        yield row | scored(result, exact["mean"], exact["sd"])


def evidence(folder: Path, seeds: range) -> Iterator[Row]:
    record = outbreak.record(folder)
    for seed in seeds:
        for name in ("negative binomial", "poisson"):
            result, row = fitted(model := outbreak.model(name), seed, data=record["observed"])
            started, (value, error) = (
                time.perf_counter(),
                jaxsl.log_evidence(model, result, seed=seed),
            )
            yield (
                {"model": name}
                | row
                | scored(result, record[name]["mean"], record[name]["sd"])
                | {
                    "log evidence": f"{value:.2f} ± {error:.2f}",
                    "exact": record[name]["log_evidence"],
                    "its seconds": f"{time.perf_counter() - started:.0f}",
                }
            )


def real_toads(folder: Path, seeds: range) -> Iterator[Row]:
    """Against the published chain, which assumes normality."""
    problem = toads(folder)
    for seed in seeds:
        result, row = fitted(problem.model, seed, summaries=problem.observed)
        yield row | scored(result, *np.transpose(list(references.TOAD.values())))


def toads_calibration(folder: Path, seeds: range) -> Iterator[Row]:
    """One data set from the prior for each seed, with the gaps that the real tracks have."""
    report = jaxsl.calibrate(toads(folder).model, len(seeds), seed=seeds[0], progress=False)
    for name, p_value in report.p_values.items():
        coverage = {f"{level:.0%}": f"{report.coverage(level)[name]:.0%}" for level in (0.5, 0.9)}
        counts = {"not converged": report.unconverged, "not fitted": report.lost}
        yield {"parameter": name} | coverage | {"p-value": f"{p_value:.2f}"} | counts


def blowflies(folder: Path, seeds: range) -> Iterator[Row]:
    """Simulated data. No exact posterior is known, so each fit is compared with all of them."""
    entry = CATALOG["blowfly"]
    model = entry.build()
    fits = [fitted(model, seed, data=jaxsl.simulate(model, entry.truth)) for seed in seeds]
    every = np.concatenate([scoring.draws_of(result) for result, _ in fits])
    for result, row in fits:
        yield row | scored(result, every.mean((0, 1)), every.std((0, 1)))


PARTS = {
    "influenza": influenza,
    "evidence": evidence,
    "toads": real_toads,
    "toads-calibration": toads_calibration,
    "blowflies": blowflies,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options, rows = parser.parse_args(arguments), []
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for row in PARTS[options.part](options.data, seeds):
        rows.append(row)
        print(*row.values(), sep="  ", file=sys.stderr, flush=True)
    print(scoring.markdown(rows))
