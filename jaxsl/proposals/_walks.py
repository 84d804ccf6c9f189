"""Gaussian random walks, fixed and adaptive."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl._messages.arguments import whole_number
from jaxsl.proposals._base import History, Outcome, Proposal
from jaxsl.random._keys import quick_normal

OPTIMAL_SCALE = 2.4  # a random-walk step's sd is this over √p, in posterior sds


class Moments(NamedTuple):
    """Running moments of a sequence of vectors."""

    count: Any
    mean: Any
    scatter: Any

    def add(self, vector: Array) -> "Moments":
        count, gap = self.count + 1, vector - self.mean
        scatter = self.scatter + jnp.outer(gap, gap) * self.count / count
        return Moments(count, self.mean + gap / count, scatter)


def moments_of(vectors: Any) -> Moments:
    mean = vectors.sum(0) / max(len(vectors), 1)
    return Moments(np.float64(len(vectors)), mean, (vectors - mean).T @ (vectors - mean))


class WalkState(NamedTuple):
    factor: Any  # the Cholesky factor of a step's covariance
    moments: Moments  # of the chain's positions


class Walk(Proposal):
    def init(self, position: Any, covariance: Any, history: History) -> WalkState:
        count, mean, scatter = moments_of(history.positions)
        # One pseudo-draw keeps the covariance positive definite, in any units.
        scatter = scatter + covariance * len(position) / OPTIMAL_SCALE**2
        factor = covariance.__array_namespace__().linalg.cholesky(covariance)
        return WalkState(factor, Moments(count, mean, scatter))

    def propose(self, key: Array, position: Array, adaptation: WalkState) -> tuple[Array, float]:
        return position + (adaptation.factor * quick_normal(key, len(position))).sum(1), 0.0


@dataclass(frozen=True)
class RandomWalk(Walk):
    """A fixed Gaussian step. With neither argument, warm-up estimates its covariance.

    Args:
        scale: The sd of a step: one number, or one per unconstrained coordinate.
        cov: The covariance of a step, [p, p].

    Example:
        >>> RandomWalk(scale=0.1)
        RandomWalk(scale=0.1, cov=None)
    """

    scale: Any = None
    cov: Any = None

    def __post_init__(self) -> None:
        if self.scale is not None and self.cov is not None:
            raise ValueError("Give RandomWalk either scale or cov, not both.")
        if self.scale is not None:
            object.__setattr__(self, "scale", checked_scale(self.scale))
        if self.cov is not None:
            cov = np.atleast_2d(np.asarray(self.cov, float))
            square = cov.ndim == 2 and cov.shape[0] == cov.shape[1] and np.isfinite(cov).all()
            if not (square and np.allclose(cov, cov.T) and np.linalg.eigvalsh(cov).min() > 0):
                raise ValueError("cov must be a symmetric, positive definite matrix.")
            object.__setattr__(self, "cov", tuple(map(tuple, cov.tolist())))

    @property
    def needs_covariance(self) -> bool:
        return self.scale is None and self.cov is None

    def init(self, position: Any, covariance: Any, history: History) -> WalkState:
        own = covariance if self.needs_covariance else self._covariance(len(position))
        return super().init(position, own, history)

    def _for_warmup(self) -> Walk:
        return Haario() if self.needs_covariance else self

    def _rule(self) -> "RandomWalk":
        return RandomWalk()

    def _covariance(self, size: int) -> np.ndarray:
        given = self.scale if self.cov is None else self.cov
        if np.ndim(given) and len(given) != size:
            raise ValueError(
                f"The random walk is for {len(given)} parameters, but the model has {size} "
                "unconstrained coordinates. Give one value for each."
            )
        return np.square(self.scale) * np.eye(size) if self.cov is None else np.array(self.cov)


@dataclass(frozen=True)
class Haario(Walk):
    """Adaptive Metropolis (Haario, Saksman and Tamminen 2001).

    Every `every` steps, each chain sets its step covariance to 2.4²/p times that of its own
    history. The adaptation dies away, so it goes on through the kept draws.

    Example:
        >>> Haario(every=50)
        Haario(every=50)
    """

    every: int = 30

    def __post_init__(self) -> None:
        object.__setattr__(self, "every", whole_number("every", self.every))

    def adapt(self, key: Array, adaptation: WalkState, outcome: Outcome) -> WalkState:
        moments = adaptation.moments.add(outcome.position)

        def refit() -> Array:
            scale = OPTIMAL_SCALE**2 / len(moments.mean)
            factor = jnp.linalg.cholesky(scale * moments.scatter / moments.count)
            return jnp.where(jnp.isfinite(factor).all(), factor, adaptation.factor)

        due = (outcome.step + 1) % self.every == 0
        return WalkState(lax.cond(due, refit, lambda: adaptation.factor), moments)


@dataclass(frozen=True)
class RobustAdaptive(Walk):
    """Robust adaptive Metropolis (Vihola 2012), which steers toward an acceptance rate.

    Likelihood noise caps the rate that any step can reach, so `target` is below the usual 0.234.

    Example:
        >>> RobustAdaptive(target=0.2)
        RobustAdaptive(target=0.2)
    """

    target: float = 0.15

    def __post_init__(self) -> None:
        if not 0 < self.target < 1:
            raise ValueError(f"target must lie between 0 and 1, but got {self.target}.")

    def init(self, position: Any, covariance: Any, history: History) -> WalkState:
        return super().init(position, covariance, History(*(x[:0] for x in history)))

    def adapt(self, key: Array, adaptation: WalkState, outcome: Outcome) -> WalkState:
        count, size = adaptation.moments.count + 1, len(outcome.jump)
        rate = jnp.minimum(1.0, size * count ** (-2 / 3))  # Vihola's own schedule
        normal = jax.scipy.linalg.solve_triangular(adaptation.factor, outcome.jump, lower=True)
        change = rate * (outcome.probability - self.target) / (normal @ normal)
        update = jnp.linalg.cholesky(jnp.eye(size) + change * jnp.outer(normal, normal))
        factor = jnp.where(
            jnp.isfinite(update).all(), adaptation.factor @ update, adaptation.factor
        )
        return WalkState(factor, adaptation.moments._replace(count=count))


def checked_scale(scale: Any) -> float | tuple[float, ...]:
    values = np.asarray(scale, float)
    if values.ndim > 1 or not values.size or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(f"scale must be a positive sd, or one per parameter, but got {scale!r}.")
    return tuple(values.tolist()) if values.ndim else float(values)
