import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest

import jaxsl
from jaxsl._inference import gaussian_fit
from tests.analysis.test_slices import (
    COVARIANCE,
    DATA,
    MEAN,
    MODEL,
    PRIOR,
    SD,
    assert_posterior,
    assert_survives_saving,
    draws_of,
    linear,
)

# At M = 1024 the noise shifts the mean by 0.03 sds, and an sd by 2%.
OPTIONS = {"simulations_per_step": 1024, "progress": False}


def assert_mode(result):
    mode = np.array([result["mode"][name] for name in "ab"])
    assert np.abs((mode - MEAN) / SD).max() < 0.12
    np.testing.assert_allclose(result["unconstrained"]["covariance"], COVARIANCE, rtol=0.15)
    assert result.attrs["converged"]


def test_it_finds_the_mode_and_its_covariance(tmp_path):
    result = jaxsl.optimize(MODEL, DATA, draws=4000, **OPTIONS)
    assert_mode(assert_survives_saving(result, tmp_path))
    assert_posterior(draws_of(result), 0.13, (0.9, 1.1))
    assert result.attrs["steps"] < 30


@pytest.mark.parametrize(
    "optimizer", [optax.sgd(0.5), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)]
)
def test_any_optimizer_works(optimizer):
    assert_mode(jaxsl.optimize(MODEL, DATA, optimizer=optimizer, init={"a": 0, "b": 0}, **OPTIONS))


@pytest.mark.slow
def test_the_mode_is_on_the_users_scale():
    model = MODEL.replace(
        prior={"a": dist.LogNormal(0, PRIOR), "b": dist.Normal(0, PRIOR)},
        simulate=lambda theta, z: linear(theta | {"a": jnp.log(theta["a"])}, z),
    )
    result = jaxsl.optimize(model, DATA, **OPTIONS)
    assert abs(np.log(result["mode"]["a"]) - MEAN[0]) < 0.12 * SD[0]


def test_stopping_short_is_reported(monkeypatch):
    search = gaussian_fit.find_peak

    def displaced(*arguments):
        summit = search(*arguments)
        return summit._replace(frame=summit.frame._replace(mean=summit.frame.mean + 2))

    monkeypatch.setattr("jaxsl._inference.mode.find_peak", displaced)
    with pytest.warns(jaxsl.ConvergenceWarning, match="sds away"):
        assert not jaxsl.optimize(MODEL, DATA, steps=2, **OPTIONS).attrs["converged"]
    assert_mode(jaxsl.optimize(MODEL, DATA, **OPTIONS))


@pytest.mark.slow
def test_a_second_mode_is_reported():
    model = jaxsl.Model(
        {"a": dist.Normal(0, 3)}, lambda theta, key: theta["a"] ** 2 + jax.random.normal(key)
    )
    with pytest.warns(jaxsl.ConvergenceWarning, match="peaks") as caught:
        result = jaxsl.optimize(model, 16.0, **OPTIONS)
    assert len(caught) == 1
    assert abs(float(result["mode"]["a"])) == pytest.approx(3.993, abs=0.015)
    assert float(result.posterior["a"].std()) == pytest.approx(1 / 8, rel=0.1)


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match=r"optax\.adam"):
        jaxsl.optimize(MODEL, DATA, optimizer=optax.adam)
    integer = MODEL.replace(prior={"a": dist.DiscreteUniform(0, 3), "b": dist.Normal(0, 1)})
    with pytest.raises(ValueError, match="continuous"):
        jaxsl.optimize(integer, DATA, progress=False)
