"""A smooth map of each coordinate to about standard normal (Jones and Pewsey 2009)."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from jaxsl._statistics.clouds import spread

_SCORES = np.linspace(-3, 3, 25)


class SinhArcsinh(NamedTuple):
    """The fields are arrays [p]. The methods take points [..., p], in NumPy or in JAX."""

    centre: Any
    log_scale: Any
    log_power: Any
    skew: Any

    def normal(self, points: Any) -> Any:
        return points.__array_namespace__().sinh(self._angle(points))

    def log_slope(self, points: Any) -> Any:
        """The log of the Jacobian of `normal`."""
        xp, scaled = points.__array_namespace__(), self._scaled(points)
        slopes = xp.log(xp.cosh(self._angle(points)) / xp.hypot(scaled, 1))
        return (slopes + self.log_power - self.log_scale).sum(-1)

    def points(self, normal: np.ndarray) -> np.ndarray:
        """The inverse of `normal`. NumPy's own arcsinh and sinh take three times as long."""
        arcsinh = np.log(normal + np.sqrt(1 + normal * normal))
        growth = np.exp((arcsinh - self.skew) / np.exp(self.log_power))
        return self.centre + np.exp(self.log_scale) / 2 * (growth - 1 / growth)

    def _scaled(self, points: Any) -> Any:
        return (points - self.centre) / np.exp(self.log_scale)

    def _angle(self, points: Any) -> Any:
        xp = points.__array_namespace__()
        return np.exp(self.log_power) * xp.asinh(self._scaled(points)) + self.skew


def fitted_sinh_arcsinh(points: np.ndarray) -> SinhArcsinh:
    """It matches the quantiles of each column of these draws."""

    def fitted(quantiles: np.ndarray) -> np.ndarray:
        def errors(x: np.ndarray) -> np.ndarray:
            return np.append(SinhArcsinh(*x).normal(quantiles) - _SCORES, 0.03 * x)

        return least_squares(errors, np.zeros(4), bounds=(-3, 3)).x

    middle, width = np.median(points, 0), spread(points)
    quantiles = np.quantile((points - middle) / width, ndtr(_SCORES), axis=0)
    centre, log_scale, log_power, skew = np.transpose([fitted(x) for x in quantiles.T])
    return SinhArcsinh(middle + width * centre, np.log(width) + log_scale, log_power, skew)
