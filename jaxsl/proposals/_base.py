"""What the kernel asks of a proposal."""

from abc import abstractmethod
from typing import Any, NamedTuple

from jax import Array

from jaxsl._model.parts import Part
from jaxsl._statistics.batch import Batch


class History(NamedTuple):
    """A chain's earlier positions [n, p], and the mean summaries at each. There may be none.

    The summaries are NaN where warm-up has pooled the positions across chains.
    """

    positions: Any
    mean_summaries: Any


class Outcome(NamedTuple):
    """What one step did, for a proposal to adapt to."""

    step: Array  # its number, from 0. In `sample` all chains share it, so `lax.cond` on it is cheap
    position: Array  # after the step
    jump: Array  # the move that was tried
    probability: Array  # of accepting it
    accepted: Array
    batch: Batch  # the simulations at `position`
    observed: Array


class Proposal(Part):
    """The base of the proposals. A subclass needs only `propose`, and must be hashable.

    Attributes:
        exact: Whether the chain's target is the posterior. If not, `sample` keeps no draws from it.
        needs_covariance: Whether `init` uses its `covariance`, which warm-up must then find.
        needs_rows: Whether `adapt` reads `outcome.batch.rows`.
    """

    exact = needs_covariance = True
    needs_rows = False
    _is_pooled = False  # whether warm-up fits one adaptation for all chains

    def init(self, position: Any, covariance: Any, history: History) -> Any:
        """One chain's adaptation, a pytree. `covariance` [p, p] would suit a random-walk step."""
        return covariance

    @abstractmethod
    def propose(self, key: Array, position: Array, adaptation: Any) -> tuple[Array, Any]:
        """A new position [p], and log q(old | new) - log q(new | old)."""

    def adapt(self, key: Array, adaptation: Any, outcome: Outcome) -> Any:
        """The adaptation after a step."""
        return adaptation

    def _restart(self, adaptation: Any, outcome: Outcome) -> Any:
        """The adaptation once a chain has a new estimate at its current position."""
        return adaptation

    def _for_warmup(self) -> "Proposal":
        """What `stages.Adapt` runs in its place."""
        return self

    def _rule(self) -> "Proposal":
        """This proposal without the values that `init` stores, so new values compile nothing."""
        return self
