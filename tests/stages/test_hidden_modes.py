"""Modes that a search passes by, places where chains stick, and tails that need more draws."""

from types import SimpleNamespace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import jaxsl
from benchmarks import hands_off, scoring
from benchmarks.problems import hard
from benchmarks.problems.basic import gaussian
from jaxsl._estimation.black_box import BlackBox
from jaxsl._inference import drawing
from jaxsl._results.convergence import MOST_FOR_TAILS, Health
from jaxsl._statistics.clouds import alike, lumps, shape_of
from jaxsl._statistics.diagnostics import sd_error
from jaxsl._statistics.mixture import student_mixture
from jaxsl._statistics.simulations import Simulations
from jaxsl.stages._arms import longest_tails, missed_stretches, rising_ends
from jaxsl.stages._basins import likeliest_basins, ranked
from jaxsl.stages._peaks import Peak
from jaxsl.stages._rivals import _overstatement, fair_simulations, fair_to_stays, reweighed
from jaxsl.stages._sticking import sticking_points
from tests.helpers import TOY, assert_same, assert_toy, fit, fit_warned
from tests.results.test_checkpoints import DATA, EVERYTHING, Cut, cut_after

IN_CI = ("small_basin_in_four", "second_root_in_tail")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.ci if name in IN_CI else pytest.mark.slow)
        for name in hard.PROBLEMS
    ],
)
def test_hidden_posteriors_are_found_with_the_defaults(name):
    problem = hard.PROBLEMS[name]()
    score = hands_off.score(problem, problem.exact(), seed=100)
    assert score.right, score


@pytest.mark.slow
def test_the_second_look_finds_a_noisy_region_that_the_islands_pass_by():
    problem = hard.quiet_hides_noise()
    exact = problem.exact()
    scores = [hands_off.score(problem, exact, seed) for seed in range(100, 112)]
    # About one run in 15 misses it, and the last bit of any number can decide which.
    missed = [x for x in scores if x.weight_error >= 0.1]
    assert len(missed) <= 2 and all(x.warned for x in missed)


