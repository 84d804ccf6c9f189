import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import owens_t

import jaxsl
from jaxsl import proposals, stages
from jaxsl._inference import bolfi
from jaxsl._statistics.clouds import Shape
from jaxsl._statistics.gaussian_process import fit_process
from jaxsl.stages._acquisition import variance_drop
from tests.analysis.test_slices import (
    DATA,
    MEAN,
    MODEL,
    SD,
    assert_posterior,
    assert_survives_saving,
    draws_of,
)
from tests.helpers import TOY


def test_the_process_learns_a_function_and_its_noise():
    rng = np.random.default_rng(0)
    points, fresh = rng.normal(0, 1.5, (300, 2)), rng.normal(size=(100, 2))

    def function(x):
        return np.log1p(np.square(x).sum(1)) + np.sin(x[:, 0])

    values = function(points) + 0.2 * rng.normal(size=300)
    process = fit_process(Shape(np.zeros(2), np.eye(2)), points, values)
    mean, variance = process.predict(fresh)
    assert np.std(mean - function(fresh)) < 0.1
    assert np.mean(np.abs(mean - function(fresh)) < 2 * np.sqrt(variance)) > 0.85
    assert 0.14 < np.sqrt(process.noise) < 0.28
    np.testing.assert_allclose(np.diag(process.joint(fresh)[1]), variance, atol=1e-10)


def test_the_expected_drop_in_variance_is_owens_t():
    excess, variance, cross = np.array([0.0, 1.0]), np.array([0.5, 0.2]), np.array([[0.4], [0.1]])
    total, learned = variance + 0.3, cross[:, 0] ** 2 / (0.5 + 0.3)
    a, b = excess / np.sqrt(total), np.sqrt((total - learned) / (total + learned))
    drop = variance_drop(excess, variance, cross, np.array([0.5]), 0.3)
    np.testing.assert_allclose(drop[:, 0], 2 * (owens_t(a, 1) - owens_t(a, b)), rtol=1e-3)


@pytest.mark.parametrize("acquisition", ["lcb", "variance"])
def test_the_posterior_is_near_the_known_one(acquisition, tmp_path):
    result = jaxsl.bolfi(MODEL, DATA, simulations=300, acquisition=acquisition, progress=False)
    # A tolerance of a typical distance about doubles the variance.
    assert_posterior(draws_of(assert_survives_saving(result, tmp_path)), 0.5, (0.8, 1.9))
    assert result.attrs["simulations_total"] < 600 and result.attrs["converged"]


def test_data_out_of_reach_are_reported():
    with pytest.warns(jaxsl.ConvergenceWarning, match="most draws miss the observed"):
        jaxsl.bolfi(MODEL, [0, 0, 500], simulations=48, progress=False)


@pytest.mark.parametrize(("shift", "stretch"), [(12, 1), (0, 20)])
def test_a_posterior_that_is_misplaced_or_far_too_wide_is_reported(shift, stretch, monkeypatch):
    def displaced(*arguments):
        points, log_weights = weighted(*arguments)
        return MEAN + stretch * (points - MEAN) + shift * SD, log_weights

    weighted = bolfi._weighted
    monkeypatch.setattr(bolfi, "_weighted", displaced)
    with pytest.warns(jaxsl.ConvergenceWarning, match="most draws miss the observed"):
        jaxsl.bolfi(MODEL, DATA, simulations=150, progress=False)


def test_a_posterior_where_the_simulator_fails_is_reported(monkeypatch):
    def displaced(*arguments):
        points, log_weights = weighted(*arguments)
        return points + 100, log_weights

    def simulate(theta, z):
        return jnp.where(theta["x"][0] > 50, jnp.nan, TOY.simulate(theta, z))

    weighted = bolfi._weighted
    monkeypatch.setattr(bolfi, "_weighted", displaced)
    with pytest.warns(jaxsl.ConvergenceWarning, match="cannot be checked"):
        jaxsl.bolfi(TOY.replace(simulate=simulate), [1, -2], simulations=48, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("then", "proposal"),
    [
        (stages.Adapt(500), proposals.Haario()),
        (stages.Adapt(300), "auto"),
        (stages.Search(), "auto"),
    ],
)
def test_the_stage_starts_a_sampler_that_converges_on_g_and_k(then, proposal):
    model = jaxsl.models.g_and_k(shortcut=True)
    # The reference is by importance sampling with M = 1000.
    summaries = [3.06543543459, 1.81031304739, 0.450349806869, 1.7431439264]
    warmup = [stages.Bolfi(), then]
    result = jaxsl.sample(
        model, summaries=summaries, warmup=warmup, proposal=proposal, ess=400, progress=False
    )
    assert result.attrs["converged"]
    assert float(result.posterior["A"].mean()) == pytest.approx(3.0648, abs=0.01)
    assert float(result.posterior["A"].std()) == pytest.approx(0.0445, rel=0.15)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="acquisition"):
        stages.Bolfi(acquisition="ei")
    with pytest.raises(ValueError, match="simulations"):
        jaxsl.bolfi(MODEL, DATA, simulations=0)
