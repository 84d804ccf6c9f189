"""Many parameters, many summaries, and the acceptance rule that the default kernel uses."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from benchmarks import hands_off
from benchmarks.problems import large
from jaxsl._statistics.clouds import Shape
from jaxsl._statistics.laplace import laplace
from jaxsl.mcmc._step import _by_level


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 30), st.integers(0, 1000))
def test_the_laplace_approximation_of_a_normal_is_that_normal(size, seed):
    rng = np.random.default_rng(seed)
    factor = np.linalg.cholesky(np.atleast_2d(np.cov(rng.normal(size=(size, 3 * size + 3)))))
    true, start = Shape(rng.normal(size=size), 0.1 * factor), Shape(np.zeros(size), np.eye(size))

    def log_density(points):
        return -np.square(true.whiten(points)).sum(1) / 2

    shape, arrived = laplace(log_density, start, 20)
    assert arrived
    np.testing.assert_allclose(shape.mean, true.mean, atol=1e-6)
    np.testing.assert_allclose(shape.covariance, true.covariance, atol=1e-8)
    assert not laplace(log_density, start, np.linalg.norm(true.mean) / 2)[1]
    assert laplace(lambda x: np.where(x[:, 0] < 0, -np.inf, 0), start, 20) is None


def test_the_turning_level_keeps_the_target_and_stays_uniform():
    """Independent proposals from N(0, 1), for a target of N(1, 1)."""
    rng, count = np.random.default_rng(0), 40_000
    x, level = rng.normal(1, 1, count), rng.uniform(-1, 1, count)
    with jax.enable_x64(True):
        for _ in range(30):
            proposed = rng.normal(size=count)
            accepted, level = jax.jit(_by_level)(level, proposed - x, False, rng.random(count))
            x = np.where(accepted, proposed, x)
    assert stats.kstest(x, stats.norm(1).cdf).pvalue > 0.001
    assert stats.kstest(np.abs(np.asarray(level)), "uniform").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("name", large.PROBLEMS)
def test_large_problems_converge_with_default_arguments(name):
    problem = large.PROBLEMS[name]()
    score = hands_off.score(problem, problem.exact(), 0)
    assert score.right and not score.warned
