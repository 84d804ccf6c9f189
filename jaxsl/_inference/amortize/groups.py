"""The likelihood of each of many data sets, as one JAX function for a hierarchical model.

A data set's likelihood is its learned posterior over the prior that it was learned under.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl._learning.ensemble import Normals
from jaxsl._model.prior import Prior
from jaxsl._statistics.sinh_arcsinh import SinhArcsinh

Theta = dict[str, Any]
_PRIOR_TAIL, _OWN_TAIL = 0.01, 0.005  # tail probabilities that set `lowest` and `highest`


class Group(NamedTuple):
    """One data set's posterior, or those of all the data sets along a leading axis."""

    log_height: Any  # [members, K], of each component of the posterior at its mean
    mean: Any  # [members, K, p]
    whitening: Any  # [members, K, p, p]
    lowest: Theta  # the range of θ in which the ratio of posterior to prior can be trusted
    highest: Theta
    sd: Theta


def group_of(prior: Prior, mixture: Normals, draws: Theta, prior_draws: Theta) -> Group:
    whitening = np.linalg.inv(mixture.factor)
    log_height = mixture.log_weight + np.log(np.einsum("mkii->mki", whitening)).sum(2)
    lowest, highest, sd = {}, {}, {}
    for name in (item.name for item in prior.free):
        own = np.quantile(draws[name], [_OWN_TAIL, 1 - _OWN_TAIL], axis=0, method="nearest")
        wide = np.quantile(
            prior_draws[name], [_PRIOR_TAIL, 1 - _PRIOR_TAIL], axis=0, method="nearest"
        )
        lowest[name], highest[name] = np.minimum(own[0], wide[0]), np.maximum(own[1], wide[1])
        sd[name] = np.maximum(draws[name].std(0), 1e-6 * (highest[name] - lowest[name]))
    return Group(log_height, mixture.mean, whitening, lowest, highest, sd)


def likelihood_of(
    prior: Prior, scale: SinhArcsinh, groups: list[Group], inputs: list[Any] | None
) -> Callable[[Theta], jax.Array]:
    """Build the log-likelihood function. `inputs` is None unless the prior depends on them."""
    stacked = jax.tree.map(lambda *x: np.stack(x).astype(float), *groups)

    def one(theta: Theta, group: Group, inputs: Any = None) -> jax.Array:
        # Outside the trusted range it decays like the posterior, so that NUTS can return.
        inside = jax.tree.map(jnp.clip, theta, group.lowest, group.highest)
        beyond = sum(jnp.square((theta[k] - inside[k]) / group.sd[k]).sum() for k in theta)
        position = prior.locate(inside, inputs)[0]
        whitened = (group.whitening * (scale.normal(position) - group.mean)[..., None, :]).sum(-1)
        members = jax.nn.logsumexp(group.log_height - jnp.square(whitened).sum(-1) / 2, axis=1)
        # A geometric mean drops the stray mass that one network has and the other has not.
        value = members.mean() + scale.log_slope(position) - beyond / 2
        value -= prior.evaluate(position, inputs).log_density
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def log_likelihood(theta: Theta) -> jax.Array:
        theta = _for_each(prior, theta, len(groups))
        if inputs is None:
            return jax.vmap(one)(theta, stacked)
        own = (jax.tree.map(lambda x, i=i: x[i], (theta, stacked)) for i in range(len(groups)))
        return jnp.stack([one(*pair, x) for pair, x in zip(own, inputs, strict=True)])

    return log_likelihood


def _for_each(prior: Prior, theta: Any, count: int) -> Theta:
    """Check θ, and broadcast any parameter without a leading axis to all `count` data sets."""
    names = [item.name for item in prior.free]
    known = {*(item.name for item in prior.parameters), *prior.model._fixed}
    if not hasattr(theta, "keys") or set(names) - set(theta) or set(theta) - known:
        raise ValueError(f"theta must be a dict with values for {names}, and no others.")
    found = {}
    for name, shape, *_ in prior.free:
        value = jnp.asarray(theta[name], float)
        if value.shape not in (shape, (count, *shape)):
            raise ValueError(
                f"theta[{name!r}] has shape {value.shape}. Give {(count, *shape)}, with a value "
                f"for each of the {count} data sets, or {shape} for one that they share."
            )
        found[name] = jnp.broadcast_to(value, (count, *shape))
    return found


def population_error(bias: float, mixtures: list[Normals]) -> float:
    """How far a `bias` that all groups share moves a population's mean, in its posterior sds.

    That sd is the spread of the groups' estimates over the root of their number.
    """
    log_weight, mean, factor = map(np.array, zip(*mixtures, strict=True))
    weight = np.exp(log_weight)[..., None] / log_weight.shape[1]
    centres = (weight * mean).sum((1, 2))
    squares = np.square(factor).sum(-1) + np.square(mean - centres[:, None, None])
    sd = np.sqrt((weight * squares).sum((1, 2))).mean(0)
    return float(bias * np.sqrt(len(mixtures)) * np.max(sd / np.maximum(centres.std(0), sd)))
