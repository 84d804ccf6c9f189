"""Does `NormalityWarning` fire when, and only when, non-normality changes the posterior?

python -m benchmarks normality (developed | fresh) [--seeds 5] [--only NAME ...]
python -m benchmarks normality lynx-hare --data FOLDER
"""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy.stats import ks_2samp

import jaxsl
from benchmarks import scoring
from benchmarks.normality.fresh import FRESH
from benchmarks.normality.problems import DEVELOPED_ON
from benchmarks.problems.basic import Problem
from benchmarks.problems.real_data import lynx_hare
from jaxsl._inference import fit

CDF_TOLERANCE = 0.1  # a posterior can have the right mean and sd, and the wrong shape


class Outcome(NamedTuple):
    wrong: bool
    fired: bool
    warned: bool  # of anything
    extra_time: float  # the check's seconds, over those of the rest of the run


def outcome(problem: Problem, seed: int, shapes_known: bool = True) -> Outcome:
    check, checking = fit.second_opinion, []

    def timed(*arguments: Any) -> Any:
        started, opinion = time.perf_counter(), check(*arguments)
        checking.append(time.perf_counter() - started)
        return opinion

    started = time.perf_counter()
    timing = mock.patch.object(fit, "second_opinion", timed)
    with timing, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxsl.SamplingWarning)
        options = {"summaries": problem.observed, "seed": seed, "progress": False}
        draws = scoring.draws_of(jaxsl.sample(problem.model, likelihood="gaussian", **options))
    rest = time.perf_counter() - started - sum(checking)
    exact, kinds = problem.exact(), [warning.category for warning in caught]
    right = scoring.is_right(*scoring.errors(draws, exact.mean(0), exact.std(0)), 0)
    gap = ks_2samp(draws.reshape(-1, exact.shape[1]), exact, method="asymp").statistic.max()
    return Outcome(
        not right or (shapes_known and gap > CDF_TOLERANCE),
        jaxsl.NormalityWarning in kinds,
        any(issubclass(kind, jaxsl.SamplingWarning) for kind in kinds),
        sum(checking) / rest,
    )


def tally(name: str, outcomes: list[Outcome]) -> dict[str, str]:
    wrong, fired, warned, extra_time = map(np.array, zip(*outcomes, strict=True))
    return {
        "problem": name,
        "fired, of the wrong": f"{np.sum(fired & wrong)}/{wrong.sum()}",
        "fired, of the right": f"{np.sum(fired & ~wrong)}/{np.sum(~wrong)}",
        "wrong with no warning": str(np.sum(wrong & ~warned)),
        "extra time, median": f"{np.median(extra_time):.1%}",
        "at most": f"{extra_time.max():.1%}",
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["developed", "fresh", "lynx-hare"])
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options = parser.parse_args(arguments)
    problems: dict[str, Callable[[int], Problem]]
    if real := options.suite == "lynx-hare":
        problems = {"lynx_hare": lambda seed: lynx_hare(options.data)}
    else:
        families = FRESH if options.suite == "fresh" else DEVELOPED_ON
        problems = {name: families[name]().problem for name in options.only or families}
    seeds = range(1000, 1000 + options.seeds)
    found = {
        name: [outcome(make(i), i, not real) for i in seeds] for name, make in problems.items()
    }
    found["all"] = [item for outcomes in found.values() for item in outcomes]
    print(scoring.markdown([tally(name, outcomes) for name, outcomes in found.items()]))
