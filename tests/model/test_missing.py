"""A NaN in the observed data never counts as an observed value."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jaxsl
from jaxsl._model.gaps import WithGaps
from jaxsl._model.problem import bind
from tests.helpers import assert_moments, fit, fit_warned

PRIOR = {"a": dist.Normal(0, 10)}
PADDED = np.where(np.arange(100) < 10, 1.0, np.nan)


def hundred(theta, key):
    return theta["a"] + jax.random.normal(key, (100,))


def timed_out(theta, key):
    times = jnp.exp(theta["a"] + 0.5 * jax.random.normal(key, (100,)))
    return jnp.where(times < 2, times, jnp.nan)


def overflowing(theta, key):
    return jnp.where((theta["a"] > 15) & (jnp.arange(100) > 50), jnp.nan, hundred(theta, key))


def treatment(model, data):
    summarize = bind(model, data).simulator.model.summarize
    return (summarize.missing, summarize.recoded) if isinstance(summarize, WithGaps) else None


MEAN = jaxsl.Model(PRIOR, hundred, summarize=jnp.nanmean)
TIMES = jaxsl.Model({"a": dist.Normal(0, 1)}, timed_out, summarize=jaxsl.summaries.exchangeable)


@pytest.mark.ci
def test_missing_cells_are_left_out_of_each_simulation():
    result = fit(MEAN, PADDED)
    assert_moments(result, 10 / 10.01, 10.01**-0.5, bias=0.02)
    assert jaxsl.check(MEAN, result).simulated.std() == pytest.approx(10**-0.5, rel=0.07)


def test_nan_far_from_the_data_does_not_make_it_an_outcome():
    assert treatment(MEAN.replace(simulate=overflowing), PADDED) == ((None,), ())


def test_a_time_out_is_not_missing():
    data = jaxsl.simulate(TIMES, {"a": 0.3})
    assert treatment(TIMES.replace(summarize=jnp.nanmean), data) is None
    assert treatment(TIMES, data) == ((), (None,))


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_a_numpy_model_loses_the_same_cells(kind):
    def simulate(theta, rng):
        return kind({"x": rng.poisson(5, 4), "y": rng.normal(size=4)})

    model = jaxsl.Model.from_numpy(
        PRIOR, simulate, summarize=lambda x: [np.isnan(x["x"]).sum(), np.isnan(x["y"]).sum()]
    )
    problem = bind(model, kind({"x": [1, np.nan, np.nan, 3], "y": [0.5, 1, 2, 3]}))
    rows = problem.simulator.run_on_host(
        {"a": np.zeros(1)}, np.ones((1, 2), int), problem.conditions
    )
    assert rows.tolist() == [[2, 0]] == [problem.observed.tolist()]


def test_gaps_in_data_of_varying_length_are_refused():
    model = jaxsl.Model.from_numpy(
        PRIOR, lambda theta, rng: rng.normal(size=rng.integers(3, 30)), summarize=np.nanmean
    )
    with pytest.raises(ValueError, match="Remove the NaN"):
        bind(model, [1.0, np.nan, 2.0])


@pytest.mark.slow
def test_time_outs_with_ready_made_summaries_give_the_censored_posterior():
    data, grid = jaxsl.simulate(TIMES, {"a": 0.3}), np.linspace(-1, 1, 2001)
    seen = np.log(data[~np.isnan(data)])
    logs = stats.norm.logpdf(seen[:, None], grid, 0.5).sum(0) + stats.norm.logpdf(grid)
    weights = special.softmax(logs + (100 - len(seen)) * stats.norm.logsf(np.log(2), grid, 0.5))
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert_moments(fit_warned(TIMES, data)[0], mean, sd, bias=0.15)


@pytest.mark.slow
def test_a_series_of_fourteen_counts():
    model = jaxsl.Model(
        {"rate": dist.Gamma(2, 0.2)},
        lambda theta, key: jax.random.poisson(key, theta["rate"], (14,)),
        summarize=jaxsl.summaries.series,
    )
    counts = np.array([6, 9, 4, 7, 7, 11, 5, 8, 6, 3, 9, 7, 10, 6])
    exact = stats.gamma(2 + counts.sum(), scale=1 / 14.2)
    assert_moments(fit(model, counts, jaxsl.emulate), exact.mean(), exact.std(), bias=0.15)
