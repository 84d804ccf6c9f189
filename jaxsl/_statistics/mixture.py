"""Mixtures of Student-t densities. The density runs in NumPy and in JAX alike."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

# The normal scores that a warp's knots map to.
SCORES = np.array([-3.6, -2.8, -2.0, -1.3, -0.65, 0.0, 0.65, 1.3, 2.0, 2.8, 3.6])


class Mixture(NamedTuple):
    """K components in p dimensions.

    A `warped` component lives in coordinates that have each been mapped, piecewise linearly, to
    have a normal margin. That lets one component fit many skewed parameters at once.
    """

    weight: Any  # [K]
    mean: Any  # [K, p]
    factor: Any  # [K, p, p], lower triangular
    inverse: Any  # [K, p, p], of the factor
    df: Any  # [K], whole numbers
    log_constant: Any  # [K]
    warped: Any  # [K]
    knots: Any  # [p, len(SCORES)]


def student_mixture(
    weight: Any, mean: Any, scale: Any, df: float, knots: np.ndarray | None = None
) -> Mixture:
    """Components with these scale matrices, all warped or none."""
    return from_factors(weight, np.asarray(mean, float), np.linalg.cholesky(scale), df, knots)


def from_factors(
    weight: Any, mean: np.ndarray, factor: np.ndarray, df: float, knots: np.ndarray | None = None
) -> Mixture:
    """As `student_mixture`, from the Cholesky factors of the scale matrices."""
    count, size = mean.shape
    log_constant = (
        gammaln((df + size) / 2)
        - gammaln(df / 2)
        - size / 2 * math.log(df * math.pi)
        - np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(1)
    )
    return Mixture(
        np.asarray(weight, float) / np.sum(weight),
        mean,
        factor,
        np.linalg.inv(factor),
        np.full(count, float(df)),
        log_constant,
        np.full(count, knots is not None),
        np.tile(SCORES, (size, 1)) if knots is None else knots,
    )


def blend(parts: list[tuple[float, Mixture]]) -> Mixture:
    """One mixture of several, of which at most one is warped."""
    knots = next((part.knots for _, part in parts if part.warped.any()), parts[0][1].knots)
    scaled = [part._replace(weight=share * part.weight)[:-1] for share, part in parts]
    joined = Mixture._make([*map(np.concatenate, zip(*scaled, strict=True)), knots])
    return joined._replace(weight=joined.weight / joined.weight.sum())


def padded(mixture: Mixture, count: int) -> Mixture:
    """The same density with exactly `count` components, so that its shape never changes."""
    index = np.minimum(np.arange(count), len(mixture.weight) - 1)
    longer = Mixture._make([*(field[index] for field in mixture[:-1]), mixture.knots])
    return longer._replace(weight=np.where(np.arange(count) == index, longer.weight, 0.0))


def heaviest_components(mixture: Mixture, count: int) -> Mixture:
    kept = np.argsort(-mixture.weight, kind="stable")[:count]
    fewer = Mixture._make([*(field[kept] for field in mixture[:-1]), mixture.knots])
    return fewer._replace(weight=fewer.weight / fewer.weight.sum())


def most_degrees(size: int) -> int:
    """The most degrees of freedom in use. Heavy tails waste more proposals in more dimensions."""
    return 10 + 2 * size


def warp(points: Any, source: Any, target: Any) -> tuple[Any, Any]:
    """The points [..., p] mapped from `source` knots to `target` knots, and the log Jacobian."""
    xp = points.__array_namespace__()
    slopes = (target[..., 1:] - target[..., :-1]) / (source[..., 1:] - source[..., :-1])
    if xp is np:  # which is quick to index, where compiled code is quick to select
        return _warp_by_index(points, *np.broadcast_arrays(source, target), slopes)
    # The outer segments go on for ever.
    above = (points[..., None] >= source[..., :-1]) | (np.arange(len(SCORES) - 1) == 0)
    beyond = (points[..., None] >= source[..., 1:]) & (np.arange(len(SCORES) - 1) < len(SCORES) - 2)
    chosen = above & ~beyond
    lines = target[..., :-1] + slopes * (points[..., None] - source[..., :-1])
    mapped = xp.sum(xp.where(chosen, lines, 0.0), axis=-1)
    return mapped, xp.sum(xp.log(xp.sum(xp.where(chosen, slopes, 0.0), axis=-1)), axis=-1)


def _warp_by_index(
    points: np.ndarray, source: np.ndarray, target: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    columns = zip(source, np.moveaxis(points, -1, 0), strict=True)
    segments = np.stack([np.searchsorted(knots[1:-1], x, "right") for knots, x in columns], -1)
    at = np.arange(len(source)), segments
    return target[at] + slopes[at] * (points - source[at]), np.log(slopes)[at].sum(-1)


def component_log_densities(mixture: Mixture, points: Any) -> Any:
    """log(weight × density) of each component at points [..., p]: shape [..., K]."""
    xp = points.__array_namespace__()
    unwarped = xp is np and not mixture.warped.any()
    scores, log_slope = (
        (points, points[..., 0]) if unwarped else warp(points, mixture.knots, SCORES)
    )
    placed = xp.where(mixture.warped[:, None], scores[..., None, :], points[..., None, :])
    centred, optimize = placed - mixture.mean, True if xp is np else "auto"  # NumPy then uses BLAS
    whitened = xp.einsum("kij,...kj->...ki", mixture.inverse, centred, optimize=optimize)
    distance = (
        np.einsum("...i,...i->...", whitened, whitened) if xp is np else (whitened**2).sum(-1)
    )
    return (
        xp.log(xp.maximum(mixture.weight, 1e-300))
        + mixture.log_constant
        + xp.where(mixture.warped, log_slope[..., None], 0.0)
        - (mixture.df + points.shape[-1]) / 2 * xp.log(1 + distance / mixture.df)
    )


def log_density(mixture: Mixture, points: Any) -> Any:
    xp = points.__array_namespace__()
    if xp is np:  # which has no need of the padding
        mixture = heaviest_components(mixture, np.count_nonzero(mixture.weight))
    terms = component_log_densities(mixture, points)
    top = xp.max(terms, axis=-1)
    return top + xp.log(xp.sum(xp.exp(terms - top[..., None]), axis=-1))


def draw(mixture: Mixture, rng: np.random.Generator, count: int) -> np.ndarray:
    chosen = rng.choice(len(mixture.weight), count, p=mixture.weight)
    normal = rng.standard_normal((count, mixture.mean.shape[1]))
    stretch = np.sqrt(mixture.df[chosen] / rng.chisquare(mixture.df[chosen]))
    points = mixture.mean[chosen] + np.einsum(
        "nij,nj->ni", mixture.factor[chosen], normal * stretch[:, None]
    )
    return np.where(mixture.warped[chosen, None], warp(points, SCORES, mixture.knots)[0], points)
