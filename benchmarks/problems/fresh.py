"""Hard problems that no default was developed on. Tuning on one moves it to another suite."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxsl
from benchmarks.problems.applied import observed_at
from benchmarks.problems.basic import Problem, gaussian, normal_noise
from benchmarks.problems.exact import around, resampled
from benchmarks.problems.hard import boxed, cube


def between(low: Any, high: Any) -> tuple[Any, np.ndarray]:
    """A uniform prior, and its box."""
    box = np.column_stack([low, high]).astype(float)
    return dist.Uniform(jnp.asarray(box[:, 0]), jnp.asarray(box[:, 1])), box


def phase_at_the_seam() -> Problem:
    """An orbit's phase is near 0, which is also 2π: one mode, split between the prior's ends."""
    times = np.array([-4.1, -2.7, -1.2, -0.3, 0.8, 1.5, 3.2, 4.4])

    def moments(x: Any) -> Any:
        amplitude, frequency, phase = x
        return amplitude * jnp.sin(frequency * times + phase), 0.4

    prior, box = between([0, 0.1, 0], [10, 3, 2 * np.pi])
    boxes = [box, *(around([3, 1.3, x], [1, 0.15, 0.4]).clip(0, 2 * np.pi) for x in (0, 2 * np.pi))]
    observed = observed_at(moments, [3, 1.3, 0.02], 11)
    return boxed(prior, moments, observed, boxes, lambda x: x[:, 2] > np.pi)


def chaotic_past() -> Problem:
    """A logistic map is seen from its third step on, and eight starts lead to the same place."""

    def moments(x: Any) -> Any:
        sizes = [x[0]]
        for _ in range(5):
            sizes.append(x[1] * sizes[-1] * (1 - sizes[-1]))
        return jnp.stack(sizes[3:]), 0.03

    prior, box = between([0, 3.5], [1, 4])
    problem = gaussian(prior, moments, observed_at(moments, [0.2, 3.9], 12), list(box))
    return problem._replace(mode_of=lambda x: (4 * x[:, 0]).astype(int))


def unsaturated_enzyme() -> Problem:
    """Michaelis-Menten rates at low doses give a ratio, and a floor under each of its terms."""
    doses = np.array([0.1, 0.2, 0.4, 0.7, 1.0])

    def moments(x: Any) -> Any:
        rate = jnp.exp(x[0]) * doses / (jnp.exp(x[1]) + doses)
        return rate, jnp.exp(x[2]) * rate

    prior, box = between([-5, -5, -4], [10, 10, 0])
    observed = observed_at(moments, [2, 2, -3], 13)
    return boxed(prior, moments, observed, [box, around([2, 2, -2.5], 1.5)])


def mark_and_recapture() -> Problem:
    """A whole number of animals, few of them caught twice: a ridge with a long end."""
    observed, rng = np.array([48.0, 55.0, 6.0]), np.random.default_rng(14)

    def moments(animals: Any, chance: Any) -> Any:
        chances = jnp.stack([chance, chance, chance**2], axis=-1)
        mean = animals[..., None] * chances
        return mean, jnp.sqrt(mean * (1 - chances))

    def simulate(theta: dict[str, Any], z: Any) -> Any:
        mean, sd = moments(theta["animals"], theta["chance"])
        return mean + sd * z

    def exact() -> np.ndarray:
        animals, chance = rng.integers(50, 3001, 4 * 10**6), rng.uniform(0, 0.5, 4 * 10**6)
        terms = stats.norm.logpdf(observed, *moments(animals, chance.clip(1e-6)))
        return resampled(np.column_stack([animals, chance]), terms.sum(1))

    prior = {"animals": dist.DiscreteUniform(50, 3000), "chance": dist.Uniform(0, 0.5)}
    return Problem(jaxsl.Model(prior, simulate, noise=normal_noise(3)), observed, exact)


def mirrored_fix() -> Problem:
    """Ranges from five beacons that lie almost in a plane: the mirror image fits nearly as well."""
    beacons = np.array([[-6, -5, 0], [6, -4, 0.06], [5, 6, -0.05], [-5, 5, 0.04], [0, 1, -0.04]])

    def moments(x: Any) -> Any:
        return jnp.linalg.norm(x[:3] - beacons, axis=1) + x[3], 0.08

    observed = observed_at(moments, [2, -1, 4, 0.5], 15)
    boxes = [around([2, -1.1, x, 0.3], [0.4, 0.4, 1.4, 0.9]) for x in (4.25, -4.25)]
    return boxed(cube(4, 20), moments, observed, boxes, lambda x: x[:, 2] > 0)


def two_products() -> Problem:
    """Only ab and bc are measured: a hyperbolic ridge in each of two opposite octants."""

    def moments(x: Any) -> Any:
        return jnp.stack([x[0] * x[1], x[1] * x[2]]), 0.15

    observed, means = np.array([2.0, -3.0]), np.array([0.3, 0, 0])

    def exact() -> np.ndarray:
        rng = np.random.default_rng(16)
        middle = rng.normal(0, 2, 10**6)
        first, last = rng.normal(observed, 0.15, (10**6, 2)).T / middle
        log_weights = stats.norm.logpdf([first - means[0], last], 0, 2).sum(0) - np.log(middle**2)
        return resampled(np.column_stack([first, middle, last]), log_weights)

    problem = gaussian(dist.Normal(jnp.asarray(means), 2), moments, observed, [])
    return problem._replace(exact=exact, mode_of=lambda x: x[:, 1] > 0)


def no_outbreak() -> Problem:
    """Hardly any cases: all is possible below the epidemic threshold, and nothing above it."""

    def moments(x: Any) -> Any:
        def week(state: Any, _: Any) -> Any:
            susceptible, ill = state
            new = susceptible * -jnp.expm1(-jnp.exp(x[0]) * ill)
            return (susceptible - new, ill * jnp.exp(-jnp.exp(x[1])) + new), 1 - susceptible + new

        total = jax.lax.scan(week, (0.999 + 0 * x[0], 0.001 + 0 * x[0]), length=40)[1][9::10]
        return x[2] * total, 0.002

    prior, box = between([-3, -3, 0.1], [2, 1, 1])
    return boxed(prior, moments, [0.002, 0.004, 0.001, 0.005], [box])


def staircase() -> Problem:
    """The simulator rounds its inputs, so the posterior is a set of flat tiles on a diagonal."""

    def moments(x: Any) -> Any:
        a, b = jnp.floor(4 * x)
        return jnp.stack([a - b, (a + b) % 3, a + b]), jnp.array([0.3, 0.4, 12])

    return gaussian(cube(2, 6), moments, [3, 0.3, 5], [(-6, 6)] * 2)


def switch_like_dose() -> Problem:
    """A response jumps between two doses: any steep curve fits, wherever in the gap it turns."""
    log_doses = np.linspace(-3, 3, 7)

    def moments(x: Any) -> Any:
        floor, rise, middle, log_slope = x
        return floor + rise * jax.nn.sigmoid(jnp.exp(log_slope) * (log_doses - middle)), 0.04

    prior, _ = between([-5, -5, -6, -2], [5, 5, 6, 5])
    box = np.array([[0.05, 0.35], [0.8, 1.2], [-0.1, 1.1], [1, 5]])
    return boxed(prior, moments, observed_at(moments, [0.2, 1, 0.45, 2.2], 19), [box])


def shared_out_variance() -> Problem:
    """Six log variances of which only the total is known: any one may carry it, or several."""

    def moments(x: Any) -> Any:
        return jax.nn.logsumexp(x)[None], 0.1

    def exact() -> np.ndarray:
        points = np.random.default_rng(20).normal(0, 2, (4 * 10**6, 6))
        return resampled(points, stats.norm.logpdf(4.5, np.logaddexp.reduce(points, axis=1), 0.1))

    problem = gaussian(dist.Normal(0, 2).expand([6]), moments, [4.5], [])
    return problem._replace(exact=exact, mode_of=lambda x: x.argmax(1))


PROBLEMS = {
    make.__name__: make
    for make in (
        phase_at_the_seam,
        chaotic_past,
        unsaturated_enzyme,
        mark_and_recapture,
        mirrored_fix,
        two_products,
        no_outbreak,
        staircase,
        switch_like_dose,
        shared_out_variance,
    )
}
