"""Is `jaxsl.emulate` right with default arguments, and how fast is it?

python -m benchmarks emulation PART [NAME ...] [--quick]

PART is sbibm, published, hands-off, fresh, time or sbi. The first two and the last read public data
sets from the folder --data. sbi also needs --sbi-python, an interpreter that has that package.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scoring
from benchmarks.emulation import scores, speed
from benchmarks.problems import basic, non_normal, real_data, sbibm

QUICK_SIMULATIONS = 1000
Row = dict[str, Any]


def known_posteriors(
    options: argparse.Namespace, jobs: dict[str, tuple[Callable[[], basic.Problem], int, int]]
) -> Iterator[Row]:
    """Each job is a problem, its simulations and its number of seeds."""
    everything = []
    for name in options.names or list(jobs)[: 1 if options.quick else None]:
        make, simulations, seeds = jobs[name]
        simulations = QUICK_SIMULATIONS if options.quick else simulations
        problem, first = make(), options.first_seed
        exact, seeds = problem.exact(), 1 if options.quick else options.seeds or seeds
        found = [scores.score(problem, exact, simulations, first + i) for i in range(seeds)]
        everything += found
        yield scores.row(name, simulations, found)
    print(scores.totals(everything), end="\n\n")


def published(options: argparse.Namespace) -> Iterator[Row]:
    jobs = {
        "g_and_k": (basic.g_and_k, 3000, 10),
        "ma2": (basic.ma2, 5000, 10),
        "toads": (partial(real_data.toads, options.data), 20_000, 5),
        "lynx_hare": (partial(real_data.lynx_hare, options.data), 20_000, 5),
    }
    return known_posteriors(options, jobs)


def hands_off(options: argparse.Namespace) -> Iterator[Row]:
    return known_posteriors(options, {k: (v, 10_000, 3) for k, v in basic.PROBLEMS.items()})


def fresh_problems(options: argparse.Namespace) -> Iterator[Row]:
    return known_posteriors(options, {k: (v, 10_000, 1) for k, v in non_normal.PROBLEMS.items()})


def sbibm_cells(options: argparse.Namespace) -> Iterator[Row]:
    """The mean C2ST over observations 6 to 10. The first five were used in development."""
    folder, folds = options.data / "sbibm", 1 if options.quick else options.folds
    for task in options.names or (["two_moons"] if options.quick else sbibm.MLP_RECORDS):
        model, forest_records = sbibm.model(task, folder), sbibm.FOREST_RECORDS.get(task)
        for simulations in [QUICK_SIMULATIONS] if options.quick else options.simulations:
            found, column = [], sbibm.BUDGETS.index(simulations)
            for number in range(6, 11)[: 1 if options.quick else options.seeds]:
                observed, reference = sbibm.observation(task, folder, number)
                size = {"simulations": simulations, "draws": len(reference)}
                draws, warned, _ = scores.emulated(
                    model, observed, seed=options.first_seed + number, **size
                )
                mlp = sbibm.c2st(reference, draws, False, folds)
                forest = sbibm.c2st(reference, draws, True, folds) if forest_records else np.nan
                found.append([mlp, forest, warned])
            mlp, forest, warned = np.mean(found, axis=0)
            record = sbibm.MLP_RECORDS[task][column]
            yield {
                "task": task,
                "simulations": f"{simulations:,}",
                "MLP": f"{mlp:.3f}",
                "record": f"{record:.3f}",
                "beaten": "yes" if mlp < record else "no",
                "forest": f"{forest:.3f}" if forest_records else "",
                "its record": f"{forest_records[column]:.3f}" if forest_records else "",
                "warned": f"{warned * len(found):.0f}/{len(found)}",
            }


def own_time(options: argparse.Namespace) -> Iterator[Row]:
    return speed.own_time(200 if options.quick else 10_000)


def against_sbi(options: argparse.Namespace) -> Iterator[Row]:
    if not options.sbi_python:
        sys.exit("Give --sbi-python, the interpreter of an environment with sbi installed.")
    folder = options.data / "sbibm"
    return speed.against_sbi(
        options.sbi_python, folder, options.first_seed, options.patience, options.names
    )


PARTS = {
    "sbibm": sbibm_cells,
    "published": published,
    "hands-off": hands_off,
    "fresh": fresh_problems,
    "time": own_time,
    "sbi": against_sbi,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("names", nargs="*", help="only these problems or tasks")
    parser.add_argument("--quick", action="store_true", help="one small run, to see that it works")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--seeds", type=int, help="runs of each problem, or sbibm's observations")
    parser.add_argument(
        "--simulations", type=int, nargs="+", choices=sbibm.BUDGETS, default=sbibm.BUDGETS
    )
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--folds", type=int, default=5, help="of the C2ST's five to evaluate")
    parser.add_argument("--sbi-python")
    parser.add_argument("--patience", type=float, default=600, help="seconds for one run of sbi")
    options, rows = parser.parse_args(arguments), []
    for row in PARTS[options.part](options):
        rows.append(row)
        print(*row.values(), sep="  ", file=sys.stderr, flush=True)
    print(scoring.markdown(rows))
