"""Is the posterior right with no summaries by hand, and how much does `compress` save?

python -m benchmarks automatic-summaries [NAME ...] [--quick]

NAME is developed, fresh or savings, or one of their problems. The toads are read from --data.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxsl
from benchmarks import scoring
from benchmarks.automatic_summaries.developed import DEVELOPED
from benchmarks.automatic_summaries.exact import exact_moments
from benchmarks.automatic_summaries.fresh import FRESH
from benchmarks.problems import basic, real_data

SIMULATIONS, QUICK_SIMULATIONS = 20_000, 1500
MEAN_TOLERANCE, SD_TOLERANCE = 0.3, 0.2
SAVINGS = {"ma2": 5000, "toads": 20_000}  # simulations for `emulate`, as in its own benchmark
Row = dict[str, Any]


def watched(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, bool]:
    """What the call returns, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = function(*arguments, **options)
    ours = [x.message for x in caught if issubclass(x.category, jaxsl.SamplingWarning)]
    for message in ours:
        print("Warning:", message, file=sys.stderr)
    return found, bool(ours)


def verdict(result: Any, mean: Any, sd: Any, tolerances: tuple[float, float], warned: bool) -> Row:
    errors = scoring.errors(scoring.draws_of(result), mean, sd)
    return {
        "worst mean error": f"{errors[0]:.2f}",
        "worst sd error": f"{errors[1]:.0%}",
        "right": "yes" if np.less_equal(errors, tolerances).all() else "no",
        "warned": "yes" if warned else "no",
    }


def against_whole_data(name: str, options: argparse.Namespace) -> list[Row]:
    """The seed gives the data set too."""
    problem = (DEVELOPED | FRESH)[name]
    simulations = QUICK_SIMULATIONS if options.quick else SIMULATIONS
    data = problem.data(options.seed)
    result, warned = watched(
        jaxsl.emulate,
        problem.model,
        data,
        simulations=simulations,
        seed=options.seed,
        progress=False,
    )
    summaries = f"{result['observed_data'].sizes['summary']}, by {problem.summarize.__name__}"
    found = verdict(result, *exact_moments(problem, data), (MEAN_TOLERANCE, SD_TOLERANCE), warned)
    return [{"summaries": summaries, "simulations": f"{simulations:,}", **found}]


def savings(name: str, options: argparse.Namespace) -> list[Row]:
    """Both ways stop at the default ESS. The emulator's simulations count too."""
    problem = basic.ma2() if name == "ma2" else real_data.toads(options.data)
    shared = {"summaries": problem.observed, "seed": options.seed, "progress": False}
    first = QUICK_SIMULATIONS if options.quick else SAVINGS[name]
    rough, doubted = watched(jaxsl.emulate, problem.model, simulations=first, **shared)
    small, lossy = watched(jaxsl.compress, problem.model, rough)
    ways = [("emulate, compress, sample", small, rough, first, doubted or lossy)]
    ways += [("sample", problem.model, None, 0, False)] * (not options.quick)
    exact, rows = problem.exact(), []
    tolerances = scoring.MEAN_TOLERANCE, scoring.SD_TOLERANCE
    for way, model, init, spent, warned_before in ways:
        result, warned = watched(jaxsl.sample, model, init=init, **shared)
        rows.append(
            {
                "way": way,
                "summaries": result["observed_data"].sizes["summary"],
                "simulations": f"{spent + result.attrs['simulations_total']:,}",
                "ESS": f"{result.attrs['ess']:,.0f}",
            }
            | verdict(result, exact.mean(0), exact.std(0), tolerances, warned or warned_before)
        )
    return rows


def main(arguments: list[str] | None = None) -> None:
    groups = {"developed": DEVELOPED, "fresh": FRESH, "savings": SAVINGS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these groups or problems")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args(arguments)
    known = [name for group, members in groups.items() for name in (group, *members)]
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"{unknown} are not among {known}.")
    for group, members in groups.items():
        whole = list(members)[: 1 if options.quick else None]
        wanted = [*options.names, *whole * (not options.names or group in options.names)]
        run, rows = savings if group == "savings" else against_whole_data, []
        for name in filter(wanted.__contains__, members):
            for row in run(name, options):
                rows.append({"problem": name} | row)
                print(*rows[-1].values(), sep="  ", file=sys.stderr, flush=True)
        if rows:
            print(f"{group}:", scoring.markdown(rows), sep="\n\n", end="\n\n")
