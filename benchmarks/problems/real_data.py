"""Real data sets with published posteriors. The files are read from a folder."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxsl
from benchmarks.problems import references
from benchmarks.problems.basic import Problem
from benchmarks.problems.exact import EXACT_DRAWS
from benchmarks.problems.sbibm import solved

# Each parameter's (mean, sd), from posteriordb's 10,000 draws of the exact posterior.
LYNX_HARE = {
    "alpha": (0.5469, 0.0631),
    "beta": (0.02775, 0.00415),
    "gamma": (0.8001, 0.0894),
    "delta": (0.02409, 0.00353),
    "hare0": (34.04, 2.92),
    "lynx0": (5.936, 0.531),
    "sigma_hare": (0.2481, 0.0433),
    "sigma_lynx": (0.2510, 0.0436),
}


def with_moments(moments: dict[str, tuple[float, float]]) -> np.ndarray:
    mean, sd = np.transpose(list(moments.values()))
    return np.random.default_rng(0).normal(mean, sd, (EXACT_DRAWS, len(mean)))


def toads(folder: Path) -> Problem:
    """The radio tracking of Marchand, Boenke and Green (2017), with 48 summaries."""
    data = np.loadtxt(folder / "toad_real.csv", delimiter=",", skiprows=1)[:, 1:]
    model = jaxsl.models.toad(np.isnan(data))
    parts = model.summarize(jnp.asarray(data))
    observed = np.concatenate([np.ravel(part) for part in parts.values()])
    return Problem(model, observed, lambda: with_moments(references.TOAD))


def pelts(theta: dict[str, Any], key: Any) -> Any:
    """Counts [21 years, hare and lynx] about a Lotka-Volterra cycle."""

    def slope(logs: Any) -> Any:
        hare, lynx = jnp.exp(logs)
        return jnp.array(
            [theta["alpha"] - theta["beta"] * lynx, theta["delta"] * hare - theta["gamma"]]
        )

    start = jnp.log(jnp.array([theta["hare0"], theta["lynx0"]]))
    sigma = jnp.array([theta["sigma_hare"], theta["sigma_lynx"]])
    return jnp.exp(solved(slope, start, 1.0, 10, 21) + sigma * jax.random.normal(key, (21, 2)))


def lynx_hare(folder: Path) -> Problem:
    """The Hudson's Bay Company's pelts. The summaries are the 42 raw counts, not their logs."""
    data = np.loadtxt(folder / "lynx_hare.csv", delimiter=",", skiprows=1)[:, 1:]
    rate, meeting = dist.TruncatedNormal(1, 0.5, low=0), dist.TruncatedNormal(0.05, 0.05, low=0)
    start, sigma = dist.LogNormal(np.log(10), 1), dist.LogNormal(-1, 1)
    prior = dict(zip(LYNX_HARE, [rate, meeting] * 2 + [start] * 2 + [sigma] * 2, strict=True))
    return Problem(jaxsl.Model(prior, pelts), data.ravel(), lambda: with_moments(LYNX_HARE))
