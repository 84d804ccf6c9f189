"""A covariance with a sparse inverse."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl._messages.arguments import is_auto, positive_number
from jaxsl.covariance._base import Covariance
from jaxsl.covariance._tuning import best_amount

_UNTUNED_PENALTY = 0.1
_PENALTIES = (1.0, 0.5, 0.35, 0.25, 0.18, 0.12, 0.08, 0.05, 0.03, 0.015, 0.007, 0.003, 0.001)
_TOLERANCE = 1e-8
_MOST_ITERATIONS = 1000


@dataclass(frozen=True)
class GraphicalLasso(Covariance):
    """The graphical lasso (Friedman et al. 2008), as An et al. (2019) use it for BSL.

    The inverse P [d, d] of the estimate maximises log det P − tr(AP) − λ Σ|Pᵢⱼ|. Each evaluation
    takes tens of eigendecompositions, so it suits costly simulators.

    Args:
        penalty: λ > 0. With `"auto"`, it is chosen as for `Warton`, and is 0.1 until then.
        standardize: Whether A is the sample correlation, which makes λ free of units, or the
            sample covariance (scikit-learn, ELFI and R's BSL).
        penalize_diagonal: Whether the sum includes i = j, which adds λ to A's diagonal (R's BSL).

    >>> from jaxsl.likelihoods import Gaussian
    >>> print(Gaussian(GraphicalLasso(0.5))([[-1, -1], [0, 0], [1, 1]], [0, 0]).round(4))
    -1.694
    """

    penalty: float | Literal["auto"]
    _: KW_ONLY
    standardize: bool = True
    penalize_diagonal: bool = False

    def __post_init__(self) -> None:
        if not is_auto(self.penalty):
            expected = "'auto' or a positive number (Sample() has no penalty)"
            object.__setattr__(self, "penalty", positive_number("penalty", self.penalty, expected))
        for name in ("standardize", "penalize_diagonal"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")

    @property
    def needs_pilot(self) -> bool:
        return self.penalty == "auto"

    @property
    def _pilot_shrinkage(self) -> float:
        # The lasso moves a strong correlation by λ, as Warton's estimator does at 1 − λ.
        known = self.standardize and not isinstance(self.penalty, str)
        return max(1 - (float(self.penalty) if known else _UNTUNED_PENALTY), 0.0)

    full_rank = True

    def init(self, size: int) -> Any:
        return np.asarray(_UNTUNED_PENALTY) if self.needs_pilot else ()

    def tune(self, pilot: np.ndarray) -> Any:
        if not self.needs_pilot:
            return ()
        unit = 1.0 if self.standardize else float(np.median(pilot.var(0))) or 1.0
        shrink = partial(_penalized, self.standardize, self.penalize_diagonal)
        with jax.enable_x64(True):
            penalty = best_amount(
                pilot,
                [unit * penalty for penalty in _PENALTIES],
                lambda correlation, sd, amount: np.asarray(shrink(correlation, sd, amount)),
                most_folds=6,
            )
        return np.asarray(penalty)

    def _chosen(self, state: Any) -> dict[str, float]:
        return {"shrinkage_penalty": float(state)} if self.needs_pilot else {}

    def shrink(self, correlation: Array, sd: Array, state: Any) -> Array:
        penalty = state if self.needs_pilot else self.penalty
        return _penalized(self.standardize, self.penalize_diagonal, correlation, sd, penalty)


@partial(jax.jit, static_argnums=(0, 1))
def _penalized(
    standardize: bool, diagonal: bool, correlation: Array, sd: Array, penalty: Array
) -> Array:
    """The graphical lasso's estimate. Each option is rescaled to a unit-diagonal problem."""
    eye = np.eye(len(sd), dtype=bool)
    bound = penalty / (jnp.ones_like(correlation) if standardize else sd[:, None] * sd)
    widening = jnp.sqrt(1 + diagonal * jnp.diagonal(bound))
    scale = widening[:, None] * widening
    centre, bound = jnp.where(eye, 1.0, correlation / scale), jnp.where(eye, 0.0, bound / scale)
    return scale * _largest_determinant(centre, bound)


class _Iterate(NamedTuple):
    sparse: Array  # the precision after thresholding
    offset: Array  # the estimate minus the centre
    step: Array
    error: Array
    iteration: Array


@jax.custom_jvp
def _largest_determinant(centre: Array, bound: Array) -> Array:
    """The lasso's dual: the matrix of largest determinant within `bound` of `centre`, by ADMM."""

    def advance(old: _Iterate) -> _Iterate:
        values, vectors = jnp.linalg.eigh(old.step * old.sparse - old.offset - centre)
        values = (values + jnp.sqrt(values**2 + 4 * old.step)) / (2 * old.step)
        dense = (vectors * values) @ vectors.T
        target = old.offset + old.step * (1.6 * dense - 0.6 * old.sparse)  # over-relaxed
        offset = jnp.clip(target, -bound, bound)
        sparse = (target - offset) / old.step
        primal = jnp.abs(dense - sparse).max() / values.max()
        dual = jnp.abs(sparse - old.sparse).max() * old.step
        # Keeping the two residuals level finds a good step for any conditioning.
        factor = jnp.where(primal > 3 * dual, 1.5, jnp.where(dual > 3 * primal, 1 / 1.5, 1.0))
        step = old.step * jnp.where(old.iteration < _MOST_ITERATIONS // 4, factor, 1.0)
        return _Iterate(sparse, offset, step, jnp.maximum(primal, dual), old.iteration + 1)

    one, eye = jnp.ones((), centre.dtype), jnp.eye(len(centre), dtype=centre.dtype)
    offset = lax.while_loop(
        lambda now: (now.error > _TOLERANCE) & (now.iteration < _MOST_ITERATIONS),
        advance,
        _Iterate(eye, jnp.zeros_like(centre), one / 2, one, jnp.zeros((), jnp.int32)),
    ).offset
    # Entries that touch the bound get exactly these values, which the derivative looks for.
    return centre + offset


@_largest_determinant.defjvp
def _implicit_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Entries on the bound move with it; the others move to keep their precision at zero."""
    (centre, bound), (d_centre, d_bound) = primals, tangents
    estimate = _largest_determinant(centre, bound)
    free = (estimate < centre + bound) & (estimate > centre - bound)
    forced = jnp.where(free, 0.0, d_centre + jnp.sign(estimate - centre) * d_bound)
    precision = jnp.linalg.inv(estimate)

    def response(change: Array) -> Array:
        return jnp.where(free, precision @ change @ precision, 0.0)

    def system(change: Array) -> Array:
        return response(free * change) + ~free * change

    return estimate, forced + jax.scipy.sparse.linalg.cg(system, -response(forced), tol=1e-10)[0]
