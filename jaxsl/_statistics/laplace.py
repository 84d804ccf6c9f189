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
    """The approximation, and whether the mode is within `reach` sds. None at a hard boundary."""
    shape = start
    for _ in range(_MOST_ROUNDS):
        slope, hessian = derivatives(log_density, shape.mean, shape.factor.T, _DIFFERENCE)
        if not np.isfinite(hessian).all():
            return None
        values, vectors = np.linalg.eigh(-hessian)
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


def derivatives(
    function: LogDensity, point: np.ndarray, axes: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian along the rows of `axes`, by central differences."""
    size, (first, second) = len(point), np.triu_indices(len(point), 1)
    offsets = step * np.vstack([axes, axes[first] + axes[second]])
    values = function(np.vstack([point, point + offsets, point - offsets]))
    above, below = values[1:].reshape(2, -1)
    with np.errstate(invalid="ignore"):
        bends = (above + below - 2 * values[0]) / step**2
        hessian = np.diag(bends[:size])
        mixed = (bends[size:] - bends[first] - bends[second]) / 2
        hessian[first, second] = hessian[second, first] = mixed
        return (above - below)[:size] / (2 * step), hessian
