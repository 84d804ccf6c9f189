"""Statistics of clouds of points [n, p], none of which depends on the units."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

_MOST_RATIO = 6.0  # of two clouds' sds in any direction, if they are alike
_WIDE_GAP = 1.2  # in sds: a gap that splits a cloud. Two equal, tight lumps leave one of 2
_LEAST_LUMP = 0.03  # the least share of the points on each side of such a gap


class Shape(NamedTuple):
    """A cloud's mean, and the Cholesky factor of its covariance."""

    mean: np.ndarray
    factor: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.factor @ self.factor.T

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return (points - self.mean) @ np.linalg.inv(self.factor).T

    def noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.standard_normal((count, len(self.mean))) @ self.factor.T


def shape_of(points: np.ndarray) -> Shape:
    mean = points.mean(0)
    centred = points - mean
    return Shape(mean, safe_factor(centred.T @ centred / max(len(points) - 1, 1), mean))


def log_volume(points: np.ndarray) -> float:
    """The mass of a normal density of the cloud's shape, over its height."""
    return float(np.log(np.sqrt(2 * np.pi) * np.diag(shape_of(points).factor)).sum())


def safe_factor(covariance: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """A Cholesky factor even of a singular covariance of values this large."""
    floor = 1e-10 * np.diagonal(covariance, axis1=-2, axis2=-1) + (1e-12 * magnitude) ** 2 + 1e-200
    return np.linalg.cholesky(covariance + floor[..., None] * np.eye(covariance.shape[-1]))


def alike(first: Shape, second: Shape, slack: float) -> bool:
    """Whether two clouds agree in place and size, by Bhattacharyya's terms, within `slack`."""
    factor = safe_factor((first.covariance + second.covariance) / 2, first.mean)
    gap = np.linalg.solve(factor, first.mean - second.mean)
    both, one, other = (np.log(np.diag(x)).sum() for x in (factor, first.factor, second.factor))
    place, size = gap @ gap / 8, both - (one + other) / 2
    if not (place < slack * (0.3 + 0.01 * len(gap)) and size < slack * (0.15 + 0.1 * len(gap))):
        return False
    # In many dimensions that would let a cloud pass for a ridge that runs through it.
    ratios = np.linalg.svd(np.linalg.solve(first.factor, second.factor), compute_uv=False)
    return bool(max(ratios.max(), 1 / ratios.min()) < _MOST_RATIO)


def lumps(points: np.ndarray) -> list[np.ndarray]:
    """The cloud, cut at any wide gap along a coordinate or along its longest axis."""
    least = max(points.shape[1] + 2, int(_LEAST_LUMP * len(points)))
    if len(points) < 2 * least:
        return [points]
    z = (points - points.mean(0)) / points.std(0).clip(1e-300)
    along = np.column_stack([z, z @ np.linalg.eigh(z.T @ z)[1][:, -1]])
    ordered = np.sort(along, axis=0)[least - 1 : len(points) - least + 1]
    gaps = np.diff(ordered, axis=0) / along.std(0).clip(1e-300)
    place, axis = np.unravel_index(gaps.argmax(), gaps.shape)
    if not gaps[place, axis] > _WIDE_GAP:
        return [points]
    below = along[:, axis] <= ordered[place, axis]
    return lumps(points[below]) + lumps(points[~below])


def spread(values: np.ndarray) -> np.ndarray:
    """Each column's sd by its MAD or, where most values tie, by its mean absolute deviation."""
    deviations = np.abs(values - np.median(values, axis=0))
    mad = 1.4826 * np.median(deviations, axis=0)
    return np.where(mad > 0, mad, deviations.mean(0))


def extent(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest values that each column could plausibly take.

    It goes as far beyond the most extreme point as that lies beyond the fifth. This is next to
    nothing at a sharp edge, and leaves a tail only about one point in 5n.
    """
    ordered = np.sort(points, axis=0)
    inner = min(4, len(points) - 1)
    return 2 * ordered[0] - ordered[inner], 2 * ordered[-1] - ordered[-1 - inner]


def thinned(rows: Any, most: int) -> Any:
    """At most this many of the rows, evenly spaced."""
    return rows[:: max(-(-len(rows) // most), 1)]


def central(points: np.ndarray) -> np.ndarray:
    """The point nearest the median. Unlike a mean, it never falls between two modes."""
    scale = np.maximum(points.std(0), 1e-300)
    return points[np.square((points - np.median(points, 0)) / scale).sum(1).argmin()]


def regress(features: np.ndarray, targets: np.ndarray, ridge: float = 1e-7) -> np.ndarray:
    """Least-squares coefficients, for features of about unit size."""
    gram = features.T @ features + ridge * len(features) * np.eye(features.shape[1])
    return np.linalg.solve(gram, features.T @ targets)


def with_intercept(features: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(features)), features])


def effective_count(log_weights: np.ndarray) -> float:
    return float(1 / np.square(softmax(log_weights)).sum())


def log_mean(log_weights: np.ndarray) -> float:
    return float(logsumexp(log_weights) - np.log(len(log_weights)))


def tempering(log_weights: np.ndarray, count: float, most: float = 1.0) -> float:
    """The greatest power of the finite weights, up to `most`, that leaves `count` effective."""
    if effective_count(most * log_weights) >= count:
        return most
    low, high = np.log(most) - 40, np.log(most)
    for _ in range(10):
        middle = (low + high) / 2
        enough = effective_count(np.exp(middle) * log_weights) >= count
        low, high = (middle, high) if enough else (low, middle)
    return float(np.exp(low))


def resample(rng: np.random.Generator, log_weights: np.ndarray, count: int) -> np.ndarray:
    """Indices by systematic resampling, in random order."""
    marks = (rng.uniform() + np.arange(count)) / count
    totals = np.cumsum(softmax(log_weights))
    return rng.permutation(np.searchsorted(totals, marks * totals[-1]))


def k_means(rng: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """A label for each point. SciPy's `kmeans2` would warn the user if ties emptied a cluster."""
    centres = points[rng.choice(len(points), count, replace=False)]
    for _ in range(8):
        labels = ((centres**2).sum(1) - 2 * points @ centres.T).argmin(1)
        members = labels == np.arange(count)[:, None]
        sizes = members.sum(1, keepdims=True)
        centres = np.where(sizes > 0, members @ points / np.maximum(sizes, 1), centres)
    return labels
