"""A local regression model of the summaries, and draws from the posterior that it implies.

Where the regression fits badly its residuals are large and its posterior is wide, so it errs on the
safe side. It only shapes proposals: no kept draw depends on its being right.
"""

from collections.abc import Callable

import numpy as np

from jaxsl._estimation.black_box import BlackBox
from jaxsl._statistics.clouds import (
    Shape,
    regress,
    resample,
    safe_factor,
    shape_of,
    spread,
    tempering,
    with_intercept,
)
from jaxsl._statistics.laplace import LogDensity, laplace

_MANY = 16  # parameters, beyond which tempering is slow and a Laplace approximation is close
_MOST_CROSSED = 6  # parameters, beyond which products of pairs are too many to fit
_LINEAR_RANGE = 8  # sds, beyond which values are compressed to their logs
_TRUSTED = 3  # sds from the design's centre; one more for a variance, which is then held level
_SURVIVING = 0.4  # the share of particles that each rise in the power leaves effective
_LEAST_PULL = 0.02  # the least power of the starting normal in a tempered target
# Powers of ten. No one step size suits every shape, so each particle draws its own.
_RENEWALS, _REACHES = (-0.8, 0.3), (-1.2, 0.1)
_DIFFERENCE_SCALE = 1.7  # 2.38 / √2, the usual one of differential evolution
FINE = 4  # the `polish` (extra rounds of final moves) for particles that a proposal is fitted to
_MOST_SQUARE = 25  # of a standardised residual, so that one outlier cannot set a variance


