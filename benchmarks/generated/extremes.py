"""Extremes, whose support may depend on the parameters."""

from typing import Any

import jax
import numpy as np

from benchmarks.generated import parts
from benchmarks.generated.parts import Study
from benchmarks.generated.priors import bounded, positive, real


def floods(rng: np.random.Generator) -> Study:
    """A river's annual maximum flows: generalised extreme value, sometimes with a trend."""
    years, has_trend = parts.size(rng, 10), rng.random() < 0.5
    time = np.linspace(-1, 1, years)

    def simulate(key: Any, location: Any, scale: Any, shape: Any, trend: Any = 0) -> Any:
        standard = parts.box_cox_inverse(jax.random.gumbel(key, (years,)), shape)
        return location + trend * time + scale * standard

    def log_likelihood(y: Any, location: Any, scale: Any, shape: Any, trend: Any = 0) -> np.ndarray:
        z = shape * (y - location - trend * time) / scale
        gumbel = np.log1p(np.where(z > -1, z, 0)) / shape
        density = -(1 + shape) * gumbel - np.exp(-gumbel) - np.log(scale)
        return np.where(z > -1, density, -np.inf).sum(-1)

    parameters = {"location": real(200, 500), "scale": positive(30, 150)}
    parameters |= {"shape": bounded(-0.3, 0.5)} | ({"trend": real(-60, 60)} if has_trend else {})
    return Study(parameters, simulate, log_likelihood)


def claims(rng: np.random.Generator) -> Study:
    """Insurance claims above a threshold: generalised Pareto, often with no variance."""
    count = parts.size(rng)

    def simulate(key: Any, scale: Any, shape: Any) -> Any:
        return scale * parts.box_cox_inverse(jax.random.exponential(key, (count,)), shape)

    def log_likelihood(y: Any, scale: Any, shape: Any) -> np.ndarray:
        return (-(1 + 1 / shape) * np.log1p(shape * y / scale) - np.log(scale)).sum(-1)

    return Study({"scale": positive(1, 20), "shape": bounded(0, 1.2)}, simulate, log_likelihood)
