"""Whether a data set is like any that was simulated, given the θ that the networks give it.

Each summary is regressed on that θ and on the design, and so is the size of its residual. A data
set is novel if some residual lies beyond those of nearly all the simulations.
"""

from typing import NamedTuple

import numpy as np

from jaxsl._learning.encoding import Standard, robust, standard
from jaxsl._learning.layers import Layer, random_layer
from jaxsl._statistics.clouds import regress, with_intercept

_MOST_FEATURES, _ROWS_PER_FEATURE = 256, 50  # limits on the regressions' random features
_FALSE_ALARMS = 0.001  # the share of the model's own data sets that may be called novel
_LEAST_NOISE = 1e-3  # the floor of a residual's scale, in the summary's robust sds over the prior
_USUAL = 0.002, 0.998  # the quantiles of each residual that set its limits, before any widening


class Novelty(NamedTuple):
    summaries: Standard
    given: Standard
    basis: Layer
    mean: np.ndarray  # the regression coefficients of the summaries
    log_noise: np.ndarray  # the regression coefficients of the log absolute residuals
    limits: np.ndarray  # [2, d]: the least and greatest residuals that are usual, in units of noise


def make_novelty(rng: np.random.Generator, summaries: np.ndarray, given: np.ndarray) -> Novelty:
    """Fit the regressions to half of the shuffled simulations, and set the limits by the rest."""
    count = min(len(given) // _ROWS_PER_FEATURE, _MOST_FEATURES)
    basis = random_layer(rng, count, given.shape[1], 1, rng.normal(size=(count, 1)))
    found = Novelty(standard(summaries), standard(given), basis, *np.zeros((3, 0)))
    features, values = _features(found, given[::2]), robust(found.summaries, summaries[::2])
    mean = regress(features, values, 1e-5)
    log_sizes = np.log(np.abs(values - features @ mean) + _LEAST_NOISE)
    found = found._replace(mean=mean, log_noise=regress(features, log_sizes, 1e-3))
    residuals = _residuals(found, summaries[1::2], given[1::2])
    limits = np.maximum(np.abs(np.quantile(residuals, _USUAL, axis=0)), 1) * [[-1], [1]]
    worst = excess(found._replace(limits=limits), summaries[1::2], given[1::2]).max(1)
    return found._replace(limits=limits * max(np.quantile(worst, 1 - _FALSE_ALARMS), 1))


def excess(novelty: Novelty, summaries: np.ndarray, given: np.ndarray) -> np.ndarray:
    """[n, d]: each residual over its limit, so that a value above 1 is novel."""
    return (_residuals(novelty, summaries, given) / novelty.limits[:, None]).max(0)


def _residuals(novelty: Novelty, summaries: np.ndarray, given: np.ndarray) -> np.ndarray:
    features = _features(novelty, given)
    noise = np.maximum(np.exp(features @ novelty.log_noise), _LEAST_NOISE)
    return (robust(novelty.summaries, summaries) - features @ novelty.mean) / noise


def _features(novelty: Novelty, given: np.ndarray) -> np.ndarray:
    given = robust(novelty.given, given)
    return with_intercept(np.hstack([given, np.tanh(novelty.basis(given.T)).T]))
