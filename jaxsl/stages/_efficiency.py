"""Choosing M and the number of blocks, for the most effective draws per unit of work."""

import numpy as np
from scipy.special import log_ndtr, ndtr

from jaxsl.stages._pilot import Pilot

MOST_BLOCKS = 32  # with more, the noise would turn over too slowly
_NOISE_SHARE = 0.3  # of a simulation's cost, which blocks save; a constant, as no clock may decide
_MOST_VARIANCE = 6.0  # beyond it, summaries that are not quite Gaussian bias the estimate
# The variance of the log ratio that is left with an exact likelihood, as no proposal is perfect.
_PROPOSAL_VARIANCE, _PER_PARAMETER = 0.1, 0.03
_TIE = 0.7  # how strongly the unshared error ties θ to the noise


def choose_effort(
    pilot: Pilot, size: int, simulations: np.ndarray, blocks: np.ndarray
) -> tuple[int, float]:
    """The cheapest M and G per effective draw, among `simulations` (ascending) and `blocks`."""
    sound = (simulations >= pilot.unbiased_from) & (pilot.sd(simulations) ** 2 <= _MOST_VARIANCE)
    m, g = np.meshgrid(simulations[sound] if sound.any() else simulations[-1:], blocks)
    variance = np.minimum(pilot.sd(m) ** 2, 50)
    # Even with equal noise, the error differs between two θ. That part is felt at every step,
    # and it also ties θ to the noise, which takes about G accepted steps to turn over.
    unshared = variance * (1 - pilot.correlation)
    felt = unshared + variance * pilot.correlation / g + _PROPOSAL_VARIANCE + _PER_PARAMETER * size
    acceptance = 2 * ndtr(-np.sqrt(felt / 2))
    tied = np.minimum(_TIE * unshared / np.sqrt(size), 1)
    steps = _inefficiency(np.sqrt(felt)) + tied * 2 * (g - 1) / acceptance
    cost = np.where(g <= m, m * steps * (1 - _NOISE_SHARE * (1 - 1 / g)), np.inf)
    best = int(np.argmin(cost))
    return int(m.flat[best]), float(g.flat[best])


def ladder(unit: int, most: int) -> np.ndarray:
    """Multiples of `unit`, about a fifth apart."""
    return unit * np.unique(np.geomspace(1, max(most // unit, 1), 36).round().astype(int))


def _inefficiency(sd: np.ndarray) -> np.ndarray:
    """Steps per effective draw of an independence sampler with this noise (Pitt et al. 2012)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    sd = sd[..., None]
    log_accept = np.logaddexp(log_ndtr(-nodes - sd), log_ndtr(nodes) - sd * nodes - sd**2 / 2)
    return (2 * np.exp(-log_accept) - 1) @ weights / weights.sum()
