"""Mixtures."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.generated import parts
from benchmarks.generated.parts import Study
from benchmarks.generated.priors import bounded, positive, real


def parasites(rng: np.random.Generator) -> Study:
    """Worms in each host: none if it was never exposed, or else negative binomial."""
    hosts = parts.size(rng, 10)

    def simulate(key: Any, exposed: Any, burden: Any, aggregation: Any) -> Any:
        first, second = jax.random.split(key)
        worms = parts.negative_binomial(first, jnp.full(hosts, burden), aggregation)
        return worms * jax.random.bernoulli(second, exposed, (hosts,))

    def log_likelihood(y: Any, exposed: Any, burden: Any, aggregation: Any) -> np.ndarray:
        worms = np.log(exposed) + parts.log_negative_binomial(y, burden, aggregation)
        none = np.log1p(exposed * np.expm1(-aggregation * np.log1p(burden / aggregation)))
        return np.where(y == 0, none, worms).sum(-1)

    parameters = {
        "exposed": bounded(0.3, 1),
        "burden": positive(2, 40),
        "aggregation": positive(0.3, 3),
    }
    return Study(parameters, simulate, log_likelihood)


def fish_lengths(rng: np.random.Generator) -> Study:
    """Normal lengths in a catch of two year classes, with one sd or one each."""
    fish, sds = parts.size(rng, 12), parts.size(rng, 1, 2)

    def simulate(key: Any, share: Any, young: Any, old: Any, *sd: Any) -> Any:
        first, second = jax.random.split(key)
        z = jax.random.normal(first, (fish,))
        is_young = jax.random.bernoulli(second, share, (fish,))
        return jnp.where(is_young, young + sd[0] * z, old + sd[-1] * z)

    def log_likelihood(y: Any, share: Any, young: Any, old: Any, *sd: Any) -> np.ndarray:
        return np.logaddexp(
            np.log(share) + parts.log_normal_density(y, young, sd[0]),
            np.log1p(-share) + parts.log_normal_density(y, old, sd[-1]),
        ).sum(-1)

    parameters = {"share": bounded(0.2, 0.8), "young": real(10, 22), "old": real(18, 32)}
    parameters |= {f"sd_{i}": positive(1, 3) for i in range(sds)}
    return Study(parameters, simulate, log_likelihood, lambda x: x[:, 1] < x[:, 2])
