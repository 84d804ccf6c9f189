"""What the kernel and the warm-up ask of a likelihood."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsl._model.inspection import repeatable_program
from jaxsl._model.parts import Part
from jaxsl._model.program import Program
from jaxsl._statistics.batch import Batch, from_rows
from jaxsl.likelihoods._standalone import checked_inputs, evaluate, standalone_state


class Likelihood(Part):
    """The base of the estimators. A subclass needs only `log_density`, and must be hashable.

    Attributes:
        needs_rows: Whether it reads `batch.rows` and `batch.valid`, and not only the moments.
        needs_pilot: Whether `tune` uses the pilot.
        needs_variation: Whether constant and redundant summaries must be left out for it.
        may_be_zero: Whether an estimate of zero is to be expected, and is no reason to warn.
    """

    needs_rows = needs_pilot = may_be_zero = False
    needs_variation = True
    _is_plug_in = False  # the plain Gaussian, whose noise and bias are known in closed form
    _noise_is_harmless = False  # True if the target does not depend on M, so noise needs no warning
    _absorbs_misfit = False  # whether it allows for summaries that the model cannot match
    _assumes_normality = False
    _pilot_shrinkage = 1.0  # the Warton γ of the Gaussian that stands in for it in the search

    @abstractmethod
    def log_density(self, batch: Batch, observed: Array, state: Any) -> Array:
        """The log estimate at `observed` [d], in float64. A value that is not finite means zero."""

    def least_simulations(self, size: int) -> int:
        """The smallest M that works with `size` summaries."""
        return 2

    def init(self, size: int) -> Any:
        """Whatever is tuned or sampled, as a pytree, before any tuning."""
        return ()

    def tune(self, pilot: np.ndarray, observed: np.ndarray) -> Any:
        """The state to sample with, from summaries [n, d] simulated near the posterior."""
        return self.init(len(observed))

    def update(self, key: Array, batch: Batch, observed: Array, state: Any) -> Any | None:
        """A Gibbs update of the state given the current simulations, or None if there is none."""
        return None

    def recorded(self, state: Any) -> dict[str, Array]:
        """The sampled parts of the state, one value per summary, to keep with each draw."""
        return {}

    def _chosen(self, state: Any) -> dict[str, float]:
        """Tuned numbers that the result should report."""
        return {}

    def _defined_from(self, size: int) -> int:
        """The smallest M at which the formula has a value, even if that is always -inf."""
        return min(self.least_simulations(size), 2)

    def _has_enough(self, batch: Batch) -> Array:
        return batch.count >= self.least_simulations(len(batch.mean))

    def _for_warmup(self) -> "Likelihood":
        """Warm-up's stand-in for this likelihood: the same state, but finite far from the data."""
        return self

    def _unbiased(self) -> "Likelihood":
        """The unbiased form of this estimator, if it has one, for averaging in the evidence."""
        return self

    def _program(self, simulations: int, size: int) -> Program | None:
        """Trace a user's likelihood at this M and d, to raise any errors. None for a built-in."""

        def value(rows: Array, observed: Array) -> Array:
            batch = from_rows(rows)
            batch = batch if self.needs_rows else batch._replace(rows=None, valid=None)
            return self._value(batch, observed, self.init(size))

        shapes = (jax.ShapeDtypeStruct(x, np.float64) for x in ((simulations, size), (size,)))
        return None if self._is_keyable else repeatable_program("The likelihood", value, *shapes)

    def _traced(self, simulations: int, size: int) -> "Likelihood":
        """This likelihood as a key for compiled code. `Custom` attaches its traced program."""
        return self

    def _value(self, batch: Batch, observed: Array, state: Any) -> Array:
        """`log_density` as one number: never NaN, and -inf where it is zero or undefined."""
        try:
            value = jnp.asarray(self.log_density(batch, observed, state), float)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                f"JAX cannot trace the likelihood {self!r}. Write it with jax.numpy, and with "
                "jnp.where in place of `if`."
            ) from error
        if value.size != 1:
            raise ValueError(
                f"The likelihood {self!r} must return one log density, not an array of shape "
                f"{value.shape}. Sum over the summaries."
            )
        return jnp.where(jnp.isfinite(value) & self._has_enough(batch), value, -jnp.inf).reshape(())

    def __call__(self, simulated: Any, observed: Any, *, pilot: Any = None) -> Any:
        """The log density of `observed` [d] given `simulated` [M, d], computed in float64.

        Rows that are not finite are left out. `pilot` [n, d] stands in for the warm-up's
        simulations, and sets whatever is automatic. The result is a NumPy float64 or, under a JAX
        transformation, an array of JAX's default precision.
        """
        rows, point = checked_inputs(self, simulated, observed)
        return evaluate(self, rows, point, standalone_state(self, point, pilot))
