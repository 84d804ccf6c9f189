"""The functions of θ that the regressions choose among."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxsl._emulation.regression import FREE, LINEAR, Terms
from jaxsl._statistics.clouds import shape_of

OTHER_SCALE, QUADRATIC, AXIS_POWERS, SPLINES, CUBIC, BUMPS, QUARTIC = range(2, 9)

_ROWS_PER_FEATURE = 4
_FEW_PARAMETERS = 6  # beyond this, bumps cannot fill the space, and splines get fewer knots


class Basis(NamedTuple):
    columns: np.ndarray  # [2p], of a point: each parameter's better scale, and then its other one
    centre: np.ndarray  # [2p]
    scale: np.ndarray  # [2p]
    limits: np.ndarray  # [2, p], of the other scale, on which a small step can go very far
    whitening: np.ndarray  # [p, p]
    knots: np.ndarray  # [knots, p]
    bumps: np.ndarray  # [bumps, p], whitened
    products: tuple[np.ndarray, ...]  # for each degree from 2, which coordinates multiply
    groups: np.ndarray  # [F]
    trend: np.ndarray  # [p + 1, F], the linear part that is taken out of each curved feature
    unit: np.ndarray  # [F]

    @property
    def size(self) -> int:
        return len(self.whitening)

    @property
    def smooth(self) -> np.ndarray:
        """The few features that a correlation may vary with."""
        counts = np.bincount(self.groups, minlength=QUARTIC + 1)
        wanted = [FREE, LINEAR] + [
            x for x in (QUADRATIC, CUBIC, QUARTIC) if 0 < counts[x] <= (5 if x == QUARTIC else 15)
        ]
        return np.flatnonzero(np.isin(self.groups, wanted + [AXIS_POWERS] * (CUBIC not in wanted)))


def positions_in(points: np.ndarray) -> np.ndarray:
    """The unconstrained coordinates [n, p] of points [n, 2p]."""
    return points[:, : points.shape[1] // 2]


def values_in(points: np.ndarray) -> np.ndarray:
    """The values on the user's scale [n, p] of points [n, 2p]."""
    return points[:, points.shape[1] // 2 :]


def better_columns(points: np.ndarray) -> np.ndarray:
    """For each parameter, the column with the lighter tails. The user's own scale wins ties."""
    size, squares = points.shape[1] // 2, np.square(points - points.mean(0))
    squares = squares / (squares.mean(0) + 1e-300)
    kurtosis = np.mean(squares**2, axis=0)
    return np.arange(size) + size * (kurtosis[size:] < 1.25 * kurtosis[:size])


def whole_parameters(points: np.ndarray) -> np.ndarray:
    values = values_in(points)
    return (values == np.round(values)).all(0)


def make_basis(rng: np.random.Generator, points: np.ndarray, most: int) -> Basis:
    """A basis with no more features than `most`, or than the rows can support."""
    count, size = len(points), points.shape[1] // 2
    # A simulator sees only the integer, never the coordinate behind it.
    whole = whole_parameters(points)
    first = np.where(whole, np.arange(size) + size, better_columns(points))
    columns = np.concatenate([first, np.where(whole, first, (first + size) % (2 * size))])
    centre, scale = points[:, columns].mean(0), points[:, columns].std(0)
    scale = np.where(scale > 0, scale, 1.0)
    x, other = np.hsplit((points[:, columns] - centre) / scale, 2)
    values, vectors = np.linalg.eigh(shape_of(x).covariance)
    whitening = vectors / np.sqrt(np.maximum(values, 1e-8)) @ vectors.T

    room = min(most, count // _ROWS_PER_FEATURE) - 1 - 4 * size
    few, products = size <= _FEW_PARAMETERS, []
    knots = int(np.clip(room // (4 * size), 0, 15 if few else 3))
    bumps = int(np.clip(room // 5, 0, 60)) if few and size > 1 else 0
    room -= knots * size + bumps
    for degree in (2, 3, 4):
        room -= math.comb(size + degree - 1, degree)
        if room >= 0:
            chosen = itertools.combinations_with_replacement(range(size), degree)
            products.append(np.array(list(chosen)).T)
    basis = Basis(
        columns,
        centre,
        scale,
        np.quantile(other, [0, 1], axis=0),
        whitening,
        np.quantile(x, np.linspace(0, 1, knots + 2), axis=0)[1:-1],
        x[rng.choice(count, bumps, replace=False)] @ whitening,
        tuple(products),
        *[np.zeros(0)] * 3,
    )
    blocks = _blocks(basis, points)
    groups = np.concatenate([np.full(len(block), group) for group, block in blocks.items()])
    raw = np.concatenate(list(blocks.values()))
    linear = raw[: size + 1]
    trend = np.linalg.solve(linear @ linear.T + 1e-9 * count * np.eye(size + 1), linear @ raw.T)
    trend *= groups > LINEAR
    unit = np.sqrt(np.mean(np.square(raw - trend.T @ linear), axis=1))
    return basis._replace(groups=groups, trend=trend, unit=np.where(unit > 1e-6, unit, np.inf))


def features(basis: Basis, points: np.ndarray) -> np.ndarray:
    """The features [n, F] at these points, stored column by column as the regressions read them."""
    raw = np.concatenate(list(_blocks(basis, points).values()))
    raw -= basis.trend.T @ raw[: basis.size + 1]
    raw /= basis.unit[:, None]
    return raw.T


def rough_terms(terms: Terms) -> Terms:
    """The leading terms, without high powers: a variance is known far less well than a mean."""
    size = int(np.searchsorted(terms.groups, SPLINES, "right"))
    return Terms(terms.values[:, :size], terms.groups[:size], terms.gram[:size, :size])


def _blocks(basis: Basis, points: np.ndarray) -> dict[int, np.ndarray]:
    """Each group's features [size, n], in the order of the groups."""
    both = np.clip(((points[:, basis.columns] - basis.centre) / basis.scale).T, -1e3, 1e3)
    x, other = np.ascontiguousarray(both[: basis.size]), both[basis.size :]
    whitened = basis.whitening @ x
    blocks = {
        FREE: np.ones((1, len(points))),
        LINEAR: x,
        OTHER_SCALE: np.clip(other, *basis.limits[..., None]),
        AXIS_POWERS: np.concatenate([x * x, x * x * x]),
        SPLINES: np.abs(x - basis.knots[..., None]).reshape(basis.knots.size, len(points)),
    }
    for group, factors in zip((QUADRATIC, CUBIC, QUARTIC), basis.products, strict=False):
        blocks[group] = math.prod(whitened[index] for index in factors)
    if len(basis.bumps):
        distance = np.square(whitened).sum(0) - 2 * basis.bumps @ whitened
        distance += np.square(basis.bumps).sum(1, keepdims=True)
        sharpness = np.resize([1.0, 4.0, 16.0], (len(distance), 1)) / basis.size
        blocks[BUMPS] = 1 / (1 + sharpness * np.abs(distance))
    return dict(sorted(blocks.items()))
