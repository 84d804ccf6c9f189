"""The algebra that likelihoods with a covariance share, on standardised summaries."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl._statistics.batch import Batch
from jaxsl.covariance import Covariance
from jaxsl.likelihoods._base import Likelihood

LOG_TWO_PI = math.log(2 * math.pi)

# A covariance is singular if the other summaries explain all but this share of one's variance.
SINGULAR = 1e-10
_RIDGE = 1e-6  # added to the diagonal under `repair`; it exceeds float32 summaries' rounding
# Repair puts a constant summary this many sds from the observed one, however near it is. A tiny
# variance would instead draw the warm-up to where the kept draws have no likelihood.
_CONSTANT_DISTANCE = 1e3


class WithCovariance(Likelihood):
    """A likelihood that leaves its needs and its tuning to its covariance estimator."""

    if TYPE_CHECKING:  # each subclass has it as a frozen field, in its own place

        @property
        def covariance(self) -> Covariance: ...

    def __post_init__(self) -> None:
        if not isinstance(self.covariance, Covariance):
            raise TypeError(
                "covariance must be an object from jaxsl.covariance, such as Sample() or "
                f"Warton(0.9), not {self.covariance!r}."
            )

    @property
    def needs_rows(self) -> bool:
        return self.covariance.needs_rows

    @property
    def needs_pilot(self) -> bool:
        return self.covariance.needs_pilot

    @property
    def _pilot_shrinkage(self) -> float:
        return self.covariance._pilot_shrinkage

    def least_simulations(self, size: int) -> int:
        return 2 if self.covariance.full_rank else size + 1

    def init(self, size: int) -> Any:
        return self.covariance.init(size)

    def tune(self, pilot: np.ndarray, observed: np.ndarray) -> Any:
        return self.covariance.tune(pilot)

    def _chosen(self, state: Any) -> dict[str, float]:
        return self.covariance._chosen(state)


class Standardized(NamedTuple):
    matrix: Array  # [d, d]
    residual: Array  # [d], observed minus mean, in sds
    sd: Array
    varies: Array  # [d], false for a constant summary


def standardized(estimator: Covariance, batch: Batch, observed: Array, state: Any) -> Standardized:
    matrix, sd = estimator._estimate(batch, state)
    varies = jnp.diagonal(batch.covariance) > 0
    residual = (observed - batch.mean) / sd
    return Standardized(matrix, away_if_constant(residual, varies), sd, varies)


def away_if_constant(residual: Array, varies: Array) -> Array:
    return jnp.where(varies, residual, _CONSTANT_DISTANCE + jnp.abs(residual))


def normal_terms(summaries: Standardized, repair: Any) -> tuple[Array, Array]:
    """Each summary's share [d] of the log determinant and of the squared Mahalanobis distance.

    The first has a NaN if the covariance is singular. The last row of the Cholesky factor of
    [[K, r], [rᵀ, huge]] is L⁻¹r, which saves a triangular solve.
    """
    matrix, residual, sd, varies = summaries
    repair = False if repair is None else repair
    matrix = matrix + jnp.where(repair, _RIDGE, 0.0) * np.eye(len(sd))
    last = jnp.append(residual, 1e300)
    bordered = jnp.concatenate([jnp.concatenate([matrix, residual[:, None]], 1), last[None]])
    factor = lax.linalg.cholesky(bordered, symmetrize_input=False)
    pivots = jnp.diagonal(factor)[:-1]
    sound = (pivots > math.sqrt(SINGULAR)) & (varies | repair)
    return jnp.where(sound, 2 * jnp.log(pivots * sd), jnp.nan), factor[-1, :-1] ** 2


def log_normal(summaries: Standardized, repair: Any) -> Array:
    log_det, distance = normal_terms(summaries, repair)
    return -0.5 * jnp.sum(LOG_TWO_PI + log_det + distance)
