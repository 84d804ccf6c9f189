"""Regions of parameter space, one for each mode, within which an emulator is trusted."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from jaxsl._emulation.features import better_columns, whole_parameters
from jaxsl._statistics.clouds import shape_of
from jaxsl._statistics.normal_mixtures import best_mixture, modes_of

_MARGIN = 1.15  # by which a region outruns the particles that define it
_OUTER_MARGIN = 2.0  # by which the outermost outruns the table, so that the design can move out


class Ellipsoids(NamedTuple):
    """Each point belongs to the mode that owns the nearest ellipsoid."""

    columns: np.ndarray  # [p], of a point
    mean: np.ndarray  # [K, p]
    whitening: np.ndarray  # [K, p, p]
    owner: np.ndarray  # [K]

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's mode, and its Mahalanobis distance from it."""
        whitened = (points[:, self.columns].clip(-1e50, 1e50) - self.mean[:, None]) @ self.whitening
        squares = np.einsum("knp,knp->kn", whitened, whitened)
        return self.owner[squares.argmin(0)], np.sqrt(squares.min(0))


class Region(NamedTuple):
    ellipsoids: Ellipsoids
    mode: int
    radius: float
    widening: float  # how much wider it is than its particles need, in order to hold enough rows
    parent: "Region | None"
    limits: tuple[np.ndarray, np.ndarray] | None = None  # of the positions, where those are known

    def reach(self, points: np.ndarray, unwidened: bool = False) -> np.ndarray:
        """How far out each point lies: 1 at the edge, and more beyond it."""
        own = self._reach(points, bounded=True)
        return own * self.widening if unwidened else own

    def _reach(self, points: np.ndarray, bounded: bool) -> np.ndarray:
        mode, distance = self.ellipsoids.nearest(points)
        own = np.where(mode == self.mode, distance / self.radius if bounded else 0, np.inf)
        if self.parent is None:
            return own
        # A region with enough rows of its own may cross its parent's edge, which a cruder emulator
        # drew. One that had to be widened might reach anywhere, so it may not.
        return np.maximum(own, self.parent._reach(points, bounded and self.widening > 1))

    def holds(self, points: np.ndarray) -> np.ndarray:
        (low, high), positions = self.limits or (-np.inf, np.inf), np.hsplit(points, 2)[0]
        return (self.reach(points) <= 1) & ((positions >= low) & (positions <= high)).all(1)


def around(points: np.ndarray) -> Region:
    """One region that holds all the points."""
    columns = _columns(points)
    shape = shape_of(points[:, columns])
    whitening = np.linalg.inv(shape.factor).T
    ellipsoids = Ellipsoids(columns, shape.mean[None], whitening[None], np.zeros(1, int))
    return Region(ellipsoids, 0, _OUTER_MARGIN * ellipsoids.nearest(points)[1].max(), 1.0, None)


def subdivide(
    parent: Region, particles: np.ndarray, points: np.ndarray, least: int, most: int
) -> list[Region]:
    """A region for each cluster of particles, widened until it holds `least` of the points.

    Clusters stay together if there are over `most`, or if one cannot be given half as many.
    """
    columns = _columns(particles)
    parts = best_mixture(particles[:, columns], 8)
    whitening = np.linalg.inv(np.linalg.cholesky(parts.covariance)).mT
    owner = modes_of(parts)
    ellipsoids = Ellipsoids(columns, parts.mean, whitening, owner)
    modes, distances = ellipsoids.nearest(points)
    if owner.max() >= most or min(np.bincount(modes, minlength=owner.max() + 1)) < least / 2:
        ellipsoids, modes = ellipsoids._replace(owner=0 * owner), 0 * modes
    needed = _MARGIN * max(
        np.sqrt(chdtri(len(columns), 1e-3)), np.quantile(ellipsoids.nearest(particles)[1], 0.995)
    )
    radii = [
        max(needed, np.sort(distances[modes == mode])[:least][-1] * (1 + 1e-9))
        for mode in range(ellipsoids.owner.max() + 1)
    ]
    return [
        Region(ellipsoids, i, radius, radius / needed, parent) for i, radius in enumerate(radii)
    ]


def _columns(points: np.ndarray) -> np.ndarray:
    """The columns to cluster by. An integer uses its continuous coordinate, which has width."""
    size = points.shape[1] // 2
    return np.where(whole_parameters(points), np.arange(size), better_columns(points))
