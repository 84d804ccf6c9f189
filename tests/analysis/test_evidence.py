import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy.stats import multivariate_normal, norm

import jaxsl
from jaxsl._results.netcdf import as_result, groups_of
from tests.analysis.test_slices import (
    COVARIANCE,
    DATA,
    DESIGN,
    MEAN,
    MODEL,
    NOISE,
    PRIOR,
    SD,
    linear,
)


def exact(noise=NOISE):
    return multivariate_normal(cov=PRIOR**2 * DESIGN @ DESIGN.T + noise**2 * np.eye(3)).logpdf(DATA)


def result_of(draws, **attrs):
    posterior = xr.Dataset({x: (("chain", "draw"), draws[None, :, i]) for i, x in enumerate("ab")})
    names = [f"summary[{index}]" for index in range(3)]
    observed = xr.Dataset({"summaries": ("summary", DATA)}, {"summary": names})
    return as_result({"posterior": posterior, "observed_data": observed}, attrs)


DRAWS = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 1000)


def test_it_matches_the_closed_form_with_an_honest_error():
    runs = [jaxsl.log_evidence(MODEL, result_of(DRAWS), draws=500, seed=seed) for seed in range(12)]
    estimates, errors = np.array(runs).T
    assert errors.max() < 0.04
    assert abs(estimates.mean() - exact()) < 3 * errors.mean() / np.sqrt(12)
    assert 0.5 < estimates.std(ddof=1) / errors.mean() < 1.6


def test_it_prefers_the_true_model():
    wrong = MODEL.replace(simulate=lambda theta, z: linear(theta, 8 * z))
    rough = np.random.default_rng(0).normal(0, PRIOR, (1000, 2))
    estimate, error = jaxsl.log_evidence(wrong, result_of(rough))
    assert abs(estimate - exact(8 * NOISE)) < 3 * error
    assert jaxsl.log_evidence(MODEL, result_of(DRAWS))[0] > estimate + 2


def test_a_factor_in_the_prior_is_normalised():
    def prior():
        a = numpyro.sample("a", dist.Normal(0, PRIOR))
        numpyro.sample("b", dist.Normal(0, PRIOR))
        numpyro.factor("above one", 3 + jnp.where(a > 1, 0, -np.inf))

    estimate, error = jaxsl.log_evidence(MODEL.replace(prior=prior), result_of(DRAWS))
    expected = exact() + norm.logsf(1, MEAN[0], SD[0]) - norm.logsf(1, 0, PRIOR)
    assert abs(estimate - expected) < 3 * error


@pytest.mark.slow
def test_a_loaded_result_with_a_fixed_parameter(tmp_path):
    def prior():
        numpyro.sample("a", dist.Normal(numpyro.sample("b", dist.Normal(0, 1)), 1))

    model = MODEL.replace(prior=prior).fix(b=-0.5)
    jaxsl.save(jaxsl.sample(model, DATA, progress=False), tmp_path / "fit.nc")
    estimate, error = jaxsl.log_evidence(model, jaxsl.load(tmp_path / "fit.nc"))
    covariance = np.outer(DESIGN[:, 0], DESIGN[:, 0]) + NOISE**2 * np.eye(3)
    expected = multivariate_normal(-0.5 * DESIGN.sum(1), covariance).logpdf(DATA)
    assert abs(estimate - expected) < 3 * error


def test_degenerate_weights_are_reported():
    with pytest.warns(jaxsl.ConvergenceWarning, match="worth only"):
        jaxsl.log_evidence(MODEL, result_of(0.3 * DRAWS + 1.2), draws=500)


def test_bad_input_is_refused():
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    with pytest.raises(ValueError, match="improper"):
        jaxsl.log_evidence(MODEL.replace(prior={"a": flat, "b": flat}), result_of(DRAWS))
    with pytest.raises(ValueError, match="again as likelihood="):
        jaxsl.log_evidence(MODEL, result_of(DRAWS, likelihood="Custom(mine)"))
    with pytest.raises(ValueError, match="model that was fitted"):
        jaxsl.log_evidence(MODEL.drop_summaries("summary[0]"), result_of(DRAWS))
    with pytest.raises(ValueError, match="distinct draws"):
        jaxsl.log_evidence(MODEL, result_of(DRAWS[:5]))
    with pytest.raises(ValueError, match="no observed summaries"):
        jaxsl.log_evidence(
            MODEL, as_result({"posterior": groups_of(result_of(DRAWS))["posterior"]}, {})
        )
