"""The sampler against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms

import jaxsl
from benchmarks import hands_off
from benchmarks.problems import references
from benchmarks.problems.basic import PROBLEMS
from jaxsl import covariance, likelihoods, proposals, refresh, stages
from tests.helpers import TOY, assert_moments, assert_toy, data_file, fit, fit_warned

slow = pytest.mark.slow


def test_defaults_give_the_closed_form(toy_result):
    assert_toy(toy_result, [1, -2])
    assert toy_result.attrs["converged"] and toy_result.attrs["ess"] >= 1000


# The prior pulls against the data, which is where the plug-in's bias shows.
TIGHT = TOY.replace(prior={"x": dist.Normal(0, 1).expand([2])})


@pytest.mark.parametrize(
    "noise",
    [
        pytest.param(refresh.Fresh(), marks=slow),
        pytest.param(refresh.Blocks(4), marks=pytest.mark.ci),
        refresh.CrankNicolson(0.7),
    ],
    ids=repr,
)
def test_unbiased_likelihood_is_exact_at_small_m(noise):
    options = {"simulations_per_step": 10, "likelihood": "unbiased", "draws": 20_000}
    assert_moments(fit(TIGHT, [3.0, 0.0], refresh=noise, **options), [1.5, 0], 0.5**0.5)


@pytest.mark.slow
def test_plug_in_is_not_exact_at_that_m():
    result, _ = fit_warned(TIGHT, [3.0, 0.0], simulations_per_step=6, draws=20_000)
    with pytest.raises(AssertionError):
        assert_moments(result, [1.5, 0], 0.5**0.5)


@pytest.mark.parametrize(
    "proposal", [proposals.RandomWalk(), proposals.Haario(), proposals.RobustAdaptive()], ids=repr
)
def test_walks_adapt_and_give_the_closed_form(proposal):
    schedule = [stages.Burnin(100, scale=0.5), stages.Adapt(1000)]
    options = {"init": {"x": [6.0, -6.0]}, "simulations_per_step": 40, "draws": 5000}
    result = fit(TOY, [0.0, 0.0], proposal=proposal, warmup=schedule, **options)
    assert_toy(result)
    target = getattr(proposal, "target", None)
    assert result.attrs["acceptance"] == pytest.approx(target or 0.33, abs=0.03 if target else 0.1)


@pytest.mark.ci
def test_walk_steps_of_the_mixture_proposal_keep_the_target(monkeypatch):
    """Walks act in warped coordinates, so a skewed target shows a wrong Jacobian."""
    from jaxsl.stages import _pooled

    tuning = _pooled.Tuning
    monkeypatch.setattr(_pooled, "Tuning", lambda mixture, _: tuning(mixture, np.float64(0.9)))
    model = TOY.replace(prior={"x": dist.Gamma(0.7, 1).expand([2])}, simulate=lambda theta, z: z)
    assert_moments(fit(model, [0.0, 0.0], draws=10_000), 0.7, 0.7**0.5)


SUPPORTS = {
    "real": dist.Normal(3, 2),
    "below": dist.Gamma(3, 2),
    "above": dist.TruncatedNormal(0.0, 1.0, high=-1.0),
    "both": dist.Uniform(2, 5),
    "simplex": dist.Dirichlet(np.array([2.0, 3.0, 4.0])),
    "ordered": dist.TransformedDistribution(
        dist.Normal(0, 0.5).expand([2]), transforms.OrderedTransform()
    ),
    "correlation": dist.LKJCholesky(2, 3.0),
    "integer": dist.Binomial(6, 0.3),
}


@pytest.mark.slow
@pytest.mark.ci
def test_summaries_that_ignore_theta_give_the_prior():
    result = fit(TOY.replace(prior=SUPPORTS, simulate=lambda theta, z: z), [0.0, 0.0], ess=3000)
    for name, prior in SUPPORTS.items():
        exact = np.asarray(prior.sample(jax.random.key(0), (200_000,))).reshape(200_000, -1)
        draws = result.posterior[name].values.reshape(8, -1, exact.shape[1])
        varies = exact.std(0) > 0
        assert_moments(draws[..., varies], exact.mean(0)[varies], exact.std(0)[varies], 0.005)


def test_improper_prior_is_searched_from_the_start():
    model = TOY.replace(prior={"x": dist.ImproperUniform(constraints.real, (), (2,))})
    assert_moments(fit(model, [300.0, -4.0], init={"x": [1.0, 1.0]}), [300, -4], 1, 0.02)
    with pytest.raises(ValueError, match=r"improper.*init"):
        fit(model, [0.0, 0.0])


@pytest.mark.slow
def test_ma2_matches_its_exact_posterior():
    series = np.loadtxt(data_file("ma2.csv"), delimiter=",", skiprows=1)[:, 1]
    exact = references.ma2_draws(series, 100_000)
    np.testing.assert_allclose(exact.mean(0), [0.5744, 0.1085], atol=0.003)
    assert_moments(fit(jaxsl.models.ma2(), series), [0.5744, 0.1085], [0.1523, 0.1522], 0.02)


QUICK = ("two_modes",)


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=slow) for name in PROBLEMS]
)
def test_hard_problems_are_right_with_the_defaults(name):
    problem = PROBLEMS[name]()
    score = hands_off.score(problem, problem.exact(), seed=100)
    assert score.right and not score.warned, score


@pytest.mark.ci
def test_hundreds_of_short_chains():
    result = fit(TOY, [0.0, 0.0], chains=256)
    assert result.posterior.sizes["draw"] < 100
    assert_toy(result)


@pytest.mark.ci
def test_a_plain_function_is_a_likelihood():
    def known_variance(simulated, observed):
        return -jnp.sum((simulated.mean(0) - observed) ** 2) / (2 * 4)

    result = fit(TOY, [0.0, 0.0], likelihood=known_variance, simulations_per_step=16)
    assert_moments(result, 0, (1 / (4 + 1 / 16) + 1 / 100) ** -0.5)


@pytest.mark.ci
def test_robust_likelihood_keeps_moving_and_names_the_summary():
    model = jaxsl.Model(
        {"level": dist.Normal(0, 10)},
        lambda theta, z: theta["level"] + z,
        noise=lambda key: jax.random.normal(key, (25,)),
        summarize=lambda x: {"mean": x.mean(), "variance": x.var()},
    )
    observed = {"mean": 1.0, "variance": 6.0}
    result, text = fit_warned(model, summaries=observed, likelihood="misspecified")
    assert result.attrs["converged"] and result.attrs["acceptance"] > 0.2
    assert "variance (+" in text and "mean (" not in text
    adjustment = result.sample_stats["adjustment"].mean(("chain", "draw"))
    assert adjustment.sel(summary="variance") > 3 > 1 > adjustment.sel(summary="mean")
    assert float(result.posterior["level"].mean()) == pytest.approx(1, abs=0.04)
    assert jaxsl.check(model, result).unmatched == ["variance"]


@slow
def test_semiparametric_recovers_ma2_from_skewed_summaries():
    problem = PROBLEMS["ma2"]()
    exact = problem.exact()
    model = problem.model.replace(summarize=lambda y: jnp.sinh(jnp.arcsinh(y) + 1))
    options = {"simulations_per_step": 500, "ess": 500}
    result = fit(model, problem.observed, likelihood="semiparametric", **options)
    assert_moments(result, exact.mean(0), exact.std(0), 0.1)
    with pytest.raises(AssertionError):
        result, _ = fit_warned(model, problem.observed, **options)
        assert_moments(result, exact.mean(0), exact.std(0), 0.1)


@pytest.mark.parametrize(
    "likelihood",
    [
        pytest.param("gaussian", marks=pytest.mark.ci),
        *(
            pytest.param(x, marks=slow)
            for x in (
                "unbiased",
                "semiparametric",
                likelihoods.Gaussian(covariance.Warton(0.5)),
                likelihoods.Gaussian(covariance.Warton("auto")),
                likelihoods.Gaussian(covariance.GraphicalLasso(0.1)),
                likelihoods.Gaussian(covariance.RankCorrelation()),
                likelihoods.Misspecified(scale=0.01),
                likelihoods.Misspecified("mean", scale=0.01),
                likelihoods.Kernel(0.2),
            )
        ),
        likelihoods.Gaussian(covariance.Whitened()),
    ],
    ids=str,
)
def test_one_parameter_and_one_summary(likelihood):
    result = fit(SCALAR, 2.0, likelihood=likelihood)
    # A kernel density widens the summary's spread by about 6%.
    assert_moments(result, 2 * 100 / 101, 1, 0.08 if likelihood == "semiparametric" else 0.03)


SCALAR = jaxsl.Model({"x": dist.Normal(0, 10)}, lambda t, key: t["x"] + jax.random.normal(key))
