"""How wrong a learned posterior may be."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri, softmax

from jaxsl._learning.ensemble import Ensemble, posteriors
from jaxsl._learning.posterior import Candidates
from jaxsl._statistics.changes import Change, Outline, change, outline
from jaxsl._statistics.em import Parts
from jaxsl._statistics.normal_mixtures import component_log_densities, modes_of
from jaxsl._statistics.simulations import Simulations

_BY_CHANCE = 2.5  # standard errors, that the worst of several parameters may show when all is well
_MOST_SCORE = 4.0  # z-scores are clipped to this size
_NEIGHBOURS = 30
_LEANING = 0.25  # how far `disagreement` moves from the members' average toward each member
_MOVED = 0.6  # the remaining error is taken to be this multiple of the posterior's last change
TOLERANCE = Change(0.2, 0.15, 0.05)  # a posterior within this of the true one counts as right
SMALL = TOLERANCE.times(0.45)  # with this estimated error, the true one is seldom beyond TOLERANCE


def outlined(found: Candidates, shape: Parts, log_weights: np.ndarray) -> list[Outline]:
    """The posterior's `Outline` under each row of `log_weights`, with the modes of `shape`."""
    owner = modes_of(shape)
    modes = owner[component_log_densities(shape, found.positions).argmax(0)]
    return [outline(found.values, softmax(x), modes, owner.max() + 1) for x in log_weights]


def disagreement(found: Candidates, shape: Parts) -> Change:
    """The standard error of the members' average posterior, estimated from how they differ.

    The average is moved a little toward each member in turn, and the differences are scaled back
    up. A member alone may have stray mass far away, which would overstate the average's error.
    """
    leaning = found.log_weights + _LEANING * (found.by_member - found.log_weights)
    base, *members = outlined(found, shape, np.vstack([found.log_weights, leaning]))
    squares = [np.square(change(*pair, base)) for pair in combinations(members, 2)]
    return Change(*np.sqrt(np.mean(squares, axis=0) / 2 / len(members)).tolist()).times(
        1 / _LEANING
    )


def moved(before: Candidates, after: Candidates, shape: Parts) -> Change:
    first, second = (outlined(x, shape, x.log_weights[None])[0] for x in (before, after))
    return change(first, second, second)


def moved_from(
    positions: np.ndarray, values: np.ndarray, found: Candidates, shape: Parts
) -> Change:
    """The change from another method's draws, given as positions and as values, to `found`."""
    flat = np.zeros(len(positions))
    return moved(found._replace(positions=positions, values=values, log_weights=flat), found, shape)


def miscalibration(ensemble: Ensemble, tests: Simulations) -> Change:
    """The errors in mean and sd, beyond chance, on held-out simulations like the observation.

    Each one's own θ is a draw from its true posterior, so its rank in the learned one is uniform.
    """
    ranks = 0.0
    for log_weight, mean, factor in posteriors(ensemble, tests.summaries):
        below = ndtr((tests.points[:, None] - mean) / np.linalg.norm(factor, axis=-1))
        ranks += np.einsum("nk,nkp->np", np.exp(log_weight), below) / len(ensemble.members)
    scores, count = (
        ndtri(np.clip(ranks, 0, 1)).clip(-_MOST_SCORE, _MOST_SCORE),
        tests.size,
    )
    bias = np.abs(scores.mean(0)).max() - _BY_CHANCE / np.sqrt(count)
    width = np.abs(scores.std(0) - 1).max() - _BY_CHANCE / np.sqrt(2 * count)
    return Change(max(float(bias), 0.0), max(float(width), 0.0), 0.0)


def shared_bias(means: np.ndarray, errors: np.ndarray) -> float:
    """The error that posteriors with nearby means have in common, in their own sds.

    `errors` [n, p] are those of held-out simulations. Two neighbours' errors are independent but
    for that bias, so the mean of their product is its square. One standard error is added.
    """
    count = min(_NEIGHBOURS, len(means) - 1)
    near = KDTree(means).query(means, range(2, count + 2))[1]
    errors = errors.clip(-_MOST_SCORE, _MOST_SCORE)
    square = np.mean(errors * errors[near].mean(1))
    return float(np.sqrt(max(square, 0) + np.sqrt(2 / (errors.size * count))))


def combined(disagreement: Change, miscalibration: Change, moved: Change) -> Change:
    """The posterior's estimated error: the root sum of squares of three measures of it.

    The members share their simulations, so their disagreement misses any error that they have in
    common. The posterior's last change, made as the simulations doubled, measures that part.
    """
    squares = np.square(disagreement) + np.square(miscalibration) + np.square(moved) * _MOVED**2
    return Change(*np.sqrt(squares).tolist())
