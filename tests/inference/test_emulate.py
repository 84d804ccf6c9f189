"""`emulate` against known posteriors, and the warnings that it owes when it is wrong."""

import json

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxsl
from benchmarks import scoring
from benchmarks.problems import basic
from benchmarks.scoring import draws_of
from tests.helpers import (
    PRIOR,
    TOY,
    assert_moments,
    assert_same,
    assert_toy,
    emulated,
    emulated_warned,
)

OBSERVED = [1.0, -2.0]
# The emulator's own error. With n simulations it is about 1/√n, and a flexible fit has more.
BIAS = 0.1


@pytest.fixture(scope="module")
def result():
    return emulated(TOY, OBSERVED, simulations=1500)


def toy_table(theta, seed=0):
    noise = np.random.default_rng(seed).standard_normal(theta.shape)
    return {"x": theta, "summary": theta + noise}


def test_the_toy_is_right_with_distinct_draws_within_its_budget(result):
    assert_toy(result, OBSERVED, BIAS)
    assert len(np.unique(draws_of(result)[0, :, 0])) == 4000
    assert result["simulations"].sizes["simulation"] == result.attrs["simulations_total"] == 1500
    assert result.attrs["converged"] == 1 and result.attrs["stopped"] == ""


def test_the_result_works_where_one_from_sample_does(result, tmp_path):
    jaxsl.save(result, tmp_path / "fit.nc")
    loaded = jaxsl.load(tmp_path / "fit.nc")
    assert_same(result, loaded, ("posterior", "sample_stats", "simulations"))
    assert list(az.summary(loaded, kind="stats").index) == ["x[0]", "x[1]"]
    predicted = jaxsl.predict(TOY, loaded).posterior_predictive["data"].values
    assert_moments(predicted, OBSERVED, np.sqrt(2), BIAS)
    assert jaxsl.check(TOY, loaded).unmatched == []
    assert_toy(jaxsl.sample(TOY, OBSERVED, init=loaded, progress=False), OBSERVED)


def test_a_result_is_continued_with_new_noise(result):
    more = emulated(TOY, OBSERVED, table=result, simulations=500)
    runs = more["simulations"]
    np.testing.assert_array_equal(runs["x"][:1500], result["simulations"]["x"])
    noise = (runs["summaries"].values - runs["x"].values)[:, 0]
    assert len(noise) == 2000 and np.abs(noise[1500:1570] - noise[:70]).min() > 1e-4
    assert (more.attrs["simulations_new"], more.attrs["simulations_total"]) == (500, 2000)
    assert_toy(more, OBSERVED, BIAS)


@pytest.mark.slow
def test_modes_of_unequal_width_get_their_weights():
    problem = basic.two_modes()
    found = draws_of(emulated(problem.model, summaries=problem.observed, simulations=3000))[0]
    for centre, sd, weight in ((3, 0.05, 0.8), (-3, 0.5, 0.2)):
        own = found[(np.abs(found - centre) < 4.5 * sd).all(1)]
        assert abs(len(own) / len(found) - weight) < scoring.WEIGHT_TOLERANCE
        np.testing.assert_allclose(own.std(0), sd, scoring.SD_TOLERANCE)


@pytest.mark.slow
def test_noise_that_is_far_from_normal():
    """Half of the noise is ten times as narrow, so the posterior is a spike on a hump."""

    def simulate(theta, rng):
        return theta["x"] + rng.choice([0.1, 1]) * rng.standard_normal()

    model = jaxsl.Model.from_numpy({"x": dist.Uniform(-10, 10)}, simulate)
    found = draws_of(emulated(model, 0.0, simulations=2000))
    inside = stats.norm.cdf(0.2, scale=[0.1, 1]).sum() - 1  # 0.56; a normal gives 0.22
    assert abs(np.mean(np.abs(found) < 0.2) - inside) < 0.05


