"""Whole fits that learn: hard shapes, budgets, checkpoints, and the other calls that learn."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxsl
from benchmarks import generated
from benchmarks.problems import outbreak
from jaxsl._cli import main
from jaxsl._inference import fit as fitting
from tests.helpers import assert_same, data_file, emulated, emulated_warned, fit, fit_warned
from tests.skewed import (
    TIMES,
    WAITS,
    assert_right,
    assert_waits,
    exact_log_evidence,
    exact_rate,
)

pytestmark = pytest.mark.optimized
BRIEF = {"max_simulations": 60_000}


def moments(grid, density):
    mean = np.average(grid, weights=density)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=density))


def test_two_modes_keep_their_weights():
    def simulate(theta, key):
        return theta["x"] ** 2 + 0.3 * jax.random.laplace(key, (6,))

    data, grid = np.array([3.9, 4.2, 4.0, 3.1, 4.1, 5.6]), np.linspace(-4, 4, 8001)
    result = fit(jaxsl.Model({"x": dist.Normal(1, 2)}, simulate), data)
    density = stats.norm.pdf(grid, 1, 2) * stats.laplace.pdf(data, grid[:, None] ** 2, 0.3).prod(1)
    draws = result.posterior["x"].values
    assert result.attrs["method"] == "learned posterior"
    assert np.mean(draws < 0) == pytest.approx(density[grid < 0].sum() / density.sum(), abs=0.05)
    for side in (-1, 1):
        mean, sd = moments(grid, density * (side * grid > 0))
        own = draws[side * draws > 0]
        assert abs(own.mean() - mean) < 0.2 * sd and own.std() == pytest.approx(sd, rel=0.15)


def test_a_posterior_against_a_bound_with_the_chains_and_draws_asked_for():
    result = fit(WAITS.replace(prior={"rate": dist.Uniform(0, 1)}), TIMES, chains=3, draws=2000)
    grid = np.linspace(0, 1, 2001)
    assert_right(result, *moments(grid, grid ** len(TIMES) * np.exp(-grid * TIMES.sum())))
    assert result.posterior["rate"].shape == (3, 2000) and result.posterior["rate"].max() < 1


def fails_more_at_high_rates(theta, key):
    times = jax.random.exponential(key, (len(TIMES) + 1,)) / theta["rate"]
    return jnp.where(times[0] < 0.8, jnp.nan, times[1:])


@pytest.mark.parametrize(("failures", "exposure"), [("penalize", 0.8), ("condition", 0)])
def test_failures_follow_the_policy_in_the_posterior_and_the_evidence(failures, exposure):
    model = WAITS.replace(simulate=fails_more_at_high_rates, failures=failures)
    times = np.array([0.05, 0.9, 0.2, 0.31, 0.08, 1.2])
    result, text = fit_warned(model, times)
    assert result.attrs["method"] == "learned posterior" and result.attrs["converged"]
    assert "of the simulations at the posterior" in text
    assert_waits(result, times + exposure / len(times))  # the two lie 0.5 sd apart
    estimate, error = jaxsl.log_evidence(model, result)
    exact = exact_log_evidence(len(times), times.sum() + exposure)
    assert abs(estimate - exact) < 3 * error < 0.9


def test_the_evidence_of_counts_is_their_probability():
    counts = np.array([0, 0, 1, 0, 5, 0])
    model = WAITS.replace(simulate=lambda theta, key: jax.random.poisson(key, theta["rate"], (6,)))
    rough = jaxsl.emulate(model, counts, simulations=1000, progress=False)
    exact = exact_log_evidence(counts.sum(), len(counts)) - special.gammaln(counts + 1).sum()
    estimate, error = jaxsl.log_evidence(model, rough)
    assert abs(estimate - exact) < min(3 * error, 0.25) and error < 0.35
    assert abs(jaxsl.log_evidence(model, rough, likelihood="gaussian")[0] - exact) > 1
    with pytest.warns(jaxsl.ConvergenceWarning, match="of 160,000 simulations were run"):
        jaxsl.log_evidence(model, rough, max_simulations=20_000)


def test_a_small_budget_is_kept_and_its_warning_has_a_remedy_that_works():
    result, text = fit_warned(WAITS, TIMES, max_simulations=20_000)
    assert result.attrs["simulations_total"] <= 20_000 and not result.attrs["converged"]
    assert result.attrs["stopped"] == "max_simulations" and "max_simulations=400_000" in text
    assert_waits(fit(WAITS, TIMES, max_simulations=400_000, seed=1))


def test_an_observation_that_the_model_cannot_produce_is_named_early():
    result, text = fit_warned(WAITS, [*TIMES[:-1], -5.0])
    assert "cannot produce the observed summaries: summary[5]" in text
    assert result.attrs["simulations_total"] < 250_000


STATE = {"count": 0, "fails_at": np.inf}


def wait_in_numpy(theta, rng, size):
    STATE["count"] += size
    if STATE["count"] > STATE["fails_at"]:
        raise KeyboardInterrupt
    return rng.exponential(size=(size, len(TIMES))) / theta["rate"]


def test_a_numpy_run_that_is_cut_resumes_to_the_same_draws_and_loses_little(tmp_path):
    model = jaxsl.Model.from_numpy(WAITS.prior, wait_in_numpy, batched=True)
    budget = {"max_simulations": 200_000}  # with far fewer, whether it warns is left to chance
    STATE.update(count=0, fails_at=np.inf)
    whole = fit(model, TIMES, keep_simulations=True, **budget)
    assert_waits(whole)
    assert whole.attrs["simulations_total"] == STATE["count"] <= 200_000
    assert whole.simulations.sizes["simulation"] > 0.95 * STATE["count"]
    STATE.update(count=0, fails_at=35_000)
    with pytest.raises(KeyboardInterrupt):
        fit(model, TIMES, checkpoint=tmp_path / "run", **budget)
    STATE.update(count=0, fails_at=np.inf)
    assert_same(whole, fit(model, TIMES, checkpoint=tmp_path / "run", **budget))
    assert STATE["count"] + 35_000 - whole.attrs["simulations_total"] < 12_000


def test_chains_that_fail_the_later_test_are_set_aside_and_kept(monkeypatch, tmp_path):
    tests, real = [], fitting._is_normal

    def pass_at_first(*arguments):
        tests.append(real(*arguments))
        return len(tests) == 1

    monkeypatch.setattr(fitting, "_is_normal", pass_at_first)
    result, _ = fit_warned(WAITS, TIMES, draws=100, checkpoint=tmp_path / "run")
    assert tests == [False, False] and result.attrs["method"] == "learned posterior"
    assert result.synthetic_posterior["rate"].shape == result.posterior["rate"].shape == (8, 100)
    assert_waits(result)
    # The chains are wrong by more than a learned posterior may be, so these tests can fail.
    gap = result.synthetic_posterior["rate"].mean() - exact_rate().mean()
    assert abs(gap) > 0.5 * exact_rate().std()
    again, _ = fit_warned(WAITS, TIMES, draws=100, checkpoint=tmp_path / "run")
    assert_same(result, again, ("posterior", "synthetic_posterior"))


def test_each_of_a_batch_is_learned():
    datasets = [TIMES, 3 * TIMES]
    batch = jaxsl.sample_many(WAITS, datasets, progress=False)
    for result, times in zip(batch, datasets, strict=True):
        assert result.attrs["method"] == "learned posterior"
        assert_waits(result, times)


def test_the_command_learns_unless_a_likelihood_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "waits.py").write_text("from tests.skewed import WAITS as model")
    np.savetxt("data.csv", TIMES)
    line = "sample waits.py:model data.csv --no-cache --out"
    assert main([*line.split(), "fit.nc"]) == 0
    assert "from a learned posterior" in capsys.readouterr().out
    assert_waits(jaxsl.load("fit.nc"))
    main([*line.split(), "chains.nc", "--likelihood", "gaussian", "--draws", "20", "--json"])
    assert json.loads(capsys.readouterr().out)["method"] == "synthetic likelihood"


@pytest.mark.parametrize(
    ("seed", "simulations"),
    # On the second, an ARCH series, the emulator alone is 3 sds off with any number.
    [(32, 10_000), pytest.param(33, 100_000, marks=pytest.mark.slow)],
)
def test_emulate_turns_to_the_network_where_that_does_better(seed, simulations):
    drawn = generated.problem(seed)
    result = emulated(drawn.model, drawn.observed, simulations=simulations, seed=seed)
    assert result.attrs["emulator"] == "learned posterior"
    assert_right(result, drawn.exact().mean(0), drawn.exact().std(0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    # The emulator alone is 9 and 1.2 sds off, and passes its own checks. The first one's noise
    # looks normal, and the second has only 75 held-out rows near the posterior.
    [118, 152],
)
def test_the_network_exposes_an_emulator_that_seems_sound(seed):
    drawn = generated.problem(seed)
    _, warned = emulated_warned(drawn.model, drawn.observed, simulations=10_000, seed=seed)
    assert "a network for θ disagree" in warned


@pytest.mark.slow
def test_learned_posteriors_are_calibrated():
    report = jaxsl.calibrate(WAITS, 24, progress=False, **BRIEF)
    assert stats.kstest(report.ranks["rate"], "uniform").pvalue > 0.01


@pytest.mark.slow
def test_the_influenza_outbreak_is_right_with_no_option_and_no_warning():
    record = outbreak.record(data_file("influenza.json").parent)
    exact, model = record["negative binomial"], outbreak.model("negative binomial")
    result = fit(model, record["observed"])
    assert_right(result, exact["mean"], exact["sd"])
    estimate, error = jaxsl.log_evidence(model, result)
    assert abs(estimate - exact["log_evidence"]) < 3 * error < 0.9
