"""Draws from a posterior whose density is known."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import softmax

EXACT_DRAWS = 100_000
_LEAST_EFFECTIVE = 2000  # which leaves an error of 0.02 sd in a mean


def on_grid(log_density: Callable[[Any], Any], box: list[tuple[float, float]]) -> np.ndarray:
    """Draws by quadrature over a box that holds the posterior, in one or two dimensions."""
    axes = [np.linspace(*side, 200_001 if len(box) == 1 else 1201) for side in box]
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(box))
    weights = softmax(_evaluated(log_density, points))
    return points[np.random.default_rng(0).choice(len(points), EXACT_DRAWS, p=weights)]


def in_boxes(log_density: Callable[[Any], Any], boxes: list[Any], count: int = 2**22) -> np.ndarray:
    """By importance sampling from boxes [p, 2] that hold the posterior, and may overlap."""
    low, high = np.moveaxis(np.asarray(boxes, float), 2, 0)
    points = np.random.default_rng(0).uniform(low, high, (count // len(low), *low.shape))
    points = points.reshape(-1, low.shape[1])
    density = sum(
        ((points >= start) & (points <= stop)).all(1) / np.prod(stop - start)
        for start, stop in zip(low, high, strict=True)
    )
    return resampled(points, _evaluated(log_density, points) - np.log(density))


def posterior_near(log_density: Callable[[Any], Any], centre: np.ndarray) -> np.ndarray:
    """Draws in up to three dimensions, where the sd may be anything from 0.01 to 10."""
    return in_boxes(log_density, [around(centre, x) for x in np.geomspace(0.05, 25, 8)])


def around(centre: Any, half_width: Any) -> np.ndarray:
    return np.column_stack([np.subtract(centre, half_width), np.add(centre, half_width)])


def resampled(points: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    weights = softmax(log_weights)
    if (effective := 1 / np.square(weights).sum()) < _LEAST_EFFECTIVE:
        raise ValueError(f"The reference rests on {effective:.0f} effective draws.")
    return points[np.random.default_rng(0).choice(len(points), EXACT_DRAWS, p=weights)]


def _evaluated(log_density: Callable[[Any], Any], points: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        values = np.asarray(jax.lax.map(log_density, points, batch_size=2**14))
    return np.where(np.isnan(values), -np.inf, values)