@pytest.mark.ci
def test_counts_zeros_copies_constants_and_useless_summaries_together():
    def simulate(theta, rng):
        counts, level = (
            rng.poisson(theta["rate"] * np.array([0.1, 0.5, 10])),
            rng.normal(theta["level"]),
        )
        copies = [np.exp(level), level + 2 * counts[2], 7.0]
        return np.concatenate([counts, [level], copies, rng.standard_cauchy(10)])

    prior = {"rate": dist.Gamma(2, 0.5), "level": dist.Normal(0, 10)}
    observed = np.array([0, 2, 31, 1, np.e, 63, 7, *np.linspace(-1, 1, 10)])
    result = emulated(jaxsl.Model.from_numpy(prior, simulate), observed, simulations=2000)
    rate = stats.gamma(2 + 33, scale=1 / 11.1)
    assert_moments(result, [rate.mean(), 100 / 101], [rate.std(), 0.995], BIAS)
    assert len(json.loads(result.attrs["summaries_uninformative"])) >= 9


@pytest.mark.parametrize("failures", ["penalize", pytest.param("condition", marks=pytest.mark.ci)])
def test_failures_count_as_the_model_says(failures):
    def simulate(theta, rng):
        return theta["x"] + rng.normal() if rng.normal() > theta["x"] else np.nan

    model = jaxsl.Model.from_numpy({"x": dist.Normal(0, 1)}, simulate, failures=failures)
    result, text = emulated_warned(model, 0.0, simulations=3000)
    exact = stats.skewnorm(-np.sqrt(0.5) * (failures == "penalize"), scale=np.sqrt(0.5))
    assert_moments(result, exact.mean(), exact.std(), BIAS)
    assert "of the simulations around the posterior failed" in text and result.attrs["converged"]


@pytest.mark.ci
def test_dependent_integer_and_simplex_priors_with_inputs():
    def prior(inputs):
        count = numpyro.sample("count", dist.DiscreteUniform(0, 20))
        numpyro.sample("shares", dist.Dirichlet(np.array([2.0, 3, 5])))
        bound = numpyro.sample("bound", dist.Uniform(1, 2))
        numpyro.sample("below", dist.Uniform(0, bound))
        numpyro.deterministic("seen", inputs["gain"] * count)

    def simulate(theta, key, inputs):
        return theta["seen"] + inputs["gain"] * jax.random.normal(key)

    model = jaxsl.Model(prior, simulate, inputs={"gain": 1.0})
    found = emulated(model, 21.0, inputs={"gain": 3.0}, simulations=1000).posterior
    assert_moments(found["count"].values * 1.0, 7, 1, BIAS)
    assert_moments(found["seen"].values, 21, 3, BIAS)
    shares = stats.dirichlet([2, 3, 5])
    assert_moments(found["shares"].values, shares.mean(), np.sqrt(shares.var()), BIAS)
    assert_moments(found["below"].values, 0.75, np.sqrt(7 / 9 - 0.75**2), BIAS)


@pytest.mark.ci
def test_an_improper_prior_needs_no_start():
    prior = {"x": dist.ImproperUniform(dist.constraints.real, (), ())}
    model = jaxsl.Model.from_numpy(prior, lambda theta, rng: rng.normal(theta["x"]))
    assert_moments(emulated(model, 300.0, simulations=1000), 300, 1, BIAS)


def test_an_observation_that_the_model_cannot_produce_is_named():
    def simulate(theta, rng):
        level = rng.normal(theta["x"])
        return {"level": level, "stray": rng.normal(), "fixed": 1.0, "twin": level + rng.normal()}

    model = jaxsl.Model.from_numpy({"x": dist.Normal(0, 10)}, simulate)
    fine = {"level": 0, "stray": 0, "fixed": 1, "twin": 0}
    runs = emulated(model, summaries=fine, simulations=600)
    for name, value in (("stray", 9), ("fixed", 2), ("twin", 9)):
        with pytest.warns(jaxsl.SamplingWarning) as caught:
            jaxsl.emulate(model, summaries=fine | {name: value}, table=runs, progress=False)
        (message,) = [str(x.message) for x in caught if x.category is jaxsl.MisfitWarning]
        assert f"{name} ({value}, against" in message