def parabola():
    """The summaries are x, and y - x² with little noise, under a flat prior."""

    def simulate(rng, points, repeats=1, common=False):
        x, y = points.T
        mean = np.column_stack([x, y - x**2])[:, None]
        return rng.normal(mean, [1, 0.1], (len(points), repeats, 2))

    def prior(points):
        return SimpleNamespace(theta=points, log_density=np.zeros(len(points)))

    return BlackBox(
        2, np.zeros(2), [], 1e-16, prior, lambda x: x.theta, None, simulate, None, None, ()
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_arms_of_a_ridge_are_found_unless_the_proposal_has_them(seed):
    def stretches(reach):
        rng = np.random.default_rng(seed)
        x = stats.truncnorm(-reach, reach).rvs(2000, rng)
        draws = np.column_stack([x, rng.normal(x**2, 0.1)])
        at = np.linspace(-reach, reach, int(6 * reach) + 1)
        tangents = np.column_stack([np.ones_like(at), 2 * at]) / 5
        covariances = tangents[:, :, None] * tangents[:, None] + np.diag([0, 0.12**2])
        weights, means = softmax(-(at**2) / 2), np.column_stack([at, at**2])
        proposal = student_mixture(weights, means, covariances, 30)
        return missed_stretches(rng, parabola(), draws, longest_tails(draws), proposal, 0.0)

    x, y = np.concatenate([stretch.points for stretch in stretches(1.5)]).T
    assert x.min() < -2.7 and x.max() > 2.7
    assert np.abs(x).min() > 1.5 and np.median(np.abs(y - x**2)) < 0.15
    assert not stretches(4.5)


@pytest.mark.parametrize("seed", range(5))
def test_the_posterior_rises_toward_the_neck_of_a_funnel_and_at_no_end_of_a_normal(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(4, 12)
    z = rng.standard_normal((1000, size))
    heights = -np.square(z).sum(1) / 2 + rng.standard_normal(1000)
    assert not len(rising_ends(z @ rng.normal(size=(size, size)), heights))
    log_scale = z[:, :1]
    funnel = np.hstack([log_scale, z[:, 1:] * np.exp(log_scale)])
    heights[0] = -np.inf
    assert not len(rising_ends(funnel, np.full(1000, -np.inf)))
    found = rising_ends(funnel, heights - (size - 1) * log_scale[:, 0])
    np.testing.assert_array_equal(found, -np.eye(size)[:1])


@pytest.mark.slow
@pytest.mark.ci
def test_the_neck_of_a_centred_hierarchical_prior_gets_its_weight():
    # The eight schools of Rubin (1981), Journal of Educational Statistics 6, 377-401.
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def prior():
        mean = numpyro.sample("mean", dist.Normal(0, 5))
        scale = numpyro.sample("scale", dist.HalfNormal(5))
        numpyro.sample("x", dist.Normal(mean, scale).expand([8]))

    model = jaxsl.Model(
        prior, lambda theta, key: theta["x"] + errors * jax.random.normal(key, (8,))
    )
    scales = np.linspace(0, 25, 2000)
    marginals = [stats.multivariate_normal(cov=np.diag(errors**2 + x**2) + 25) for x in scales]
    weights = softmax([x.logpdf(effects) for x in marginals] - scales**2 / 50)
    lowest_tenth = scales[np.searchsorted(weights.cumsum(), 0.1)]
    result = jaxsl.sample(model, effects, seed=3, progress=False)
    share = float((result.posterior["scale"] < lowest_tenth).mean())
    assert share == pytest.approx(0.1, abs=4 * np.sqrt(0.1 * 0.9 / 1000))


@pytest.mark.parametrize("seed", range(10))
def test_a_cloud_is_cut_at_its_gaps_and_nowhere_else(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 8)
    cloud = rng.normal(size=(200, size)) * rng.lognormal(0, 3, size)
    assert len(lumps(cloud)) == 1
    cloud[:60, 0] += 30 * cloud[:, 0].std()
    assert sorted(map(len, lumps(rng.permutation(cloud)))) == [60, 140]


def test_a_ball_is_not_taken_for_a_ridge_through_it():
    ball = np.random.default_rng(0).normal(size=(500, 12))
    assert alike(shape_of(ball), shape_of(1.1 * ball), 1)
    assert not alike(shape_of(ball), shape_of(ball * np.append(10, np.ones(11))), 1)


def test_a_noisy_region_that_covers_the_data_is_a_basin():
    rng = np.random.default_rng(0)
    positions = rng.uniform(-10, 10, (4096, 2))
    noisy = (positions > 7).all(1, keepdims=True)
    rows = np.where(noisy, rng.normal(5, 5, (4096, 2)), rng.normal(positions + 5, 0.1))
    survey, known = Simulations(positions, rows), np.array([[-5.0, -5.0]])
    basins = likeliest_basins(survey, ranked(survey.points), np.zeros(2), known, np.zeros(4096))
    assert any((cloud.mean(0) > 6).all() for cloud in basins)


def test_the_plug_in_overstates_a_poor_fit_as_the_formula_says():
    variances = np.linspace(0.1, 6, 10_000)  # as estimated from 400 simulations
    weights = stats.chi2.logpdf(400 * variances, 400)
    ratios = stats.norm.logpdf(20, 0, np.sqrt(variances)) - stats.norm.logpdf(20)
    exact = logsumexp(weights + ratios) - logsumexp(weights)
    assert _overstatement(20.0**2, 400) == pytest.approx(exact, rel=0.02)


def test_m_is_raised_only_for_a_poor_fit_that_has_a_rival():
    good, poor = Peak(np.zeros((9, 2)), distance=2), Peak(np.ones((9, 2)), distance=40)
    assert fair_simulations([good, good], 2) == fair_simulations([poor], 2) == 0
    assert fair_simulations([good, poor], 2) > fair_simulations(
        [good, poor._replace(log_mass=-6)], 2
    )
    assert fair_simulations([good, poor], 2) > 40**2


@pytest.mark.parametrize(("distance", "log_prior", "kept"), [(45, 0, False), (4, -13, True)])
def test_a_faint_peak_is_dropped_if_it_fitted_only_by_luck(distance, log_prior, kept):
    """A few simulations have put its Q at 9. One that is faint only by its prior must stay."""

    def simulate(rng, points, repeats=1, common=False):
        mean = np.where(points[:, :1] > 50, distance / 4, 1) ** 0.5
        return rng.normal(mean[:, None], 1, (len(points), repeats, 4))

    def prior(points):
        return SimpleNamespace(log_density=log_prior * (points[:, 0] > 50))

    box = parabola()._replace(observed=np.zeros(4), simulate=simulate, prior=prior)
    rng = np.random.default_rng(0)
    cloud = rng.normal(size=(500, 2))
    main = Peak(cloud, log_mass=-2.8, distance=4, simulations=24)
    faint = Peak(cloud + 100, log_mass=-13.0, distance=9, simulations=24)
    assert len(reweighed(rng, box, [main, faint], 1.0)) == 1 + kept


def test_m_is_raised_for_a_stay_that_only_the_plug_ins_bias_explains():
    rng, draws = np.random.default_rng(0), np.zeros((9, 2))
    assert fair_to_stays(rng, parabola(), draws, np.array([[1.0, 1.0]]), 24, 1.0) == 0
    enough = fair_to_stays(rng, parabola(), draws, np.array([[8.0, 64.0]]), 24, 1.0)
    assert _overstatement(64.0, enough) < _overstatement(64.0, 24) - np.log(100)
    assert 24 < fair_to_stays(rng, parabola(), draws, np.array([[4.5, 20.25]]), 24, 1.0) <= 96


def test_a_long_stay_is_found_and_ordinary_rejections_are_not():
    rng = np.random.default_rng(0)
    draws = np.repeat(rng.normal(size=(4000, 2)), rng.geometric(0.5, 4000), axis=0)
    draws = draws[:4000].reshape(8, 500, 2)
    assert not len(sticking_points(draws))
    draws[3, 100:400] = [2.5, 0.5]
    np.testing.assert_array_equal(sticking_points(draws)[0], [2.5, 0.5])


@pytest.mark.ci
def test_a_second_warm_up_keeps_the_target_and_resumes_exactly(tmp_path, monkeypatch):
    repeats, again = [], drawing.warm_up_again

    def counted(runner, plan, warmed, positions):
        repeats.append(warmed.repeats_left)
        positions = positions.copy()
        positions[0] = [3.0, -2.0]
        return again(runner, plan, warmed, positions)

    monkeypatch.setattr(drawing, "_is_stuck", lambda _, warmed, *rest: warmed.repeats_left == 3)
    monkeypatch.setattr(drawing, "warm_up_again", counted)
    unbroken, path = fit(TOY, DATA), tmp_path / "run"
    assert repeats == [3]
    assert_toy(unbroken, DATA)
    while len(repeats) < 3:  # so that a cut falls within the second warm-up
        with monkeypatch.context() as patch, pytest.raises(Cut):
            cut_after(patch, 20)
            fit(TOY, DATA, checkpoint=path)
    resumed = fit(TOY, DATA, checkpoint=path)
    assert_same(unbroken, resumed, EVERYTHING)
    assert resumed.attrs["simulations_total"] == unbroken.attrs["simulations_total"]


@pytest.mark.parametrize("noise", [stats.norm(), stats.laplace()], ids=["normal", "laplace"])
def test_the_error_of_an_sd_is_its_closed_form(noise):
    draws = noise.rvs((8, 20_000), np.random.default_rng(0))
    exact = np.sqrt((noise.stats("k") + 2) / draws.size) / 2
    assert sd_error(draws) == pytest.approx(exact, rel=0.06)


def test_only_a_long_tail_prolongs_a_run_and_not_for_ever():
    assert Health(1100, 1.0, "x", sd_error=0.025).reaches(1000)
    assert not Health(1100, 1.0, "x", sd_error=0.08).reaches(1000)
    assert Health(1100, 1.0, "x", sd_error=0.5).sought(1000) == MOST_FOR_TAILS * 1000


@pytest.mark.slow
def test_a_posterior_with_no_sd_is_warned_of_and_has_the_right_quartiles():
    prior = dist.Cauchy(0, 1).expand([1])
    problem = gaussian(prior, lambda x: (0 * x, 1.0), [0.0], [])
    result, text = fit_warned(problem.model, summaries=problem.observed)
    assert "x[0] has so long a tail" in text
    quartiles = np.quantile(scoring.draws_of(result), [0.25, 0.75])
    np.testing.assert_allclose(quartiles, [-1, 1], atol=4 * 2.72 / np.sqrt(result.attrs["ess"]))
