"""The uniformity and power of `Check.p_value`, on models whose posteriors are known.

    python -m benchmarks goodness [--replicates 500] [CASE ...]

Each replicate draws θ from the prior, simulates, and takes the exact posterior from a formula or a
fine grid. For the power, the last summary is moved by `SHIFT` of its own sds before the fit.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from jaxsl._analysis.goodness import goodness_of_fit
from jaxsl._messages.text import table
from jaxsl._statistics.clouds import shape_of, spread

SHIFT = 4.0


class Case(NamedTuple):
    prior: Callable[[Generator], np.ndarray]  # one θ [p]
    simulate: Callable[[Generator, np.ndarray], np.ndarray]  # from [n, p] to [n, d]
    posterior: Callable[[Generator, np.ndarray, int], np.ndarray]  # draws [n, p]


def linear(design: Any, prior_sd: float) -> Case:
    design = np.asarray(design, float)
    d, p = design.shape
    covariance = np.linalg.inv(design.T @ design + np.eye(p) / prior_sd**2)
    return Case(
        lambda rng: rng.normal(0, prior_sd, p),
        lambda rng, theta: theta @ design.T + rng.normal(size=(len(theta), d)),
        lambda rng, s, n: rng.multivariate_normal(covariance @ design.T @ s, covariance, n),
    )


def on_grid(
    axes: list[np.ndarray], given: Callable[[np.ndarray], Any], assumed: Any = None
) -> Case:
    """A prior that is uniform on a grid, and `given(theta)`, the summaries' SciPy distribution."""
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
    fitted = (assumed or given)(grid)
    log_density = getattr(fitted, "logpmf", None) or fitted.logpdf
    return Case(
        lambda rng: rng.choice(grid),
        lambda rng, theta: given(theta).rvs(random_state=rng).astype(float),
        lambda rng, s, n: rng.choice(grid, n, p=special.softmax(log_density(s).sum(1))),
    )


def _random_design(d: int, p: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(d, p))


def _skewed(theta: np.ndarray) -> Any:
    return stats.gamma(3, loc=theta * _SIX - 3)


_SIX, _LINE, _SIDE = np.ones(6), np.linspace(-10, 10, 2001), np.linspace(-3, 3, 121)
CASES: dict[str, Callable[[], Case]] = {
    "normal, d=6, p=3": lambda: linear(_random_design(6, 3), 10),
    "normal, d=50, p=5": lambda: linear(_random_design(50, 5), 10),
    "d=p=2": lambda: linear(np.eye(2), 10),
    "d=p=2, informative prior": lambda: linear(np.eye(2), 0.7),
    "d=p=2, tight bounds": lambda: on_grid([_SIDE, _SIDE], stats.norm),
    "only a + b matters": lambda: linear(np.ones((3, 2)), 10),
    "two modes": lambda: on_grid([_LINE], lambda x: stats.norm(np.abs(x) * _SIX)),
    "ring": lambda: on_grid(
        [_SIDE, _SIDE], lambda x: stats.norm(3 * np.hypot(*x.T)[:, None] * np.ones(3))
    ),
    "unknown noise": lambda: on_grid(
        [_SIDE, _SIDE / 3], lambda x: stats.norm(x[:, :1] * _SIX, np.exp(x[:, 1:]))
    ),
    "t with 2 degrees": lambda: on_grid([_LINE], lambda x: stats.t(2, x * _SIX)),
    "skewed": lambda: on_grid([_LINE], _skewed),
    "skewed, fitted as normal": lambda: on_grid(
        [_LINE], _skewed, lambda x: stats.norm(x * _SIX, np.sqrt(3))
    ),
    "small counts": lambda: on_grid([_SIDE / 2], lambda x: stats.poisson(np.exp(x) * _SIX)),
}


def p_values(
    case: Case, replicates: int, shift: float = 0.0, simulations: int = 2000, seed: int = 0
) -> np.ndarray:
    """Ours, and the plain posterior predictive p-value of the Mahalanobis distance."""
    rng, found = np.random.default_rng(seed), []
    for _ in range(replicates):
        rows = case.simulate(rng, np.tile(case.prior(rng), (200, 1)))
        observed = rows[0]
        moved = shift * spread(rows)[-1]
        observed[-1] += np.ceil(moved) if (rows == rows.round()).all() else moved
        draws = case.posterior(rng, observed, simulations)
        predicted = case.simulate(rng, draws)
        again = case.simulate(rng, np.tile(rng.choice(draws), (simulations, 1)))
        distances = np.square(shape_of(predicted).whiten(np.vstack([observed, predicted]))).sum(1)
        ours = goodness_of_fit(rng, observed, again, draws, predicted).p_value
        found.append([ours, np.mean(distances >= distances[0])])
    return np.transpose(found)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--replicates", type=int, default=500)
    options, rows = parser.parse_args(arguments), []
    for name in options.cases:
        ours, plain = p_values(CASES[name](), options.replicates)
        power = np.mean(p_values(CASES[name](), options.replicates, SHIFT) <= 0.05, axis=1)
        shares = np.mean(ours <= 0.05), np.mean(plain <= 0.05), *power
        uniform = stats.kstest(ours, "uniform").pvalue
        rows.append([name, f"{uniform:.2g}", *(f"{share:.1%}" for share in shares)])
    print(table(["", "KS p", "false alarms", "plain", "power", "plain"], rows))
