"""The bundled simulators and priors against plain NumPy versions of their definitions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to
from numpyro.infer.util import log_density
from scipy import stats

from jaxsl import models
from jaxsl.models._catalog import CATALOG


def datasets(model, theta, count):
    keys = jax.random.wrap_key_data(np.arange(2 * count, dtype=np.uint32).reshape(-1, 2))
    return np.asarray(jax.jit(jax.vmap(lambda key: model.simulate(theta, model.noise(key))))(keys))


def assert_same_distributions(found, expected):
    """Column by column, with a false alarm in under 1% of seeds."""
    p = stats.ks_2samp(found, expected, method="asymp").pvalue
    assert p.min() > 0.01 / p.size


def test_ma2_has_its_autocovariance_and_triangle():
    y = datasets(models.ma2(4), {"theta1": 0.6, "theta2": 0.2}, 40_000)
    assert_allclose(np.cov(y.T)[0], [1.4, 0.72, 0.2, 0], atol=4 * 1.4 * np.sqrt(2 / 40_000))
    for theta1, theta2, inside in [(0, -0.9, True), (1.8, 0.9, True), (-1, -0.1, False)]:
        density, _ = log_density(models.ma2().prior, (), {}, {"theta1": theta1, "theta2": theta2})
        assert np.isfinite(density) == inside


def test_boom_bust():
    rng, count = np.random.default_rng(0), 5000
    sizes = [np.full(count, 10)]
    for _ in range(59):
        size = sizes[-1]
        grown = np.where(size <= 50, rng.poisson(1.4 * size), rng.binomial(size, 0.09))
        sizes.append(grown + rng.poisson(0.05, count))
    found = datasets(models.boom_bust(n=10), CATALOG["boom-bust"].truth, count)
    assert_same_distributions(found, np.transpose(sizes[50:]))


def test_ricker():
    rng, count = np.random.default_rng(0), 5000
    sizes = [rng.random(count)]
    for _ in range(56):
        sizes.append(sizes[-1] * np.exp(3.8 - sizes[-1] + 0.3 * rng.normal(size=count)))
    found = datasets(models.ricker(n=7), CATALOG["ricker"].truth, count)
    assert_same_distributions(found, rng.poisson(10 * np.transpose(sizes[50:])))


@pytest.mark.ci
def test_blowfly():
    rng, count = np.random.default_rng(0), 3000
    flies = [np.full(count, 200)] * 14
    for _ in range(226):
        fertility, mortality = rng.gamma(1 / 0.3**2, 0.3**2, (2, count))
        recruits = rng.poisson(6.5 * flies[-14] * np.exp(-flies[-14] / 400) * fertility)
        flies.append(recruits + rng.binomial(flies[-1], np.exp(-0.16 * mortality)))
    found = datasets(models.blowfly(n=13), CATALOG["blowfly"].truth, count)
    assert_same_distributions(found, np.transpose(flies[214::2]))


@pytest.mark.parametrize("returns", ["random", "nearest"])
def test_toad(returns):
    rng, count, days = np.random.default_rng(0), 4000, 14
    path = np.zeros((days, count))
    for day in range(1, days):
        moved = path[day - 1] + stats.levy_stable.rvs(1.7, 0, 0, 35, count, random_state=rng)
        nearest = np.abs(path[:day] - moved).argmin(0)
        earlier = rng.integers(day, size=count) if returns == "random" else nearest
        path[day] = np.where(rng.random(count) < 0.6, path[earlier, np.arange(count)], moved)

    # Toads that are lost early share a column of the simulation, and one is never seen.
    missing = np.arange(days)[:, None] >= np.array([5, 14, 0, 6, 3, 9])
    missing[[2, 7], 1] = True
    found = datasets(models.toad(missing, returns), CATALOG["toad"].truth, count)
    assert (np.isnan(found) == missing).all()
    day, toad = np.nonzero(~missing)
    expected = path[day].T
    assert_same_distributions(found[:, day, toad], expected)
    pairs = ~missing[1:] & ~missing[:-1]
    assert_same_distributions(
        np.diff(found, axis=1)[:, pairs], np.diff(path.T)[:, np.nonzero(pairs)[0]]
    )


def test_alpha_stable_follows_the_published_formulas():
    u = np.random.default_rng(0).uniform(0.01, 0.99, (2, 500)).astype(np.float32)
    angle, w = np.pi * (u[0].astype(float) - 0.5), -np.log(u[1].astype(float))
    beta, gamma, delta = 0.5, 2.0, 0.3
    simulate = jax.jit(models.alpha_stable().simulate)
    for alpha in (0.7, 0.98, 1.02, 1.04, 1.9):
        if 0.97 <= alpha <= 1.03:
            lever = np.pi / 2 + beta * angle
            x = lever * np.tan(angle) - beta * np.log(w * np.cos(angle) / lever)
            x = 2 / np.pi * (x + beta * np.log(gamma))
        else:
            t = beta * np.tan(np.pi * alpha / 2)
            a = alpha * angle + np.arctan(t)
            x = (1 + t**2) ** (0.5 / alpha) * np.sin(a) / np.cos(angle) ** (1 / alpha)
            x *= (np.cos(angle - a) / w) ** (1 / alpha - 1)
        found = simulate({"alpha": alpha, "beta": beta, "gamma": gamma, "delta": delta}, u)
        assert_allclose(found, gamma * x + delta, rtol=1e-4, atol=1e-4)


def test_transformed_priors_have_their_supports_and_densities():
    alpha, log_r = models.alpha_stable().prior["alpha"], models.ricker().prior["log_r"]
    assert_allclose(biject_to(alpha.support)(np.array([-30.0, 30.0])), [0.5, 2], atol=1e-5)
    assert_allclose(alpha.log_prob(1.25), stats.norm.logpdf(0) + np.log(4 / 1.5), rtol=1e-5)
    assert_allclose(biject_to(log_r.support)(np.array([-30.0, 30.0])), [0, 6], atol=1e-5)
    assert_allclose(log_r.log_prob(3.0), 3 - np.log(np.exp(6) - 1), rtol=1e-5)


def converged_em(points, means):
    covariances = [[[16, 0], [0, 16]], [[16, 12], [12, 16]]]
    for _ in range(30):
        pairs = zip(means, covariances, strict=True)
        weights = np.array([stats.multivariate_normal.pdf(points, *pair) for pair in pairs])
        weights /= weights.sum(0)
        means = weights @ points / weights.sum(1)[:, None]
    return np.sort(means, axis=0).ravel()


def test_two_em_steps_converge_in_every_mode():
    model = models.gaussian_mixture()
    noise = jax.jit(model.noise)(jax.random.key(0))
    simulate, summarize = jax.jit(model.simulate), jax.jit(model.summarize)
    modes = [(-5, 10, 30, 20), (30, 10, -5, 20), (-5, 20, 30, 10), (30, 20, -5, 10)]
    closer = [(0, 0, 25, 0), (0, 0, 0, -25), (0, 0, 18, 18), (0, 0, -18, -18), (0, 0, 18, -18)]
    for values in np.array(modes + closer, np.float32):
        points = simulate(dict(zip(CATALOG["gaussian-mixture"].truth, values, strict=True)), noise)
        summaries = summarize(points)
        found = [summaries[name] for name in ("min x", "min y", "max x", "max y")]
        exact = converged_em(np.asarray(points, float), values.reshape(2, 2))
        # A fitted mean has sd 4 / sqrt(2500) = 0.08.
        assert_allclose(found, exact, atol=0.08 / 20)
        assert_allclose(found, np.sort(values.reshape(2, 2), axis=0).ravel(), atol=4 * 0.08)


def test_mixture_components_have_their_covariances():
    theta = {"mu1_x": -100.0, "mu1_y": 0.0, "mu2_x": 100.0, "mu2_y": 0.0}
    points = datasets(models.gaussian_mixture(n=20), theta, 2000)
    first = points[..., 0] < 0
    assert_allclose(first.sum(1).var(), 20 / 4, rtol=4 * np.sqrt(2 / 2000))
    error = 4 * 16 * np.sqrt(2 / 20_000)
    assert_allclose(np.cov(points[first].T), [[16, 0], [0, 16]], atol=error)
    assert_allclose(np.cov(points[~first].T), [[16, 12], [12, 16]], atol=error)
