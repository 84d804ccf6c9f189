"""Nicholson's blowflies, whose numbers cycle because eggs take days to become adults."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax

from jaxsl import ops, random
from jaxsl._model.model import Model
from jaxsl.models._checks import check_size
from jaxsl.models._ricker import centred, sorted_differences

FIRST_POPULATION = 200.0
DAYS_BEFORE_FIRST_COUNT, DAYS_BETWEEN_COUNTS = 200, 2
LONG_LAG = 6  # counts: about the time from egg to adult


def blowfly(*, n: int = 200, prior: Any = None) -> Model:
    """Counts, every second day, of adult flies N[t] = R[t] + S[t] (Wood 2010).

    The recruits are R[t] ~ Poisson(P N[t - tau] exp(-N[t - tau] / N0) e[t]), with a delay of tau
    whole days. The survivors are S[t] ~ Binomial(N[t - 1], exp(-delta f[t])). The shocks e and f
    are gamma, with mean 1 and sds sigma_p and sigma_d. There have always been 200 flies until day
    0, and the counts begin after 200 days.

    The data have shape [n]. The 23 summaries are Wood's: the autocovariances to lag 11, a cubic
    regression of the sorted differences on the observed ones, the mean, the mean less the median,
    the number of turning points, and an autoregression that is cubic in the count 12 days before
    and quadratic in the last. The model needs the data, and not only their summaries.

    Args:
        n: the number of counts.
        prior: replaces log-uniform priors for P in (1, 50), N0 in (50, 5000), delta in (0.02, 1)
            and both sds in (0.05, 2), and a uniform one for tau from 5 to 30.

    >>> import jaxsl
    >>> theta = {"P": 6.5, "N0": 400, "delta": 0.16, "tau": 14, "sigma_p": 0.3, "sigma_d": 0.3}
    >>> jaxsl.simulate(blowfly(), theta).shape
    (200,)
    """
    if prior is None:
        prior = {
            "P": dist.LogUniform(1.0, 50.0),
            "N0": dist.LogUniform(50.0, 5000.0),
            "delta": dist.LogUniform(0.02, 1.0),
            "tau": dist.DiscreteUniform(5, 30),
            "sigma_p": dist.LogUniform(0.05, 2.0),
            "sigma_d": dist.LogUniform(0.05, 2.0),
        }
    days = DAYS_BEFORE_FIRST_COUNT + DAYS_BETWEEN_COUNTS * check_size("n", n, least=13)
    return Model(
        prior, simulate, noise=partial(random.uniform, shape=(4, days)), summarize=summarize
    )


def simulate(theta: dict[str, Array], u: Array) -> Array:
    fertility = theta["P"] * shocks(u[0], theta["sigma_p"])
    survival = jnp.exp(-theta["delta"] * shocks(u[1], theta["sigma_d"]))
    delay, days = jnp.round(theta["tau"]).astype(jnp.int32), u.shape[1]

    def next_day(day: Array, flies: Array) -> Array:
        parents = flies[jnp.maximum(day + 1 - delay, 0)]
        recruits = random.poisson(
            u[2, day], fertility[day] * parents * jnp.exp(-parents / theta["N0"])
        )
        survivors = random.binomial(u[3, day], flies[day], survival[day])
        return lax.dynamic_update_index_in_dim(flies, recruits + survivors, day + 1, 0)

    flies = lax.fori_loop(0, days, next_day, jnp.full(days + 1, FIRST_POPULATION, u.dtype))
    return flies[DAYS_BEFORE_FIRST_COUNT + 1 :: DAYS_BETWEEN_COUNTS]


def shocks(u: Array, sd: Array) -> Array:
    return random.gamma(u, sd**-2) * sd**2


def summarize(y: Array, *, observed: Array | None) -> dict[str, Array]:
    if observed is None:
        raise ValueError(
            "The blowfly summaries compare each series with the observed one. "
            "Pass the counts as `data`, in place of `summaries`."
        )
    z, x, rises = sorted_differences(observed), centred(y), jnp.diff(y) > 0
    early, late = x[:-LONG_LAG], x[LONG_LAG - 1 : -1]
    past = jnp.stack([early, early**2, early**3, late, late**2], axis=1)
    return {
        "acov": ops.autocovariance(y, 11),
        "order": ops.regression(jnp.stack([z, z**2, z**3], axis=1), sorted_differences(y)),
        "mean": y.mean(),
        "mean less median": y.mean() - ops.quantile(y, 0.5),
        "turning points": jnp.sum(rises[1:] != rises[:-1], dtype=x.dtype),
        "auto": ops.regression(past, x[LONG_LAG:]),
    }
