"""The work around a fit: prediction, many data sets, editing, refits and richer priors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import softmax

import jaxsl
from benchmarks import scoring
from benchmarks.problems.basic import PROBLEMS
from jaxsl import covariance, likelihoods, refresh
from tests.helpers import TOY, assert_moments, assert_toy, fit, fit_warned, normal_pair


def test_simulate_has_its_own_seeded_stream():
    first, again, other = (jaxsl.simulate(TOY, {"x": [50, 0]}, seed=s) for s in (1, 1, 2))
    assert (first == again).all() and (first != other).all() and abs(first[0] - 50) < 5
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        jaxsl.simulate(TOY, {"x": [1, 2, 3]})


def test_predictions_have_fresh_noise_and_latent_states(toy_result, tmp_path):
    model = TOY.replace(
        simulate=lambda theta, z, inputs: {"y": theta["x"] + inputs * z, "latent": z[0]},
        inputs=1.0,
        dims={"y": ["site"]},
        coords={"site": ["north", "south"]},
    )
    found = jaxsl.predict(model, toy_result, inputs=3.0)
    data = found.posterior_predictive
    assert list(data.data_vars) == ["y", "latent"] and data["y"].dims == ("chain", "draw", "site")
    np.testing.assert_allclose(found.posterior["x"], toy_result.posterior["x"])
    noise = (data["y"].values - found.posterior["x"].values) / 3
    np.testing.assert_allclose(noise[..., 0], data["latent"], atol=1e-5)
    assert_moments(noise, 0, 1)
    assert_moments(jaxsl.predict(model).prior_predictive["y"].values, 0, 101**0.5)
    jaxsl.save(found, tmp_path / "predicted.nc")


def test_prior_predictions_honour_a_factor():
    prior = jaxsl.predict(jaxsl.models.ma2(), draws=4000).prior
    assert (prior["theta2"] > abs(prior["theta1"]) - 1).all()
    assert_moments(prior["theta2"].values[..., None], 1 / 3, 2**0.5 / 3)


def test_one_bad_data_set_does_not_spoil_the_others():
    data = [[0.0, 0.0], [np.nan, 0.0], [5.0, -5.0]]
    with pytest.warns(jaxsl.ConvergenceWarning, match=r"1 of 3 data sets have warnings: \[1\]"):
        results = jaxsl.sample_many(TOY, data, progress=False)
    assert_toy(results[0]), assert_toy(results[2], data[2])
    assert results[1].posterior.sizes["draw"] == 0 and "NaN" in results[1].attrs["error"]
    with pytest.raises(ValueError, match=r"Data set 1: .*shape"):
        jaxsl.sample_many(TOY, [[0.0, 0.0], [0.0]], progress=False)
    with pytest.raises(ValueError, match="at least 1"):
        jaxsl.sample_many(TOY, data, chains=0, progress=False)


def test_editing_a_model():
    model = jaxsl.Model(
        {"slope": dist.Normal(0, 10), "level": dist.Normal(0, 10)},
        lambda theta, z: theta["level"] + theta["slope"] * jnp.array([1, -1]) + z,
        noise=normal_pair,
        summarize=lambda x: {"up": x[0], "both": x},
    )
    edited = model.fix(level=4.0).drop_summaries("up", "both[0]")
    assert edited != model == model.replace() and hash(model) == hash(model.replace())
    result = fit(edited, [99.0, 1.0])
    assert list(result.posterior.data_vars) == ["slope"]
    assert list(result.observed_data["summary"].values) == ["both[1]"]
    assert_toy(result, [3.0])
    with pytest.raises(ValueError, match="Cannot drop"):
        fit(model.drop_summaries("down"), [0.0, 0.0])
    with pytest.raises(ValueError, match="Cannot fix"):
        model.fix(height=1)
    with pytest.raises(AttributeError):
        model.noise = None


def test_a_refit_spends_under_a_third_of_the_warmup(toy_result, tmp_path):
    jaxsl.save(toy_result, tmp_path / "fit.nc")
    again = fit(TOY, [1.4, -1.7], init=jaxsl.load(tmp_path / "fit.nc"))
    assert_toy(again, [1.4, -1.7])
    assert again.attrs["simulations_warmup"] <= toy_result.attrs["simulations_warmup"] / 3
    assert_toy(fit(TOY, [20.0, 9.0], init=toy_result), [20, 9])


@pytest.mark.slow
def test_a_refit_keeps_every_mode():
    problem = PROBLEMS["four_modes"]()
    first = fit(problem.model, summaries=problem.observed + 0.1)
    again, exact = fit(problem.model, summaries=problem.observed, init=first), problem.exact()
    assert_moments(again, exact.mean(0), exact.std(0), 0.02)
    assert again.attrs["simulations_warmup"] <= first.attrs["simulations_warmup"] / 3


def test_hierarchical_prior_with_plates_and_deterministic_sites():
    def prior():
        centre = numpyro.sample("centre", dist.Normal(0, 2))
        with numpyro.plate("site", 3):
            offset = numpyro.sample("offset", dist.Normal(0, 1))
            numpyro.deterministic("level", centre + offset)

    model = jaxsl.Model(
        prior,
        lambda theta, key: theta["level"] + 0.5 * jax.random.normal(key, (3,)),
        coords={"site": ["a", "b", "c"]},
    )
    observed, before = np.array([1.0, 3.0, 2.5]), 4 + np.eye(3)
    after = np.linalg.inv(np.linalg.inv(before) + 4 * np.eye(3))
    level = fit(model, observed).posterior["level"]
    assert level.dims == ("chain", "draw", "site") and list(level["site"].values) == ["a", "b", "c"]
    assert_moments(level.values, after @ observed * 4, np.sqrt(np.diag(after)), 0.02)


def test_integer_parameter():
    table = np.array([0.0, 2.0, 0.5, 3.0, 1.0])
    model = jaxsl.Model(
        {"lag": dist.DiscreteUniform(1, 5)},
        lambda theta, key: jnp.asarray(table)[theta["lag"] - 1] + jax.random.normal(key),
    )
    lag = fit(model, 1.2, ess=4000).posterior["lag"].values
    assert lag.dtype.kind == "i"
    exact = softmax(-((1.2 - table) ** 2) / 2)
    np.testing.assert_allclose(np.bincount(lag.ravel())[1:] / lag.size, exact, atol=0.028)


@pytest.mark.slow
def test_diffrax_sde():
    """Brownian motion with drift, at irregular times: its increments are independent normals."""
    import diffrax

    times = np.array([0.5, 1.25, 3.0, 4.0])

    def simulate(theta, key):
        path = diffrax.UnsafeBrownianPath((), key)
        drift = diffrax.ODETerm(lambda t, y, _: theta["drift"])
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda t, y, _: 0.5, path))
        options = {"saveat": diffrax.SaveAt(ts=times), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, 4, 0.25, 0.0, max_steps=16, **options
        ).ys

    result = fit(jaxsl.Model({"drift": dist.Normal(0, 2)}, simulate), [0.2, 1.1, 2.3, 3.2])
    precision = 4 / 0.25 + 1 / 4
    assert_moments(result, 3.2 / 0.25 / precision, precision**-0.5, 0.03)


@pytest.mark.ci
def test_float64_model():
    model = TOY.replace(dtype="float64", simulate=lambda theta, z: 1e9 + theta["x"] + z)
    assert_toy(fit(model, [1e9, 1e9]))


def epidemic(theta, u, inputs):
    def day(state, u):
        healthy, ill = state
        risk = -jnp.expm1(-theta["contact"] * ill / inputs["size"])
        cases = jaxsl.random.binomial(u[0], healthy, risk)
        recovered = jaxsl.random.binomial(u[1], ill, -jnp.expm1(-theta["recovery"]))
        return (healthy - cases, ill + cases - recovered), cases

    cases = jax.lax.scan(day, (inputs["size"] - 40, jnp.float32(40)), u)[1]
    return jnp.where(inputs["reported"], cases, jnp.nan)


@pytest.mark.slow
def test_an_epidemic_in_200_regions():
    model = jaxsl.Model(
        {"contact": dist.Uniform(0.35, 0.6), "recovery": dist.Uniform(0.1, 0.25)},
        epidemic,
        noise=lambda key: jaxsl.random.uniform(key, (28, 2)),
        summarize=lambda cases: jnp.sqrt(jnp.nanmean(cases.reshape(4, 7), axis=1)),
    )
    rng = np.random.default_rng(0)
    truths = [
        {"contact": rng.uniform(0.35, 0.6), "recovery": rng.uniform(0.1, 0.25)} for _ in range(200)
    ]
    inputs = [
        {
            "size": float(rng.integers(2000, 50_000)),
            "reported": (rng.random(28) > 0.2) | (np.arange(28) % 7 == 0),
        }
        for _ in truths
    ]
    data = [
        jaxsl.simulate(model.replace(inputs=x), t, seed=i)
        for i, (t, x) in enumerate(zip(truths, inputs, strict=True))
    ]
    compilations = []

    def listen(event, seconds, **details):
        compilations.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    results = jaxsl.sample_many(model, data, inputs=inputs, ess=400, progress=False)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compilations) <= 8
    for name in ("contact", "recovery"):
        ranks = np.array(
            [
                float((r.posterior[name] < t[name]).mean())
                for r, t in zip(results, truths, strict=True)
            ]
        )
        coverage = np.mean(np.abs(ranks - 0.5) < 0.45)
        print(
            name,
            "coverage",
            coverage,
            "unconverged",
            sum(not r.attrs["converged"] for r in results),
        )
        assert coverage == pytest.approx(0.9, abs=3 * 0.3 / 200**0.5)


@pytest.mark.slow
def test_whitening_needs_a_fifth_of_the_simulations_on_ma2():
    """Each estimator chooses its own M, with fresh noise as in the published comparison."""
    problem, costs = PROBLEMS["ma2"](), []
    exact = problem.exact()
    for likelihood in ("gaussian", likelihoods.Gaussian(covariance.Whitened())):
        options = {"likelihood": likelihood, "refresh": refresh.Fresh(), "ess": 2000}
        result, _ = fit_warned(problem.model, problem.observed, **options)
        draws, attrs = scoring.draws_of(result), result.attrs
        errors = scoring.errors(draws, exact.mean(0), exact.std(0))
        costs.append(draws[..., 0].size * attrs["simulations_per_step"] / scoring.least_ess(draws))
        print(likelihood, "M", attrs["simulations_per_step"], "errors", errors, "cost", costs[-1])
        assert errors[0] < scoring.MEAN_TOLERANCE and errors[1] < scoring.SD_TOLERANCE
    assert costs[0] > 5 * costs[1]
