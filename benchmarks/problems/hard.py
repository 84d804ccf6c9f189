"""Problems whose posteriors hide: in small basins, beside other modes, or far out in the prior."""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxsl
from benchmarks.problems.basic import Problem, gaussian, normal_noise, plane
from benchmarks.problems.exact import EXACT_DRAWS, around, in_boxes, resampled


def boxed(
    prior: Any, moments: Any, observed: Any, boxes: list[Any], mode_of: Any = None
) -> Problem:
    """As `gaussian`, for a posterior that lies in several boxes of any size and dimension."""
    observed = np.asarray(observed, float)

    def log_density(x: Any) -> Any:
        terms = jax.scipy.stats.norm.logpdf(observed, *moments(x))
        return prior.log_prob(x).sum() + terms.sum()

    problem = gaussian(prior, moments, observed, [], mode_of)
    return problem._replace(exact=partial(in_boxes, log_density, boxes))


def cube(size: int, half: float = 10.0) -> Any:
    return dist.Uniform(-half, half).expand([size])


def bump(x: Any, centre: Any, width: float) -> Any:
    return jnp.exp(-jnp.square((x - jnp.asarray(centre)) / width).sum() / 2)


def near(centre: Any, radius: float) -> Any:
    return lambda x: np.linalg.norm(x - np.asarray(centre), axis=1) < radius


def spike_on_shoulder() -> Problem:
    """The noise dies away around one point, where the data fit too: a spike beside a wide mode."""
    spike = [1.5, -1.0]

    def moments(x: Any) -> Any:
        calm = jnp.minimum(1.5 * bump(x, spike, 0.25), 1)
        return (1 - calm) * x + calm * (x - jnp.array(spike)), 1.02 - calm

    boxes = [around([0, 0], 6), around(spike, 0.8), around(spike, 0.1)]
    return boxed(cube(2), moments, [0, 0], boxes, near(spike, 0.15))


def small_basin() -> Problem:
    """A third summary fits only in a dip that takes up a hundredth of the prior."""
    dip = [6.5, -5.0]

    def moments(x: Any) -> Any:
        return jnp.append(x / 8, 1 - bump(x, dip, 0.6)), jnp.array([0.5, 0.5, 0.25])

    return boxed(cube(2), moments, [0, 0, 0], [around([0, 0], 10), around(dip, 2)], near(dip, 2))


def small_basin_in_four() -> Problem:
    """Two roots of equal weight. The basin of one is a ball of a three-hundredth of the prior."""
    first, second = np.array([-2.0, 1, 0, 2]), np.array([6.0, -6, 5, -5])

    def moments(x: Any) -> Any:
        return jnp.where(jnp.linalg.norm(x - second) < 3.2, x - second, x - first), 0.2

    boxes = [around(first, 1), around(second, 1)]
    return boxed(cube(4), moments, np.zeros(4), boxes, near(second, 3))


def beyond_a_plateau() -> Problem:
    """Nothing in the prior's bulk points to the threshold, 5 sds out, past which the data fit."""

    def moments(x: Any) -> Any:
        return jnp.stack([jax.nn.sigmoid(8 * (x[0] - 5)), x[1]]), jnp.array([0.125, 0.3])

    return boxed(plane(1), moments, [1, 0.5], [around([1.5, 0.5], [6.5, 2])], lambda x: x[:, 0] > 4)


def second_root_in_tail() -> Problem:
    """A near miss in the prior's bulk, and an exact fit 6 sds out, share the mass."""

    def moments(x: Any) -> Any:
        gap = (x[0] - 0.5) * (x[0] + 6) / 6.5
        return jnp.stack([gap, x[1] + x[2], x[2], jnp.tanh(x[0] + 3)]), jnp.array(
            [0.1] * 3 + [0.33]
        )

    boxes = [around([0.5, 0, 0], [0.6, 0.8, 0.6]), around([-5.9, 0, 0], [0.6, 0.8, 0.6])]
    prior = dist.Normal(0, 1).expand([3])
    return boxed(prior, moments, [0, 0, 0, -1], boxes, lambda x: x[:, 0] < -3)


