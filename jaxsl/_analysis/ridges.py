"""Pairs of parameters whose posterior lies along a curve."""

import itertools

import numpy as np

from jaxsl._statistics.clouds import thinned

_LEAST_VARIANCE = 0.1  # the share of its prior variance that each of the two must keep
_MOST_DRAWS, _CENTRES = 600, 30  # the most draws used, and neighbourhoods ("stretches") tested
_NEAR = 0.15  # the share of the draws in a stretch that is short enough to be nearly straight
_THIN = 0.25  # a stretch is thin if its variance across is under this share of that along it
_SHORT = 0.1  # a stretch whose sd along it is under this many prior sds is a mode, not a ridge
_GAP = 0.25  # a gap of more than this share of a stretch's length separates two modes
_SLANT = 0.1  # the sine of the least angle between a stretch and an axis


def ridge_pairs(scores: np.ndarray, among: np.ndarray) -> list[tuple[int, int]]:
    """The pairs in `among` that form a ridge, from draws [n, p] as the prior's normal scores."""
    scores = thinned(scores, _MOST_DRAWS)
    wide = [int(index) for index in among if scores[:, index].var() > _LEAST_VARIANCE]
    return [pair for pair in itertools.combinations(wide, 2) if _is_ridge(scores[:, pair])]


def _is_ridge(points: np.ndarray) -> bool:
    """Whether most stretches of the draws [n, 2] are long, thin and unbroken."""
    if (count := int(_NEAR * len(points))) < 10:
        return False
    centres = thinned(points, _CENTRES)
    distances = np.square((points - centres[:, None]) / points.std(0)).sum(2)
    stretches = points[np.argpartition(distances, count, axis=1)[:, :count]]
    stretches = stretches - stretches.mean(1, keepdims=True)
    variances, axes = np.linalg.eigh(stretches.mT @ stretches / count)
    along = np.sort((stretches @ axes[..., 1:])[..., 0], axis=1)
    unbroken = np.diff(along, axis=1).max(1) < _GAP * np.ptp(along, axis=1)
    thin = (variances[:, 0] < _THIN * variances[:, 1]) & (variances[:, 1] > _SHORT**2)
    # Modes in one parameter beside a wide second one make stretches that follow an axis.
    slanted = np.abs(axes[..., 1]).min(1) > _SLANT
    return bool(np.mean(thin & unbroken & slanted) > 0.5)
