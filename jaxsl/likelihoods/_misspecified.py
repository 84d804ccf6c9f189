"""Robust BSL: one free adjustment per summary."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsl._messages.arguments import one_of, positive_number
from jaxsl._statistics.batch import Batch
from jaxsl.covariance import Covariance, Sample
from jaxsl.covariance._tuning import sample_moments
from jaxsl.likelihoods import _adjustments
from jaxsl.likelihoods._normal import WithCovariance, log_normal, standardized
from jaxsl.likelihoods._standalone import checked_floats, checked_inputs, evaluate, standalone_state


class Adjusted(NamedTuple):
    adjustment: Any  # [d]
    covariance: Any  # the state of the covariance estimator


@dataclass(frozen=True)
class Misspecified(WithCovariance):
    """Robust BSL (Frazier and Drovandi 2021), for a model that cannot match every summary.

    Each summary has an adjustment γⱼ, in units of its sd σⱼ, which is sampled along with θ. One
    that is far larger than its prior allows marks a summary that the model cannot match.

    Args:
        adjust: `"variance"` is log N(s; μ, Σ + diag(σγ)²), with exponential priors on γ.
            `"mean"` is log N(s; μ + σγ, Σ), with Laplace priors.
        scale: The prior mean of the size of γⱼ.
        covariance: The estimator of Σ.

    >>> print(Misspecified("mean")([[-1], [0], [1]], [50], adjustment=[50]).round(4))
    -0.9189
    """

    adjust: Literal["variance", "mean"] = "variance"
    scale: float = 0.5
    covariance: Covariance = field(default_factory=Sample)
    needs_pilot = _absorbs_misfit = True

    def __post_init__(self) -> None:
        if isinstance(self.adjust, Covariance):
            raise TypeError(f"Give the covariance by name: covariance={self.adjust!r}.")
        one_of("adjust", self.adjust, "variance", "mean")
        object.__setattr__(self, "scale", positive_number("scale", self.scale))
        super().__post_init__()

    def __call__(
        self, simulated: Any, observed: Any, *, adjustment: Any = None, pilot: Any = None
    ) -> Any:
        """The log density of `observed` [d] given `simulated` [M, d] and γ = `adjustment` [d].

        γ defaults to its prior mean, and its prior density is not included.
        """
        rows, point = checked_inputs(self, simulated, observed)
        if adjustment is None:
            adjustment = self.init(len(point)).adjustment
        adjustment = checked_floats("adjustment", adjustment)
        if adjustment.shape != point.shape:
            raise ValueError(
                f"adjustment has shape {adjustment.shape}. Give one per summary: {point.shape}."
            )
        state = standalone_state(self, point, pilot)._replace(adjustment=adjustment)
        return evaluate(self, rows, point, state)

    def init(self, size: int) -> Adjusted:
        start = self.scale if self.adjust == "variance" else 0.0
        return Adjusted(np.full(size, start), self.covariance.init(size))

    def tune(self, pilot: np.ndarray, observed: np.ndarray) -> Adjusted:
        mean, sd, correlation = sample_moments(pilot)
        residual = (np.asarray(observed) - mean) / sd
        start = _adjustments.start_mean if self.adjust == "mean" else _adjustments.start_variance
        return Adjusted(start(correlation, residual, self.scale), self.covariance.tune(pilot))

    def update(self, key: Array, batch: Batch, observed: Array, state: Adjusted) -> Adjusted:
        matrix, residual, _, varies = standardized(
            self.covariance, batch, observed, state.covariance
        )
        draw = _adjustments.draw_mean if self.adjust == "mean" else _adjustments.draw_variance
        new = draw(key, matrix, residual, state.adjustment, self.scale)
        sound = jnp.all(varies & jnp.isfinite(new)) & self._has_enough(batch)
        return state._replace(adjustment=jnp.where(sound, new, state.adjustment))

    def recorded(self, state: Adjusted) -> dict[str, Array]:
        return {"adjustment": state.adjustment}

    def _chosen(self, state: Adjusted) -> dict[str, float]:
        return self.covariance._chosen(state.covariance)

    def log_density(self, batch: Batch, observed: Array, state: Any) -> Array:
        plain = standardized(self.covariance, batch, observed, state.covariance)
        if self.adjust == "mean":
            adjusted = plain._replace(residual=plain.residual - state.adjustment)
        else:
            adjusted = plain._replace(matrix=plain.matrix + jnp.diag(state.adjustment**2))
        return log_normal(adjusted, batch.repair)

    def _has_enough(self, batch: Batch) -> Array:
        # Added variance gives full rank by itself.
        least = 2 if self.adjust == "variance" else self.least_simulations(len(batch.mean))
        return batch.count >= least
