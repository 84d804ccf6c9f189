"""Judging an emulator by the posteriors that it gives for simulations that it has not seen.

Given one simulation's summaries, its own θ is weighed against those of the others. That is an
exact posterior over a finite set, whatever the design, so the truth acts as a draw from it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from jaxsl._emulation.emulator import Emulator, given_comparable, log_densities
from jaxsl._emulation.features import values_in
from jaxsl._statistics.simulations import Simulations

_RIVALS = 150  # the most tests whose θ are weighed against each other
_WORST = -12.0  # nats; no one row may decide a comparison


class Contrast(NamedTuple):
    log_weight: np.ndarray  # [t], of the right θ
    errors: np.ndarray  # [t, p], the right θ minus the posterior mean
    variances: np.ndarray  # [t, p], of the posterior


def contrast(emulator: Emulator, tests: Simulations) -> Contrast:
    """Score the emulator on comparable held-out rows. Errors are on the user's scale."""
    # Only comparable rows are among the rivals, so the chance of being one is already counted.
    emulator, parts = given_comparable(emulator), []
    if not (count := tests.size):
        return Contrast(np.zeros(0), values_in(tests.points), values_in(tests.points))
    for block in np.array_split(np.arange(count), -(-count // _RIVALS)):
        points, rows = tests.take(block)
        log_weights = log_softmax(log_densities(emulator, points, rows).clip(-1e30), axis=0)
        values = points[:, emulator.basis.size :] - points[0, emulator.basis.size :]
        mean, square = np.exp(log_weights).T @ np.stack([values, values**2])
        parts.append((np.diagonal(log_weights).clip(_WORST), values - mean, square - mean**2))
    return Contrast(*map(np.concatenate, zip(*parts, strict=True)))


def gain(first: np.ndarray, second: np.ndarray) -> float:
    """How many standard errors better the second scores are, row for row."""
    gaps = np.nan_to_num(second - first).clip(_WORST, -_WORST)
    return float(gaps.sum() / (np.sqrt(len(gaps)) * gaps.std() + 1e-9)) if len(gaps) > 1 else 0.0
