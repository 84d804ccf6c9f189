"""A moving average of order two, whose exact posterior is known."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxsl import random
from jaxsl._model.model import Model
from jaxsl.models._checks import check_size


def ma2(n: int = 50, *, prior: Any = None) -> Model:
    """The series y[t] = z[t] + theta1 z[t - 1] + theta2 z[t - 2], with z standard normal.

    The data have shape [n], and are their own summaries. As these are exactly normal, the synthetic
    likelihood estimates the true one.

    Args:
        n: the length of the series.
        prior: replaces the uniform prior on the triangle where the process is invertible,
            abs(theta1) - 1 < theta2 < 1.

    >>> import jaxsl
    >>> jaxsl.simulate(ma2(), {"theta1": 0.6, "theta2": 0.2}).shape
    (50,)
    """
    return Model(
        triangle if prior is None else prior,
        simulate,
        noise=partial(random.normal, shape=check_size("n", n, least=1) + 2),
        summarize=summarize,
    )


def triangle() -> None:
    theta1 = jnp.asarray(numpyro.sample("theta1", dist.Uniform(-2.0, 2.0)))
    theta2 = jnp.asarray(numpyro.sample("theta2", dist.Uniform(-1.0, 1.0)))
    numpyro.factor("invertible", jnp.where(theta2 > jnp.abs(theta1) - 1, 0.0, -jnp.inf))


def simulate(theta: dict[str, Array], z: Array) -> Array:
    return z[2:] + theta["theta1"] * z[1:-1] + theta["theta2"] * z[:-2]


def summarize(y: Array) -> dict[str, Array]:
    return {"y": y}
