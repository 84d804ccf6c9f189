"""Designs: the densities that the θ of a table are drawn from."""

import numpy as np

from jaxsl._statistics import mixture
from jaxsl._statistics.em import Parts, improve
from jaxsl._statistics.normal_mixtures import best_mixture, blended, modes_of, single

_DEGREES = 8  # Student's tails let the design reach past a posterior that is still too narrow
_WIDENING = 3.0  # variances are multiplied by 1 + this/√p; more would lose overlap at large p
_OUTER_SHARE, _OUTER_VARIANCE = 0.15, 3.0  # the weight and variance factor of a wider copy
_SCALES = (1.5, 4.0, 30.0, 1000.0)  # multiples of the posterior's covariance to start a fit from
_MOST_FITTED = 30_000  # positions that a design's density is fitted to
_ROUNDS = 40  # iterations of EM in that fit
_FITTED_DEGREES = 30  # the degrees of freedom of its Student-t components


def design_around(posterior: Parts) -> mixture.Mixture:
    """A Student-t mixture wider than the posterior, so that prior/design varies little there."""
    size, modes = posterior.mean.shape[1], modes_of(posterior)
    # A light mode gets more than its weight, since its weight is what is least well known.
    weight = posterior.weight / np.sqrt(np.bincount(modes, posterior.weight))[modes]
    inner = posterior.covariance * (1 + _WIDENING / np.sqrt(size))
    return mixture.blend(
        [
            (share, mixture.student_mixture(weight, posterior.mean, scale * inner, _DEGREES))
            for share, scale in ((1 - _OUTER_SHARE, 1), (_OUTER_SHARE, _OUTER_VARIANCE))
        ]
    )


def estimated_design(positions: np.ndarray, posterior: Parts) -> mixture.Mixture:
    """The density of a table's positions, which are in random order, when nothing recorded it.

    Rounds of simulation close in on the posterior, so the fit starts with components at each scale.
    """
    positions, overall = positions[:_MOST_FITTED], single(positions)
    widest = np.diag(overall.covariance[0])
    scales = [
        x
        for x in _SCALES
        if (x * np.diagonal(posterior.covariance, 0, 1, 2) < 4 * widest).all(1).any()
    ]
    nested = [
        (1 / x**0.25, posterior._replace(covariance=x * posterior.covariance)) for x in scales
    ]
    parts = blended([(1.0, best_mixture(positions, 8)), (0.2, overall), *nested])
    for _ in range(4):
        parts = improve(positions, parts, 1.0, _ROUNDS // 4, degrees=_FITTED_DEGREES)
    return mixture.student_mixture(*parts, _FITTED_DEGREES)
