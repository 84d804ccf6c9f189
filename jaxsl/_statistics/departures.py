"""How far noise is from normal.

The arrays [K, R, d] hold R simulations at each of K points of the posterior.
"""

import numpy as np
from scipy.special import ndtri

from jaxsl._statistics.replicates import whitened

_FALSE_ALARMS = 1e-4  # the chance that normal noise is taken for anything else


def departure(rows: np.ndarray) -> float:
    """The size of the noise's departure from normality, or zero if none is significant.

    It is the root of the share of Fisher information that a normal density forgoes, to first order,
    where that is greatest. A skewness of 0.14 gives 0.1, as does an excess kurtosis of 0.24. Each
    summary is judged alone, and given those before it, and in pairs with the others.
    """
    centred = rows - rows.mean(1, keepdims=True)
    alone = centred / centred.std(1, keepdims=True).clip(1e-300)
    jointly = whitened(rows, rows[0, :1])[0]
    scores = np.concatenate([*_cumulant_scores(alone, False), *_cumulant_scores(jointly, True)], 1)
    (points, repeats, _), count = rows.shape, scores.shape[1]
    # A mirrored mode can have the opposite skewness, so squares are pooled as well as values.
    excess = np.square(scores).mean(0) - 1
    pooled = np.abs(scores.mean(0)) * np.sqrt(points)
    limit = -ndtri(_FALSE_ALARMS / count / 2)
    # Sample cumulants have longer tails than the normal, and their squares much longer.
    squares = np.where(pooled > 1.15 * limit, (pooled**2 - 1) / points, 0)
    squares = np.where(excess > 5 * limit * np.sqrt(2 / points), excess, squares)
    return float(np.sqrt(3 * squares.max() / repeats))


def _cumulant_scores(z: np.ndarray, paired: bool) -> list[np.ndarray]:
    """Third and fourth cumulants at each point [K, any], in standard errors of normal noise."""
    repeats, size = z.shape[1:]
    squares, shrunk = z * z, (repeats - 1) / (repeats + 1)
    scores = [(squares * z).mean(1) / 6**0.5, (np.square(squares).mean(1) - 3 * shrunk) / 24**0.5]
    if paired and size > 1:
        others, earlier = ~np.eye(size, dtype=bool), np.tri(size, k=-1, dtype=bool)
        scores += [(z.mT @ squares / repeats)[:, others] / 2**0.5]
        scores += [((squares.mT @ squares / repeats)[:, earlier] - shrunk) / 2]
        # A scale that all the summaries share adds a little to every pair (Mardia 1970).
        radial = np.square(squares.sum(2)).mean(1, keepdims=True) - size * (size + 2) * shrunk
        scores += [radial / np.sqrt(8 * size * (size + 2))]
    return [np.sqrt(repeats) * x for x in scores]
