"""`jaxsl.ops` against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxsl import ops

METHODS = [
    *("linear", "hazen", "weibull", "median_unbiased", "normal_unbiased"),
    *("interpolated_inverted_cdf", "inverted_cdf", "averaged_inverted_cdf", "closest_observation"),
    *("lower", "higher", "nearest", "midpoint"),
]
LEVELS = np.arange(17) / 16


def normals(*shape, dtype=np.float32):
    return np.random.default_rng(0).normal(size=shape).astype(dtype)


def check_sort(rows, length, dtype):
    x = normals(rows, length, dtype=dtype)
    with jax.enable_x64(dtype == np.float64):
        ordered = jax.jit(jax.vmap(ops.sort))(x)
    assert ordered.dtype == dtype
    assert_array_equal(ordered, np.sort(x))


@pytest.mark.parametrize(
    ("rows", "length", "dtype"),
    [(1, 9, "f4"), (5, 0, "f4"), (5, 1, "f4"), (5, 2, "f4"), (70, 1000, "f4"), (9, 129, "f8")],
)
def test_sort_matches_numpy(rows, length, dtype):
    check_sort(rows, length, np.dtype(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("length", [*range(3, 35), 255, 256, 257, 5000, 70_000])
def test_sort_any_length(length):
    check_sort(37, length, np.float32)


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(arrays(np.float32, (6, 21), elements=st.floats(width=32)))
def test_sort_any_floats(x):
    assert_array_equal(jax.jit(ops.sort)(x), np.sort(x))


def test_sort_keeps_integers_and_takes_an_axis():
    x = np.random.default_rng(0).integers(-(2**31), 2**31, (11, 2, 3), np.int32)
    ordered = jax.jit(lambda x: ops.sort(x, axis=0))(x)
    assert ordered.dtype == np.int32
    assert_array_equal(ordered, np.sort(x, axis=0))


def test_float32_code_can_be_batched_in_a_float64_context():
    def summary(x):
        with jax.enable_x64(False):
            return ops.quantile(x, 0.3) + ops.nanquantile(x, 0.6)

    x = normals(3, 20, 4)
    with jax.enable_x64(True):
        result = jax.jit(jax.vmap(jax.vmap(jax.jit(summary), in_axes=1)))(x)
    assert result.dtype == np.float32
    assert_allclose(result, np.quantile(x, [0.3, 0.6], axis=1).sum(0), atol=1e-6)


@pytest.mark.parametrize("length", [1, 8, pytest.param(11, marks=pytest.mark.slow)])
def test_quantile_methods_match_numpy(length):
    x, q = normals(length, dtype=np.float64), np.append(LEVELS, [0.013, 0.77])
    with jax.enable_x64(True):
        found = jax.jit(lambda x: [ops.quantile(x, q, method=m) for m in METHODS])(x)
    for method, values in zip(METHODS, found, strict=True):
        assert_allclose(values, np.quantile(x, q, method=method), atol=1e-14, err_msg=method)


def test_nanquantile_methods_match_numpy():
    x = normals(12, 12)
    x[np.triu_indices(12, 1)] = np.nan
    x = np.random.default_rng(1).permuted(x, axis=1)
    each = jax.jit(lambda x: [ops.nanquantile(x, LEVELS, method=m) for m in METHODS])
    found = np.array([each(row) for row in x])
    for index, method in enumerate(METHODS):
        expected = np.nanquantile(x, LEVELS, axis=1, method=method).T
        assert_allclose(found[:, index], expected, atol=1e-5, err_msg=method)


@pytest.mark.parametrize("function", [ops.quantile, ops.nanquantile])
def test_quantile_shapes_and_traced_levels(function):
    x, q = normals(5, 9, 2), np.array([[0.1, 0.5, 0.9], [0.0, 1.0, 1.5]], np.float32)
    found = np.array(jax.jit(lambda x, q: function(x, q, axis=1))(x, q))
    expected = np.quantile(x, np.minimum(q, 1), axis=1)
    expected[1, 2] = np.nan
    assert_allclose(found, expected, atol=1e-5)
    assert jax.eval_shape(lambda x: function(x, 0.5), x).shape == ()


def test_quantiles_of_nan_and_infinity():
    x = np.array([[1, 2, -np.nan], [np.nan] * 3, [1, 2, np.inf], [-np.inf, 1, 2]], np.float32)
    q = [0.25, 0.5, 1.0]
    plain, skipping = jax.jit(lambda x: [f(x, q, 1).T for f in (ops.quantile, ops.nanquantile)])(x)
    infinite = [[1.5, 2, np.inf], [-np.inf, 1, 2]]
    assert_array_equal(plain, [[np.nan] * 3, [np.nan] * 3, *infinite])
    assert_array_equal(skipping, [[1.25, 1.5, 2], [np.nan] * 3, *infinite])


@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_quantile_derivatives(mode):
    x, q = normals(6, 9), jnp.array([0.2, 0.55])
    expected = jax.jit(mode(lambda x: jnp.quantile(x, q, axis=1).T))(x)
    for function in (ops.quantile, ops.nanquantile):
        found = jax.jit(mode(jax.vmap(lambda row, f=function: f(row, q))))(x)
        assert_allclose(found, expected, atol=1e-6)


def test_nanquantile_gradient_ignores_nan():
    gradient = jax.jit(jax.grad(lambda x: ops.nanquantile(x, 0.5)))(jnp.array([3, jnp.nan, 1]))
    assert_array_equal(gradient, [0.5, 0, 0.5])


@pytest.mark.parametrize(("loc", "scale"), [(0, 1), (1e4, 1), (0, 1e15), (0, 1e-15)])
def test_moments_match_scipy_at_any_scale(loc, scale):
    x = (loc + scale * np.exp(normals(250, 3))).astype(np.float32)
    exact = x.astype(float)
    expected = [exact.mean(0), exact.var(0, ddof=1), stats.skew(exact), stats.kurtosis(exact) + 3]
    assert_allclose(jax.jit(ops.moments, static_argnums=1)(x, 0), expected, rtol=1e-4)


def test_moments_of_a_constant():
    found = jax.jit(ops.moments)(jnp.full(250, 0.1))
    assert_array_equal(found, np.float32([0.1, 0, np.nan, np.nan]))


def test_autocovariance():
    x = normals(30, 2) + 100
    centred = x - x.mean(0, dtype=float)
    expected = [np.mean(centred[k:] * centred[: 30 - k], axis=0) for k in range(6)]
    assert_allclose(jax.jit(lambda x: ops.autocovariance(x, 5, axis=0))(x), expected, atol=1e-5)


@pytest.mark.parametrize("intercept", [False, True])
def test_regression_on_powers_of_large_counts_in_float32(intercept):
    z = np.round(300 * np.exp(normals(49) / 2))
    x = np.stack([z, z**2, z**3], axis=1)
    y = 5 + z + 1e-3 * z**2 + 1e-6 * z**3 + 10 * normals(98)[49:]
    design = np.column_stack([np.ones(49), x]) if intercept else x.astype(float)
    scales = design.max(0)
    expected = np.linalg.lstsq(design / scales, y.astype(float))[0] / scales
    found = jax.jit(lambda x, y: ops.regression(x, y, intercept=intercept))(x, y)
    assert found.dtype == np.float32
    assert_allclose(found, expected, rtol=1e-3)


def test_regression_gives_zero_to_redundant_columns():
    t, constant = normals(40), np.full(40, 0.1, np.float32)
    fit = jax.jit(lambda x, y: ops.regression(x, y, intercept=True))
    assert_allclose(fit(np.stack([constant, t, 3 * t], 1), 1 + 2 * t), [1, 0, 2, 0], atol=1e-5)
    assert_array_equal(fit(np.stack([constant] * 3, 1), constant), np.float32([0.1, 0, 0, 0]))
    assert np.isnan(fit(np.stack([t, t**2, t * np.nan], 1), t)).all()


@pytest.mark.slow
def test_moments_and_regression_are_differentiable():
    def summary(x):
        fit = ops.regression(jnp.stack([x[:-1], x[:-1] ** 2], axis=1), x[1:])
        return fit.sum() + ops.moments(x).sum() + ops.autocovariance(x, 2).sum()

    x, direction = normals(2, 12, dtype=np.float64)
    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(summary))
        difference = (both(x + 1e-6 * direction)[0] - both(x - 1e-6 * direction)[0]) / 2e-6
        assert_allclose(both(x)[1] @ direction, difference, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ops.quantile(np.ones(3), 50), "Divide percentages"),
        (lambda: ops.quantile(np.ones(3), 0.5, method="matlab"), "hazen"),
        (lambda: ops.nanquantile(np.ones(0), 0.5), "empty"),
        (lambda: ops.sort(np.ones(3, np.complex64)), "real"),
        (lambda: ops.autocovariance(np.ones(3), 3), "lags 0 to 2"),
        (lambda: ops.regression(np.ones((2, 5)), np.ones(5)), "axis=1"),
    ],
)
def test_bad_arguments_name_a_remedy(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
