"""The g-and-k distribution, which is defined by its quantile function and has no closed density."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax

from jaxsl import ops, random
from jaxsl._model.model import Model, Shortcut
from jaxsl.models._checks import check_size

OCTILES = np.arange(1, 8) / 8
LANES = 16  # the values that fill one vector register
LARGE_SHAPE = 100  # for unused gamma variates, so that they do not rule out the cheap path


def g_and_k(
    n: int = 1000, shortcut: bool = False, log_summaries: bool = False, *, prior: Any = None
) -> Model:
    """Independent values A + B (1 + 0.8 tanh(gz/2)) (1 + z²)^k z, with z standard normal.

    The data have shape [n]. From their Hazen octiles E1 to E7, the summaries are the median E4, the
    spread E6 - E2, the skewness (E6 + E2 - 2 E4) / spread and the kurtosis
    (E7 - E5 + E3 - E1) / spread (Picchini, Simola and Corander 2023).

    Args:
        n: the number of values.
        shortcut: draw only the order statistics that the octiles use. This is exact for B > 0 and
            k ≥ 0, where the formula increases with z. Elsewhere the simulation fails.
        log_summaries: take the log of each summary, as the published runs do.
        prior: replaces A ~ U(-30, 30), or U(0, 30) with log summaries, and B, g, k ~ U(0, 30).

    >>> import jaxsl
    >>> jaxsl.simulate(g_and_k(n=200), {"A": 3.0, "B": 1.0, "g": 2.0, "k": 0.5}).shape
    (200,)
    """
    n = check_size("n", n, least=4)
    if prior is None:
        prior = {"A": dist.Uniform(0.0 if log_summaries else -30.0, 30.0)}
        prior |= {name: dist.Uniform(0.0, 30.0) for name in ("B", "g", "k")}
    exact = Shortcut(
        partial(simulate_summaries, n=n, log=log_summaries), partial(normal_order_statistics, n=n)
    )
    return Model(
        prior,
        simulate,
        noise=partial(random.normal, shape=n),
        summarize=partial(summarize, log=log_summaries),
        shortcut=exact if shortcut else None,
    )


def simulate(theta: dict[str, Array], z: Array) -> Array:
    skew = 1 + 0.8 * jnp.tanh(theta["g"] / 2 * z)
    tails = jnp.exp(theta["k"] * jnp.log(1 + z * z))  # several times faster than a power
    return theta["A"] + theta["B"] * skew * tails * z


def summarize(x: Array, *, log: bool) -> dict[str, Array]:
    return describe(ops.quantile(x, OCTILES, method="hazen"), log)


def describe(octiles: Array, log: bool) -> dict[str, Array]:
    e1, e2, e3, e4, e5, e6, e7 = octiles
    spread = e6 - e2
    summaries = {
        "median": e4,
        "spread": spread,
        "skewness": (e6 + e2 - 2 * e4) / spread,
        "kurtosis": (e7 - e5 + e3 - e1) / spread,
    }
    return {f"log {name}": jnp.log(s) for name, s in summaries.items()} if log else summaries


def octile_positions(n: int) -> np.ndarray:
    """The one-based places of the octiles among n sorted values."""
    return np.clip(n * OCTILES + 0.5, 1, n)


def normal_order_statistics(key: Array, *, n: int) -> Array:
    """Of n normals, those just below each octile and then those just above: 7 and a spare of each.

    The uniform order statistic of rank r is the share of the first r among n + 1 exponentials.
    """
    positions = np.append(octile_positions(n), octile_positions(n)[-1])
    wanted = np.concatenate([np.floor(positions), np.ceil(positions)])
    ends = np.append(np.unique(wanted), [n + 1])
    # To fill the lanes, spare gaps are drawn and given no weight.
    gaps = np.resize(np.diff(ends, prepend=0), LANES)
    ends = np.pad(ends, (0, LANES - len(ends)), constant_values=np.inf)
    u = random.uniform(key, LANES)
    shapes = np.where(gaps == 1, LARGE_SHAPE, gaps)
    spacings = jnp.where(gaps == 1, -jnp.log(u), random.gamma(u, shapes))
    signs = np.where(ends[:, None] <= wanted, 1, -1) * np.isfinite(ends)[:, None]
    centred = jnp.matmul(spacings, signs.astype(u.dtype), precision="highest")  # 2 share - 1
    total = jnp.sum(spacings * np.isfinite(ends))
    return math.sqrt(2) * lax.erf_inv(centred / total)


def simulate_summaries(theta: dict[str, Array], z: Array, *, n: int, log: bool) -> dict[str, Array]:
    part = np.append(octile_positions(n) % 1, [0])
    weights = np.vstack([np.diag(1 - part), np.diag(part)])[:, :7].astype(z.dtype)
    octiles = jnp.matmul(simulate(theta, z), weights, precision="highest")
    increasing = (theta["B"] > 0) & (theta["k"] >= 0)
    return describe(jnp.where(increasing, octiles, jnp.nan), log)
