"""Warton shrinkage in coordinates where there is little correlation to lose."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from jaxsl.covariance._base import Covariance
from jaxsl.covariance._tuning import sample_moments
from jaxsl.covariance._warton import UNTUNED_GAMMA, best_gamma, gamma_or_auto

# Warm-up's pilot has this many sections, each at its own posterior draw and with the same noise.
PILOT_SECTIONS = 8
_SHARED_NOISE = 0.5  # sections whose whitened rows correlate above this are taken to share noise


class Whitening(NamedTuple):
    gamma: Any
    matrix: Any  # [d, d]
    inverse: Any


@dataclass(frozen=True)
class Whitened(Covariance):
    """Whiten the summaries by a fixed matrix W, then apply Warton shrinkage (Priddle et al. 2022).

    The covariance is γS + (1 − γ) W⁻¹ diag(W S Wᵀ) W⁻ᵀ, so the density includes log|det W|.

    Args:
        gamma: From 0 (whitened summaries are independent) to 1 (no shrinkage). With `"auto"`, it
            is chosen as for `Warton`, on pilot simulations that W was not fitted to.
        matrix: W [d, d]. With `None`, it is the identity until the warm-up estimates it from the
            principal components of the pilot's correlations (PCA-cor), which are free of units,
            rotated so that the covariance stays nearly diagonal across the posterior.

    >>> from jaxsl.likelihoods import Gaussian
    >>> likelihood = Gaussian(Whitened(matrix=[[1, 1], [1, -1]]))
    >>> print(likelihood([[-1, 0], [0, -1], [1, 1]], [0, 0]).round(4))
    -1.694
    """

    gamma: float | Literal["auto"] = 0.0
    matrix: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", gamma_or_auto(self.gamma))
        if self.matrix is not None:
            object.__setattr__(self, "matrix", tuple(map(tuple, _checked(self.matrix).tolist())))

    @property
    def needs_pilot(self) -> bool:
        return self.gamma == "auto" or self.matrix is None

    @property
    def full_rank(self) -> bool:
        return self.gamma != 1

    def init(self, size: int) -> Whitening:
        matrix = np.eye(size) if self.matrix is None else np.array(self.matrix)
        if len(matrix) != size:
            raise ValueError(
                f"The whitening matrix is {len(matrix)} × {len(matrix)}, but there are {size} "
                "summaries. Give one row and column per summary, or leave matrix=None."
            )
        gamma = UNTUNED_GAMMA if self.gamma == "auto" else self.gamma
        return Whitening(np.asarray(gamma), matrix, np.linalg.inv(matrix))

    def tune(self, pilot: np.ndarray) -> Whitening:
        state = self.init(pilot.shape[1])
        if self.gamma == "auto":
            # Choose γ on other rows: those that W is fitted to are uncorrelated, and would give 0.
            rows = pilot[1::2] if self.matrix is None else pilot
            matrix = _principal_axes(pilot[::2]) if self.matrix is None else state.matrix
            state = state._replace(gamma=np.asarray(best_gamma(rows @ matrix.T)))
        if self.matrix is not None:
            return state
        matrix = _principal_axes(pilot)
        return state._replace(matrix=matrix, inverse=np.linalg.inv(matrix))

    def _chosen(self, state: Whitening) -> dict[str, float]:
        return {"shrinkage_gamma": float(state.gamma)} if self.gamma == "auto" else {}

    def shrink(self, correlation: Array, sd: Array, state: Whitening) -> Array:
        forward, back = sd * state.matrix, state.inverse / sd[:, None]
        variances = ((forward @ correlation) * forward).sum(1)
        return state.gamma * correlation + (1 - state.gamma) * ((back * variances) @ back.T)


def _principal_axes(pilot: np.ndarray) -> np.ndarray:
    """The whitening matrix W: the pilot's principal axes, rotated to suit all its sections.

    Components of equal variance have arbitrary axes, and may be correlated at another θ. Shrinking
    that correlation away can move a posterior by half an sd.
    """
    _, sd, correlation = sample_moments(pilot)
    values, vectors = np.linalg.eigh(correlation)
    length = len(pilot) // PILOT_SECTIONS
    if values[0] > 1e-10 and length > 4 * len(sd):
        matrix = (vectors / np.sqrt(values)).T / sd
        rows = (pilot - pilot.mean(0))[: PILOT_SECTIONS * length] @ matrix.T
        sections = rows.reshape(PILOT_SECTIONS, length, -1)
        # Only sections that share their noise differ by more than chance.
        if np.mean(sections[0] * sections[-1]) > _SHARED_NOISE:
            return _joint_rotation(sections.mT @ sections / length) @ matrix
    return vectors.T / sd  # the estimate ignores the lengths of W's rows


def _joint_rotation(matrices: np.ndarray) -> np.ndarray:
    """Jacobi rotations that make symmetric matrices [k, d, d] all most nearly diagonal."""
    size = matrices.shape[1]
    rotation, players = np.eye(size), np.arange(size + size % 2)
    for _ in range(8 * len(players)):
        # A round-robin gives disjoint pairs, which can all be rotated at once.
        pairs = np.column_stack([players, players[::-1]])[: len(players) // 2]
        i, j = pairs[(pairs < size).all(1)].T
        gap, cross = matrices[:, i, i] - matrices[:, j, j], 2 * matrices[:, i, j]
        angle = np.arctan2(2 * (gap * cross).sum(0), (gap**2 - cross**2).sum(0)) / 4
        turn = np.eye(size)
        turn[i, i] = turn[j, j] = np.cos(angle)
        turn[i, j], turn[j, i] = np.sin(angle), -np.sin(angle)
        matrices, rotation = turn @ matrices @ turn.T, turn @ rotation
        players[1:] = np.roll(players[1:], 1)
    return rotation


def _checked(value: Any) -> np.ndarray:
    try:
        matrix = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"matrix must be a square array of numbers, not {value!r}.") from None
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ValueError(f"matrix must have shape (d, d) for d summaries, not {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError("matrix must be finite. Leave matrix=None to have it estimated.")
    balanced = matrix
    for axis in (0, 1):  # so that the summaries' units do not decide the rank
        balanced = balanced / np.maximum(np.abs(balanced).max(axis, keepdims=True), 1e-300)
    if np.linalg.matrix_rank(balanced) < len(matrix):
        raise ValueError("matrix must be invertible. Leave matrix=None to have it estimated.")
    return matrix
