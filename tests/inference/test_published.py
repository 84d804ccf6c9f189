"""The published schedule and the five studies, against long reference runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import studies
from benchmarks.problems import references
from benchmarks.scoring import draws_of, errors
from jaxsl import models, proposals, stages
from jaxsl._statistics.batch import from_rows
from tests.helpers import TOY, assert_moments, data_file, fit, fit_warned

G_AND_K = studies.STUDIES["g-and-k"]


def published(guided, adapt, draws):
    result, _ = fit_warned(
        models.g_and_k(shortcut=True, log_summaries=True),
        summaries=np.log(references.G_AND_K_SUMMARIES),
        chains=20,
        draws=draws,
        simulations_per_step=1000,
        likelihood="unbiased",
        init={"A": 7.389, "B": 7.389, "g": 2.718, "k": 1.221},
        warmup=[
            stages.Burnin(200, scale=0.025),
            stages.Guided(guided),
            stages.Adapt(adapt),
        ],
        proposal=proposals.Haario(every=30),
    )
    return result, studies.inside(G_AND_K, draws_of(result, "warmup_posterior"))


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.optimized
def test_guidance_brings_far_chains_to_the_posterior():
    result, inside = published(50, 1, 4)
    assert not inside[:, :200].any()
    assert inside[:, 249].sum() >= 15
    labels = result.warmup_posterior["stage"].values.tolist()
    assert labels == ["burnin"] * 200 + ["guided"] * 50 + ["adapt"]


@pytest.mark.slow
def test_published_g_and_k_schedule():
    result, inside = published(300, 500, 2300)
    settled = studies.settled(G_AND_K, draws_of(result))
    print(settled.sum(), "settled;", inside[:, 249].sum(), "inside after 50 guided steps")
    assert settled.sum() >= 18 and inside[:, 249].sum() > 10
    assert_moments(
        draws_of(result)[settled], *np.transpose(list(references.G_AND_K.values())), 0.03
    )


@pytest.mark.parametrize(
    "options",
    [{"df": 3, "every": 5}, pytest.param({"inflate": True}, marks=pytest.mark.ci)],
    ids=str,
)
def test_guide_is_the_conditional_of_the_pairs(options):
    """In the toy, θ given one simulation's summaries has sd 1, and given their mean 1 / sqrt(M)."""
    schedule = [stages.Burnin(200, scale=1.0), stages.Guided(400, **options)]
    result, _ = fit_warned(
        TOY, [0.0, 0.0], init={"x": [15.0, 15.0]}, warmup=schedule, simulations_per_step=100,
        proposal=proposals.Haario(), draws=4,
    )  # fmt: skip
    guided = draws_of(result, "warmup_posterior")[:, 300:]
    assert np.abs(guided.mean((0, 1))).max() < 0.1
    assert (0.3 < guided.std() < 0.8) if options.get("inflate") else (0.05 < guided.std() < 0.15)


def test_after_a_rejection_the_guide_learns_a_bootstrap_mean():
    rows, guide = np.random.default_rng(0).normal(3, 2, (50, 1)), proposals.GuidedProposal()
    zero, none = np.zeros(1), np.zeros((0, 1))

    def learned(key, accepted):
        start = guide.init(zero, np.eye(1), proposals.History(none, none))
        outcome = proposals.Outcome(0, zero, zero, 0, accepted, from_rows(jnp.asarray(rows)), zero)
        return guide.adapt(key, start, outcome).pairs.mean[0]

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 4000)
        means = np.asarray(jax.jit(jax.vmap(learned))(keys, np.arange(4000) < 10))
    np.testing.assert_allclose(means[:10], rows.mean())
    assert_moments(means[10:].reshape(2, -1), rows.mean(), rows.std() / np.sqrt(50))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["g-and-k", "supernova", "boom-bust", "alpha-stable"])
def test_studies_with_the_defaults(name):
    study = studies.STUDIES[name]
    result, _ = fit_warned(study.full(), summaries=study.observed, seed=1, **study.defaults)
    mean_error, sd_error = errors(draws_of(result), *study.moments)
    assert result.attrs["converged"] and mean_error < 0.2 and sd_error < 0.15


@pytest.mark.slow
def test_real_toads():
    data = np.genfromtxt(data_file("toad_real.csv"), delimiter=",", skip_header=1)[:, 1:]
    result, _ = fit_warned(models.toad(missing=np.isnan(data)), data, ess=750)
    mean_error, sd_error = errors(draws_of(result), *np.transpose(list(references.TOAD.values())))
    assert result.attrs["converged"] and mean_error < 0.2 and sd_error < 0.15


@pytest.mark.slow
def test_screen_finds_the_four_modes_of_the_mixture():
    found = studies.mixture_screen(seed=1)
    assert studies.chains_per_mode(found, -1, 1).min() >= 10
    assert studies.chains_per_mode(found, found.burnin, 4).sum() <= 3


@pytest.mark.ci
@pytest.mark.optimized
def test_g_and_k_shortcut_with_the_defaults():
    result = fit(models.g_and_k(shortcut=True), summaries=references.G_AND_K_SUMMARIES)
    sd = np.sqrt(np.diag(references.G_AND_K_COVARIANCE))
    assert_moments(result, references.G_AND_K_MEAN, sd, 0.03)