def far_in_five_tails() -> Problem:
    """Positive parameters, each 4 to 7 sds from a log-normal prior's centre."""
    truth = np.exp(np.array([2.0, -2.5, 3.5, 2.5, -3.0]))

    def moments(x: Any) -> Any:
        return jnp.cumsum(x / truth), 0.03

    prior = dist.LogNormal(0, 0.5).expand([5])
    return boxed(prior, moments, np.arange(1, 6), [around(truth, 0.22 * truth)])


def noise_hides_quiet() -> Problem:
    """Most of the prior is so noisy that anything fits. A quiet corner fits far better."""
    times, corner = np.linspace(-1, 1, 4), np.array([8.0, 7.0])

    def moments(x: Any) -> Any:
        quiet, offset = jnp.linalg.norm(x - corner) < 1.2, x - corner
        mean = jnp.where(quiet, 4 * (offset[0] + offset[1] * times), 0.5 * (x[0] + x[1] * times))
        return mean, jnp.where(quiet, 0.2, 2.0)

    observed = 0.2 * np.random.default_rng(5).standard_normal(4)
    boxes = [around([0, 0], 10), around(corner, 0.3)]
    return boxed(cube(2), moments, observed, boxes, near(corner, 1.2))


def quiet_hides_noise() -> Problem:
    """Nearly all of the prior is quiet and misses narrowly. The mass is where outbreaks begin."""

    def moments(x: Any) -> Any:
        outbreak = jax.nn.sigmoid(6 * (x[0] + x[1] - 13))
        quiet = jnp.stack([0.02 * x[0], 0.02 * x[1], 0.11])
        loud = jnp.stack([4 * (x[0] - 8), 4 * (x[1] - 7.5), 2.0])
        return jnp.where(outbreak > 0.5, loud, quiet), 0.02 + 2 * (outbreak > 0.5)

    boxes = [around([0, 0], 5), around([7.5, 7.5], 2.5)]
    return boxed(cube(2), moments, [0, 0, 0], boxes, lambda x: x.sum(1) > 13)


def swapped_labels() -> Problem:
    """Three locations, known only through their power sums: six modes."""
    truth = np.array([-2.0, 0.5, 2.5])

    def moments(x: Any) -> Any:
        return jnp.stack([x.sum(), (x**2).sum(), (x**3).sum()]), jnp.array([0.15, 0.4, 1.5])

    boxes = [around(x, 1.1) for x in itertools.permutations(truth)]
    prior = dist.Normal(jnp.array([-0.5, 0, 0.5]), 3)
    return boxed(prior, moments, moments(truth)[0], boxes, lambda x: x.argsort(1) @ [1, 3, 9])