@pytest.mark.parametrize(
    ("design", "observed", "cause"),
    [
        (
            lambda rng: rng.normal(0, 1, (500, 2)),
            [6, 0],
            "at the edge of those run so far, most of all in x[0]",
        ),
        (lambda rng: rng.uniform(-90, 90, (300, 2)), [0, 0], "usable ones lie near the posterior"),
    ],
    ids=["beside", "too wide"],
)
def test_a_table_that_misses_the_posterior_warns(design, observed, cause):
    table = toy_table(design(np.random.default_rng(1)))
    result, text = emulated_warned(jaxsl.Model(PRIOR), summaries=observed, table=table)
    assert cause in text and "table=result" in text and result.attrs["converged"] == 0


def test_too_few_rows_for_many_summaries_warns():
    rng = np.random.default_rng(0)
    theta = rng.normal(0, 1, (150, 2))
    table = {"x": theta, "summary": np.tile(theta, 20) + 3 * rng.standard_normal((150, 40))}
    _, text = emulated_warned(jaxsl.Model(PRIOR), summaries=rng.normal(0, 3, 40), table=table)
    assert "Too few simulations" in text


@pytest.mark.slow
@pytest.mark.ci
def test_calibration_by_emulation():
    found = jaxsl.calibrate(TOY, 6, method="emulate", simulations=400, draws=200, progress=False)
    assert found.lost == 0 and len(np.unique(found.ranks["x[0]"])) > 3
    with pytest.raises(ValueError, match='"sample" or "emulate"'):
        jaxsl.calibrate(TOY, method="abc")


@pytest.mark.slow
def test_a_skewed_model_is_calibrated():
    def simulate(theta, key):
        return jnp.exp(theta["x"]) * jax.random.exponential(key, (2, 2)).sum(0)

    model = jaxsl.Model({"x": dist.Normal(0, 2).expand([2])}, simulate)
    found = jaxsl.calibrate(model, 100, method="emulate", simulations=1000, progress=False)
    assert not found.flagged and found.unconverged <= 10


@pytest.mark.slow
@pytest.mark.parametrize("name", basic.PROBLEMS)
def test_the_hands_off_problems(name):
    problem = basic.PROBLEMS[name]()
    exact = problem.exact()
    result, _ = emulated_warned(problem.model, summaries=problem.observed)
    mean_error, sd_error = scoring.errors(draws_of(result), exact.mean(0), exact.std(0))
    assert mean_error < scoring.MEAN_TOLERANCE and sd_error < scoring.SD_TOLERANCE


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"simulations": 0}, ValueError, "needs a table="),
        ({"simulations": 20}, ValueError, "at least 60"),
        ({"simulations": 10.5}, TypeError, "whole number"),
        ({"simulations": 10**7}, ValueError, "the limit"),
        ({"draws": 0}, ValueError, "at least 1"),
        ({"max_seconds": -1}, ValueError, "positive"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        emulated(TOY, OBSERVED, **options)


def test_whatever_needs_a_simulator_refuses_a_model_without_one(result):
    model = jaxsl.Model(PRIOR)
    for call in (
        lambda: jaxsl.sample(model, summaries=OBSERVED),
        lambda: jaxsl.emulate(model, summaries=OBSERVED),
        lambda: jaxsl.emulate(model, summaries=OBSERVED, table=result, simulations=10),
        lambda: jaxsl.predict(model, result),
        lambda: jaxsl.check(model, result),
        lambda: jaxsl.calibrate(model),
        lambda: jaxsl.simulate(model, {"x": OBSERVED}),
        lambda: jaxsl.profile(model),
        lambda: jaxsl.sample_many(model, [OBSERVED]),
        lambda: jaxsl.likelihood_function(model, summaries=OBSERVED),
    ):
        with pytest.raises(ValueError, match=r"no simulator.*jaxsl\.suggest"):
            call()


@pytest.mark.ci
@pytest.mark.parametrize("seed", [3, 5])
def test_a_coarsely_rounded_summary_under_a_wide_prior(seed):
    model = jaxsl.Model(
        {"a": dist.Uniform(0, 10)},
        lambda theta, key: jnp.round(theta["a"] + 0.2 * jax.random.normal(key)),
    )
    result, _ = emulated_warned(model, 4.0, simulations=1000, seed=seed)
    assert_moments(result, 4, np.sqrt(1 / 12 + 0.2**2), bias=0.12)