def feature_count(size: int) -> int:
    return 1 + 2 * size + (size * (size + 1) // 2 if size <= _MOST_CROSSED else size)


def fit_surrogate(
    box: BlackBox, positions: np.ndarray, rows: np.ndarray, shrinkage: float
) -> LogDensity | None:
    """The log posterior under a quadratic mean and log-linear variances. None with too few rows."""
    point = box.prior(positions)
    inside = np.isfinite(point.log_density)
    valid = np.isfinite(rows[inside]).all(1)
    if valid.sum() < feature_count(box.size) + rows.shape[1] + 16:
        return None
    positions, rows, values = positions[inside], rows[inside][valid], box.free_values(point)[inside]
    features = _feature_map(shape_of(positions[valid]), values[valid])
    design = features(positions, values)
    success = None if valid.all() else regress(design, valid.astype(float), 1e-3)
    design = design[valid]

    # Least squares would chase outliers, so the far tails are drawn in.
    centre, scale = np.median(rows, axis=0), _LINEAR_RANGE * spread(rows)
    scale = np.where(scale > 0, scale, np.maximum(np.abs(box.observed - centre), 1e-150))
    rows, observed = (np.arcsinh((x - centre) / scale) for x in (rows, box.observed))
    slopes = regress(design, rows)
    residuals = (rows - design @ slopes) * np.sqrt(len(rows) / (len(rows) - design.shape[1]))
    linear = slice(0, 1 + box.size)
    near = np.clip(design[:, linear], -_TRUSTED, _TRUSTED)
    volatility = _fit_log_variance(near, residuals)
    residuals *= np.exp(-near @ volatility / 2)
    covariance = residuals.T @ residuals / len(rows)
    covariance = shrinkage * covariance + (1 - shrinkage) * np.diag(np.diag(covariance))
    whitener = np.linalg.inv(safe_factor(covariance + 1e-8 * np.eye(len(covariance)), 0 * centre)).T

    def log_posterior(positions: np.ndarray) -> np.ndarray:
        point = box.prior(positions)
        with np.errstate(all="ignore"):
            design = features(positions, box.free_values(point))
            log_variance = np.clip(design[:, linear], -_TRUSTED - 1, _TRUSTED + 1) @ volatility
            whitened = ((observed - design @ slopes) * np.exp(-log_variance / 2)) @ whitener
            total = point.log_density - (np.square(whitened).sum(1) + log_variance.sum(1)) / 2
            if success is not None:
                total += np.log(np.clip(design @ success, 1e-3, 1))
        return np.where(np.isfinite(total), total, -np.inf)

    return log_posterior


def held_near(log_posterior: LogDensity, start: Shape) -> LogDensity:
    """The log posterior with a slight pull to the start, so that no flat direction runs away."""
    return lambda x: log_posterior(x) - _LEAST_PULL * np.square(start.whiten(x)).sum(1) / 2


def explore(
    rng: np.random.Generator, log_posterior: LogDensity, start: Shape, count: int, polish: int
) -> tuple[np.ndarray, bool]:
    """As `anneal`. With many parameters, it sets out from a Laplace approximation."""
    size, held = len(start.mean), held_near(log_posterior, start)
    if size <= _MANY or (found := laplace(held, start, _TRUSTED + np.sqrt(size))) is None:
        return anneal(rng, log_posterior, start, count, polish)
    shape, arrived = found
    if arrived and polish >= FINE:
        return anneal(rng, held, shape, count, 0)
    return shape.mean + shape.noise(rng, count), arrived


def anneal(
    rng: np.random.Generator, log_posterior: LogDensity, start: Shape, count: int, polish: int
) -> tuple[np.ndarray, bool]:
    """Particles tempered from N(start) toward the posterior, and whether they got all the way.

    They stop early on leaving the region where the regression was fitted.
    """
    size, power = len(start.mean), 0.0
    inverse = np.linalg.inv(start.factor).T

    def log_densities(points: np.ndarray) -> np.ndarray:
        reference = -np.square((points - start.mean) @ inverse).sum(1) / 2
        return np.column_stack([reference, log_posterior(points)])

    points = start.mean + start.noise(rng, count)
    logs = log_densities(points)
    for _ in range(6 + size):
        finite = np.flatnonzero(np.isfinite(logs[:, 1]))
        if len(finite) <= 2 * size + 2:
            break
        ratio = logs[finite, 1] - logs[finite, 0]
        step = tempering(ratio, _SURVIVING * len(finite), 1 - power)
        chosen, power = finite[resample(rng, step * ratio, count)], power + step
        done = power >= 1 - 1e-12
        # The last moves still feel the start a little, or a flat direction would run away.
        mix = np.array([max(1 - power, _LEAST_PULL), power])
        points, logs = _move(
            rng, log_densities, mix, points[chosen], logs[chosen], 1 + polish * done
        )
        if done:
            return points, True
        if np.linalg.norm(start.whiten(points.mean(0))) > _TRUSTED:
            break
    return points, False


def _move(
    rng: np.random.Generator,
    log_densities: Callable[[np.ndarray], np.ndarray],
    mix: np.ndarray,
    points: np.ndarray,
    logs: np.ndarray,
    effort: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Metropolis moves: autoregressive ones suit many dimensions, differences suit odd shapes."""
    count, size = points.shape
    for sweep in range((2 + size // 3) * effort):
        if sweep % 2 == 0:
            shape, fresh = (
                shape_of(points),
                np.minimum(10 ** rng.uniform(*_RENEWALS, (count, 1)), 1),
            )
            old = shape.whiten(points)
            new = np.sqrt(1 - fresh**2) * old + fresh * rng.standard_normal(points.shape)
            proposed, ratio = shape.mean + new @ shape.factor.T, (new**2 - old**2).sum(1) / 2
        else:
            gaps = points[rng.permutation(count)] - points[rng.permutation(count)]
            reach = 10 ** rng.uniform(*_REACHES, (count, 1)) * _DIFFERENCE_SCALE / np.sqrt(size)
            proposed, ratio = points + reach * gaps, 0.0
        trial = log_densities(proposed)
        accepted = (-rng.exponential(size=count) < (trial - logs) @ mix + ratio)[:, None]
        points, logs = np.where(accepted, proposed, points), np.where(accepted, trial, logs)
    return points, logs


def _feature_map(
    shape: Shape, values: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    size, inverse = len(shape.mean), np.linalg.inv(shape.factor).T
    first, second = np.triu_indices(size) if size <= _MOST_CROSSED else np.diag_indices(size)
    centre, scale = np.median(values, axis=0), _LINEAR_RANGE * spread(values)
    scale = np.where(scale > 0, scale, np.inf)

    def features(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
        z = (positions - shape.mean) @ inverse
        natural = _LINEAR_RANGE * np.arcsinh((values - centre) / scale)
        return with_intercept(np.hstack([z, z[:, first] * z[:, second], natural]))

    return features


def _fit_log_variance(features: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Gamma regression of the squared residuals, with slopes that are only noise shrunk away."""
    squares = residuals**2 + 1e-14
    slopes = np.zeros((features.shape[1], residuals.shape[1]))
    slopes[0] = np.log(squares.mean(0))
    for _ in range(5):  # Fisher scoring
        scores = np.minimum(squares * np.exp(-features @ slopes), _MOST_SQUARE) - 1
        slopes += regress(features, scores)
    noise = 2 * scores.var(0) / len(features)
    slopes[1:] *= np.maximum(1 - noise / np.maximum(slopes[1:] ** 2, 1e-300), 0)
    return slopes
