import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.stats import norm

import jaxsl
from jaxsl import likelihoods, proposals, stages
from jaxsl._statistics.density_ratio import Cloud, greatest_ratio
from tests.analysis.test_slices import (
    COVARIANCE,
    DATA,
    DESIGN,
    FAILING,
    MODEL,
    NOISE,
    PRIOR,
    assert_posterior,
    assert_survives_saving,
    draws_of,
)


def cloud(rng, sd):
    return Cloud(rng.normal(0, sd, (1000, 2)), np.full(1000, 1e-3))


def test_the_density_ratio_of_two_normals():
    rng = np.random.default_rng(0)
    assert greatest_ratio(rng, cloud(rng, 1), cloud(rng, 2)) == pytest.approx(4, rel=0.3)
    assert greatest_ratio(rng, cloud(rng, 1), cloud(rng, 1)) < 1.1


def test_it_stops_by_itself_near_the_posterior(tmp_path):
    result = assert_survives_saving(jaxsl.abc_pmc(MODEL, DATA, progress=False), tmp_path)
    assert result.attrs["converged"]
    assert_posterior(draws_of(result), 0.2, (0.9, 1.3))
    rounds = result["rounds"]
    assert rounds["simulations"].sum() == result.attrs["simulations_total"]

    # At its own tolerance, the target is known exactly: by rejection from the prior.
    rng = np.random.default_rng(0)
    theta = rng.normal(0, PRIOR, (1_000_000, 2))
    gaps = theta @ DESIGN.T + rng.normal(0, NOISE, (len(theta), 3)) - DATA
    exact = theta[
        np.linalg.norm(gaps / rounds["scale"].values[-1], axis=1) < result.attrs["tolerance"]
    ]
    assert_posterior(draws_of(result), 0.15, (0.88, 1.12), exact.mean(0), np.cov(exact.T))


@pytest.mark.slow
def test_discrete_summaries_are_matched_exactly():
    model = jaxsl.Model(
        {"p": dist.Beta(2, 2)}, lambda theta, key: jnp.sum(jax.random.uniform(key, 20) < theta["p"])
    )
    result = jaxsl.abc_pmc(model, 4, progress=False)
    assert result.attrs["tolerance"] == 0
    assert float(result.posterior["p"].mean()) == pytest.approx(6 / 24, abs=0.012)
    assert float(result.posterior["p"].std()) == pytest.approx(0.0866, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("failures", ["penalize", "condition"])
def test_failures_are_honoured(failures):
    model = FAILING.replace(failures=failures)
    result = jaxsl.abc_pmc(model, np.zeros(3), particles=2000, progress=False)
    a = np.random.default_rng(0).normal(0, np.sqrt(COVARIANCE[0, 0]), 100_000)
    expected = np.average(a, weights=norm.cdf(a)) if failures == "penalize" else 0
    assert float(result.posterior["a"].mean()) == pytest.approx(expected, abs=0.11)


def test_the_budget_holds():
    with pytest.warns(jaxsl.ConvergenceWarning, match="max_simulations"):
        result = jaxsl.abc_pmc(MODEL, DATA, max_simulations=15_000, progress=False)
    assert result.attrs["simulations_total"] <= 15_000 and not result.attrs["converged"]
    with pytest.raises(ValueError, match="first round"):
        jaxsl.abc_pmc(MODEL, DATA, max_simulations=1000, progress=False)


@pytest.mark.slow
def test_guided_abc_mcmc_recovers_the_posterior_of_noisier_summaries():
    result = jaxsl.sample(
        MODEL,
        DATA,
        likelihood=likelihoods.Kernel(0.5, scale=NOISE),
        simulations_per_step=1,
        warmup=[
            stages.Burnin(100, simulations_per_step=50),
            stages.Guided(100, simulations_per_step=50),
            stages.Adapt(2000),
        ],
        proposal=proposals.Haario(),
        init={"a": -4, "b": 4},
        progress=False,
    )
    variance = 1.25 * NOISE**2
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / variance + np.eye(2) / PRIOR**2)
    mean = covariance @ DESIGN.T @ DATA / variance
    assert result.attrs["converged"]
    assert_posterior(draws_of(result), 0.12, (0.91, 1.09), mean, covariance)
