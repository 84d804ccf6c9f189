"""The guided proposal (ASL) of Picchini, Simola and Corander (2023)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxsl._messages.arguments import positive_number, whole_number
from jaxsl._statistics.batch import Batch
from jaxsl.proposals._base import History, Outcome, Proposal
from jaxsl.proposals._walks import Moments, moments_of
from jaxsl.random._keys import quick_normal, quick_split, quick_uniform

PATIENCE = 50  # steps with nothing accepted, after which a chain goes back to its random walk


class Guide(NamedTuple):
    pairs: Moments  # of (mean summaries, θ)
    mean: Any
    factor: Any
    walk: Any  # the Cholesky factor of the fallback random walk
    tried: Any
    accepted: Any


@dataclass(frozen=True)
class GuidedProposal(Proposal):
    """Proposes from θ given the observed summaries (ASL; Picchini, Simola and Corander 2023).

    A chain fits one Gaussian to its pairs of θ and mean summaries. The proposal densities are left
    out of the acceptance ratio: the guide is far narrower than the posterior, so with them no
    distant chain could jump. So this is a search, whose draws are only warm-up. A chain that
    accepts nothing in 50 guided steps goes back to a random walk. In `sample`, use `stages.Guided`.

    Args:
        df: Propose from a Student-t with these degrees of freedom, in place of a Gaussian.
        every: Steps between refits.
        inflate: Add the covariance of one simulation before conditioning, as the observed
            summaries are one draw and not a mean. It is not in the paper, and widens the guide.
        burnin: Take random-walk steps until there are this many pairs, those of `history` included.

    Example:
        >>> GuidedProposal(df=5).exact
        False
    """

    df: float | None = None
    every: int = 1
    inflate: bool = False
    burnin: int = 100
    exact, needs_rows = False, True

    def __post_init__(self) -> None:
        object.__setattr__(self, "every", whole_number("every", self.every))
        object.__setattr__(self, "burnin", whole_number("burnin", self.burnin, 2))
        if self.df is not None:
            object.__setattr__(self, "df", positive_number("df", self.df))

    def init(self, position: Any, covariance: Any, history: History) -> Guide:
        xp = position.__array_namespace__()
        pairs = moments_of(xp.hstack([history.mean_summaries, history.positions]))
        factor = xp.linalg.cholesky(covariance)
        return Guide(pairs, position, factor, factor, np.int64(0), np.int64(0))

    def propose(self, key: Array, position: Array, adaptation: Guide) -> tuple[Array, float]:
        normal_key, tail_key = quick_split(key, 2)
        normal = quick_normal(normal_key, len(position))
        step = adaptation.factor @ normal
        if self.df is not None:
            df = self.df + len(adaptation.pairs.mean) - len(position)
            step *= jnp.sqrt(df / jax.random.chisquare(tail_key, df))
        guided = adaptation.mean + step
        usable = self._is_trusted(adaptation) & jnp.isfinite(guided).all()
        return jnp.where(usable, guided, position + adaptation.walk @ normal), 0.0

    def adapt(self, key: Array, adaptation: Guide, outcome: Outcome) -> Guide:
        # Repeating the same pair after each rejection would make the fit singular.
        mean = jnp.where(outcome.accepted, outcome.batch.mean, _bootstrap_mean(key, outcome.batch))
        guided = self._is_trusted(adaptation)
        guide = adaptation._replace(
            pairs=adaptation.pairs.add(jnp.concatenate([mean, outcome.position])),
            tried=adaptation.tried + guided,
            accepted=adaptation.accepted + (outcome.accepted & guided),
        )
        due = (outcome.step + 1) % self.every == 0
        return lax.cond(due, lambda: self._restart(guide, outcome), lambda: guide)

    def _is_trusted(self, guide: Guide) -> Array:
        patient = (guide.accepted > 0) | (guide.tried < PATIENCE)
        return patient & (guide.pairs.count >= self.burnin)

    def _restart(self, adaptation: Guide, outcome: Outcome) -> Guide:
        """Refit: condition the pairs' Gaussian on the observed summaries."""
        observed, pairs, d = outcome.observed, adaptation.pairs, len(outcome.observed)
        covariance = pairs.scatter / (pairs.count - 1)
        if self.inflate:
            covariance = covariance.at[:d, :d].add(outcome.batch.covariance)
        sd = jnp.sqrt(jnp.diagonal(covariance))
        sd = jnp.where(sd > 0, sd, 1e-100)
        # With summaries first, the factor's last block is that of the conditional covariance.
        correlation = covariance / jnp.outer(sd, sd) + 1e-10 * jnp.eye(len(sd))
        factor = sd[:, None] * jnp.linalg.cholesky(correlation)
        whitened = solve_triangular(factor[:d, :d], observed - pairs.mean[:d], lower=True)
        spread = 1.0 if self.df is None else (self.df + whitened @ whitened) / (self.df + d)
        return adaptation._replace(
            mean=pairs.mean[d:] + factor[d:, :d] @ whitened,
            factor=factor[d:, d:] * jnp.sqrt(spread),
        )


def _bootstrap_mean(key: Array, batch: Batch) -> Array:
    ranks = jnp.floor(quick_uniform(key, len(batch.valid)) * batch.count)
    resampled = batch.rows[jnp.searchsorted(jnp.cumsum(batch.valid), ranks, side="right")]
    return jnp.where(batch.valid[:, None], resampled, 0).sum(0) / jnp.maximum(batch.count, 1)
