"""Influenza in a boarding school: two models, whose exact posteriors and evidences are known.

The counts and the answers, which come from a particle filter, are read from a folder.
"""

import json
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxsl

BOYS, DAYS, STEPS = 763, 14, 4


def in_bed(theta: dict[str, Any], key: Any, overdispersed: bool) -> Any:
    def step(state: Any, key: Any) -> Any:
        (susceptible, infected), (first, second) = state, jax.random.split(key)
        risk = -jnp.expm1(-theta["beta"] * infected / BOYS / STEPS)
        cases = jax.random.binomial(first, susceptible, risk)
        recoveries = jax.random.binomial(second, infected, -jnp.expm1(-theta["gamma"] / STEPS))
        infected = infected + cases - recoveries
        return (susceptible - cases, infected), infected

    first, second, third = jax.random.split(key, 3)
    start = jnp.array(BOYS - 1.0), jnp.array(1.0)
    infected = jax.lax.scan(step, start, jax.random.split(first, DAYS * STEPS))[1]
    mean = theta["rho"] * infected[STEPS - 1 :: STEPS] + 0.1
    if overdispersed:
        mean *= theta["phi"] * jax.random.gamma(second, 1 / theta["phi"], (DAYS,))
    return jax.random.poisson(third, mean)


def model(counts: str) -> jaxsl.Model:
    """`counts` is "poisson" or "negative binomial"."""
    prior = {
        "beta": dist.LogNormal(np.log(2), 0.5),
        "gamma": dist.LogNormal(np.log(0.5), 0.5),
        "rho": dist.Uniform(0.5, 1),
    }
    overdispersed = counts == "negative binomial"
    prior |= {"phi": dist.Exponential(5)} if overdispersed else {}
    return jaxsl.Model(prior, partial(in_bed, overdispersed=overdispersed))


def record(folder: Path) -> dict[str, Any]:
    return json.loads((folder / "influenza.json").read_text(encoding="utf-8"))
