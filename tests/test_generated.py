"""The generated problems' likelihoods, exact posteriors and scores."""

import json
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsl
from benchmarks.generated import Generated, command, fresh, priors, problems, reference
from benchmarks.generated.priors import Prior

FAMILIES = problems.FAMILIES + fresh.FAMILIES
SIMULATIONS = 4000


def margin(values):
    """4.5 standard errors of the mean, since there are over a hundred comparisons."""
    return 4.5 * values.std() / np.sqrt(len(values))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_a_simulator_agrees_with_its_likelihood_and_is_always_finite(family):
    rng = np.random.default_rng(0)
    study = family(rng)
    parameters = list(study.parameters.values())
    keys = jax.random.split(jax.random.key(0), SIMULATIONS)
    simulate = jax.jit(jax.vmap(study.simulate))

    def log_likelihood(y, theta):
        with np.errstate(all="ignore"):
            return study.log_likelihood(y, *np.tile(theta, (SIMULATIONS, 1)).T[:, :, None])

    for _ in range(2):
        truth = priors.draw_priors(rng, parameters, 1, study.uniform)[1]
        y = np.asarray(simulate(keys, *np.tile(truth, (SIMULATIONS, 1)).T), float)
        assert 6 <= y.shape[1] <= 24
        for step in np.diag([x.high - x.low for x in parameters]):
            score = log_likelihood(y, truth + 1e-6 * step) - log_likelihood(y, truth - 1e-6 * step)
            assert abs(score.mean()) < margin(score)
        wrong = priors.draw_priors(rng, parameters, 1, study.uniform)[1]
        # The cap keeps data that are impossible under the wrong θ from making the mean infinite.
        loss = np.minimum(log_likelihood(y, truth) - log_likelihood(y, wrong), 100)
        assert loss.mean() > margin(loss)

    for _ in range(8):
        wide = priors.draw_priors(rng, parameters, 1000, study.uniform)[0]
        theta = [prior.from_normal(rng.normal(size=SIMULATIONS)) for prior in wide]
        assert np.isfinite(simulate(keys, *theta)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", sorted(set().union(*priors.KINDS.values())))
def test_the_reference_and_the_model_have_the_same_prior(kind):
    prior, z = priors.prior_over(priors.positive(1, 5), kind, 10), np.linspace(-3, 3, 13)
    theta, slope = prior.from_normal(z), prior.from_normal(z + 1e-5) - prior.from_normal(z - 1e-5)
    expected = stats.norm.logpdf(z) - np.log(slope / 2e-5)
    np.testing.assert_allclose(prior.distribution().log_prob(theta), expected, atol=1e-4)


def test_the_reference_matches_a_closed_form_with_two_modes_and_a_wide_prior():
    def log_likelihood(theta):
        x, rate = theta.T
        modes = np.logaddexp(np.log(0.2) - (x + 10) ** 2 / 2, np.log(0.8) - (x - 10) ** 2 / 2)
        return modes + 3 * np.log(rate) - 2 * rate

    wide = [Prior("Uniform", (-1000, 1000)), Prior("Exponential", (0.001,))]
    draws = reference.posterior(np.random.default_rng(0), wide, log_likelihood)
    gamma = stats.gamma(4, scale=1 / 2.001)
    mean, sd = np.array([6, gamma.mean()]), np.array([np.sqrt(65), gamma.std()])
    np.testing.assert_allclose(draws.mean(0) / sd, mean / sd, atol=0.03)
    np.testing.assert_allclose(draws.std(0), sd, rtol=0.03)
    assert np.mean(draws[:, 0] < 0) == pytest.approx(0.2, abs=0.015)


def test_a_posterior_with_no_stable_sd_is_refused():
    def cauchy(theta):
        return -np.log1p(theta[:, 0] ** 2)

    wide = [Prior("Normal", (0, 1000))]
    assert reference.posterior(np.random.default_rng(0), wide, cauchy) is None


def test_only_seeds_above_1000_reach_the_held_out_families():
    assert set(map(problems.family_of, range(1001))) == set(problems.FAMILIES)
    assert set(map(problems.family_of, range(1001, 1022))) == set(FAMILIES)


def test_scores_tell_right_from_wrong_and_gross():
    exact = np.random.default_rng(0).normal(size=(4000, 1))
    generated = Generated("normal", None, np.zeros(6), exact.copy, lambda x: x[:, 0] > 1.5, 1.0)
    fits = exact, 0.8 * exact + 0.1, exact + 0.6, np.minimum(exact, 1.5)
    verdicts = [command.score(draws, generated)["verdict"] for draws in fits]
    assert verdicts == ["right", "wrong", "gross", "gross"]


def test_an_exception_is_a_wrong_run_that_warned(monkeypatch, tmp_path, capsys):
    def sample(*arguments, **options):
        warnings.warn("Too few.", jaxsl.ConvergenceWarning, stacklevel=1)
        raise ValueError("No start.")

    generated = Generated("normal", None, np.zeros(6), np.zeros((9, 1)).copy, None, 1.0)
    monkeypatch.setattr(command, "problem", lambda seed: generated)
    monkeypatch.setattr(jaxsl, "sample", sample)
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # Other tests reuse what is compiled.
    command.main(["sample", "--seeds", "3,7:9", "--out", str(tmp_path / "fits.jsonl")])
    rows = list(map(json.loads, (tmp_path / "fits.jsonl").read_text().splitlines()))
    assert [(row["seed"], row["verdict"]) for row in rows] == [(x, "wrong") for x in (3, 7, 8)]
    assert rows[0]["warnings"] == ["ValueError: No start.", "ConvergenceWarning: Too few."]
    assert "| all | 3 | 0 | 0 | 0 | 0 |" in capsys.readouterr().out
