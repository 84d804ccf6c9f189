"""Expectation-maximisation for mixtures."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxsl._statistics.clouds import safe_factor
from jaxsl._statistics.mixture import Mixture, most_degrees


class Parts(NamedTuple):
    """The K components of a mixture: arrays [K], [K, p] and [K, p, p]."""

    weight: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


def parts_of(mixture: Mixture) -> Parts:
    """The weights, means and scale matrices of a mixture of Student-t densities."""
    return Parts(mixture.weight, mixture.mean, mixture.factor @ mixture.factor.mT)


def _responsibilities(
    columns: np.ndarray, parts: Parts, degrees: float | None = None
) -> np.ndarray:
    """Each component's share [K, n] of points [p, n]. Student tails limit a stray point's pull."""
    factors, size = np.linalg.cholesky(parts.covariance), len(columns)
    whitened = np.linalg.inv(factors) @ (columns - parts.mean[..., None])
    distance = np.einsum("kin,kin->kn", whitened, whitened)
    log_height = np.log(parts.weight) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(1)
    degrees = degrees or most_degrees(size)
    tails = (degrees + size) / 2 * np.log1p(distance / degrees)
    return softmax(log_height[:, None] - tails, axis=0)


def improve(
    points: np.ndarray, start: Parts, worth: float, rounds: int, degrees: float | None = None
) -> Parts:
    """Expectation-maximisation, with each component held toward its start by a few draws."""
    parts, held = start, 1 + points.shape[1] / 2
    columns = points.T.copy()  # NumPy is several times faster with the long axis last
    for _ in range(rounds):
        shares = worth * _responsibilities(columns, parts, degrees)
        count = shares.sum(1)
        mean = (shares @ points + 0.1 * start.mean) / (count + 0.1)[:, None]
        centred = columns - mean[..., None]
        scatter = (centred * shares[:, None]) @ centred.mT
        covariance = (scatter + held * start.covariance) / (count + held)[:, None, None]
        factors = safe_factor(covariance, mean)
        parts = Parts((count + 0.1) / (count + 0.1).sum(), mean, factors @ factors.mT)
    return parts


def split(points: np.ndarray, parts: Parts, room: int) -> Parts:
    """Cut the heaviest components in two, each along the direction in which it is least normal."""
    shares, pieces = _responsibilities(points.T, parts), []
    heavy = np.argsort(-parts.weight)[: room - len(parts.weight)]
    for index, (weight, mean, covariance) in enumerate(zip(*parts, strict=True)):
        if index not in heavy or weight < 0.02:
            pieces.append((weight, mean, covariance))
            continue
        factor = np.linalg.cholesky(covariance)
        z = (points - mean) @ np.linalg.inv(factor).T
        radius = shares[index] * np.square(z).sum(1) / shares[index].sum().clip(1e-300)
        # A bend shows as a long fourth moment along the ridge, two lumps as a short one.
        values, vectors = np.linalg.eigh(z.T * radius @ z)
        axis = factor @ vectors[:, np.argmax(np.abs(values - len(mean) - 2))]
        narrower = covariance - 0.64 * np.outer(axis, axis)
        pieces += [(weight / 2, mean + side * axis, narrower) for side in (-0.8, 0.8)]
    return Parts(*map(np.array, zip(*pieces, strict=True)))
