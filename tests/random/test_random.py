"""`jaxsl.random` against SciPy, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxsl import random

# The whole range, and both sides of each change of method.
SIZES = np.append(np.geomspace(1e-3, 1e6, 19), [15.99, 16, 29.9, 30, 31.99, 32, 99.9, 100])


@pytest.fixture(params=[np.float32, pytest.param(np.float64, marks=pytest.mark.ci)])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def levels(dtype):
    """Probabilities far into both tails, as a column."""
    tail = np.geomspace(2.0**-24 if dtype == np.float32 else 1e-14, 0.01, 50, endpoint=False)
    u = np.concatenate([tail, np.linspace(0.01, 0.99, 1001), 1 - tail[::-1]])
    return u.astype(dtype)[:, None]


def with_edges(function, u, *parameters):
    """Values at u, after checking the dtype, the ends of [0, 1], and what lies outside it."""
    edges = np.array([[0], [1], [-0.1], [1.1], [np.nan]], u.dtype)
    x = np.asarray(function(np.vstack([edges, u]), *parameters))
    assert x.dtype == u.dtype
    assert np.isfinite(x[:2]).all()
    assert np.isnan(x[2:5]).all()
    return x[5:].astype(float)


def check_counts(counts, u, exact):
    u = u.astype(float)
    assert (np.diff(counts, axis=0) >= 0).all()
    assert (counts == np.round(counts)).all()
    # The bound is absolute in the middle, and relative in the tails.
    slack = np.minimum(2e-5, 0.1 * np.minimum(u, 1 - u) + 4e-7)
    assert (exact.cdf(counts) >= u - slack).all()
    assert (exact.cdf(counts - 1) <= u + slack).all()


def test_noise_is_that_of_jax(dtype):
    key = jax.random.key(3)
    ours, theirs = jax.jit(
        lambda k: (random.uniform(k, (50, 40)), jax.random.uniform(k, (50, 40)))
    )(key)
    assert ours.dtype == dtype
    assert_array_equal(ours, np.asarray(theirs) + np.finfo(dtype).eps / 2)
    assert_array_equal(random.uniform(jax.random.PRNGKey(3), 2), ours[0, :2])
    z = jax.jit(lambda k: random.normal(k, (50, 40)))(key)
    assert_allclose(z, special.ndtri(np.asarray(ours, float)), atol=20 * np.finfo(dtype).eps)


def test_noise_from_another_generator():
    u = np.asarray(random.uniform(jax.random.key(0, impl="rbg"), 2000))
    assert stats.kstest(u, "uniform").pvalue > 1e-3


def test_poisson(dtype):
    u, rate = levels(dtype), np.append(SIZES, 0).astype(dtype)
    check_counts(with_edges(random.poisson, u, rate), u, stats.poisson(rate.astype(float)))


def test_binomial(dtype):
    trials = [0, 1, 2, 10, 31, 32, 40, 54, 63, 64, 160, 1000, 15_900, 10**6]
    grid = np.meshgrid(trials, [0, 1e-6, 1.5e-5, 1e-3, 0.1, 0.3, 0.4, 0.5, 0.7, 0.999, 1])
    u, (n, p) = levels(dtype), (x.ravel().astype(dtype) for x in grid)
    counts = with_edges(random.binomial, u, n, p)
    assert ((counts >= 0) & (counts <= n)).all()
    check_counts(counts, u, stats.binom(n.astype(int), p.astype(float)))


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(st.floats(0.001, 0.999), st.floats(0, 1e4), st.floats(0, 0.01))
def test_poisson_moves_little_with_its_rate(u, rate, change):
    before, after = random.poisson(u, np.array([rate, rate + change], np.float32))
    assert 0 <= after - before <= 1


def test_gamma(dtype):
    u, shape = levels(dtype), SIZES.astype(dtype)
    x = with_edges(random.gamma, u, shape)
    u, shape = u.astype(float), shape.astype(float)
    exact = np.where(u < 0.5, special.gammaincinv(shape, u), special.gammainccinv(shape, 1 - u))
    assert (np.diff(x, axis=0) >= 0).all()
    assert_allclose(x, exact, rtol=2e-3 if dtype == np.float32 else 1e-4, atol=1e-35)
    error = np.abs(special.gammainc(shape, x) - u)[exact > 1e-35]
    assert error.max() < (2e-5 if dtype == np.float32 else 1e-7)


def test_gamma_derivative_in_the_shape():
    u, shape = np.meshgrid([0.05, 0.5, 0.99], [0.2, 1.0, 7.0, 300.0])
    found = jax.jit(jax.grad(lambda shape: random.gamma(u, shape).sum()))(shape)
    exact = (special.gammaincinv(shape + 1e-6, u) - special.gammaincinv(shape - 1e-6, u)) / 2e-6
    assert_allclose(found, exact, rtol=1e-3)


def test_truncated_normal(dtype):
    bounds = [(-np.inf, np.inf), (0, 1), (5, np.inf), (-np.inf, -3), (11, 14), (-40, -39)]
    a, b = np.array([*bounds, (1000, np.inf), (0, 2**-10), (-10, 14)]).T
    u, low, high = levels(dtype), (1 + 2 * a).astype(dtype), (1 + 2 * b).astype(dtype)
    x = with_edges(random.truncated_normal, u, low, high, 1, 2)
    assert ((x >= low) & (x <= high)).all()
    # SciPy is accurate in its left tail, so the right one is mirrored.
    u = u.astype(float)
    exact = np.where(u < 0.5, stats.truncnorm.ppf(u, a, b), -stats.truncnorm.ppf(1 - u, -b, -a))
    tolerance = 5e-6 if dtype == np.float32 else 1e-11
    assert_allclose(x, 1 + 2 * exact, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_truncated_normal_derivative_with_an_infinite_bound():
    found = jax.jit(jax.grad(lambda loc: random.truncated_normal(0.3, 1.0, jnp.inf, loc)))(0.5)
    before, after = (stats.truncnorm.ppf(0.3, 1 - m, np.inf, m) for m in (0.499, 0.501))
    assert_allclose(found, (after - before) / 0.002, rtol=1e-3)


def test_stable(dtype):
    count = 100_000
    u, v = np.random.default_rng(0).random((2, count, 1)).astype(dtype)
    pairs = [(0.3, 0.0), (0.5, 1.0), (0.9, -0.5), (1.0, 0.0), (1.0, 0.7), (1.1, 0.5), (1.7, -1.0)]
    alpha, beta = np.array([*pairs, (2.0, 0.0)], dtype).T
    x = np.asarray(random.stable(u, v, alpha, beta, loc=1, scale=2))
    assert x.dtype == dtype
    q = np.array([0.02, 0.25, 0.5, 0.75, 0.98])
    for column, a, b in zip(x.T, alpha.tolist(), beta.tolist(), strict=True):
        found = stats.levy_stable.cdf(np.quantile(column.astype(float), q), a, b, loc=1, scale=2)
        assert (np.abs(found - q) < 4 * np.sqrt(q * (1 - q) / count)).all(), (a, b)
    symmetric = random.stable(u, v, alpha[beta == 0], loc=1, scale=2)
    assert_allclose(symmetric, x[:, beta == 0], rtol=1e-4, atol=1e-4)


def test_stable_is_finite_at_the_corners(dtype):
    grid = np.meshgrid([0, 0.5, 1], [0, 1], [0.5, 1, 1.001, 1.5, 2], [-1, 0, 1])
    assert np.isfinite(random.stable(*(x.astype(dtype) for x in grid))).all()


@pytest.mark.parametrize(
    "call",
    [
        lambda: random.poisson(0.5, np.array([-1, np.inf, np.nan])),
        lambda: random.binomial(0.5, np.array([-1, 2.5, np.inf, 3]), np.array([0.5, 0.5, 0.5, 2])),
        lambda: random.gamma(0.5, np.array([0, -1, np.inf, np.nan])),
        lambda: random.truncated_normal(0.5, np.array([1, 2, 0]), 1, scale=np.array([1, 1, 0])),
        lambda: random.stable(0.5, 0.5, np.array([0, 2.1, 1]), np.array([0, 0, 2])),
    ],
)
def test_invalid_parameters_give_nan(call):
    assert np.isnan(call()).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: random.poisson(jax.random.key(0), 3.0), "not a PRNG key"),
        (lambda: random.gamma(jax.random.PRNGKey(0), 3.0), "not a PRNG key"),
        (lambda: random.poisson(np.ones(2), np.ones(3)), "one uniform for each"),
        (lambda: random.uniform(0, 3), "jax.random.key"),
        (lambda: random.uniform(jax.random.wrap_key_data(np.ones((3, 2), "u4"))), "jax.vmap"),
        (lambda: random.normal(jax.random.key(0), 3, int), "float32 or float64"),
    ],
)
def test_bad_arguments_name_a_remedy(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
