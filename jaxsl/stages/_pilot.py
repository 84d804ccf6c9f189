"""Measuring, near the posterior, how noisy the likelihood is and how well the model fits."""

from typing import Any, NamedTuple

import numpy as np

from jaxsl._estimation.black_box import BlackBox
from jaxsl._estimation.plug_in import plug_in
from jaxsl._statistics.clouds import central
from jaxsl.covariance._whitened import PILOT_SECTIONS
from jaxsl.likelihoods._base import Likelihood

_GROUPS, _GROUP_SIZE = 4, 5  # the points of a group share their noise
_FOLDS = 32  # of the jackknife: each costs one estimate at each point
_BIAS = 0.06  # the most that the plug-in may shift a mean, in posterior sds
_MOST_VARIANCE = 1.5  # with no formula for the bias, keep the noise that causes it this small
_LEAST_FOR_ROWS = 128  # simulations, as kernel densities converge slowly
_BAD_CASE, _LEAST_SUCCESS = 0.2, 0.02  # M suits this quantile of the success rates, or this floor
_REACHED = 0.002  # the share of simulations beyond the observed value that makes it plausible


class Pilot(NamedTuple):
    variance: float  # of the log-likelihood, times M
    lost: float  # how many of the M are in effect used up by estimating the covariance
    correlation: float  # of the log-likelihood's error at two posterior draws, with equal noise
    unbiased_from: float  # the least M at which the estimator's own bias is negligible
    distance: float  # the median Q, infinite if the covariance is singular
    deviations: np.ndarray  # of each observed summary, in predictive sds
    state: Any  # whatever the likelihood has tuned

    def sd(self, simulations: Any) -> Any:
        """The sd of the log-likelihood estimate at this M."""
        return np.sqrt(self.variance / np.maximum(simulations - self.lost, 0.5))


def run_pilot(
    rng: np.random.Generator,
    box: BlackBox,
    likelihood: Likelihood,
    points: np.ndarray,
    state: Any = None,
) -> Pilot:
    size, count = len(box.observed), _GROUPS * _GROUP_SIZE
    chosen = np.resize(rng.permutation(points), (_GROUPS, _GROUP_SIZE, box.size))
    repeats = _FOLDS * max(4, -(-size // 4))
    rows = np.concatenate([box.simulate(rng, group, repeats, common=True) for group in chosen])
    estimate = plug_in(rows, box.observed, box.resolution, likelihood._pilot_shrinkage)
    success = max(float(np.quantile(estimate.success, _BAD_CASE)), _LEAST_SUCCESS)
    state = tuned_state(rng, box, likelihood, points) if state is None else state

    plain = likelihood._for_warmup()._is_plug_in
    influence, defined = estimate.influence, np.isfinite(estimate.distance)
    if not plain:
        influence = _jackknife(box, likelihood._for_warmup(), state, rows)
        defined = np.isfinite(influence).all(1)
    influence = np.where(defined[:, None], influence, 0)
    variances = influence.var(1)[defined] * (1 if plain else repeats / _FOLDS)
    variance = _tamed(variances).mean() / (success**2 if plain else 1) if defined.any() else np.inf
    dense = likelihood.least_simulations(size) > size
    unbiased_from = (16 + 2 * size if dense else 32) / success
    if not plain:
        unbiased_from = max(unbiased_from, variance / _MOST_VARIANCE)
    if likelihood.needs_rows:
        unbiased_from = max(unbiased_from, _LEAST_FOR_ROWS / success)
    if likelihood._is_plug_in and defined.sum() > count / 2:
        unbiased_from = max(unbiased_from, _bias_bound(estimate.distance[defined], size) / success)
    return Pilot(
        float(variance + (1 - success) / success),
        (size + 2) * dense / success,
        _correlation(influence),
        float(unbiased_from),
        float(np.sort(estimate.distance)[count // 2]),
        deviations(rows.reshape(-1, size), box.observed),
        state,
    )


def tuned_state(
    rng: np.random.Generator, box: BlackBox, likelihood: Likelihood, points: np.ndarray
) -> Any:
    """The likelihood's tuning, from noise across the posterior moved to one central mean."""
    size = len(box.observed)
    if likelihood.needs_pilot:
        others = np.resize(rng.permutation(points), (PILOT_SECTIONS - 1, box.size))
        # Errors in a whitening matrix stay in the posterior, so this pilot is a large one.
        chosen, repeats = np.vstack([central(points), others]), max(500, 4 * size**2)
        rows = box.simulate(rng, chosen, repeats, common=True)
        valid = np.isfinite(rows).all(2)
        rows = rows[:, valid.all(0)] if valid.all(0).mean() > 0.2 else rows[:1, valid[0]]
        means = rows.sum(1, keepdims=True) / max(rows.shape[1], 1)
        rows = (rows - means + means[0]).reshape(-1, size)
        if len(rows) > size + 3:
            return likelihood.tune(rows, box.observed)
    return likelihood.init(size)


def _tamed(values: np.ndarray) -> np.ndarray:
    """Cap values at their 90% quantile, so that one point far out in a tail does not set M."""
    return np.minimum(values, np.quantile(values, 0.9))


def _bias_bound(distances: np.ndarray, size: int) -> float:
    """The least M at which the plug-in's bias shifts a posterior mean by under `_BIAS` sds.

    To first order it adds (Q² - 2(d + 1)Q) / 4M to the log-likelihood. Only its variation matters.
    """
    distances = _tamed(distances)
    bias = (distances**2 - 2 * (size + 1) * distances) / 4
    tilt = abs(np.mean((bias - bias.mean()) * distances)) / max(distances.std(), 1e-9)
    return float(tilt / _BIAS)


def _jackknife(box: BlackBox, likelihood: Likelihood, state: Any, rows: np.ndarray) -> np.ndarray:
    """The influence of each fold of simulations, [n, folds], for an estimator of any form."""
    folds = np.arange(rows.shape[1]) % _FOLDS
    others = np.array([np.flatnonzero(folds != fold) for fold in range(_FOLDS)])
    values = np.array([box.log_likelihoods(likelihood, state, own[others]) for own in rows])
    with np.errstate(invalid="ignore"):
        return (_FOLDS - 1) * (values.mean(1, keepdims=True) - values)


def _correlation(influence: np.ndarray) -> float:
    groups = (influence - influence.mean(1, keepdims=True)).reshape(_GROUPS, _GROUP_SIZE, -1)
    variances = groups.var(2)
    first, second = np.triu_indices(_GROUP_SIZE, 1)
    differences = (groups[:, first] - groups[:, second]).var(2).ravel()
    totals = (variances[:, first] + variances[:, second]).ravel()
    return float(np.clip(1 - _tamed(differences).sum() / max(_tamed(totals).sum(), 1e-300), 0, 1))


def deviations(rows: np.ndarray, observed: np.ndarray) -> np.ndarray:
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows) < 8:
        return np.zeros(len(observed))
    # A long tail puts an ordinary value many sds out, so one that simulations reach is no misfit.
    reached = np.minimum((rows >= observed).mean(0), (rows <= observed).mean(0)) > _REACHED
    scores = (observed - rows.mean(0)) / np.maximum(rows.std(0), 1e-150)
    return np.where(reached, np.clip(scores, -3, 3), scores)
