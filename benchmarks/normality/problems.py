"""Summaries that are not normal, yet have a known density. Some mislead, and some do no harm."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr

import jaxsl
from benchmarks.problems.basic import Problem
from benchmarks.problems.exact import posterior_near


class Family(NamedTuple):
    """Each seed gives another observation, simulated at `truth`."""

    model: jaxsl.Model
    log_likelihood: Callable[[Any, Any], Any]  # of x and the summaries
    truth: np.ndarray

    def problem(self, seed: int) -> Problem:
        observed = jaxsl.simulate(self.model, {"x": self.truth}, seed=seed).astype(float)
        prior = self.model.prior["x"]

        def log_density(x: Any) -> Any:
            inside = prior.support(x).all()
            total = prior.log_prob(x).sum() + self.log_likelihood(x, observed)
            return jnp.where(inside, total, -jnp.inf)

        return Problem(self.model, observed, lambda: posterior_near(log_density, self.truth))


def family(low: Any, high: Any, truth: Any, *parts: Callable[[Any], Any]) -> Family:
    """Independent groups of summaries, each a NumPyro distribution given x, in a uniform prior."""
    truth = np.atleast_1d(np.asarray(truth, float))
    prior = dist.Uniform(
        *(jnp.broadcast_to(jnp.asarray(x, float), truth.shape) for x in (low, high))
    )

    def simulate(theta: dict[str, Any], key: Any) -> Any:
        pairs = zip(parts, jax.random.split(key, len(parts)), strict=True)
        return jnp.concatenate([1.0 * jnp.ravel(part(theta["x"]).sample(k)) for part, k in pairs])

    def log_likelihood(x: Any, summaries: Any) -> Any:
        total, start = 0.0, 0
        for density in (part(x) for part in parts):
            stop = start + int(np.prod(density.shape()))
            values, start = jnp.asarray(summaries[start:stop]).reshape(density.shape()), stop
            total += jnp.where(density.support(values), density.log_prob(values), -jnp.inf).sum()
        return total

    return Family(jaxsl.Model({"x": prior}, simulate), log_likelihood, truth)


def shifted(density: Any, by: Any) -> Any:
    return dist.TransformedDistribution(density, dist.transforms.AffineTransform(by, 1.0))


def mixed(weight: Any, first: Any, second: Any) -> Any:
    choice = dist.Categorical(jnp.stack([weight, 1 - weight]))
    return dist.MixtureGeneral(choice, [first, second])


def transformed(low: Any, high: Any, truth: Any, size: int, forward: Any, back: Any) -> Family:
    """Summaries `forward(x, z)` of standard normals. `back` gives z and the log Jacobian."""

    def log_likelihood(x: Any, summaries: Any) -> Any:
        z, log_jacobian = back(x, summaries)
        return log_jacobian - z @ z / 2

    base = family(low, high, truth)
    model = base.model.replace(
        simulate=lambda theta, key: forward(theta["x"], jax.random.normal(key, (size,)))
    )
    return Family(model, log_likelihood, base.truth)


def banana(bend: float) -> Family:
    return transformed(
        -10,
        10,
        [0, 0],
        2,
        lambda x, z: x + jnp.array([z[0], 0.5 * z[1] + bend * z[0] ** 2]),
        lambda x, s: (jnp.array([(e := s - x)[0], (e[1] - bend * e[0] ** 2) / 0.5]), 0.0),
    )


def largest_of_five(x: Any) -> Any:
    """Minus the log of the largest of five uniform values on (0, x)."""
    return shifted(dist.Exponential(5.0), -jnp.log(x[0]))


TIMES, DAYS = np.linspace(-1, 1, 8), np.linspace(-1, 1, 30)


def line(x: Any, times: np.ndarray = TIMES) -> Any:
    return x[0] + x[1] * times


DEVELOPED_ON: dict[str, Callable[[], Family]] = {
    "largest_uniform": lambda: family(0.1, 10, 3, largest_of_five),
    "spike_and_slab": lambda: family(
        -10,
        10,
        [1, -1],
        lambda x: mixed(0.5, dist.Normal(x, 1).to_event(1), dist.Normal(x, 0.1).to_event(1)),
    ),
    "student_line": lambda: family(-10, 10, [1, 2], lambda x: dist.StudentT(2.5, line(x))),
    "cauchy_location": lambda: family(-20, 20, 1, lambda x: dist.Cauchy(x).expand([5])),
    "raw_log_normal": lambda: family(-3, 3, [1, 0.5], lambda x: dist.LogNormal(line(x), 0.7)),
    "thirty_log_normal": lambda: family(
        [-3, -3, 0.1], [3, 3, 1], [1, 0.5, 0.35], lambda x: dist.LogNormal(line(x, DAYS), x[2])
    ),
    "exponential_delay": lambda: family(
        -10, 10, 2, lambda x: shifted(dist.Exponential().expand([3]), x)
    ),
    "two_lumps": lambda: family(
        -10,
        10,
        0,
        lambda x: mixed(0.8, dist.Normal(x[0], 0.3), dist.Normal(x[0] + 3, 0.3)).expand([2]),
    ),
    "rare_counts": lambda: family(-3, 3, [0, 1], lambda x: dist.Poisson(jnp.exp(line(x)))),
    "outlier_share": lambda: family(
        0.02, 0.98, 0.3, lambda x: mixed(x[0], dist.Normal(0, 3), dist.Normal(0, 0.5)).expand([6])
    ),
    "sharp_banana": lambda: banana(1.0),
    "shared_scale": lambda: family(
        -10, 10, [1, 2], lambda x: dist.MultivariateStudentT(3, line(x), jnp.eye(8))
    ),
    "flat_noise": lambda: family(
        -10, 10, 0, lambda x: dist.Uniform(x[0] - 1, x[0] + 1).expand([6])
    ),
    "idle_skewed": lambda: family(
        -10, 10, [1, 2], lambda x: dist.Normal(x, 1), lambda x: dist.LogNormal().expand([2])
    ),
    "idle_heavy": lambda: family(
        -10, 10, 1, lambda x: dist.Normal(x, 1), lambda x: dist.StudentT(4.0)
    ),
    "weak_skewed": lambda: family(
        -10, 10, 1, lambda x: dist.Normal(x, 0.1), lambda x: dist.LogNormal(0.1 * x, 0.7)
    ),
    "skewed_location": lambda: family(-10, 10, [1, 2], lambda x: dist.Gumbel(x)),
    "laplace_location": lambda: family(-10, 10, [1, 2], lambda x: dist.Laplace(x)),
    "mean_and_variance": lambda: family(
        [-5, 0.1],
        [5, 5],
        [1, 2],
        lambda x: dist.Normal(x[0], x[1] / 10),
        lambda x: dist.Gamma(49.5, 49.5 / x[1] ** 2),
    ),
    "large_counts": lambda: family(0, 6, [4.5, 0.5], lambda x: dist.Poisson(jnp.exp(line(x)))),
    "slight_log_normal": lambda: family(-3, 3, [1, 0.5], lambda x: dist.LogNormal(line(x), 0.06)),
    "proportions": lambda: family(-3, 3, [0, 1], lambda x: dist.Binomial(40, ndtr(line(x) / 2))),
    "slight_banana": lambda: banana(0.15),
    "nearly_normal_tails": lambda: family(-10, 10, [1, 2], lambda x: dist.StudentT(20, line(x))),
}
