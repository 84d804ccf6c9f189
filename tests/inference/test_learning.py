"""By default, `sample` learns the posterior of summaries that are not normal."""

import json
from types import SimpleNamespace

import arviz as az
import numpy as np
import pytest
from scipy import stats

import jaxsl
from jaxsl._inference.emulate.challenge import Challenge, _paired, doubts
from jaxsl._inference.learning import round_sizes
from jaxsl._statistics.changes import Change
from jaxsl._statistics.departures import departure
from jaxsl._statistics.margins import Unreached, margin
from jaxsl._statistics.misfit import unreached
from tests import compilation
from tests.helpers import assert_same, fit
from tests.skewed import TIMES, WAITS, assert_waits, exact_rate


@pytest.fixture(scope="module")
def learned():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compilation, "OVERRIDES", {})  # training is worth optimising
        return fit(WAITS, TIMES)


def test_the_defaults_give_the_closed_form_with_no_warning_and_no_chains(learned):
    assert learned.attrs["method"] == "learned posterior" and learned.attrs["converged"] == 1
    assert_waits(learned)
    draws = learned.posterior["rate"].values
    assert stats.kstest(draws.ravel(), exact_rate().cdf).statistic < 0.05
    assert draws.shape == (8, 500) and len(np.unique(draws)) > 0.99 * draws.size
    assert not hasattr(learned, "synthetic_posterior")
    assert 0 < learned.attrs["error_mean"] < 0.1


def test_lp_is_the_log_density_of_the_draws(learned):
    rate, lp = learned.posterior["rate"].values, learned.sample_stats["lp"].values
    assert np.std(lp - exact_rate().logpdf(rate) - np.log(rate)) < 0.15  # of its logarithm


def test_the_result_works_wherever_one_does(learned, tmp_path):
    jaxsl.save(learned, tmp_path / "fit.nc")
    loaded = jaxsl.load(tmp_path / "fit.nc")
    assert_same(learned, loaded)
    assert loaded.attrs["method"] == "learned posterior"
    assert float(az.summary(loaded).loc["rate", "ess_bulk"]) > 3000
    # The predictive distribution of a wait is Lomax.
    expected = stats.lomax(exact_rate().args[0], scale=1 / exact_rate().kwds["scale"])
    predicted = jaxsl.predict(WAITS, loaded).posterior_predictive["data"]
    for values in (predicted, loaded.posterior_predictive["summaries"]):
        assert stats.kstest(values.values[..., 0].ravel(), expected.cdf).statistic < 0.04
    report = jaxsl.check(WAITS, loaded)
    assert report.unmatched == [] and report.non_normal == json.loads(
        loaded.attrs["summaries_used"]
    )
    assert jaxsl.plot(loaded).axes


def test_normal_summaries_keep_their_chains(toy_result):
    assert toy_result.attrs["method"] == "synthetic likelihood"


@pytest.mark.parametrize("seed", range(5))
def test_departure_is_zero_for_any_normal_noise_and_not_for_other_shapes(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 9)
    z, mixing = rng.normal(size=(32, 256, size)), rng.normal(size=(32, size, size))
    assert departure(z @ mixing * 10.0 ** rng.integers(-4, 5, size) + rng.normal(size=size)) == 0
    assert departure(rng.gamma(16, size=z.shape)) == pytest.approx(0.5 / 2**0.5, rel=0.3)
    assert departure(z / np.sqrt(rng.gamma(6, size=(32, 256, 1)))) > 0.2  # a shared scale
    z[..., 1] = rng.permuted(np.sign(z[..., 1]), axis=1) * np.abs(z[..., 0])  # each is still normal
    assert departure(z) > 0.5


@pytest.mark.parametrize("seed", range(20))
def test_rounds_grow_and_keep_to_any_budget(seed):
    most = int(10 ** np.random.default_rng(seed).uniform(3, 7))
    sizes = list(round_sizes(most))
    assert 0.5 * most <= sum(sizes) <= most and sizes[:-1] == sorted(sizes[:-1])


COLUMNS = {  # a sampler, a value, and its density there
    "continuous": (stats.expon().rvs, 1.3, stats.expon.pdf(1.3)),
    "a count": (stats.poisson(2).rvs, 0, stats.poisson.pmf(0, 2)),
    "a large count": (stats.poisson(9000).rvs, 9050, stats.poisson.pmf(9050, 9000)),
    "a proportion": (
        lambda **x: stats.binom(8, 0.4).rvs(**x) / 8,
        0.5,
        8 * stats.binom.pmf(4, 8, 0.4),
    ),
    "an atom": (lambda **x: stats.norm().rvs(**x).clip(0), 0, 0.5),
    "beside an atom": (lambda **x: stats.norm().rvs(**x).clip(0), 0.01, stats.norm.pdf(0.01)),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_margin_leads_back_to_the_density(name):
    (sampler, value, density), rng = COLUMNS[name], np.random.default_rng(0)
    rows = sampler(size=(200_000, 1), random_state=rng).astype(float)
    found = margin(rng, rows, np.array([value], float), 0)
    own = found.scores < 5  # the rest are atoms that were set apart
    assert stats.kstest(found.scores[own], "norm").statistic < 0.01
    # The sparsest cell holds about 1,200 rows, so its error is 3%.
    assert np.exp(found.log_density) * own.mean() == pytest.approx(density, rel=0.1)
    with pytest.raises(Unreached):
        margin(rng, rows, np.array([-1.0]), 0)


def test_paired_scores_do_not_depend_on_the_design():
    rng = np.random.default_rng(0)
    values, theta_alone, rows_alone = rng.normal(size=(9, 9)), *rng.normal(0, 9, (2, 9))
    np.testing.assert_allclose(_paired(values + theta_alone[:, None] + rows_alone), _paired(values))
    assert (_paired(values + np.eye(9)) > _paired(values)).all()


@pytest.mark.parametrize(
    ("margin", "error", "gap", "warns"),
    [
        (0, 0.05, 0.3, False),  # they agree
        (0, 0.05, 0.8, True),  # neither is clearly better
        (9, 0.05, 0.8, False),  # more simulations would not mend the emulator
        (9, 0.15, 0.8, True),
        (-9, 0.15, 0.8, True),
        (-9, 0.60, 0.8, False),  # the network has learned too little to be a witness
    ],
)
def test_learners_that_disagree_warn_unless_the_loser_is_to_blame(margin, error, gap, warns):
    none = Change(0, 0, 0)
    network = SimpleNamespace(
        disagreement=Change(error, 0, 0),
        miscalibration=none,
        moved=none,
        found=SimpleNamespace(effective_share=1),
    )
    found = doubts(Challenge(network, margin, Change(gap, 0, 0)))
    assert ["disagree" in str(x) for x in found] == [True] * warns


def test_a_misfit_is_named_alone_or_together_but_a_heavy_tail_is_none():
    rng, names = np.random.default_rng(0), ["a", "b"]
    rows = rng.normal(size=(4000, 1)) + 0.01 * rng.normal(size=(4000, 2))
    assert unreached(rows, np.array([2.0, 2.0]), names) == []
    assert "summaries: b (9," in str(*unreached(rows, np.array([0.0, 9.0]), names))
    assert "together" in str(*unreached(rows, np.array([1.0, -1.0]), names))
    assert unreached(rng.standard_cauchy((4000, 2)), np.array([100.0, 0.0]), names) == []