def aliased_frequency() -> Problem:
    """Nearly regular sampling times leave a comb of narrow peaks in frequency."""
    rng = np.random.default_rng(6)
    times = np.arange(1, 9) + 0.01 * rng.standard_normal(8)

    def moments(x: Any) -> Any:
        return x[1] * jnp.sin(x[0] * times), 0.2

    prior = dist.Uniform(jnp.array([0.0, 0.2]), jnp.array([30.0, 3]))
    observed = moments(np.array([14.0, 1.5]))[0] + 0.2 * rng.standard_normal(8)
    boxes = [around([14 + 2 * np.pi * k, 1.5], [0.1, 0.6]) for k in range(-2, 3)]
    return boxed(prior, moments, observed, boxes, lambda x: x[:, 0] // (2 * np.pi))


def funnel() -> Problem:
    """Five group means under a centred hierarchical prior, whose scale the data hardly fix."""
    observed, rng = np.array([1.2, -0.4, 0.3, 2.1, -1.0]), np.random.default_rng(0)

    def prior() -> None:
        scale = numpyro.sample("scale", dist.HalfNormal(2))
        numpyro.sample("x", dist.Normal(0, scale).expand([5]))

    def exact() -> np.ndarray:
        scale = np.abs(2 * rng.standard_normal((10**6, 1)))
        total = 1 + scale**2
        scale = resampled(scale, -(observed**2 / total + np.log(total)).sum(1) / 2)
        share = scale**2 / (1 + scale**2)
        return np.hstack([scale, rng.normal(share * observed, np.sqrt(share))])

    model = jaxsl.Model(prior, lambda theta, z: theta["x"] + z, noise=normal_noise(5))
    return Problem(model, observed, exact)


def change_point() -> Problem:
    """A whole-numbered day on which the level of a series jumps."""
    days, rng = np.arange(16), np.random.default_rng(7)
    observed = 1.5 * (days >= 11) + rng.standard_normal(16)

    def exact() -> np.ndarray:
        day, jump = rng.integers(1, 16, (10**6, 1)), rng.normal(0, 3, (10**6, 1))
        squares = np.square(observed - jump * (days >= day)).sum(1)
        return resampled(np.hstack([day, jump]), -squares / 2)

    model = jaxsl.Model(
        {"day": dist.DiscreteUniform(1, 15), "jump": dist.Normal(0, 3)},
        lambda theta, z: theta["jump"] * (days >= theta["day"]) + z,
        noise=normal_noise(16),
    )
    return Problem(model, observed, exact)


def simplex_corner() -> Problem:
    """Shares of four sources, two of them near zero, under a prior that is unbounded there."""
    rng = np.random.default_rng(8)
    sources = rng.standard_normal((5, 4))
    observed = sources @ [0.7, 0.3, 0, 0] + 0.08 * rng.standard_normal(5)

    def exact() -> np.ndarray:
        shares = rng.dirichlet(np.full(4, 0.5), 4 * 10**6)
        return resampled(shares, -np.square((shares @ sources.T - observed) / 0.08).sum(1) / 2)

    model = jaxsl.Model(
        {"x": dist.Dirichlet(jnp.full(4, 0.5))},
        lambda theta, z: jnp.asarray(sources) @ theta["x"] + 0.08 * z,
        noise=normal_noise(5),
    )
    return Problem(model, observed, exact)


def helix() -> Problem:
    """A thin ridge that winds twice around in three dimensions."""
    rng = np.random.default_rng(0)

    def moments(x: Any) -> Any:
        return jnp.stack([x[0] - 2 * jnp.cos(2 * x[2]), x[1] - 2 * jnp.sin(2 * x[2])]), 0.15

    def exact() -> np.ndarray:
        height = rng.uniform(-3, 3, 100_000)
        circle = 2 * np.column_stack([np.cos(2 * height), np.sin(2 * height)])
        return np.column_stack([rng.normal(circle, 0.15), height])

    return gaussian(cube(3, 3.0), moments, [0, 0], [])._replace(exact=exact)


def mostly_failing() -> Problem:
    """The simulator works only in two discs, together a fiftieth of the prior. Both can fit."""
    centres = np.array([[-6.0, 4], [5, 7]])

    def moments(x: Any) -> Any:
        first, second = (jnp.linalg.norm(x - centres, axis=1) < jnp.array([1.5, 0.6]))[:, None]
        mean = jnp.where(first, x - centres[0], jnp.where(second, x - centres[1], jnp.nan))
        return mean, 0.12

    boxes = [around(centre, 0.7) for centre in centres]
    return boxed(cube(2), moments, [0.05, -0.05], boxes, lambda x: x[:, 0] > 0)


def rosenbrock() -> Problem:
    """Each parameter is near the square of the last: a thin ridge, with a long arm at each end."""
    sds = np.array([0.5, 0.15, 0.15, 0.15])

    def moments(x: Any) -> Any:
        return jnp.append(x[0], x[1:] - x[:-1] ** 2), sds

    def exact() -> np.ndarray:
        points = np.random.default_rng(0).normal([0.5, 0, 0, 0], sds, (2 * EXACT_DRAWS, 4))
        for j in range(1, 4):
            points[:, j] += points[:, j - 1] ** 2
        return points[(np.abs(points) < 10).all(1)][:EXACT_DRAWS]

    return gaussian(cube(4), moments, [0.5, 0, 0, 0], [])._replace(exact=exact)


PROBLEMS = {
    make.__name__: make
    for make in (
        spike_on_shoulder,
        small_basin,
        small_basin_in_four,
        beyond_a_plateau,
        second_root_in_tail,
        far_in_five_tails,
        noise_hides_quiet,
        quiet_hides_noise,
        swapped_labels,
        aliased_frequency,
        funnel,
        change_point,
        simplex_corner,
        helix,
        mostly_failing,
        rosenbrock,
    )
}
