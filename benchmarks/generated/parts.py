"""What the families are built from. A family is a function from a random generator to a `Study`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks.generated.priors import Parameter

# Means of counts stop here, in simulators and likelihoods alike, so that no prior overflows them.
LARGEST_MEAN = 1e6


class Study(NamedTuple):
    """A family at one size and design. Its functions take the parameters in order.

    `simulate(key, *theta)` is in JAX. `log_likelihood(y, *theta)` is in NumPy and may drop
    constants. It maps observations [d] or [n, d], and parameters [n, 1], to [n].
    """

    parameters: dict[str, Parameter]
    simulate: Callable[..., Any]
    log_likelihood: Callable[..., np.ndarray]
    mode_of: Callable[[np.ndarray], np.ndarray] | None = None
    uniform: bool = False  # whether every prior that is not widened is uniform


def size(rng: np.random.Generator, least: int = 6, most: int = 24) -> int:
    return int(rng.integers(least, most + 1))


def covariates(rng: np.random.Generator, rows: int, columns: int) -> np.ndarray:
    """[columns, rows], standardised and correlated, as measurements of one site are."""
    shared = rng.uniform(0, 0.7)
    x = np.sqrt(shared) * rng.normal(size=rows)
    x = x + np.sqrt(1 - shared) * rng.normal(size=(columns, rows))
    return (x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True)


def linear(coefficients: tuple[Any, ...], x: np.ndarray) -> Any:
    return sum(coefficient * column for coefficient, column in zip(coefficients, x, strict=True))


def lagged(y: np.ndarray, first: float) -> np.ndarray:
    return np.concatenate([np.full_like(y[..., :1], first), y[..., :-1]], axis=-1)


def chain(step: Callable[[Any, Any], Any], first: Any, key: Any, length: int) -> Any:
    """The states after each of `length` calls of `step(state, key)`."""

    def advance(state: Any, key: Any) -> tuple[Any, Any]:
        state = step(state, key)
        return state, state

    return jax.lax.scan(advance, jnp.asarray(first, float), jax.random.split(key, length))[1]


def poisson(key: Any, mean: Any) -> Any:
    return jax.random.poisson(key, jnp.minimum(mean, LARGEST_MEAN)).astype(float)


def negative_binomial(key: Any, mean: Any, dispersion: Any) -> Any:
    """The variance is mean + mean² / dispersion."""
    first, second = jax.random.split(key)
    frailty = jax.random.gamma(first, dispersion, jnp.shape(mean)) / dispersion
    rate = jnp.minimum(mean, LARGEST_MEAN) * frailty
    return jax.random.poisson(second, jnp.minimum(rate, 1e3 * LARGEST_MEAN)).astype(float)


def box_cox_inverse(x: Any, shape: Any) -> Any:
    """(exp(shape x) - 1) / shape, which turns Gumbel into GEV and exponential into Pareto."""
    return jnp.where(shape == 0, x, jnp.expm1(shape * x) / jnp.where(shape == 0, 1, shape))


def log_normal_density(y: Any, mean: Any, sd: Any) -> np.ndarray:
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd)


def log_binomial(y: Any, trials: Any, chance: Any) -> np.ndarray:
    return special.xlogy(y, chance) + special.xlog1py(trials - y, -chance)


def log_poisson(y: Any, mean: Any) -> np.ndarray:
    mean = np.minimum(mean, LARGEST_MEAN)
    return special.xlogy(y, mean) - mean - special.gammaln(y + 1)


def log_negative_binomial(y: Any, mean: Any, dispersion: Any) -> np.ndarray:
    mean = np.minimum(mean, LARGEST_MEAN)
    ways = special.gammaln(y + dispersion) - special.gammaln(dispersion) - special.gammaln(y + 1)
    odds = mean / dispersion
    return ways + special.xlogy(y, odds) - (y + dispersion) * np.log1p(odds)
