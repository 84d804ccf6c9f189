import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy.stats import multivariate_normal, norm

import jaxsl
from jaxsl import likelihoods

# A linear Gaussian model, which the tests of the other methods share along with its compiled code.
DESIGN = np.array([[1.0, 0.5], [0.5, 1.0], [1.0, 1.0]])
DATA = np.array([1.2, -0.3, 0.9])
NOISE, PRIOR = 0.5, 2.0
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN / NOISE**2 + np.eye(2) / PRIOR**2)
MEAN, SD = COVARIANCE @ DESIGN.T @ DATA / NOISE**2, np.sqrt(np.diag(COVARIANCE))


def linear(theta, z):
    return theta["a"] * DESIGN[:, 0] + theta["b"] * DESIGN[:, 1] + NOISE * z


MODEL = jaxsl.Model(
    {"a": dist.Normal(0, PRIOR), "b": dist.Normal(0, PRIOR)},
    linear,
    noise=lambda key: jax.random.normal(key, (3,)),
)
THETA = {"a": 1.5, "b": -0.8}


def draws_of(result):
    return np.column_stack([result.posterior[name].values.ravel() for name in "ab"])


def assert_posterior(draws, shift, ratios, mean=MEAN, covariance=COVARIANCE):
    """The mean is within `shift` sds, and the sd's ratio in every direction within `ratios`."""
    whitened = (draws - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert np.abs(whitened.mean(0)).max() < shift
    sds = np.sqrt(np.linalg.eigvalsh(np.cov(whitened.T)))
    assert ratios[0] < sds[0] and sds[-1] < ratios[1]


def assert_survives_saving(result, path):
    jaxsl.save(result, path / "result.nc")
    loaded = jaxsl.load(path / "result.nc")
    assert loaded.posterior["a"].dims == ("chain", "draw")
    np.testing.assert_array_equal(draws_of(loaded), draws_of(result))
    np.testing.assert_allclose(loaded.observed_data["summaries"], DATA, rtol=1e-6)
    assert loaded.attrs["simulations_total"] == result.attrs["simulations_total"] > 0
    return loaded


def failing(theta, z):
    """Fails with probability Φ(-a), by way of a NaN that also reaches the derivative."""
    return linear(theta, z[:3]) + 0 * jnp.sqrt(theta["a"] - z[3])


FAILING = MODEL.replace(simulate=failing, noise=lambda key: jax.random.normal(key, (4,)))


def test_a_grid_broadcasts_and_matches_the_closed_form():
    a, b = np.linspace(1.3, 1.7, 5)[:, None], np.linspace(-1, -0.6, 3)
    values = jaxsl.log_likelihood(MODEL, {"a": a, "b": b}, DATA, simulations_per_step=4000)
    means = a[..., None] * DESIGN[:, 0] + b[:, None] * DESIGN[:, 1]
    assert values.shape == (5, 3)
    np.testing.assert_allclose(values, multivariate_normal(DATA, NOISE**2).logpdf(means), atol=0.12)


def test_common_noise_makes_a_slice_smooth_across_lots(monkeypatch):
    monkeypatch.setattr("jaxsl._inference.estimates._SUMMARIES_AT_ONCE", 3000)
    theta = {"a": np.linspace(1, 2, 20), "b": -0.8}
    smooth = jaxsl.log_likelihood(MODEL, theta, DATA)
    rough = jaxsl.log_likelihood(MODEL, theta, DATA, common_noise=False)
    assert np.abs(np.diff(smooth, 3)).max() < 1e-4 < 0.05 < np.abs(np.diff(rough, 3)).max()


def test_values_outside_the_prior_are_reported():
    with pytest.warns(jaxsl.SamplingWarning, match="1 of 2 values of theta are outside"):
        values = jaxsl.log_likelihood(MODEL, {"a": [1, np.nan], "b": 0}, DATA)
    assert np.isfinite(values[0]) and np.isnan(values[1])
    with pytest.raises(ValueError, match="outside the prior in a"):
        jaxsl.log_likelihood(MODEL, {"a": np.nan, "b": 0}, DATA)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_the_function_and_its_gradient_agree_with_slices(x64, dtype):
    model = MODEL.replace(dtype=dtype)
    grid = {"a": 1.5 + np.array([-0.1, 0, 0.1]), "b": -0.8}
    below, middle, above = jaxsl.log_likelihood(model, grid, DATA)
    with jax.enable_x64(x64):
        function = jaxsl.likelihood_function(model, DATA)
        assert jax.config.read("jax_enable_x64") == x64
        pairs = {name: jnp.full(2, value) for name, value in THETA.items()}
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(pairs)
    assert values.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(values, middle, atol=1e-4)
    np.testing.assert_allclose(slopes["a"], (above - below) / 0.2, atol=1e-3)


@pytest.mark.slow
def test_failures_are_penalised_and_leave_the_gradient_finite():
    theta, options = {"a": 0.3, "b": 0.3}, {"simulations_per_step": 2000}
    function = jaxsl.likelihood_function(FAILING, DATA, **options)
    penalised, slopes = jax.value_and_grad(function)(theta)
    conditioned = jaxsl.likelihood_function(FAILING.replace(failures="condition"), DATA, **options)
    assert penalised - conditioned(theta) == pytest.approx(norm.logcdf(0.3), abs=0.06)
    assert np.isfinite(slopes["a"])


@pytest.mark.slow
def test_nuts_recovers_the_posterior():
    function = jaxsl.likelihood_function(MODEL, DATA, simulations_per_step=1000)

    def program():
        theta = {name: numpyro.sample(name, dist.Normal(0, PRIOR)) for name in "ab"}
        numpyro.factor("synthetic", function(theta))

    mcmc = MCMC(
        NUTS(program, dense_mass=True), num_warmup=300, num_samples=1500, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    assert_posterior(np.column_stack([mcmc.get_samples()[x] for x in "ab"]), 0.15, (0.87, 1.13))


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, slope: (slope,))


def looped(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + x / 2), (0, 0 * x))[1]


