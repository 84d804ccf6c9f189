"""Draws from a fitted mixture, with some random-walk steps for the tails."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl._statistics.mixture import SCORES, Mixture, log_density, most_degrees, warp
from jaxsl.proposals._base import History, Proposal
from jaxsl.proposals._walks import OPTIMAL_SCALE
from jaxsl.random._keys import quick_normal, quick_split, quick_uniform

COMPONENTS = 32  # the most in a mixture; a fixed number lets one program serve every refit


class Tuning(NamedTuple):
    mixture: Mixture  # padded to COMPONENTS
    walk_share: Any


@dataclass(frozen=True)
class Independent(Proposal):
    """A heavy-tailed mixture, fitted across chains in warm-up and frozen for the kept draws.

    It jumps between modes, so that each gets its right weight. This is the default proposal.

    Example:
        >>> Independent()
        Independent()
    """

    _is_pooled = True

    def init(self, position: Any, covariance: Any, history: History) -> Any:
        raise ValueError(
            "Independent is fitted across chains, by the warm-up of jaxsl.sample. For a kernel of "
            "your own, choose another proposal, such as proposals.Haario()."
        )

    def propose(self, key: Array, position: Array, adaptation: Tuning) -> tuple[Array, Array]:
        mixture, size = adaptation.mixture, len(position)
        uniform_key, normal_key = quick_split(key, 2)
        # A chi-square with df degrees of freedom is a sum of df / 2 exponentials, one per uniform.
        uniform = quick_uniform(uniform_key, 3 + most_degrees(size) // 2)
        (pick, kind, reach), rest = uniform[:3], uniform[3:]
        # The component is picked without regard to the position, so the walk is symmetric.
        chosen = jnp.sum(np.tri(COMPONENTS - 1, COMPONENTS) @ mixture.weight < pick)
        df, warped, mean, factor = (
            lax.dynamic_index_in_dim(x, chosen, keepdims=False, allow_negative_indices=False)
            for x in (mixture.df, mixture.warped, mixture.mean, mixture.factor)
        )
        logs = jnp.where(np.arange(len(rest)) < df / 2, jnp.log(rest), 0)
        walk = kind < adaptation.walk_share
        step = OPTIMAL_SCALE / size**0.5 * jnp.exp(-2 * reach**2)
        stretch = jnp.where(walk, step, jnp.sqrt(df / (-2 * logs.sum())))

        scores, log_slope = warp(position, mixture.knots, SCORES)
        centre = jnp.where(walk, jnp.where(warped, scores, position), mean)
        point = centre + stretch * (factor * quick_normal(normal_key, size)).sum(1)
        unwarped, log_slope_back = warp(point, SCORES, mixture.knots)
        proposed = jnp.where(warped, unwarped, point)

        old, new = log_density(mixture, jnp.stack([position, proposed]))
        walk_ratio = jnp.where(warped, log_slope + log_slope_back, 0.0)
        return proposed, jnp.where(walk, walk_ratio, old - new)
