"""Finding where the kept draws stick, and covering those places in the proposal.

An independence sampler sticks wherever the posterior is far higher than the proposal: on a spike,
or in the neck of a funnel. Such places are seldom proposed, so a warm-up can miss them.
"""

import numpy as np

from jaxsl._statistics.mixture import (
    Mixture,
    blend,
    component_log_densities,
    heaviest_components,
    padded,
    student_mixture,
)
from jaxsl.proposals._independent import COMPONENTS, Tuning
from jaxsl.stages._base import Modes
from jaxsl.stages._peaks import MOST_PEAKS

_LEAST_STAY, _TIMES_USUAL = 16, 8  # a long stay exceeds this many steps, and this many median stays
_MOST_PLACES = 3
_WIDTHS = np.array([0.3, 0.08])  # of new components, in sds of the peak around the place
_DEGREES, _SHARE = 4, 0.3  # of the new components, until the chains can fit them


def sticking_points(positions: np.ndarray) -> np.ndarray:
    """Where draws [chains, n, p] stayed long, worst first, if that causes most of their error."""
    moved = np.diff(positions, axis=1, prepend=np.nan).any(2)
    arrivals = np.flatnonzero(moved)
    stays, points = np.diff(arrivals, append=moved.size), positions[moved]
    long = np.flatnonzero(stays > max(_LEAST_STAY, _TIMES_USUAL * np.median(stays)))
    # A stay adds its square to the Monte Carlo variance, and far out it tells most on an sd.
    z = (points - points.mean(0)) / points.std(0).clip(1e-300)
    errors = np.square(stays * (1 + np.square(z).max(1)))
    worst_first = long[np.argsort(-errors[long])]
    return points[worst_first] if 2 * errors[long].sum() > errors.sum() else points[:0]


def covering(modes: Modes, points: np.ndarray) -> Modes:
    """The same peaks and proposal, with narrow components at these points."""
    peaks, tuning, _ = modes
    assert peaks is not None and tuning is not None
    new = _narrow_components(peaks, points)

    def joined(old: Mixture, room: int) -> Mixture:
        return blend(
            [(1 - _SHARE, heaviest_components(old, room - len(new.weight))), (_SHARE, new)]
        )

    mixture = padded(joined(tuning.mixture, COMPONENTS), COMPONENTS)
    peaks = joined(peaks, MOST_PEAKS + len(new.weight))
    return Modes(peaks, Tuning(mixture, tuning.walk_share))


def _narrow_components(peaks: Mixture, points: np.ndarray) -> Mixture:
    means, scales = [], []
    while len(points) and len(means) < _MOST_PLACES * len(_WIDTHS):
        home = component_log_densities(peaks, points[0]).argmax()
        means += [points[0]] * len(_WIDTHS)
        scales += [width**2 * peaks.factor[home] @ peaks.factor[home].T for width in _WIDTHS]
        gaps = (points - points[0]) @ peaks.inverse[home].T
        points = points[np.square(gaps).mean(1) > _WIDTHS[0] ** 2]
    return student_mixture(np.ones(len(means)), means, scales, _DEGREES)
