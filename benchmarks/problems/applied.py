"""Hard problems of the shapes that applications give: wedges, slivers, shells and many modes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import linalg, stats

import jaxsl
from benchmarks.problems.basic import Problem, gaussian, normal_noise
from benchmarks.problems.exact import EXACT_DRAWS, around, on_grid, resampled
from benchmarks.problems.hard import boxed, cube


def observed_at(moments: Any, truth: Any, seed: int) -> np.ndarray:
    mean, sd = moments(jnp.asarray(truth, float))
    return np.asarray(mean + sd * np.random.default_rng(seed).standard_normal(len(mean)))


def flip_flop() -> Problem:
    """A drug's rates of absorption and elimination can change places, if the volume follows."""
    hours = np.array([0.5, 1, 2, 4, 8, 12])

    def moments(x: Any) -> Any:
        absorption, elimination, volume = x
        gap = jnp.exp(-elimination * hours) - jnp.exp(-absorption * hours)
        return 100 / volume * absorption / (absorption - elimination) * gap, 0.25

    truth, twin = np.array([1.2, 0.25, 10]), np.array([0.25, 1.2, 10 * 0.25 / 1.2])
    prior = dist.LogNormal(jnp.log(jnp.array([0.7, 0.4, 6])), 1.2)
    boxes = [np.outer(x, [0.4, 2.5]) for x in (truth, twin)]
    return boxed(prior, moments, observed_at(moments, truth, 1), boxes, lambda x: x[:, 0] > x[:, 1])


def transit() -> Problem:
    """The time, length and depth of a short dip in a star's light. Most times show no dip."""
    times = np.linspace(0, 10, 24)

    def moments(x: Any) -> Any:
        return -x[2] * jax.nn.sigmoid(12 * (x[1] / 2 - jnp.abs(times - x[0]))), 0.2

    low, high = np.array([0, 0.2, 0]), np.array([10, 2.0, 3])
    boxes = [np.column_stack([low, high]), around([7.3, 1.1, 1.5], [0.7, 0.9, 1.5])]
    prior = dist.Uniform(jnp.asarray(low), jnp.asarray(high))
    return boxed(prior, moments, observed_at(moments, [7.3, 1.0, 1.0], 2), boxes)


def separatrix() -> Problem:
    """A population lingered by its Allee threshold before it grew: a sliver of the prior."""

    def moments(x: Any) -> Any:
        def day(size: Any, _: Any) -> Any:
            size = size + 0.4 * size * (1 - size) * (size - x[1])
            return size, size

        return jax.lax.scan(day, x[0], length=60)[1][19::10], 0.04

    observed = observed_at(moments, [0.41, 0.4], 3)
    return gaussian(dist.Uniform(0, 1).expand([2]), moments, observed, [(0.1, 0.7)] * 2)


def ratio() -> Problem:
    """A ratio is measured well and its denominator badly: two wedges that meet at the origin."""

    def moments(x: Any) -> Any:
        return jnp.stack([x[0] / x[1], x[1]]), jnp.array([0.1, 1.0])

    return gaussian(cube(2), moments, [1.5, 0.4], [(-7, 8), (-4.5, 5.1)], lambda x: x[:, 1] > 0)


def robot_arm() -> Problem:
    """A rail and three joints put a hand at a known place, with the elbow up or down."""
    lengths, sds = np.array([0.5, 0.5, 1.0]), np.array([0.25, 0.5, 0.5, 0.5])

    def moments(x: Any) -> Any:
        angles = jnp.cumsum(x[1:])
        return jnp.stack([lengths @ jnp.cos(angles), x[0] + lengths @ jnp.sin(angles)]), 0.03

    observed = np.array([1.5, 0.1])

    def exact() -> np.ndarray:
        points = sds * np.random.default_rng(0).standard_normal((16 * 10**6, 4))
        hands = np.asarray(jax.vmap(lambda x: moments(x)[0])(points), float)
        return resampled(points, -np.square((hands - observed) / 0.03).sum(1) / 2)

    problem = gaussian(dist.Normal(0, jnp.asarray(sds)), moments, observed, [])
    return problem._replace(exact=exact, mode_of=lambda x: x[:, 2] + x[:, 3] > 0)


