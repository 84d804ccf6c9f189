"""Chains that were asked for warn when non-normality changes the posterior, and only then."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsl
from benchmarks.normality.problems import DEVELOPED_ON
from jaxsl._results.normality import changes
from jaxsl._statistics import replicates
from tests.helpers import TOY, fit, fit_warned

# The exact posterior of each x is its summary less a log-normal: it has an edge, and a long tail.
DELAYS = TOY.replace(
    simulate=lambda theta, z: {
        "delay": theta["x"][0] + jnp.exp(z[0]),
        "level": theta["x"][1] + z[1],
    }
)
OBSERVED = {"delay": 1.0, "level": 0.0}


def test_normal_summaries_are_checked_and_pass(toy_result):
    assert toy_result.attrs["normality_checked"] == 1
    assert json.loads(toy_result.attrs["warnings"]) == []


@pytest.mark.ci
def test_the_warning_names_the_summary_and_the_remedy():
    with pytest.warns(jaxsl.NormalityWarning, match=r"posterior: delay \(skewness \+") as caught:
        result = jaxsl.sample(DELAYS, OBSERVED, likelihood="gaussian", progress=False)
    text = str(caught.pop(jaxsl.NormalityWarning).message)
    assert "x[0]" in text and "level" not in text
    assert "at their defaults" in text and result.attrs["method"] == "synthetic likelihood"
    assert text in json.loads(result.attrs["warnings"])


@pytest.mark.slow
def test_a_likelihood_that_assumes_no_normality_is_not_checked():
    result, text = fit_warned(DELAYS, OBSERVED, likelihood="semiparametric")
    assert "from normal" not in text and result.attrs["normality_checked"] == 0


@pytest.mark.ci
def test_a_run_too_short_to_afford_the_check_says_so():
    options = {"init": {"x": [0.0, 0.0]}, "warmup": 0, "draws": 20, "simulations_per_step": 24}
    result, _ = fit_warned(TOY, [0.0, 0.0], proposal=jaxsl.proposals.RandomWalk(1.0), **options)
    assert result.attrs["normality_checked"] == 0


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("idle_skewed", marks=pytest.mark.ci),
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("weak_skewed", "large_counts")),
    ],
)
def test_skewness_that_does_no_harm_is_no_reason_to_warn(name):
    problem = DEVELOPED_ON[name]().problem(0)
    result = fit(problem.model, summaries=problem.observed, likelihood="gaussian")
    assert result.attrs["normality_checked"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["largest_uniform", "spike_and_slab", "sharp_banana"])
def test_harm_is_found_in_skewness_in_tails_and_in_dependence(name):
    problem = DEVELOPED_ON[name]().problem(0)
    _, text = fit_warned(problem.model, summaries=problem.observed, likelihood="gaussian")
    assert "far enough from normal" in text


@pytest.mark.parametrize("noise", [stats.gamma(2), stats.laplace()], ids=["skewed", "heavy"])
def test_the_flexible_density_is_near_the_truth_where_the_normal_is_not(noise):
    rng, shifts = np.random.default_rng(0), np.linspace(-4, -0.3, 120)
    rows, observed = (shifts[:, None] + noise.rvs((120, 400), rng))[..., None], np.zeros(1)

    def bias(log_density):  # averages over neighbours leave out each point's own noise
        return (log_density - noise.logpdf(-shifts)).reshape(6, 20).mean(1).std()

    flexible = replicates.flexible_log_density(rng, rows, observed, np.array([True]))
    assert bias(flexible) < bias(replicates.normal_log_density(rows, observed)) / 2


def test_evidence_against_normal_noise_is_in_standard_errors():
    rng = np.random.default_rng(0)
    rows = rng.normal(
        rng.normal(0, 9, (20, 1, 500)), rng.lognormal(0, 1, (20, 1, 500)), (20, 200, 500)
    )
    # Its square is chi-squared on 2 degrees, whose mean over 500 has an error of 0.09.
    assert np.square(replicates.higher_moments(rows).evidence).mean() == pytest.approx(2, abs=0.36)


def test_only_summaries_that_respond_are_said_to():
    rng = np.random.default_rng(0)
    rows, theta = rng.lognormal(size=(50, 100, 3)), rng.normal(size=(50, 1))
    rows[..., 0] += theta
    rows[..., 1] *= np.exp(theta)
    assert replicates.responds(rows).tolist() == [True, True, False]


def test_changes_are_those_of_a_tilted_normal():
    z = stats.norm.ppf(np.arange(0.5, 2000) / 2000)
    weights = stats.norm.pdf(z, 0.3, 0.8) / stats.norm.pdf(z)
    gap = np.abs(stats.norm.cdf(z, 0.3, 0.8) - stats.norm.cdf(z)).max()
    found = changes(5 + 7 * z[:, None], weights / weights.sum())[:, 0]
    np.testing.assert_allclose(found, [0.3, np.log(0.8), gap], atol=0.005)
