"""What the automatic chains cost, in simulations."""

from collections.abc import Iterator

import numpy as np

import jaxsl
from benchmarks import hands_off, scoring
from benchmarks.problems import basic
from benchmarks.speed.common import Row, quiet_sample
from jaxsl.models._catalog import CATALOG

BLOWFLY_BUDGET = 1_500_000


def simulation_rows(repeats: int) -> Iterator[Row]:
    problem = basic.g_and_k()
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
