"""A calibrated test of whether the model can produce the observed summaries.

If the data come from the model, then given one θ drawn from their posterior, they are one more
simulation at that θ. So their rank among such simulations is uniform, whatever the statistic and
however far from normal they are (the sampled posterior p-value: Johnson 2007; Gosselin 2011).
The statistics here discount the directions in which θ can move the summaries. Those hold only the
luck of the draw, and any error in the posterior.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import stats

from jaxsl._statistics.clouds import regress, shape_of, with_intercept

# The least weight of a direction that θ absorbs. Were it zero, d = p would leave nothing to test.
_LEAST_WEIGHT = 0.05
_ROWS_PER_TERM = 25  # in the regression on θ, so that its own noise absorbs little
_SPARE_ROWS = 20  # the test needs this many more simulations than there are summaries


class Goodness(NamedTuple):
    p_value: float
    degrees_of_freedom: float


NO_TEST = Goodness(np.nan, np.nan)


def goodness_of_fit(
    rng: Generator,
    observed: np.ndarray,
    replicates: np.ndarray,
    positions: np.ndarray,
    predicted: np.ndarray,
) -> Goodness:
    """The sampled posterior p-value of the observed summaries, and its degrees of freedom.

    `replicates` [m, d] are simulated at one posterior draw, and `predicted` [n, d] at `positions`
    [n, p]. Failed simulations are left out, since the observation is known not to be one.
    """
    worked = np.isfinite(predicted).all(1)
    pool = np.vstack([observed, replicates[np.isfinite(replicates).all(1)]])
    if min(len(pool), worked.sum()) < len(observed) + _SPARE_ROWS:
        return NO_TEST
    if not (varies := np.ptp(pool, axis=0) > 0).any():
        return Goodness(1.0, 0.0)
    terms = _terms(positions[worked])
    statistics, freedom = _discrepancies(pool[:, varies], predicted[worked][:, varies], terms)
    ranks = stats.rankdata(-statistics, axis=0)
    # The most extreme of the statistics decides, then their product, and then chance.
    order = np.lexsort([rng.random(len(pool)), np.log(ranks).sum(1), ranks.min(1)])
    return Goodness(float((np.argmin(order) + 1) / len(pool)), freedom)


def tail_probabilities(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Twice the share of rows [n, d] in the nearer tail, with the observation as one of them."""
    fewer = np.minimum((predicted <= observed).sum(0), (predicted >= observed).sum(0))
    return np.minimum(2 * (fewer + 1) / (len(predicted) + 1), 1.0)


def _discrepancies(
    pool: np.ndarray, predicted: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each row's total, largest and rarest residual [m, 3], and the degrees of freedom.

    If the mean summaries vary over the posterior by λ noise variances in some direction, the
    observed residual there has the variance 1 − λ, which is the direction's weight.
    """
    means = terms @ regress(terms, predicted - predicted.mean(0))
    # The noise is pooled over the posterior, or the weights would show if the draw was lucky.
    noise = shape_of(predicted - means)
    absorbed, directions = np.linalg.eigh(np.atleast_2d(np.cov(noise.whiten(means).T)))
    left = np.clip(1 - absorbed, 0, 1)
    weights = directions * np.sqrt(np.maximum(left, _LEAST_WEIGHT)) @ directions.T
    residuals = noise.whiten(pool) @ weights @ noise.factor.T
    residuals -= residuals.mean(0)
    each, local = residuals / pool.std(0), shape_of(pool)
    # On the short side of a skewed summary, a value can be impossible and yet few sds out.
    rarity = np.abs(stats.rankdata(each, axis=0) - (len(pool) + 1) / 2)
    total = np.square(local.whiten(local.mean + residuals)).sum(1)
    columns = total, np.abs(each).max(1), rarity.max(1)
    return np.column_stack(columns), float(left.sum())


def _terms(positions: np.ndarray) -> np.ndarray:
    """Regressors in θ: quadratic if there are rows enough, to follow a ring or a pair of modes."""
    z = shape_of(positions).whiten(positions)
    first, second = np.triu_indices(z.shape[1])
    affordable = len(z) / _ROWS_PER_TERM - z.shape[1]
    if len(first) <= affordable:
        return with_intercept(np.hstack([z, z[:, first] * z[:, second]]))
    return with_intercept(np.hstack([z, z**2]) if z.shape[1] <= affordable else z)
