"""The Gaussian synthetic likelihood: plug-in and unbiased."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxsl._statistics.batch import Batch
from jaxsl.covariance import Covariance, Sample
from jaxsl.likelihoods._normal import WithCovariance, log_normal, normal_terms, standardized


@dataclass(frozen=True)
class Gaussian(WithCovariance):
    """log N(s; μ, Σ), with the mean and covariance of the simulated summaries (Wood 2010).

    Call it with `simulated` [M, d] and `observed` [d]. It is −∞ where Σ is singular.

    Args:
        covariance: The estimator of Σ, from `jaxsl.covariance`.

    >>> print(Gaussian()([[-1, 0], [0, -1], [1, 1]], [0, 0]).round(4))
    -1.694
    """

    covariance: Covariance = field(default_factory=Sample)
    _assumes_normality = True

    @property
    def _is_plug_in(self) -> bool:
        return self.covariance._is_sample

    def _unbiased(self) -> WithCovariance:
        return GhuryeOlkin() if self._is_plug_in else self

    def log_density(self, batch: Batch, observed: Array, state: Any) -> Array:
        return log_normal(standardized(self.covariance, batch, observed, state), batch.repair)


@dataclass(frozen=True)
class GhuryeOlkin(WithCovariance):
    """The log of an unbiased Gaussian density (Ghurye and Olkin 1969; Price et al. 2018).

    Call it with `simulated` [M, d], where M > d + 3, and `observed` [d]. With q the squared
    Mahalanobis distance and t = 1 − Mq / (M − 1)², the estimate is zero if t ≤ 0, and otherwise

        Γ((M − 1)/2) / Γ((M − d − 1)/2) · (M / (π (M − 1)²))^(d/2) / √det Σ · t^((M − d − 3)/2).

    Args:
        covariance: The estimator of Σ. Only `Sample()` keeps the estimate unbiased.

    >>> print(GhuryeOlkin()([[-2], [-1], [0], [1], [2]], [0]).round(4))
    -1.4913
    """

    covariance: Covariance = field(default_factory=Sample)
    _assumes_normality = True
    may_be_zero = True

    def least_simulations(self, size: int) -> int:
        return size + 4

    def _defined_from(self, size: int) -> int:
        return size + 4

    def _for_warmup(self) -> Gaussian:
        return Gaussian(self.covariance)

    def log_density(self, batch: Batch, observed: Array, state: Any) -> Array:
        size = len(observed)
        count = jnp.maximum(batch.count, self.least_simulations(size))
        summaries = standardized(self.covariance, batch, observed, state)
        log_det, distance = normal_terms(summaries, batch.repair)
        weight = count / (count - 1) ** 2
        reach = weight * distance.sum()
        gammas = gammaln((count - jnp.array([1, size + 1])) / 2)
        power = (count - size - 3) * jnp.log1p(-jnp.where(reach < 1, reach, 0.0))
        doubled = size * jnp.log(weight / jnp.pi) - log_det.sum() + power
        return jnp.where(reach < 1, gammas[0] - gammas[1] + doubled / 2, -jnp.inf)
