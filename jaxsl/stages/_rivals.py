"""Weighing a peak that fits poorly against the others.

Such a peak can matter, if it is wide or the prior favours it. But the further the data lie from
the simulations, the noisier is the likelihood, and the more does the plug-in overstate it.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from jaxsl._estimation.black_box import BlackBox
from jaxsl._estimation.plug_in import plug_in
from jaxsl.stages._peaks import MATTERS, MOST_PEAKS, Peak, fits_poorly, heaviest, weighed

_MOST_TO_WEIGH = 512  # simulations at each point
_LADDER = np.geomspace(8, 2**14, 45)  # the values of M that are tried
_SHIFT, _STRAY = 0.025, 1e-5  # a weight w may move by _SHIFT √(w(1 - w)) + _STRAY
_MASS_ERROR = 1.0  # nats by which a poor peak's log mass may be too low
_JUDGED, _LEAST_TO_JUDGE = 3, 128  # points of each kind; simulations at each
_STAYS_SHARE = 0.05  # of the draws, at most: any more, and the warm-up would have met them
_MOST_GROWTH = 4  # of M, each time that the draws stick
_CANNOT_MATTER = MATTERS + 2 * _MASS_ERROR


def reweighed(rng: Generator, box: BlackBox, peaks: list[Peak], shrinkage: float) -> list[Peak]:
    """Weigh poor peaks again with up to Q² simulations, for a log-likelihood variance near 1/2.

    So it does the faint ones, which may seem to fit only by the luck of a few simulations.
    """
    if len(peaks) == 1:
        return peaks

    def again(peak: Peak) -> Peak:
        wanted = int(min(peak.distance**2, _MOST_TO_WEIGH))
        faint = peak.log_mass < peaks[0].log_mass - _CANNOT_MATTER
        rough = (faint or fits_poorly(peak, len(box.observed))) and peak.simulations < wanted / 2
        return weighed(rng, box, peak, shrinkage, wanted) if rough else peak

    peaks = heaviest([*map(again, peaks[:MOST_PEAKS]), *peaks[MOST_PEAKS:]])
    # One that cannot matter is not worth the M that would keep the chains from sticking in it.
    least = peaks[0].log_mass - _CANNOT_MATTER
    return [x for x in peaks if x.log_mass > least or not fits_poorly(x, len(box.observed))]


def fair_simulations(peaks: list[Peak], size: int) -> float:
    """The least M at which the plug-in leaves the peaks' weights as they are."""
    poor = np.array([fits_poorly(peak, size) for peak in peaks])
    if len(peaks) == 1 or not poor.any():
        return 0.0
    distances = np.where(poor, [peak.distance for peak in peaks], size)
    log_masses = np.array([peak.log_mass for peak in peaks]) + _MASS_ERROR * poor
    weights = softmax(log_masses)
    shifts = softmax(log_masses + _overstatement(distances, _LADDER[:, None]), axis=1) - weights
    unfair = (np.abs(shifts) > _SHIFT * np.sqrt(weights * (1 - weights)) + _STRAY).any(1)
    return float(_LADDER[unfair].max(initial=0))


def fair_to_stays(
    rng: Generator,
    box: BlackBox,
    draws: np.ndarray,
    stays: np.ndarray,
    simulations: int,
    shrinkage: float,
) -> float:
    """An M at which the plug-in gives less undue weight to `stays`, where the chains stuck.

    Their mass is known only by a bound, so M grows in steps. Draws that stick again raise it again.
    """
    size, points = len(box.observed), np.vstack([rng.choice(draws, _JUDGED), stays[:_JUDGED]])
    rows = box.simulate(rng, points, max(_LEAST_TO_JUDGE, simulations))
    distances = plug_in(rows, box.observed, box.resolution, shrinkage).distance
    usual, worst = np.median(distances[:_JUDGED]), distances[_JUDGED:].max()
    if not usual < worst < np.inf:
        return 0.0
    log_mass = np.log(_STAYS_SHARE) - _overstatement(worst, np.array(simulations))
    peaks = [Peak(draws, distance=usual), Peak(stays, distance=worst, log_mass=float(log_mass))]
    return min(fair_simulations(peaks, size), _MOST_GROWTH * simulations)


def _overstatement(distance: np.ndarray, simulations: np.ndarray) -> np.ndarray:
    """The log of the mean plug-in over the true density: Q²/4M for large M, and less for small.

    The mean is ruled by estimates in which the variance toward the data is too large by `ratio`.
    """
    ratio = (1 + np.sqrt(1 + 4 * distance / simulations)) / 2
    return (distance * (1 - 1 / ratio) - simulations * (ratio - 1 - np.log(ratio))) / 2
