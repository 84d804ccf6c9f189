"""Normal mixtures, with as many components as the points support."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from jaxsl._statistics.clouds import shape_of
from jaxsl._statistics.em import Parts, improve, split

_MOST_POINTS = 4000
_TOUCHING = 2.6  # sds from each centre at which two components count as one mode


def component_log_densities(parts: Parts, points: np.ndarray) -> np.ndarray:
    """log(weight × density) of each component at points [n, p]: [K, n]."""
    factors = np.linalg.cholesky(parts.covariance)
    whitened = (points - parts.mean[:, None]) @ np.linalg.inv(factors).mT
    sds = np.sqrt(2 * np.pi) * np.diagonal(factors, axis1=1, axis2=2)
    heights = np.log(parts.weight) - np.log(sds).sum(1)
    return heights[:, None] - np.einsum("knp,knp->kn", whitened, whitened) / 2


def log_density(parts: Parts, points: np.ndarray) -> np.ndarray:
    return logsumexp(component_log_densities(parts, points), axis=0)


def modes_of(parts: Parts) -> np.ndarray:
    """A label for each component, which it shares with those that it touches."""
    whitening = np.linalg.inv(np.linalg.cholesky(parts.covariance)).mT
    gaps = np.linalg.norm((parts.mean - parts.mean[:, None]) @ whitening, axis=2)
    return connected_components(gaps * gaps.T <= _TOUCHING * (gaps + gaps.T))[1]


def blended(mixtures: list[tuple[float, Parts]]) -> Parts:
    """One mixture of several, each with its share."""
    scaled = [parts._replace(weight=share * parts.weight) for share, parts in mixtures]
    weight, mean, covariance = map(np.concatenate, zip(*scaled, strict=True))
    return Parts(weight / weight.sum(), mean, covariance)


def single(points: np.ndarray) -> Parts:
    shape = shape_of(points)
    return Parts(np.ones(1), shape.mean[None], shape.covariance[None])


def best_mixture(
    points: np.ndarray, most: int, rounds: int = 4, start: Parts | None = None
) -> Parts:
    """Split the components again and again, and keep the best mixture by BIC."""
    points, size = points[:_MOST_POINTS], points.shape[1]

    def criterion(parts: Parts) -> float:
        unknowns = len(parts.weight) * (1 + size * (size + 3) / 2)
        return log_density(parts, points).sum() - unknowns * np.log(len(points)) / 2

    def fitted(parts: Parts) -> Parts:
        # Starting afresh frees the components from the pull toward their first shapes.
        for _ in range(3):
            parts = improve(points, parts, 1.0, rounds, degrees=1e4)
        alive = parts.weight * len(points) > 1.5
        return Parts(*(field[alive] for field in parts))

    tried = [single(points)] + ([] if start is None else [fitted(start)])
    scores = [criterion(parts) for parts in tried]
    for _ in range(int(np.ceil(np.log2(most / len(tried[-1].weight))))):
        # One split that fails is forgiven: a ring, or four corners, gains little from the first.
        if (
            len(points) < 4 * len(tried[-1].weight) * (size + 2)
            or np.argmax(scores) < len(scores) - 2
        ):
            break
        tried.append(fitted(split(points, tried[-1], most)))
        scores.append(criterion(tried[-1]))
    return tried[int(np.argmax(scores))]
