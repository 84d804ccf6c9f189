"""The update of robust BSL's adjustments, against quadrature."""

import functools

import jax
import numpy as np
import pytest

from jaxsl._statistics.batch import Batch
from jaxsl.likelihoods import Misspecified

SD, CORRELATION, SCALE = np.array([1e3, 0.1]), 0.9, 0.5
COVARIANCE = np.outer(SD, SD) * [[1, CORRELATION], [CORRELATION, 1]]


@functools.cache
def sampler(adjust):
    likelihood = Misspecified(adjust, SCALE)

    def chain(key, observed, covariance):
        def step(state, key):
            state = likelihood.update(key, Batch(50.0, np.zeros(2), covariance), observed, state)
            return state, likelihood.recorded(state)["adjustment"]

        return jax.lax.scan(step, likelihood.init(2), jax.random.split(key, 40))[1]

    return jax.jit(jax.vmap(chain, (0, None, None)))


def run(adjust, residual, covariance=COVARIANCE):
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 3000)
        return np.asarray(sampler(adjust)(keys, SD * residual, covariance))


def exact_moments(adjust, residual):
    if adjust == "mean":
        axes = [np.linspace(min(r, 0) - 8, max(r, 0) + 8, 1501) for r in residual]
    else:
        axes = [np.arange(0.005, 8 + abs(r) / 4, 0.01) for r in residual]
    gamma = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    x, y = np.moveaxis(residual - gamma * (adjust == "mean"), -1, 0)
    a, b = np.moveaxis(1 + gamma**2 * (adjust == "variance"), -1, 0)
    det = a * b - CORRELATION**2
    distance = (b * x**2 - 2 * CORRELATION * x * y + a * y**2) / det
    log_density = -(np.log(det) + distance) / 2 - np.abs(gamma).sum(-1) / SCALE
    weights = np.exp(log_density - log_density.max())[..., None]
    mean = (weights * gamma).sum((0, 1)) / weights.sum()
    return mean, np.sqrt((weights * (gamma - mean) ** 2).sum((0, 1)) / weights.sum())


@pytest.mark.parametrize("adjust", ["mean", "variance"])
@pytest.mark.parametrize("residual", [(0.0, 0.0), (3.0, 0.5), (50.0, 0.0)])
def test_update_reaches_the_exact_conditional_and_keeps_moving(adjust, residual):
    draws = run(adjust, np.array(residual))
    mean, sd = exact_moments(adjust, np.array(residual))
    assert (np.abs(draws[:, -1].mean(0) - mean) < 4 * sd / np.sqrt(len(draws))).all()
    np.testing.assert_allclose(draws[:, -1].std(0), sd, rtol=0.08)
    for summary in range(2):
        assert np.corrcoef(draws[:, -1, summary], draws[:, -6, summary])[0, 1] < 0.3


@pytest.mark.parametrize("adjust", ["mean", "variance"])
def test_update_keeps_the_state_when_a_summary_is_constant(adjust):
    draws = run(adjust, np.ones(2), np.diag([1.0, 0.0]))
    assert (draws == Misspecified(adjust, SCALE).init(2).adjustment).all()


@pytest.mark.parametrize("adjust", ["mean", "variance"])
def test_tuning_starts_inside_the_conditional(adjust):
    pilot = np.random.default_rng(0).multivariate_normal([0, 0], COVARIANCE, 20_000)
    residual = np.array([50.0, 0.0])
    start = Misspecified(adjust, SCALE).tune(pilot, SD * residual).adjustment
    mean, sd = exact_moments(adjust, residual)
    assert (np.abs(start - mean) < 2 * sd).all()
