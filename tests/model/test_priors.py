"""Priors that NumPyro's handlers have changed."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import jaxsl
from tests.helpers import assert_moments, fit


def noisy(theta, key):
    return theta["a"] + jax.random.normal(key)


def scaled():
    with numpyro.handlers.scale(scale=4.0):
        numpyro.sample("a", dist.Normal(0, 2))


def test_draws_from_a_scaled_prior_have_its_power():
    draws = jaxsl.predict(jaxsl.Model(scaled, noisy), draws=2000).prior["a"].values
    assert draws.std() == pytest.approx(1, abs=4 / np.sqrt(2 * 2000))


@pytest.mark.ci
def test_a_masked_prior_is_flat_and_conflicts_with_nothing():
    model = jaxsl.Model({"a": dist.Normal(0, 1).mask(False)}, noisy)
    assert_moments(fit(model, 20.0, init={"a": 15.0}), 20, 1, bias=0.02)


def test_a_prior_on_a_sphere_is_refused_by_name():
    with pytest.raises(ValueError, match="'a', a ProjectedNormal"):
        jaxsl.predict(jaxsl.Model({"a": dist.ProjectedNormal(np.ones(2))}, noisy))
