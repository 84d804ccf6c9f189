"""The p-value of `check`, and what it says that the summaries leave uninformed."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxsl
from benchmarks import goodness, identifiability
from jaxsl._analysis.goodness import goodness_of_fit, tail_probabilities
from tests.helpers import TOY, fit


def assert_uniform(name, replicates, simulations):
    p = goodness.p_values(goodness.CASES[name](), replicates, simulations=simulations)[0]
    assert stats.kstest(p, "uniform").pvalue > 0.001
    assert np.mean(p <= 0.05) == pytest.approx(0.05, abs=3.5 * np.sqrt(0.05 * 0.95 / replicates))


@pytest.mark.parametrize("name", ["normal, d=50, p=5", "d=p=2"])
def test_the_p_value_is_uniform_under_the_model(name):
    assert_uniform(name, 150, 200)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unknown noise", "two modes", "t with 2 degrees", "small counts"])
def test_the_p_value_is_uniform_when_nothing_is_normal(name):
    assert_uniform(name, 600, 500)


def test_the_test_spends_its_power_where_theta_cannot_follow():
    """With one spare summary of eight, the best test is a z-test on that one."""
    rng, case, found = np.random.default_rng(0), goodness.linear(np.eye(8, 7), 10), []
    for _ in range(40):
        observed = np.append(rng.normal(size=7), 2.5)
        draws = case.posterior(rng, observed, 1000)
        again = case.simulate(rng, np.tile(draws[0], (1000, 1)))
        found.append(goodness_of_fit(rng, observed, again, draws, case.simulate(rng, draws)))
    p, freedom = np.median(found, axis=0)
    assert p < 0.05  # the z-test's is 0.012, and that of a χ² on all eight is 0.13
    assert freedom == pytest.approx(1.07, abs=0.3)


@pytest.mark.parametrize(("value", "fits"), [(0.0, True), (1.0, False)])
def test_a_summary_that_never_varies_fits_only_at_its_value(value, fits):
    rng = np.random.default_rng(0)
    theta, rows = rng.normal(size=(400, 1)), rng.normal(size=(2, 400, 3)) * [1, 1, 0]
    rows[0, :50] = np.nan
    p = goodness_of_fit(rng, np.array([0, 0, value]), rows[0], theta, rows[1]).p_value
    assert p > 0.5 if fits else p < 0.01


def test_tail_probabilities_are_two_sided_and_never_zero():
    rows = np.arange(99.0)[:, None].repeat(3, 1)
    assert tail_probabilities(rows, np.array([-1, 49, 89.5])).tolist() == [0.02, 1, 0.2]


def test_check_reports_the_fit(toy_result):
    sound = jaxsl.check(TOY, toy_result)
    assert sound.p_value > 0.01 and sound.p_values.min() > 0.8
    assert sound.uninformed == sound.ridges == sound.uncompared == []
    assert "only a gross misfit" in str(sound)
    moved = toy_result.copy()
    moved.observed_data["summaries"].values = np.array([1.0, 8.0])
    report = jaxsl.check(TOY, moved)
    assert report.p_value < 0.005 and report.p_values[1] < 0.005 < report.p_values[0]


def test_a_budget_that_was_enough_without_the_p_value_still_is(toy_result):
    report = jaxsl.check(TOY, toy_result, max_simulations=4000)
    assert np.isnan(report.p_value) and "not tested" in str(report)


@pytest.mark.parametrize("name", identifiability.CASES)
def test_what_is_not_informed_is_named(name):
    case = identifiability.CASES[name]
    assert identifiability.findings(case, 3, pool=10**5).most_common(1)[0][0] == case.expected


@pytest.mark.ci
def test_check_finds_a_ridge_an_unused_parameter_and_a_misfit_in_a_real_fit():
    prior = {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1), "unused": dist.Gamma(2, 1)}
    model = TOY.replace(prior=prior, simulate=lambda t, z: (t["a"] + t["b"]) * jnp.ones(2) + z / 5)
    report = jaxsl.check(model, fit(model, [0.0, 0.9]))
    assert report.uninformed == ["unused", "a - b"] and "unused, a - b." in str(report)
    # The difference is 3.2 sds, so p is 0.0015, though each summary is only 1.8 sds out.
    assert report.p_value < 0.01 < report.p_values.min()
    assert report.degrees_of_freedom == pytest.approx(1, abs=0.2)
