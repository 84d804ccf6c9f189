"""The normal approximation at the mode of a log density that has no derivatives to offer."""

from collections.abc import Callable

import numpy as np

from jaxsl._statistics.clouds import Shape, safe_factor

LogDensity = Callable[[np.ndarray], np.ndarray]
_DIFFERENCE = 0.3  # sds: wide enough to smooth over kinks and rounding
_MOST_ROUNDS, _STILL = 12, 0.3  # Newton steps; sds
_STRIDES = np.append(2.0 ** -np.arange(8), [0])  # shares of a Newton step
_LEAST_CURVATURE = 0.25  # so that one round at most doubles an sd


def laplace(log_density: LogDensity, start: Shape, reach: float) -> tuple[Shape, bool] | None:
    """Also whether the mode is within `reach` sds of the start. None beside a hard boundary."""
    shape = start
    for _ in range(_MOST_ROUNDS):
        slope, curvature = _derivatives(log_density, shape)
        if not np.isfinite(curvature).all():
            return None
        values, vectors = np.linalg.eigh(curvature)
        values = np.maximum(np.abs(values), _LEAST_CURVATURE)
        axes, newton = shape.factor @ vectors / np.sqrt(values), slope @ vectors / np.sqrt(values)
        trials = shape.mean + _STRIDES[:, None] * (axes @ newton)
        within = np.linalg.norm(start.whiten(trials), axis=1) <= reach
        best = np.argmax(np.where(within, log_density(trials), -np.inf))
        shape = Shape(trials[best], safe_factor(axes @ axes.T, trials[best]))
        if not within[0]:
            return shape, False
        if _STRIDES[best] * np.linalg.norm(newton) < _STILL:
            break
    return shape, True


def _derivatives(log_density: LogDensity, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the negative Hessian in the shape's own sds, by central differences."""
    axes, (first, second) = _DIFFERENCE * shape.factor.T, np.triu_indices(len(shape.mean), 1)
    steps = np.vstack([np.zeros_like(axes[0]), axes, axes[first] + axes[second]])
    up, down = (log_density(shape.mean + sign * steps) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        single, paired = np.split((2 * up[0] - up - down)[1:] / _DIFFERENCE**2, [len(axes)])
        curvature = np.diag(single)
        crossed = (paired - single[first] - single[second]) / 2
        curvature[first, second] = curvature[second, first] = crossed
        return (up - down)[1 : len(axes) + 1] / (2 * _DIFFERENCE), curvature
