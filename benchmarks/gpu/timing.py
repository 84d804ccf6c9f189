"""python -m benchmarks.gpu.timing: g-and-k's rates on JAX's default device, as lines of JSON."""

import json
import sys
from typing import Any

import loky
import numpy as np

from benchmarks import hands_off
from benchmarks.problems import basic
from benchmarks.speed import against_numpy, numpy_models, numpy_sampler
from benchmarks.speed.common import ONE_THREAD

CASE, SECONDS = against_numpy.CASES["g-and-k"], 1.5


def rates(chains: int) -> dict[str, float]:
    """Likelihood estimates a second, of the sampler and of the bare simulator."""
    options = against_numpy.walk_options(CASE, chains)
    draws = against_numpy.draws_lasting(options, SECONDS)
    bare = against_numpy.limit(options, SECONDS / 2) / CASE.simulations
    return {"sampler": against_numpy.estimates_per_second(options, draws)[0], "bare": bare}


def numpy_rate(cores: int) -> float:
    options = against_numpy.walk_options(CASE, against_numpy.CHAINS)
    given = CASE.simulations, options["summaries"], np.array(CASE.box, float), CASE.shrinkage
    task = numpy_sampler.Task(numpy_models.g_and_k, *given, options["proposal"].cov, False, 1)
    positions = against_numpy.setting(CASE)[3][: against_numpy.CHAINS]
    with loky.ProcessPoolExecutor(cores, env=ONE_THREAD) as pool:
        return numpy_sampler.run_on_all(pool, task, positions, SECONDS, 0)[0]


def is_right(name: str) -> bool:
    problem = basic.PROBLEMS[name]()
    return bool(hands_off.score(problem, problem.exact(), 1000).right)


def main(side: str, counts: list[int]) -> None:
    found: dict[str, Any] = {"rates": [rates(chains) for chains in counts]}
    if side == "cpu":
        found["numpy"] = numpy_rate(2)
    else:
        found["right"] = {name: is_right(name) for name in ("g_and_k", "two_modes")}
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], list(map(int, sys.argv[2:])))
