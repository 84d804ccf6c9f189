import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest

import jaxsl
from tests.analysis.test_slices import (
    COVARIANCE,
    DATA,
    DESIGN,
    MEAN,
    MODEL,
    NOISE,
    PRIOR,
    assert_posterior,
    assert_survives_saving,
    draws_of,
    linear,
)

OPTIONS = {"draws": 4000, "progress": False}


def test_it_recovers_the_posterior(tmp_path):
    result = assert_survives_saving(jaxsl.variational(MODEL, DATA, steps=100, **OPTIONS), tmp_path)
    assert_posterior(draws_of(result), 0.1, (0.92, 1.08))
    assert result.attrs["converged"]


def test_a_simulator_with_no_gradient():
    # Rounding to a quarter adds 2% to the variance of the noise.
    model = MODEL.replace(simulate=lambda theta, z: jnp.round(4 * linear(theta, z)) / 4)
    result = jaxsl.variational(model, DATA, optimizer=optax.sgd(0.05), steps=120, **OPTIONS)
    assert_posterior(draws_of(result), 0.12, (0.9, 1.12))


@pytest.mark.slow
def test_a_simulator_on_the_host():
    def simulate(theta, rng):
        return DESIGN @ [theta["a"], theta["b"]] + NOISE * rng.standard_normal(3)

    model = jaxsl.Model.from_numpy(MODEL.prior, simulate)
    result = jaxsl.variational(model, DATA, steps=100, **OPTIONS)
    assert_posterior(draws_of(result), 0.12, (0.9, 1.1))


@pytest.mark.slow
def test_the_fit_is_cut_to_the_prior():
    def prior():
        a = numpyro.sample("a", dist.Normal(0, PRIOR))
        numpyro.sample("b", dist.Normal(0, PRIOR))
        numpyro.factor("above one", jnp.where(a > 1, 0, -np.inf))

    draws = draws_of(jaxsl.variational(MODEL.replace(prior=prior), DATA, **OPTIONS))
    exact = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 100_000)
    exact = exact[exact[:, 0] > 1]
    assert draws[:, 0].min() > 1
    assert_posterior(draws, 0.12, (0.9, 1.1), exact.mean(0), np.cov(exact.T))


def test_a_poor_learning_rate_is_reported():
    with pytest.warns(jaxsl.ConvergenceWarning, match="has not converged"):
        result = jaxsl.variational(MODEL, DATA, optimizer=optax.adam(1.5), steps=20, **OPTIONS)
    assert not result.attrs["converged"]
