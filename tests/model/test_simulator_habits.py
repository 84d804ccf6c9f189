"""Simulators as people write them: with state, data frames, varying lengths and large offsets."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxsl
from jaxsl import likelihoods, proposals
from tests.helpers import TOY, assert_moments, assert_toy, emulated_warned, fit, fit_warned

DATA, LEVEL = [1.0, -2.0], {"a": dist.Normal(0, 10)}
BRIEF = {"draws": 5, "chains": 2, "simulations_per_step": 24, "warmup": 0}
BRIEF |= {"proposal": proposals.RandomWalk(1.0), "init": {"a": 1.0}}


def log_likelihood(model, data, a=1.0):
    return jaxsl.log_likelihood(model, {"a": a}, data, simulations_per_step=400)


@pytest.mark.ci
def test_the_global_generator_brings_a_warning_and_fresh_noise():
    def simulate(theta, rng, size):
        return theta["a"] + np.random.normal(size=size) + 0.5 * rng.normal(size=size)

    np.random.seed(0)
    result, text = fit_warned(jaxsl.Model.from_numpy(LEVEL, simulate, batched=True), 3.0, ess=400)
    assert "different data from the same seed" in text and result.attrs["refresh"] == "Fresh()"
    assert_moments(result, 3 * 100 / 101.25, np.sqrt(125 / 101.25), bias=0.03)


@pytest.mark.parametrize(
    ("simulate", "warns"),
    [
        (lambda theta, rng: np.random.poisson(0.7, 1) + rng.poisson(3, 1), True),
        (lambda theta, rng: np.random.seed(rng.integers(2**32)) or np.random.normal(size=1), False),
    ],
    ids=["counts", "seeded from ours"],
)
def test_only_data_that_do_not_repeat_bring_that_warning(simulate, warns):
    np.random.seed(3)
    _, text = fit_warned(jaxsl.Model.from_numpy(LEVEL, simulate), [1.0], **BRIEF)
    assert ("same seed" in text) == warns


def test_reused_arrays_and_changed_inputs_do_no_harm():
    buffer, start = np.zeros(1), np.zeros(1)

    def reusing(theta, rng):
        buffer[:] = theta["a"] + rng.normal(size=1)
        return buffer

    def changing(theta, rng, inputs):
        x = inputs["start"]
        x += theta["a"] + rng.normal(size=1)
        return x

    def plain(theta, rng):
        return theta["a"] + rng.normal(size=1)

    expected = jaxsl.Model.from_numpy(LEVEL, plain)
    for model in (
        jaxsl.Model.from_numpy(LEVEL, reusing),
        jaxsl.Model.from_numpy(LEVEL, reusing, summarize=lambda x: {"x": x}),
        jaxsl.Model.from_numpy(LEVEL, changing, inputs={"start": start}),
    ):
        assert log_likelihood(model, [2.0]) == log_likelihood(expected, [2.0])
        drawn = [jaxsl.predict(x, draws=4).prior_predictive["data"] for x in (model, expected)]
        np.testing.assert_array_equal(*drawn)
    assert start == 0


def test_a_summary_that_sorts_in_place_leaves_the_data_as_they_were():
    def summarize(x):
        x.sort()
        return x[1:2]

    model = jaxsl.Model.from_numpy(LEVEL, lambda t, rng: rng.normal(t["a"], 1, 3))
    result, _ = fit_warned(
        model.replace(summarize=summarize), data := np.array([3.0, 1, 2]), **BRIEF
    )
    assert data.tolist() == result.observed_data["data"].values.tolist() == [3, 1, 2]


def events(theta, rng):
    return np.sort(rng.uniform(0, 10, rng.poisson(10 * theta["rate"])))


@pytest.mark.slow
@pytest.mark.ci
def test_data_of_varying_length():
    prior = {"rate": dist.Gamma(4, 1)}
    model = jaxsl.Model.from_numpy(prior, events, summarize=lambda x: np.sqrt(len(x)))
    times = np.linspace(0, 10, 53)
    result, exact = emulated_warned(model, times, simulations=400)[0], stats.gamma(57, scale=1 / 11)
    assert_moments(result, exact.mean(), exact.std(), bias=0.2)
    assert result.attrs["simulations_total"] == 400
    sampled, _ = fit_warned(model, times, **BRIEF | {"init": {"rate": 5.0}})
    assert sampled.observed_data["data"].shape == (53,)
    predicted = jaxsl.predict(model, result, draws=50).posterior_predictive["data"].values[0]
    counts = np.isfinite(predicted).sum(1)
    assert counts.max() == predicted.shape[1] > counts.min() and abs(counts.mean() - 52) < 6


def test_a_fixed_length_must_still_match():
    model = jaxsl.Model.from_numpy(
        LEVEL, lambda t, rng: rng.normal(t["a"], 1, 5), summarize=np.mean
    )
    with pytest.raises(ValueError, match=r"shape \(9,\), but simulate returns shape \(5,\)"):
        fit(model, np.zeros(9))


def test_summarize_gets_a_data_frame_for_the_observed_data_too():
    def simulate(theta, rng):
        return pd.DataFrame({"time": [0.0, 1.0], "size": rng.normal(theta["a"], 1, 2)})

    model = jaxsl.Model.from_numpy(LEVEL, simulate, summarize=lambda x: x["size"].mean())
    frame = pd.DataFrame({"size": [1.0, 3.0], "time": [0.0, 1.0]})
    for data in (frame, frame.to_dict("list"), [[0, 1], [1, 3]]):
        result, _ = fit_warned(model, data, **BRIEF)
        assert result.observed_data["summaries"] == 2
        assert result.observed_data["data"].values.tolist() == [[0, 1], [1, 3]]
    with pytest.raises(ValueError, match=r"columns \['size'\], but simulate returns"):
        fit(model, frame[["size"]])


@pytest.mark.ci
def test_a_data_frame_may_hold_text():
    def simulate(theta, rng):
        return pd.DataFrame({"sex": ["f", "m"], "size": rng.normal([theta["a"], 0], 1)})

    model = jaxsl.Model.from_numpy(LEVEL, simulate, summarize=lambda x: x["size"][x.sex == "f"])
    data = jaxsl.simulate(model, {"a": 3.0})
    result, _ = fit_warned(model, data, **BRIEF)
    assert result.observed_data["summaries"] == data["size"][0]


@pytest.mark.ci
def test_a_posterior_that_float32_cannot_resolve():
    prior = {"a": dist.Normal(1e5, 10)}
    model = jaxsl.Model(prior, lambda t, key: (t["a"] - 1e5) + 0.001 * jax.random.normal(key))
    _, text = fit_warned(model.replace(dtype="float32"), 0.0)
    assert "float32 rounds a" in text and 'Model(dtype="float64")' in text
    result, text = fit_warned(model, 0.0)
    assert "It is fitted in float64" in text
    assert_moments(result, 1e5, 0.001, bias=0.03)


def test_a_summary_whose_noise_float32_cannot_resolve(tmp_path):
    model = jaxsl.Model(
        {"a": dist.Uniform(2459000, 2459010)},
        lambda theta, key: theta["a"] + jax.random.normal(key, (50,)),
        summarize=jnp.mean,
    )
    data = np.full(50, 2459004.1)
    result, text = fit_warned(model, data, checkpoint=tmp_path / "run")
    assert "It is fitted in float64" in text and "redundant" not in text
    assert_moments(result, 2459004.1, 50**-0.5, bias=0.03)
    again, _ = fit_warned(model, data, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(again.posterior["a"], result.posterior["a"])
    with pytest.raises(ValueError, match=r"float32 cannot resolve.*float64"):
        fit(model.replace(dtype="float32"), data)


def test_a_numpy_constant_does_not_hinder_the_switch_to_float64():
    epoch = np.array([1e8 + 0.5])
    model = jaxsl.Model(
        {"a": dist.Normal()}, lambda theta, key: epoch + theta["a"] + jax.random.normal(key, (1,))
    )
    result, text = fit_warned(model, epoch + 1)
    assert "It is fitted in float64" in text
    assert_moments(result, 0.5, 0.5**0.5, bias=0.03)


def test_a_fit_sees_covariates_that_were_changed_in_place():
    dose = np.ones(1)
    model = jaxsl.Model(
        {"a": dist.Normal()}, lambda theta, key: dose * theta["a"] + jax.random.normal(key, (1,))
    )
    assert_moments(fit(model, [1.0]), 1 / 2, 2**-0.5, bias=0.03)
    dose *= 3
    assert_moments(fit(model, [1.0]), 3 / 10, 10**-0.5, bias=0.03)


def test_inputs_that_float32_cannot_resolve():
    def simulate(theta, key, inputs):
        return theta["a"] * (inputs - inputs[0])[1:] + jax.random.normal(key, (1,))

    model = jaxsl.Model(LEVEL, simulate)
    for days, warns in (([2459000.1, 2459000.9], True), ([2020.0, 2021.0], False)):
        assert ("rounds some inputs" in fit_warned(model, [1.0], inputs=days, **BRIEF)[1]) == warns


@pytest.mark.ci
def test_inputs_that_float32_would_round_are_fitted_in_float64(tmp_path):
    def simulate(theta, key, inputs):
        return theta["a"] * (inputs - inputs[0])[1:] + 0.01 * jax.random.normal(key, (1,))

    model = jaxsl.Model({"a": dist.Normal(0, 100)}, simulate, inputs=[2459000.1, 2459000.2])
    for _ in range(2):
        result, text = fit_warned(model, [1.0], checkpoint=tmp_path / "run")
        assert "may be wrong" not in text
        assert_moments(result, 10, 0.1, bias=0.03)


@pytest.mark.ci
def test_many_data_sets_are_fitted_in_the_callers_precision():
    with jax.enable_x64(True):
        (result,), _ = fit_warned(TOY, [DATA], jaxsl.sample_many, draws=10)
    assert result.posterior_predictive["summaries"].dtype == np.float64


@pytest.mark.ci
def test_the_posterior_predictive_is_that_of_fresh_simulations():
    model = jaxsl.Model(LEVEL, lambda theta, key: theta["a"] + jax.random.normal(key))
    options = {"likelihood": likelihoods.Kernel(0.2, scale=1), "simulations_per_step": 1}
    result, _ = fit_warned(model, 0.0, draws=8000, **options)
    noise = result.posterior_predictive["summaries"].values[..., 0] - result.posterior["a"].values
    assert_moments(noise[..., None], 0, 1)
    assert float(result.posterior_predictive["summaries"].std()) == pytest.approx(1.42, abs=0.1)


@pytest.mark.ci
@pytest.mark.parametrize("negative", [50, 1])
def test_every_start_counts(negative):
    model = jaxsl.Model(LEVEL, lambda theta, key: theta["a"] ** 2 + jax.random.normal(key))
    starts = np.where(np.arange(100) < 100 - negative, 5, -5) + np.linspace(0, 0.01, 100)
    result, _ = fit_warned(model, 25.0, chains=100, init={"a": starts})
    assert float((result.posterior["a"] < 0).mean()) == pytest.approx(0.5, abs=0.06)


def test_emulate_notices_the_global_generator_and_rounding_too():
    np.random.seed(0)
    unseeded = jaxsl.Model.from_numpy(LEVEL, lambda theta, rng: theta["a"] + np.random.normal())
    result, text = emulated_warned(unseeded, 1.0, simulations=200, draws=100)
    assert "different data from the same seed" in text and result.attrs["simulations_new"] == 200
    dates = jaxsl.Model(
        {"a": dist.Uniform(2459000, 2459010)},
        lambda theta, key: theta["a"] + 0.2 * jax.random.normal(key),
    )
    result, text = emulated_warned(dates, 2459004.0, simulations=500)
    assert "float32 rounds a" in text and float(result.posterior["a"].std()) < 0.3


@pytest.mark.ci
def test_large_whole_numbers_that_differ_are_not_taken_for_a_constant():
    def simulate(theta, key):
        return jnp.round(jnp.array([1.7e9, 0]) + 3 * theta["x"] + 3 * jax.random.normal(key, (2,)))

    model = TOY.replace(simulate=simulate, noise=None, dtype="float64")
    assert_toy(fit(model, [1.7e9 + 3, -6]), DATA, bias=0.03)
