"""The ready-made summaries: their values, what they ignore, and what they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal, stats

import jaxsl
from jaxsl.summaries import exchangeable, series

QUICKLY = settings(deadline=None, derandomize=True, max_examples=15)
SEEDS, FUNCTIONS = st.integers(0, 2**32 - 1), st.sampled_from([exchangeable, series])
SHAPES = st.sampled_from([(20,), (120,), (40, 2), (40, 4)])
both = pytest.mark.parametrize("function", [exchangeable, series])
DRAWS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "lognormal": lambda rng, shape: rng.lognormal(0, 2, shape),
    "counts": lambda rng, shape: rng.poisson(2, shape),
    "binary": lambda rng, shape: rng.uniform(size=shape) < 0.3,
}
CONTINUOUS = st.sampled_from(["normal", "cauchy", "lognormal"])


def vector(function, data, observed):
    return np.hstack(list(function(data, observed=observed).values()))


def rows(function, batch, observed):
    return np.column_stack(list(function(batch, observed=observed).values()))


def pair(kind, seed, shape):
    return DRAWS[kind](np.random.default_rng(seed), (2, *shape)).astype(float)


@settings(QUICKLY, max_examples=20)
@given(
    FUNCTIONS,
    SHAPES.flatmap(lambda x: arrays(float, (2, *x), elements=st.floats(-1e6, 1e6, width=32))),
)
def test_any_finite_data_have_finite_summaries(function, two):
    assert np.isfinite([vector(function, x, two[1]) for x in two]).all()


@QUICKLY
@given(FUNCTIONS, CONTINUOUS, SEEDS, SHAPES, st.floats(-20, 20))
def test_units_do_not_matter(function, kind, seed, shape, exponent):
    two = pair(kind, seed, shape)
    scaled = two * 10.0**exponent
    np.testing.assert_allclose(vector(function, *scaled), vector(function, *two), atol=1e-6)


@QUICKLY
@given(CONTINUOUS, SEEDS, SHAPES)
def test_the_order_of_exchangeable_rows_does_not_matter(kind, seed, shape):
    two, rng = pair(kind, seed, shape), np.random.default_rng(seed)
    shuffled = vector(exchangeable, *map(rng.permutation, two))
    np.testing.assert_allclose(shuffled, vector(exchangeable, *two), atol=1e-9)


@QUICKLY
@given(FUNCTIONS, st.sampled_from(list(DRAWS)), SEEDS, SHAPES)
def test_a_batch_is_summarised_as_its_members_are(function, kind, seed, shape):
    two = pair(kind, seed, shape)
    singly = [vector(function, x, two[0]) for x in two]
    np.testing.assert_allclose(rows(function, two, two[0]), singly, atol=1e-9)


@QUICKLY
@given(FUNCTIONS, st.sampled_from(list(DRAWS)), SEEDS, SHAPES)
def test_missing_cells_are_ignored_and_any_other_nan_is_a_failure(function, kind, seed, shape):
    data, observed = pair(kind, seed, shape)
    observed.flat[[0, 5, 6]] = np.nan
    before = vector(function, data, observed)
    data.flat[[0, 5, 6]] = 1e9, np.nan, -1e9
    assert np.isfinite(before).all() and np.isfinite(vector(function, observed, observed)).all()
    np.testing.assert_array_equal(vector(function, data, observed), before)
    data.flat[9] = np.nan
    assert np.isnan(vector(function, data, observed)).all()


def test_missing_values_count_as_absent_ones():
    data, observed = pair("lognormal", 0, (400,))
    observed[200:] = np.nan
    found, short = (exchangeable(data[:n], observed=observed[:n]) for n in (400, 200))
    # The knots follow the length, so only what needs none is the same.
    np.testing.assert_allclose(found["cdf"][[5, 6]].mean(), short["cdf"][[5, 6]].mean(), atol=0.02)


def test_the_cdf_of_evenly_spread_values_is_where_each_bin_lies():
    observed = np.linspace(0, 1, 1001)
    edge = stats.norm.ppf(7 / 1001)
    knots = stats.norm.cdf(np.linspace(edge, -edge, 13))
    found = exchangeable(observed**0.5, observed=observed)["cdf"]
    np.testing.assert_allclose(found, np.diff(knots**3) / np.diff(knots) / 3, atol=0.002)


def test_correlations_are_fishers_transforms_of_the_usual_ones():
    data, observed = pair("normal", 0, (500, 2)) @ np.array([[1, 0.6], [0, 0.8]])
    found = exchangeable(data, observed=observed)["column 0 and column 1 correlation"]
    assert found == pytest.approx(np.arctanh(np.corrcoef(data.T)[0, 1]), abs=0.002)


def test_a_series_is_filtered_as_the_observed_one_needs():
    noise, observed = pair("normal", 0, (4000,))
    observed = signal.lfilter([1], [1, -0.8], observed)
    found = series(signal.lfilter([2, 0, 1], [1, -0.8], noise), observed=observed)
    # The residuals are the moving average 2 z[t] + z[t - 2]. Each error is about 0.02.
    assert found["residual log sd"] == pytest.approx(np.log(5) / 2, abs=0.07)
    np.testing.assert_allclose(
        np.tanh(found["residual autocorrelation"][:3]), [0, 0.4, 0], atol=0.07
    )


def test_a_series_that_leads_another_shows_in_one_direction():
    data, observed = pair("normal", 0, (2000, 2))
    data[1:, 1] += data[:-1, 0]
    data, observed = ({"a": x[:, 0], "b": x[:, 1]} for x in (data, observed))
    found = series(data, observed=observed)
    leads = [found[f"{names} lagged correlation"][0] for names in ("b and a", "a and b")]
    np.testing.assert_allclose(np.tanh(leads), [0.5**0.5, 0], atol=4 / 2000**0.5)


@both
@pytest.mark.parametrize("kind", DRAWS)
def test_the_covariance_is_regular_and_the_observed_summaries_are_typical(function, kind):
    observed, *batch = DRAWS[kind](np.random.default_rng(0), (601, 100))
    found = rows(function, np.array(batch), observed)
    assert np.linalg.eigvalsh(np.corrcoef(found.T))[0] > 1e-4
    gaps = (vector(function, observed, observed) - found.mean(0)) / found.std(0)
    assert np.abs(gaps).max() < 4


@both
def test_frames_dicts_and_arrays_agree(function):
    two = pair("normal", 0, (40, 2))
    frames = [pd.DataFrame(x, columns=["a", "b"]) for x in two]
    dicts = [{"b": x[:, 1], "a": x[:, 0]} for x in two]
    for form in (frames, dicts):
        np.testing.assert_array_equal(vector(function, *form), vector(function, *two))
    uneven = [{"long": x.ravel(), "short": x[:, 0]} for x in two]
    assert {name.split()[0] for name in function(uneven[0], observed=uneven[1])} == set(uneven[0])


@both
@pytest.mark.parametrize(
    ("data", "observed", "message"),
    [
        (np.ones(20), None, "needs the data. Pass them in place of summaries="),
        (np.ones((20, 2, 2)), np.ones((20, 2, 2)), r"shape \[n\] or \[n, columns\]"),
        (np.ones(21), np.ones(20), "as many values as were observed"),
        (np.ones((2, 20)), np.ones((2, 20)), "at least .* rows.*transpose"),
        (np.ones((20, 13)), np.ones((20, 13)), "1 to 12 columns, but the data have 13"),
        ({"a": np.ones(20)}, {"b": np.ones(20)}, r"lack \['a'\]"),
        (["left"] * 20, ["left"] * 20, "Code categories as numbers"),
        (np.ones(20), ["left"] * 20, "Code categories as numbers"),
        (np.ones(20), np.full(20, np.nan), "Only 0 .* are not NaN"),
        (np.ones(20), np.full(20, np.inf), "infinite"),
    ],
)
def test_bad_data_are_refused_with_a_remedy(function, data, observed, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(data, observed=observed)


def test_a_model_that_is_given_only_summaries_asks_for_the_data():
    def simulate(theta, key):
        return theta["x"] + jax.random.normal(key, (20,))

    model = jaxsl.Model({"x": dist.Normal()}, simulate, summarize=exchangeable)
    with pytest.raises(ValueError, match="needs the data"):
        jaxsl.emulate(model, summaries=np.zeros(5))


@pytest.mark.ci
@both
def test_jax_in_float32_agrees_with_numpy(function):
    rng = np.random.default_rng(0)
    observed, *batch = np.stack([DRAWS[x](rng, (4, 40)) for x in ("cauchy", "counts")], axis=-1)
    observed[3, 0] = np.nan
    batch = np.array([observed, *batch])
    found = jax.jit(jax.vmap(lambda x, y: function(x, observed=y), (0, None)))(batch, observed)
    for name, expected in function(batch, observed=observed).items():
        np.testing.assert_allclose(found[name], expected, atol=1e-3, err_msg=name)


def test_the_shortest_series_has_summaries():
    values = np.random.default_rng(0).normal(size=10)
    assert all(np.isfinite(x).all() for x in series(values, observed=values).values())


@pytest.mark.parametrize("function", [exchangeable, series])
def test_covariates_are_the_inputs_with_an_entry_for_each_row(function):
    rng = np.random.default_rng(0)
    dose, noise = rng.normal(size=(2, 200))
    values, name = dose + noise, "covariate correlation"
    others = {"count": np.array(200), "short": np.ones(3), "distances": np.ones((200, 200))}
    assert name not in function(values, observed=values, inputs=others)
    found = function(values, observed=values, inputs=others | {"dose": 1e-9 * dose})[name]
    assert np.tanh(found[0]) == pytest.approx(np.corrcoef(dose, values)[0, 1], abs=0.01)
    in_jax = function(jnp.array(values), observed=jnp.array(values), inputs=[jnp.array(dose)])
    np.testing.assert_allclose(in_jax[name], found, atol=1e-3)
    odd = np.column_stack([np.ones(200), np.where(dose > 1, np.nan, dose)])
    assert np.isfinite(function(noise, observed=values, inputs=odd)[name]).all()
