"""From the networks' densities to the posterior, as a weighted cloud.

The networks learn the posterior that the design would give, were it the prior. So their draws are
weighed by prior over design.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxsl._learning.ensemble import Ensemble, Normals, posteriors
from jaxsl._statistics import mixture
from jaxsl._statistics.clouds import effective_count, extent, resample

_NORMAL = 10**6  # degrees of freedom at which Student's density is the normal one
_MARGIN = 0.1  # draws may lie outside the range of the supporting θ by this share of that range


class Target(NamedTuple):
    """The observation, the prior and the design. Both functions take positions [n, p]."""

    observed: np.ndarray  # [d]
    prior: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # θ [n, q], and its log density
    log_design: Callable[[np.ndarray], np.ndarray]  # the table's density, up to a constant
    pooled: bool = True  # whether the summaries may be repeated measurements of one thing

    def log_ratio(self, positions: np.ndarray) -> np.ndarray:
        """The log of the prior's density over the design's."""
        return ratio(self.prior(positions)[1], self.log_design(positions))


class Candidates(NamedTuple):
    """Points with importance weights for the posterior."""

    positions: np.ndarray  # [n, p]
    values: np.ndarray  # [n, q], on the user's scale
    log_weights: np.ndarray  # [n]
    by_member: np.ndarray  # [members, n], the log weights that each would give alone
    under_design: np.ndarray  # [n], the log weights without prior over design
    log_density: np.ndarray  # [n], of the posterior, up to a constant

    @property
    def effective_share(self) -> float:
        """The ESS per point, which is small if the posterior lies at the edge of the design."""
        return effective_count(self.log_weights) / len(self.log_weights)

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.positions[resample(rng, self.log_weights, count)]


def candidates(
    rng: np.random.Generator, ensemble: Ensemble, target: Target, support: np.ndarray, count: int
) -> Candidates:
    """Importance draws from the networks, kept within the range of `support`.

    `support` holds the positions of the simulations that most resemble the observation.
    """
    members = [_as_mixture(x) for x in posteriors(ensemble, target.observed[None])]
    proposal = mixture.blend([(1.0, x) for x in members])
    # The support stands in, should the networks put all of their mass outside the prior.
    positions = np.vstack([mixture.draw(proposal, rng, count - 1), support[:1]])
    values, log_prior = target.prior(positions)
    logs = np.array([mixture.log_density(x, positions) for x in members])
    log_ratio = ratio(log_prior, target.log_design(positions))
    kept = _supported(positions, log_ratio, support, target.log_ratio(support))
    kept &= np.isfinite(values).all(1)
    logs, log_ratio = logs[:, kept], log_ratio[kept]
    # A geometric mean drops the stray mass that one member has and another has not.
    pooled, log_proposal = logs.mean(0), logsumexp(logs, axis=0)
    return Candidates(
        positions[kept],
        values[kept],
        pooled + log_ratio - log_proposal,
        logs + log_ratio - log_proposal,
        pooled - log_proposal,
        pooled + log_ratio,
    )


def _as_mixture(normals: Normals) -> mixture.Mixture:
    log_weight, mean, factor = (x[0] for x in normals)
    return mixture.from_factors(softmax(log_weight) + 1e-30, mean, factor, _NORMAL)


def ratio(log_prior: np.ndarray, log_design: np.ndarray) -> np.ndarray:
    """The log of prior over design. Outside the prior it is -inf, whatever the design."""
    return log_prior - np.where(np.isfinite(log_prior), log_design, 0)


def _supported(
    positions: np.ndarray, log_ratio: np.ndarray, support: np.ndarray, own_ratios: np.ndarray
) -> np.ndarray:
    """Which draws lie within the range of `support`, in θ and in the ratio of prior to design.

    Where no simulation resembles the observation, a network's tail is mere extrapolation. The ratio
    can be millions there, and would turn that tail into most of the posterior.
    """
    low, high = support.min(0), support.max(0)
    margin = _MARGIN * (high - low)
    least, most = extent(support)  # which keeps a sharp edge, such as that of failures
    low, high = np.maximum(low - margin, least), np.minimum(high + margin, most)
    within = ((positions >= low) & (positions <= high)).all(1)
    return within & np.isfinite(log_ratio) & (log_ratio <= own_ratios.max() + 1e-6)