@pytest.mark.slow
@pytest.mark.parametrize("identity", [reverse_only, looped])
def test_simulators_with_one_mode_of_differentiation(identity):
    model = MODEL.replace(simulate=lambda theta, z: identity(linear(theta, z)))
    slopes = [jax.grad(jaxsl.likelihood_function(x, DATA))(THETA)["a"] for x in (model, MODEL)]
    assert slopes[0] == pytest.approx(float(slopes[1]), abs=1e-4)


@pytest.mark.slow
def test_fixed_and_deterministic_values_reach_the_simulator():
    def prior():
        numpyro.deterministic("a", 2 * numpyro.sample("half", dist.Normal(0, 1)))
        numpyro.sample("b", dist.Normal(0, PRIOR))

    expected = jaxsl.log_likelihood(MODEL, THETA, DATA)
    for model, theta in ((MODEL, {"a": 1.5}), (MODEL.replace(prior=prior), {"half": 0.75})):
        function = jaxsl.likelihood_function(model.fix(b=-0.8), DATA)
        assert jax.value_and_grad(function)(theta)[0] == pytest.approx(expected, abs=1e-4)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match=r"only jaxsl\.sample"):
        jaxsl.log_likelihood(MODEL, THETA, DATA, likelihood="misspecified")
    with pytest.raises(ValueError, match="too small"):
        jaxsl.log_likelihood(MODEL, THETA, DATA, simulations_per_step=3)
    with pytest.raises(ValueError, match="init="):
        jaxsl.likelihood_function(MODEL, DATA, likelihood=likelihoods.Kernel(0.5))
    function = jaxsl.likelihood_function(MODEL, DATA)
    with pytest.raises(ValueError, match="lacks"):
        function({"a": 1.0})
    with pytest.raises(ValueError, match="vmap"):
        function({"a": np.ones(3), "b": 0.0})
