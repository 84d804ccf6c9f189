"""Sequential Monte Carlo on an emulated posterior. It costs no simulations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxsl._statistics import mixture as _mixture
from jaxsl._statistics.clouds import k_means, log_mean, resample, shape_of, tempering
from jaxsl._statistics.mixture import SCORES, Mixture, blend, most_degrees, student_mixture

_MOST_STAGES, _MOST_SWEEPS = 40, 100
_MOST_FITTED = 1500  # particles that a proposal is fitted to

Target = Callable[[np.ndarray], np.ndarray]  # the log density of positions [n, p]


class Particles(NamedTuple):
    positions: np.ndarray  # [n, p]
    log_mass: float  # of the target; -inf if it was not found


def proposal_for(
    rng: np.random.Generator, positions: np.ndarray, also: np.ndarray | None = None
) -> Mixture:
    """A mixture for the positions: one skewed component, several local ones, one for `also`."""
    positions = positions[:_MOST_FITTED]
    count, size = positions.shape
    whole, degrees = shape_of(positions), most_degrees(size)
    spread = np.sqrt(np.diag(whole.covariance))[:, None]
    knots = 0.9 * np.quantile(positions, ndtr(SCORES), axis=0).T
    knots += 0.1 * (whole.mean[:, None] + spread * SCORES)
    scores = shape_of(_mixture.warp(positions, knots, SCORES)[0])
    parts = [(1.0, student_mixture([1], [scores.mean], [scores.covariance], degrees, knots))]
    clusters = min(8, count // (10 + 2 * size**2))
    if clusters > 1:
        labels = k_means(rng, whole.whiten(positions), clusters)
        members = [x for k in range(clusters) if len(x := positions[labels == k]) > size + 1]
        shapes = [shape_of(x) for x in members]
        scales = [1.2 * x.covariance + 1e-4 * whole.covariance for x in shapes]
        local = student_mixture(list(map(len, members)), [x.mean for x in shapes], scales, degrees)
        parts.append((1.5, local))
    if also is not None:
        wide = shape_of(also)
        parts.append((1.5, student_mixture([1], [wide.mean], [wide.covariance], 5)))
    return blend(parts)


def anneal(rng: np.random.Generator, target: Target, start: Mixture, count: int) -> Particles:
    """Move particles from `start` to the target, through geometric averages of the two."""
    positions = _mixture.draw(start, rng, 4 * count)
    values = np.stack([_mixture.log_density(start, positions), target(positions)])
    power = 0.0
    for stage in range(_MOST_STAGES):
        alive = np.isfinite(values[1])
        if not alive.any():
            return Particles(positions[:0], -np.inf)
        positions, values = positions[alive], values[:, alive]
        gaps, left = values[1] - values[0], 1 - power
        last = stage == _MOST_STAGES - 1
        step = left if last else tempering(gaps, 0.3 * min(count, len(gaps)), left)
        chosen, power = resample(rng, step * gaps, count), 1.0 if step == left else power + step

        def evaluate(positions: np.ndarray) -> np.ndarray:
            return np.stack([_mixture.log_density(start, positions), target(positions)])

        mix = np.array([1 - power, power])
        positions, values, log_mass = _sweep(
            rng, evaluate, mix, positions[chosen], values[:, chosen]
        )
        if power == 1:
            break
    return Particles(positions, log_mass)


def refine(
    rng: np.random.Generator, target: Target, positions: np.ndarray, count: int, sweeps: int
) -> Particles:
    """`count` distinct draws, from particles that already follow the target."""

    def evaluate(positions: np.ndarray) -> np.ndarray:
        return target(positions)[None]

    if not len(positions):
        return Particles(positions, -np.inf)
    positions = np.resize(positions, (count, positions.shape[1]))
    values, masses = evaluate(positions), []
    while len(masses) < sweeps or (
        len(np.unique(positions[:, 0])) < count and len(masses) < _MOST_SWEEPS
    ):
        positions, values, log_mass = _sweep(rng, evaluate, np.ones(1), positions, values)
        masses.append(log_mass)
    return Particles(rng.permutation(positions), log_mean(np.array(masses)))


def _sweep(
    rng: np.random.Generator,
    evaluate: Callable[[np.ndarray], np.ndarray],
    mix: np.ndarray,
    positions: np.ndarray,
    values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Two Metropolis steps on `mix @ evaluate`, and an importance estimate of its log mass.

    The first is independent, and the second is differential evolution (ter Braak 2006).
    """
    (count, size), proposal = positions.shape, proposal_for(rng, positions)

    def accept(proposed: np.ndarray, log_ratio: np.ndarray | float) -> np.ndarray:
        found = evaluate(proposed)
        moves = np.log(rng.uniform(size=count)) < mix @ (found - values) + log_ratio
        positions[moves], values[:, moves] = proposed[moves], found[:, moves]
        return mix @ found

    positions, values = positions.copy(), values.copy()
    proposed = _mixture.draw(proposal, rng, count)
    old, new = (_mixture.log_density(proposal, x) for x in (positions, proposed))
    log_mass = log_mean(accept(proposed, old - new) - new)
    lengths = np.exp(rng.uniform(-3, 0.5, (count, 1))) * 1.7 / np.sqrt(size)
    steps = positions[rng.permutation(count)] - positions[rng.permutation(count)]
    accept(positions + lengths * steps, 0.0)
    return positions, values, log_mass
