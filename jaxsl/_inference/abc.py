"""Approximate Bayesian computation by population Monte Carlo."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from jaxsl._inference.opening import opened
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.exceptions import ConvergenceWarning, SamplingWarning
from jaxsl._model.model import Model
from jaxsl._results.fit import Fit, result_of
from jaxsl._results.netcdf import Result
from jaxsl._runner.budget import make_budget
from jaxsl._runner.driver import drive
from jaxsl._runner.positions import prior_positions
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import resample
from jaxsl._statistics.density_ratio import Cloud, greatest_ratio
from jaxsl._statistics.distances import distances_to, scale_of
from jaxsl.random._keys import generator

_OVERSAMPLING = 5  # prior draws per particle in the first round
_SETTLED = 0.99  # the rounds end once the greatest density ratio is under 1 / this
# A small step changes little, which the stopping rule would mistake for convergence.
_LEAST_QUANTILE, _MOST_QUANTILE = 0.1, 0.5
_MOST_ROUNDS, _MOST_AT_ONCE, _MOST_TRIES = 100, 2**15, 20


class _Generation(NamedTuple):
    cloud: Cloud
    rows: np.ndarray  # the particles' summaries
    scale: np.ndarray
    tolerance: float
    next_scale: np.ndarray
    simulations: int  # so far


def abc_pmc(
    model: Model,
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    particles: int = 1000,
    max_simulations: float | None = 2_000_000,
    max_seconds: float | None = None,
    seed: Any = 0,
    progress: bool = True,
) -> Result:
    """Adaptive ABC-PMC (Simola, Cisewski-Kehe, Gutmann and Corander 2021): it assumes no normality.

    Each round keeps simulations within a tolerance of the observed summaries. The next tolerance is
    the q-quantile of their distances, where 1/q is the greatest ratio of this round's density to
    the last's, and q is held between 0.1 and 0.5. It stops when that ratio is within 1% of one.
    Distances are Euclidean, with each summary scaled by its MAD in the round before (Prangle 2017).

    Args:
        model, data, summaries, inputs, seed, progress: As in `sample`. The prior must be proper.
        particles: How many in each round. More also detect smaller changes, and so stop later.
        max_simulations, max_seconds: Rather than pass these, return the last complete round with
            a warning.

    Returns:
        An ArviZ result. `posterior` holds the particles, resampled to equal weights; `attrs["ess"]`
        says what they are worth. `rounds` holds each `tolerance`, `scale` and `simulations`.

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 100)}
        >>> model = jaxsl.Model(prior, lambda theta, key: theta["level"] + jax.random.normal(key))
        >>> round(float(jaxsl.abc_pmc(model, 7.0, progress=False).posterior["level"].mean()))
        7
    """
    particles = whole_number("particles", particles, 50)
    rng, budget = generator(seed, "abc"), make_budget(max_simulations, max_seconds)
    with opened(model, data, summaries, inputs, budget, progress) as runner:
        runner.log.watcher.stage("abc")
        rounds, stopped = drive(_rounds(rng, runner, particles)).unless_interrupted()
        if rounds is None:
            raise ValueError(
                f"{stopped} is too small for the first round, of {_OVERSAMPLING} successful "
                "simulations per particle. Raise it, or use fewer particles."
            )
        (points, weights), tolerance = rounds[-1].cloud, rounds[-1].tolerance
        positions = points[resample(rng, np.log(weights + 1e-300), particles)]
        ess = float(1 / np.square(weights).sum())
        fit = Fit(
            "abc_pmc",
            positions[None],
            doubts=_doubts(rounds, stopped, ess, budget.simulations),
            stopped=stopped,
            groups={"rounds": _history(rounds, runner.simulator.names)},
            attrs={"ess": ess, "tolerance": tolerance},
        )
        return result_of(runner, fit)


def _doubts(
    rounds: list[_Generation], stopped: str, ess: float, simulations: int
) -> list[SamplingWarning]:
    if stopped or len(rounds) == _MOST_ROUNDS:
        return [
            ConvergenceWarning(
                f"ABC-PMC was still changing after {len(rounds)} rounds and {simulations:,} "
                "simulations, so its posterior may be too wide. Raise "
                f"{stopped or 'max_simulations'}, or use fewer particles or summaries."
            )
        ]
    if ess < (particles := len(rounds[-1].rows)) / 20:
        return [
            ConvergenceWarning(
                f"The {particles} particles are worth only {ess:.0f}. Raise particles, and check "
                "that the prior covers the data."
            )
        ]
    return []


def _history(rounds: list[_Generation], names: list[str]) -> xr.Dataset:
    return xr.Dataset(
        {
            "tolerance": ("round", [x.tolerance for x in rounds]),
            "scale": (("round", "summary"), [x.scale for x in rounds]),
            "simulations": ("round", np.diff([0] + [x.simulations for x in rounds])),
        },
        {"round": np.arange(len(rounds)), "summary": names},
    )


def _rounds(rng: Generator, runner: Runner, particles: int) -> Iterator[list[_Generation]]:
    """The complete rounds so far, until the last meets the stopping rule."""
    drawn = prior_positions(rng, runner, _OVERSAMPLING * particles)
    before = Cloud(drawn, np.full(len(drawn), 1 / len(drawn)))
    yield (rounds := [_first_round(rng, runner, drawn, particles)])
    while len(rounds) < _MOST_ROUNDS:
        last = rounds[-1]
        quantile = 1 / greatest_ratio(rng, last.cloud, before)
        if last.tolerance == 0 or (quantile > _SETTLED and len(rounds) >= 3):
            return
        quantile = float(np.clip(quantile, _LEAST_QUANTILE, _MOST_QUANTILE))
        yield (rounds := [*rounds, _next_round(rng, runner, last, quantile)])
        before = last.cloud
        runner.log.spend(0, 1)


def _first_round(rng: Generator, runner: Runner, drawn: np.ndarray, particles: int) -> _Generation:
    rows = _simulate(rng, runner, drawn)
    valid = np.isfinite(rows).all(1)
    while valid.sum() < 2 * particles:
        if valid.sum() < len(drawn) / 1000:
            raise ValueError(
                f"Only {valid.sum()} of {len(drawn)} simulations from the prior gave finite "
                "summaries. Try jaxsl.simulate at a plausible θ, and narrow the prior."
            )
        more = prior_positions(rng, runner, _OVERSAMPLING * particles)
        drawn, rows = np.vstack([drawn, more]), np.vstack([rows, _simulate(rng, runner, more)])
        valid = np.isfinite(rows).all(1)
    scale = scale_of(rows)
    distances = distances_to(runner.problem.observed, rows, scale)
    tolerance = float(np.sort(distances)[particles - 1])
    kept = np.flatnonzero(distances <= tolerance)[:particles]
    cloud = Cloud(drawn[kept], np.full(particles, 1 / particles))
    return _Generation(cloud, rows[kept], scale, tolerance, scale, runner.budget.simulations)


def _next_round(rng: Generator, runner: Runner, last: _Generation, quantile: float) -> _Generation:
    (parents, weights), scale = last.cloud, last.next_scale
    distances = distances_to(runner.problem.observed, last.rows, scale)
    tolerance = _next_tolerance(distances, weights, quantile)
    kernel = last.cloud.shape
    kernel = kernel._replace(factor=np.sqrt(2) * kernel.factor)
    found, next_scale, accepted, tried = [], None, 0, 0
    while accepted < len(parents):
        runner.budget.check(1)
        wanted = (len(parents) - accepted) * (tried + 1) / (accepted + 1) + 32
        count = int(min(wanted, _MOST_AT_ONCE, runner.budget.simulations_left))
        points = parents[rng.choice(len(parents), count, p=weights)] + kernel.noise(rng, count)
        rows = _simulate(rng, runner, points)
        next_scale = scale_of(rows, scale) if next_scale is None else next_scale
        close = distances_to(runner.problem.observed, rows, scale) <= tolerance
        found.append((points[close], rows[close]))
        accepted, tried = accepted + close.sum(), tried + count
    points, rows = (np.concatenate(part)[: len(parents)] for part in zip(*found, strict=True))
    centres = kernel.whiten(parents)
    log_proposal = [
        logsumexp(-cdist(lot, centres, "sqeuclidean") / 2, axis=1, b=weights)
        for lot in np.array_split(kernel.whiten(points), -(-len(points) // 256))
    ]
    cloud = Cloud(points, softmax(runner.prior(points).log_density - np.concatenate(log_proposal)))
    assert next_scale is not None, "the loop ran"
    return _Generation(cloud, rows, scale, tolerance, next_scale, runner.budget.simulations)


def _next_tolerance(distances: np.ndarray, weights: np.ndarray, quantile: float) -> float:
    tolerance = np.quantile(distances, quantile, weights=weights, method="inverted_cdf")
    # Discrete summaries tie, and a tolerance that excludes little would look like convergence.
    if weights[distances <= tolerance].sum() > 0.75 and distances.min() < tolerance:
        tolerance = distances[distances < tolerance].max()
    return float(tolerance)


def _simulate(rng: Generator, runner: Runner, points: np.ndarray) -> np.ndarray:
    """One simulation at each point. Under failures="condition", those that fail are repeated."""
    rows = runner.simulate(rng, points)[:, 0]
    for _ in range(_MOST_TRIES if runner.simulator.model.failures == "condition" else 0):
        failed = ~np.isfinite(rows).all(1)
        if failed.any():
            rows[failed] = runner.simulate(rng, points[failed])[:, 0]
    return rows
