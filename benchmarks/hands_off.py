"""Is `jaxsl.sample` right with default arguments?

python -m benchmarks hands-off [--seeds 10] [--first-seed 1000] [--no-baseline] [--batch]
    [--suite basic | hard | applied | fresh | large | non-normal] [PROBLEM ...]
"""

import argparse
import json
import re
import sys
import threading
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxsl
from benchmarks import scoring
from benchmarks.problems import SUITES
from benchmarks.problems.basic import Problem
from jaxsl._inference.opening import opened
from jaxsl._inference.options import Arguments, make_plan, make_request
from jaxsl._inference.sample import run_sample
from jaxsl._inference.sharing import Sharing
from jaxsl._model.inspection import inspect_model
from jaxsl._runner.budget import Budget
from jaxsl._runner.chains import advance
from jaxsl._runner.positions import locate
from jaxsl.stages._runs import start_run
from jaxsl.stages._shared import SharedSearch
from jaxsl.stages._warmup import population_at

# These are true of some problems, and do not tell the user that a run has gone wrong.
BESIDE_THE_POINT = re.compile("prior and the data conflict|simulations failed|Constant summaries")


class Score(NamedTuple):
    right: bool
    warned: bool
    mean_error: float
    sd_error: float
    weight_error: float
    simulations: int  # M, or 0 if the posterior was learned
    efficiency: float  # ESS per simulation in the kept draws
    to_ess_400: float  # simulations, warm-up included
    seconds: float


def fitted(problem: Problem, seed: int, batch: bool) -> Any:
    if not batch:
        return jaxsl.sample(problem.model, summaries=problem.observed, seed=seed, progress=False)
    # One data set, with the search that it would get among many.
    shared = Sharing(threading.Event(), 1, None, SharedSearch(), inspect_model(problem.model)[0])
    call = Arguments(problem.model, None, problem.observed, None, None, None, seed, False, None)
    return run_sample(call, make_request(8, None, 1000, *["auto"] * 5, None, False), shared)


def score(problem: Problem, exact: np.ndarray, seed: int, batch: bool = False) -> Score:
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsl.SamplingWarning)
        result = fitted(problem, seed, batch)
    seconds = time.perf_counter() - started
    ours = json.loads(result.attrs["warnings"])
    draws, attrs = scoring.draws_of(result), result.attrs
    mean_error, sd_error = scoring.errors(draws, exact.mean(0), exact.std(0))
    found, true = scoring.mode_weights(problem.mode_of, draws, exact)
    weight_error, ess = float(np.abs(found - true).max()), scoring.least_ess(draws)
    efficiency = max(ess, 1) / (attrs["simulations_total"] - attrs["simulations_warmup"])
    return Score(
        scoring.is_right(mean_error, sd_error, weight_error) and ess >= scoring.LEAST_ESS,
        any(not BESIDE_THE_POINT.search(message) for message in ours),
        mean_error,
        sd_error,
        weight_error,
        attrs.get("simulations_per_step", 0),
        efficiency,
        attrs["simulations_warmup"] + 400 / efficiency,
        seconds,
    )


def best_walk(problem: Problem, exact: np.ndarray) -> tuple[float, int]:
    """ESS per simulation of a random walk with every advantage, and the M that it prefers.

    It starts in the posterior, with 2.38²/p times the true covariance. It takes the best M of a
    ladder, however biased that leaves it. The private interface makes M a run-time
    value, so that the ladder costs one compilation.
    """
    with opened(problem.model, None, problem.observed, None, Budget()) as runner:
        parameters, size = runner.simulator.prior.free, exact.shape[1]
        edges = np.cumsum([int(np.prod(item.shape)) for item in parameters])[:-1]
        columns = zip(parameters, np.split(exact[:8192], edges, axis=1), strict=True)
        positions, outside = locate(runner, {p.name: x.reshape(-1, *p.shape) for p, x in columns})
        positions = positions[outside == ""]
        walk = jaxsl.proposals.RandomWalk(cov=np.cov(positions.T) * 2.38**2 / size)
        plan = make_plan("gaussian", walk, jaxsl.refresh.Fresh(), "auto", 16, False)
        start = population_at(positions[:16], len(problem.observed), positions)
        rng = np.random.default_rng(0)

        def efficiency(simulations: int) -> float:
            run, parts = (
                start_run(rng, runner, plan, start.with_effort(simulations=simulations)),
                [],
            )
            # Stuck chains still show an ESS near their number, so run until it is far above that.
            while not parts or (scoring.least_ess(np.hstack(parts)) < 400 and run.step < 16_000):
                chunks = list(advance(runner, run, max(run.step, 500)))
                run, parts = chunks[-1][0], parts + [trace.position for _, trace in chunks]
            return scoring.least_ess(np.hstack(parts)) / (16 * run.step * simulations)

        summaries, found = len(problem.observed), {}
        simulations = summaries + 3 if summaries < 12 else 4 * summaries
        # Stop once two larger values in a row have done worse.
        while len(found) < 3 or max(found, key=found.__getitem__) in list(found)[-2:]:
            found[simulations] = efficiency(simulations)
            simulations = int(np.ceil(1.5 * simulations))
        best = max(found, key=found.__getitem__)
        return found[best], best


def report(name: str, scores: list[Score], walk: tuple[float, int]) -> dict[str, Any]:
    column = Score(*map(np.array, zip(*scores, strict=True)))
    gain = np.exp(np.log(column.efficiency).mean()) / walk[0]
    baseline = {"walk's M": walk[1], "gain over walk": f"{gain:.1f}"} if walk[1] else {}
    return {
        "problem": name,
        "right": f"{np.sum(column.right)}/{len(scores)}",
        "worst mean error": f"{np.max(column.mean_error):.2f}",
        "worst sd error": f"{np.max(column.sd_error):.0%}",
        "worst weight error": f"{np.max(column.weight_error):.3f}",
        "learned": np.sum(column.simulations == 0),
        "M": f"{np.median(column.simulations):.0f}",
        **baseline,
        "simulations to ESS 400": f"{np.median(column.to_ess_400):,.0f}",
        "seconds": f"{np.median(column.seconds):.1f}",
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="by default, all of the suite")
    parser.add_argument("--suite", choices=SUITES, default="basic")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--no-baseline", action="store_true")
    parser.add_argument("--batch", action="store_true", help="with the search of sample_many")
    options = parser.parse_args(arguments)
    rows, everything, gains = [], [], []
    for name in options.problems or SUITES[options.suite]:
        problem = SUITES[options.suite][name]()
        exact = problem.exact()
        seeds = range(options.first_seed, options.first_seed + options.seeds)
        scores = [score(problem, exact, seed, options.batch) for seed in seeds]
        walk = (np.nan, 0) if options.no_baseline else best_walk(problem, exact)
        rows.append(report(name, scores, walk))
        everything += scores
        gains += [item.efficiency / walk[0] for item in scores]
        efficiency = np.median([item.efficiency * item.simulations for item in scores])
        print(*rows[-1].values(), f"ESS/step {efficiency:.2f}", sep="  ", file=sys.stderr)
    right = [item for item in everything if item.right]
    silent = sum(not (item.right or item.warned) for item in everything)
    print(scoring.markdown(rows))
    print(f"\nRight: {len(right)} of {len(everything)}. Wrong with no warning: {silent}.")
    print(f"Right but warned: {sum(item.warned for item in right)}.")
    if not options.no_baseline:
        print(f"Gain over the walk, geometric mean: {np.exp(np.mean(np.log(gains))):.1f}.")
