"""Looking for the peaks that the islands passed by: in small basins, and in the prior's tails.

Without this, the search can miss a mode whose basin is small, or whose summaries are noisy.
"""

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.black_box import BlackBox
from jaxsl._statistics.clouds import central, log_volume, spread
from jaxsl._statistics.simulations import Simulations
from jaxsl.stages import _islands as islands
from jaxsl.stages._basins import Ranked, likeliest_basins, nearest_basins, ranked
from jaxsl.stages._peaks import (
    DISTINCT,
    MATTERS,
    Peak,
    fits_poorly,
    heaviest,
    is_plain,
    mattering,
    merged,
    peaks_near,
    rough_estimate,
)
from jaxsl.stages._rivals import reweighed

_BASINS_AT_ONCE = 6  # of each kind. More are tried while peaks turn up, or none fits
_LEAST_SURVEY = 256  # simulations that worked
_TESTED = 12  # points of a cell at which the likelihood is estimated
_FAR_BELOW = 12.0  # nats under the heaviest peak, at which a cell has no weight
_STRETCHES = 1.5, 4.0  # of prior draws about their median, to reach 10 sds or so


def second_look(
    rng: Generator,
    box: BlackBox,
    survey: Simulations,
    peaks: list[Peak],
    shrinkage: float,
    ranks: Ranked | None = None,
) -> list[Peak]:
    """The peaks, with any new ones that the survey leads to. It holds only the usable summaries."""
    if survey.size < _LEAST_SURVEY:
        return reweighed(rng, box, peaks, shrinkage)
    ranks = ranks or ranked(survey.points)
    peaks = _in_basins(rng, box, survey, ranks, np.zeros(survey.size), peaks, shrinkage)
    if fits_poorly(peaks[0], len(box.observed)):
        tails, log_weights = _survey_of_tails(rng, box, survey, peaks[0])
        if tails.size >= _LEAST_SURVEY:
            peaks = _in_basins(rng, box, tails, ranked(tails.points), log_weights, peaks, shrinkage)
    return reweighed(rng, box, peaks, shrinkage)


def _survey_of_tails(
    rng: Generator, box: BlackBox, survey: Simulations, best: Peak
) -> tuple[Simulations, np.ndarray]:
    """A survey stretched into the prior's tails, and each point's log importance weight.

    It leaves out points where the prior is so low that even a perfect fit would not matter.
    """
    centre = np.median(survey.points, axis=0)
    stretch = rng.uniform(*_STRETCHES, (survey.size, 1))
    positions = centre + stretch * (survey.points - centre)
    log_prior = box.log_prior(positions)
    floor = np.median(box.log_prior(best.points)) - best.distance / 2 - MATTERS
    rows, within = np.full(survey.summaries.shape, np.nan), log_prior > floor
    if within.any():
        rows[within] = box.simulate(rng, positions[within])[:, 0]
    valid = np.isfinite(rows).all(1)
    log_weights = log_prior - box.log_prior(survey.points) + box.size * np.log(stretch[:, 0])
    return Simulations(positions[valid], rows[valid]), log_weights[valid]


def _in_basins(
    rng: Generator,
    box: BlackBox,
    survey: Simulations,
    ranks: Ranked,
    log_weights: np.ndarray,
    peaks: list[Peak],
    shrinkage: float,
) -> list[Peak]:
    centres, size = np.array([central(peak.points) for peak in peaks]), _BASINS_AT_ONCE
    near = nearest_basins(rng, box, survey, ranks, centres)
    likely = likeliest_basins(survey, ranks, box.observed, centres, log_weights)
    if not near and is_plain(mattering(peaks), len(box.observed)):
        (own,) = rng.spawn(1)
        if not any(_has_weight(own, box, cell, peaks[0], shrinkage) for cell in likely):
            return peaks  # one peak explains the data, and no other place in the survey comes near
    scale, floor = spread(survey.summaries), box.log_prior(survey.points).min()
    for start in range(0, max(len(near), len(likely)), size):
        noisy, quiet = [], near[start : start + size]
        for cell in likely[start : start + size]:
            (noisy if _has_weight(rng, box, cell, peaks[0], shrinkage) else quiet).append(cell)
        starts = islands.in_basins(rng, box, quiet)
        *_, clouds = islands.evolving(rng, box, starts, scale, floor)
        # Distance would lead an island out of a noisy region, so those go straight to the climb.
        if not (clouds := clouds + noisy):
            break
        before = mattering(peaks)
        peaks = _with_new(peaks, peaks_near(rng, box, clouds, shrinkage))
        peaks = reweighed(rng, box, peaks, shrinkage)
        news = len(mattering(peaks)) > len(before) or peaks[0].log_mass > before[0].log_mass + 1
        if not (news or fits_poorly(peaks[0], len(box.observed))):
            break
    return peaks


def _has_weight(
    rng: Generator, box: BlackBox, cell: np.ndarray, best: Peak, shrinkage: float
) -> bool:
    """Whether the cell covers the data by its noise, and not just by the range of its θ."""
    points = rng.permutation(cell)[:_TESTED]
    estimate = rough_estimate(rng, box, points, shrinkage)
    height = np.max(estimate.log_likelihood + box.log_prior(points))
    return not -np.inf < height + log_volume(cell) < best.log_mass - _FAR_BELOW


def _with_new(peaks: list[Peak], candidates: list[Peak]) -> list[Peak]:
    known = len(merged(peaks, DISTINCT))
    return heaviest(peaks + merged(peaks + candidates, DISTINCT)[known:])