def sparse_regression() -> Problem:
    """Ten coefficients under a Laplace prior, and only five precise measurements."""
    rng = np.random.default_rng(4)
    design = rng.standard_normal((5, 10))
    observed = 4 * design[:, 0] - 3 * design[:, 1] + 0.05 * rng.standard_normal(5)

    def exact() -> np.ndarray:
        # The likelihood is flat along the null space, and normal across it.
        inverse, count = np.linalg.pinv(design), 2 * 10**6
        free, along = linalg.null_space(design), stats.multivariate_t(np.zeros(5), 3.0, df=4)
        steps = along.rvs(count, random_state=rng)
        points = rng.normal(observed, 0.05, (count, 5)) @ inverse.T + steps @ free.T
        return resampled(points, -np.abs(points).sum(1) - along.logpdf(steps))

    prior = dist.Laplace(0, 1).expand([10])
    problem = gaussian(prior, lambda x: (jnp.asarray(design) @ x, 0.05), observed, [])
    return problem._replace(exact=exact)


def choice_of_curve() -> Problem:
    """One of three saturating curves, each of which fits at a rate of its own."""
    doses, rng = np.array([0.5, 1, 2, 4]), np.random.default_rng(5)

    def curves(rate: Any) -> Any:
        x = rate * doses
        return jnp.stack([1 - jnp.exp(-x), jnp.tanh(10 * x), 2 / np.pi * jnp.arctan(x / 8)])

    observed = np.asarray(curves(0.35)[0]) + 0.035 * rng.standard_normal(4)

    def exact() -> np.ndarray:
        curve, rate = rng.integers(0, 3, 10**6), rng.lognormal(-1, 2.5, 10**6)
        means = np.asarray(jax.vmap(curves)(rate))[np.arange(10**6), curve]
        squares = np.square((means - observed) / 0.035).sum(1)
        return resampled(np.column_stack([curve, rate]), -squares / 2)

    model = jaxsl.Model(
        {"curve": dist.Categorical(jnp.full(3, 1 / 3)), "rate": dist.LogNormal(-1, 2.5)},
        lambda theta, z: curves(theta["rate"])[theta["curve"]] + 0.035 * z,
        noise=normal_noise(4),
    )
    return Problem(model, observed, exact, lambda x: x[:, 0])


def buried_source() -> Problem:
    """A line of sensors cannot tell a deep source from one that lies off to the side."""
    sensors = np.linspace(-6, 6, 7)

    def moments(x: Any) -> Any:
        along, aside, depth, mass = x
        return mass * depth / ((sensors - along) ** 2 + aside**2 + depth**2) ** 1.5, 0.03

    prior = dist.Uniform(jnp.array([-10.0, -10, 0.2, 0]), jnp.array([10.0, 10, 10, 30]))
    box = np.array([[1.35, 1.8], [-2.6, 2.6], [0.4, 2.6], [5.5, 30]])
    observed = observed_at(moments, [1.5, 1.0, 2.0, 8.0], 6)
    return boxed(prior, moments, observed, [box], lambda x: x[:, 1] > 0)


def shrunk_or_not() -> Problem:
    """Narrow Cauchy priors: each of four effects is near zero or near its estimate, 16 modes."""
    observed = np.array([3.4, -3.8, 3.1, 4.1])

    def exact() -> np.ndarray:
        def effect(estimate: float) -> np.ndarray:
            return on_grid(
                lambda x: -jnp.log1p((x[0] / 0.05) ** 2) - (x[0] - estimate) ** 2 / 2, [(-10, 10)]
            )[:, 0]

        rng = np.random.default_rng(0)
        return np.column_stack([rng.choice(effect(x), EXACT_DRAWS) for x in observed])

    problem = gaussian(dist.Cauchy(0, 0.05).expand([4]), lambda x: (x, 1.0), observed, [])
    return problem._replace(exact=exact, mode_of=lambda x: (np.abs(x) > 1) @ [1, 2, 4, 8])


def power_law_noise() -> Problem:
    """Growth whose noise is an unknown power of its mean, over four orders of magnitude."""
    times = np.arange(10)

    def moments(x: Any) -> Any:
        log_mean = x[0] + x[1] * times
        return jnp.exp(log_mean), jnp.exp(x[2] + x[3] * log_mean)

    prior = dist.Uniform(jnp.array([-5.0, -2, -4, 0]), jnp.array([5.0, 2, 2, 1.5]))
    whole = np.array([[-5.0, 5], [-2, 2], [-4, 2], [0, 1.5]])
    boxes = [np.vstack([around([1, 1], [x, x / 8]), whole[2:]]) for x in (0.1, 0.4, 1.6)]
    return boxed(prior, moments, observed_at(moments, [1, 1, -1, 0.7], 7), [whole, *boxes])


PROBLEMS = {
    make.__name__: make
    for make in (
        flip_flop,
        transit,
        separatrix,
        ratio,
        robot_arm,
        sparse_regression,
        choice_of_curve,
        buried_source,
        shrunk_or_not,
        power_law_noise,
    )
}
