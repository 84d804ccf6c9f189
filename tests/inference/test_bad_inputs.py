"""Models and data that hurt users of other tools. NumPy simulators are in test_from_numpy."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsl
from jaxsl import proposals
from tests.helpers import SHRINK, TOY, assert_moments, assert_toy, fit, fit_warned


def with_third(kind):
    """The inputs choose a third summary, so that every kind shares one compiled model."""

    def summarize(x, inputs):
        constant = jnp.mean(jnp.full(7, -0.087) + 0 * x[0])
        return {"a": x[0], "b": x[1], "c": jnp.where(inputs > 0, x[0] + x[1], constant)}

    return TOY.replace(summarize=summarize, inputs={"constant": 0.0, "sum": 1.0}[kind])


def distorted(limit=1e30, scale=(1.0, 1.0), shift=(0.0, 0.0)):
    """Fails where the first datum is over the limit. All of these share one compiled model too."""

    def summarize(x, inputs):
        return jnp.where(x[0] > inputs["limit"], jnp.nan, x * inputs["scale"] + inputs["shift"])

    inputs = {"limit": np.float32(limit), "scale": np.float32(scale), "shift": np.float32(shift)}
    return TOY.replace(summarize=summarize, inputs=inputs)


def test_failed_simulations_count_against_theta():
    model = distorted(limit=1)
    result, text = fit_warned(model, [0.0, 0.0], likelihood="gaussian")
    assert abs(float(result.posterior["x"][..., 0].mean())) < 0.25
    share = result.sample_stats["failed_simulations"].mean() / result.attrs["simulations_per_step"]
    assert share > 0.1 and f"{float(share):.1%} of the simulations failed" in text
    dropped, _ = fit_warned(model.replace(failures="condition"), [0.0, 0.0], likelihood="gaussian")
    assert float(dropped.posterior["x"][..., 0].mean()) > 0.4


def test_missing_values_are_fine_only_if_the_summaries_are_finite():
    with pytest.raises(ValueError, match=r"summary\[0\].*NaN"):
        fit(TOY, [np.nan, 0.0])
    result = fit(TOY.replace(summarize=lambda x: x[1]), [np.nan, 0.0])
    assert_moments(result, 0, [10, 0.995], 0.03)


def test_a_constant_summary():
    model = with_third("constant")
    result, text = fit_warned(model, [0.0, 0.0])
    assert re.fullmatch(r"Constant summaries are left out[^\n]*: c \([^\n]*", text)
    assert_toy(result)
    with pytest.raises(ValueError, match=r"cannot produce the observed c = 0\.5"):
        fit(model, summaries=[0, 0, 0.5])


@pytest.mark.slow
def test_a_summary_that_is_constant_in_half_of_the_prior():
    def simulate(theta, z):
        third = jnp.where(theta["x"][0] < 0, (z[0] + 0.3) - z[0], 0.3 + z[0] * z[1])
        return jnp.append(theta["x"] + z, third)

    model = TOY.replace(simulate=simulate)
    # The search ends astride the edge, with more points on one side or the other by the seed.
    for seed, (third, side) in enumerate([(0.3, -1)] * 5 + [(0.8, 1)]):
        result, text = fit_warned(model, [0.0, 0.0, third], seed=seed)
        values = result.sample_stats["synthetic_log_likelihood"].values
        assert np.isfinite(values).all() and values.max() < 1 and text
        assert (np.sign(result.posterior["x"][..., 0]) == side).all()
        if side < 0:  # a half-normal beside a normal
            means, sds = [-((2 / np.pi) ** 0.5), 0], [(1 - 2 / np.pi) ** 0.5, 1]
            assert_moments(result, *np.sqrt(SHRINK) * np.array([means, sds]), 0.05)


def test_a_summary_that_is_the_sum_of_two_others():
    result, text = fit_warned(with_third("sum"), [0.0, 0.0])
    assert re.fullmatch(r"The summary c is redundant.*function of a, b\.[^\n]*", text)
    assert_toy(result)


def test_scale_and_shift_do_not_matter():
    assert_toy(fit(distorted(scale=(1e8, 1), shift=(0, 1e4)), [0.0, 0.0]))


@pytest.mark.ci
def test_an_observation_far_from_anything_that_the_prior_gives():
    _, text = fit_warned(TOY, [0.0, 520.0])
    assert re.search(r"cannot produce the observed[^\n]*summary\[1\]", text)
    assert "summary[0]" not in text


@pytest.mark.slow
def test_an_observation_far_beyond_a_bounded_prior():
    bounded = TOY.replace(prior={"x": dist.Uniform(-1, 1).expand([2])})
    result, text = fit_warned(bounded, [0.0, 52.0])
    found = re.search(r"cannot produce the observed summaries: summary\[1\] \(\+([\d.]+) sds", text)
    # Wherever in [-1, 1] the chains stick, the predictive sd is between 1 and the root of 2.
    assert 0.9 * 51 / 2**0.5 < float(found[1]) < 1.1 * 53
    assert result.attrs["simulations_total"] < 2e7
    assert "no practical simulations_per_step" in text and "Raise simulations_per" not in text


@pytest.mark.parametrize(
    "options",
    [
        {"init": {"x": [40.0, 40.0]}, "simulations_per_step": 5},
        pytest.param(
            {
                "init": {"x": [40.0, 40.0]},
                "simulations_per_step": 5,
                "warmup": 0,
                "proposal": proposals.RandomWalk(1),
            },
            marks=pytest.mark.ci,
        ),
        pytest.param(
            {"proposal": proposals.RandomWalk(1e6), "simulations_per_step": 40},
            marks=pytest.mark.ci,
        ),
    ],
    ids=["far", "far with no warm-up", "huge steps"],
)
def test_hopeless_settings_end_and_say_why(options):
    result, text = fit_warned(TOY, [0.0, 0.0], **options)
    assert re.search(r"acceptance rate was [\d.]+%.*stuck run was \d+ .*sd was about \d", text)
    assert result.posterior.sizes["draw"] <= 25_000


@pytest.mark.parametrize("bound", [0.0, 0.7])
def test_a_start_on_a_bound_is_moved_just_inside(bound):
    model = TOY.replace(prior={"x": dist.Uniform(jnp.zeros(2), jnp.full(2, 0.7))})
    options = {"proposal": proposals.RandomWalk(1e-3), "simulations_per_step": 40, "draws": 4}
    result, _ = fit_warned(model, [0.0, 0.0], init={"x": bound}, warmup=0, **options)
    draws = result.posterior["x"].values
    assert ((draws > 0) & (draws < 0.7)).all() and np.abs(draws - bound).max() < 1e-5


@pytest.mark.parametrize("name", ["chain", "draw", "a/b"])
def test_names_that_a_file_cannot_hold_are_refused_at_once(name):
    model = TOY.replace(prior={name: dist.Normal()}, simulate=lambda theta, z: theta[name] + z)
    with pytest.raises(ValueError, match="Rename"):
        fit(model, [0.0, 0.0])


@pytest.mark.ci
def test_awkward_names_survive_saving(tmp_path):
    model = jaxsl.Model(
        {"summaries": dist.Normal(), "stage": dist.Normal()},
        lambda theta, z: {"chain": theta["summaries"] + z[0], "summary": theta["stage"] + z[1]},
        noise=TOY.noise,
        summarize=lambda x: {"a/b": x["chain"], "draw": x["summary"]},
    )
    result = fit(
        model, {"chain": 0.0, "summary": 0.0}, keep_simulations=True, simulations_per_step=24
    )
    jaxsl.save(result, tmp_path / "fit.nc")
    loaded = jaxsl.load(tmp_path / "fit.nc")
    assert list(loaded.observed_data["summary"].values) == ["a/b", "draw"]
    assert len(loaded.simulations.data_vars) == 3


def test_summaries_that_float32_ruins_are_named():
    def summarize(x):
        series = 3000 + x[0] + x[1] * jnp.linspace(-1, 1, 50) / 10
        return {"mean": x[0], "variance": jnp.mean(series**2) - jnp.mean(series) ** 2}

    _, text = fit_warned(TOY.replace(summarize=summarize), [0.3, 5.0], max_simulations=5000)
    assert re.search(r"differ between float32 and float64: variance \(", text)
    assert "It is fitted in float64" in text
