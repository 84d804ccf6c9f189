"""How often `check` names exactly what the summaries leave uninformed.

    python -m benchmarks identifiability [--replicates 50] [CASE ...]

Each replicate draws θ from the prior, and observes `mean(θ)` with standard normal noise. The
posterior is 1,000 draws by importance resampling from a million of the prior's.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from jaxsl._analysis.identifiability import identify
from jaxsl._messages.text import table

_DRAWS, _PRIOR_DRAWS = 1000, 2**15


class Case(NamedTuple):
    prior: Any  # of each of a, b and c
    mean: Callable[..., list[np.ndarray]]
    expected: str  # the findings, as text


_NORMAL, _BOX, _POSITIVE = stats.norm(), stats.uniform(), stats.lognorm(1)
CASES = {
    "all informed": Case(_NORMAL, lambda a, b, c: [3 * a, 3 * b, 3 * c], ""),
    "correlated": Case(_NORMAL, lambda a, b, c: [6 * (a + b), 2 * (a - b), 2 * c], ""),
    "two modes": Case(_NORMAL, lambda a, b, c: [8 * abs(a), 2 * b, 2 * c], ""),
    "c unused": Case(_NORMAL, lambda a, b, c: [5 * a, 5 * b], "c"),
    "only a + b": Case(_NORMAL, lambda a, b, c: [8 * (a + b), 3 * c], "a - b"),
    "only a + b, bounded": Case(_BOX, lambda a, b, c: [40 * (a + b), 10 * c], "a - b"),
    "only a + b, c unused": Case(_NORMAL, lambda a, b, c: [8 * (a + b)], "c; a - b"),
    "only a * b": Case(_POSITIVE, lambda a, b, c: [8 * np.log(a * b), 3 * np.log(c)], "a / b"),
    "ring": Case(_NORMAL, lambda a, b, c: [20 * np.hypot(a, b), 3 * c], "ridge of a and b"),
}


def findings(case: Case, replicates: int, pool: int = 10**6, seed: int = 0) -> Counter[str]:
    rng, found = np.random.default_rng(seed), Counter()
    theta = case.prior.rvs((3, pool), random_state=rng)
    means = np.array(case.mean(*theta))
    prior = dict(zip("abc", theta[:, :_PRIOR_DRAWS], strict=True))
    for truth in rng.choice(pool, replicates):
        observed = rng.normal(means[:, truth])
        weights = special.softmax(-np.square(means - observed[:, None]).sum(0) / 2)
        draws = theta[:, rng.choice(pool, _DRAWS, p=weights)]
        report = identify(rng, dict(zip("abc", draws, strict=True)), prior)
        ridges = [f"ridge of {first} and {second}" for first, second in report.ridges]
        found["; ".join(report.uninformed + ridges)] += 1
    return found


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--replicates", type=int, default=50)
    options, rows = parser.parse_args(arguments), []
    for name in options.cases:
        found = findings(CASES[name], options.replicates)
        right = found.pop(CASES[name].expected, 0)
        others = ", ".join(f"{text or 'nothing'} ({count})" for text, count in found.most_common())
        rows.append([name, CASES[name].expected or "nothing", str(right), others])
    print(table(["", "expected", "right", "otherwise"], rows))
