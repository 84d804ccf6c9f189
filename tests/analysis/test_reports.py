"""check, calibrate, screen and profile."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsl
from jaxsl._analysis.checking import Check
from jaxsl._analysis.profiling import Profile
from tests.helpers import TOY, emulated_warned


def test_check_passes_a_sound_model(toy_result):
    report = jaxsl.check(TOY, toy_result)
    assert report.unmatched == report.non_normal == []
    assert report.distances.mean() == pytest.approx(2, abs=0.01)
    sizes, sds = np.transpose(list(report.log_likelihood_sd.items()))
    # At the centre, the variance is about d / 2M.
    assert np.exp(np.log(sds * np.sqrt(sizes)).mean()) == pytest.approx(1.1, rel=0.3)
    assert len(str(report).splitlines()) == 7 and len(report.plot().axes) == 4


def test_check_names_skewed_and_unmatched_summaries(toy_result):
    model = TOY.replace(simulate=lambda t, z: jnp.array([jnp.exp(z[0]), t["x"][1] + z[1] + 30]))
    report = jaxsl.check(model, toy_result)
    assert (report.non_normal, report.unmatched) == (["summary[0]"], ["summary[1]"])
    assert "Chains assume normality" in str(report)


def test_a_fit_is_not_checked_against_other_inputs_by_mistake(toy_result):
    model = TOY.replace(inputs={"sd": 2.0})
    for method in (jaxsl.check, jaxsl.log_evidence):
        with pytest.raises(ValueError, match=r"other inputs.*again as inputs="):
            method(model, toy_result)


def test_names_of_many_summaries_do_not_overlap():
    rows, observed = np.random.default_rng(0).normal(size=(200, 60)), np.zeros(60)
    observed[20:24] = 5, 6, 9, 5
    figure = Check([f"s{i}" for i in range(60)], observed, rows, rows, {100: 1.0}).plot()
    figure.canvas.draw()
    labels = figure.axes[2].get_xticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert "s22" in [label.get_text() for label in labels]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def too_narrow(simulated, observed):
    return -jnp.sum((simulated.mean(0) - observed) ** 2) / (2 * 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("replicates", [24, 200])
def test_calibration_passes_the_right_likelihood_and_flags_a_narrow_one(replicates):
    sound = jaxsl.calibrate(TOY, replicates, ess=400, seed=1, progress=False)
    for share in sound.coverage().values():
        assert share == pytest.approx(0.9, abs=3 * 0.3 / replicates**0.5)
    assert sound.flagged == [] and len(sound.plot().axes) == 4
    options = {"likelihood": too_narrow, "simulations_per_step": 64, "ess": 400, "progress": False}
    with pytest.warns(jaxsl.SamplingWarning, match=r"Miscalibrated: x\["):
        narrow = jaxsl.calibrate(TOY, replicates, {"x": [1.0, 2.0]}, **options)
    print(sound, narrow, sep="\n")
    assert max(narrow.coverage().values()) < 0.8


def test_screen_finds_both_modes():
    model = TOY.replace(
        prior={"x": dist.Uniform(-10, 10).expand([2])},
        simulate=lambda theta, z: jnp.array([jnp.abs(theta["x"][0]), theta["x"][1]]) + z / 20,
    )
    found = jaxsl.screen(model, [5.0, 2.0], progress=False)
    centres = sorted(cluster.theta["x"].round().tolist() for cluster in found.clusters[:2])
    assert centres == [[-5, 2], [5, 2]] and found.clusters[1].chains > 30
    assert sum(cluster.chains for cluster in found.clusters) == 100
    assert "x[0]" in str(found) and len(found.plot().axes) == 4


@pytest.mark.slow
@pytest.mark.ci
def test_profile_names_slow_operations_but_not_ours():
    def simulate(theta, key):
        counts = jax.random.poisson(key, theta["rate"], (64,))
        return jax.lax.scan(lambda _, x: (0, jnp.quantile(x * 1.0, 0.3)), 0, counts.reshape(2, 32))[
            1
        ]

    model = jaxsl.Model({"rate": dist.Uniform(1, 9)}, simulate)
    mended, naive = jaxsl.profile(model), jaxsl.profile(model.replace(rewrite=False))
    assert mended.replaced == ("jax.random.poisson", "sorts and quantiles")
    assert not mended.slow_operations and not naive.replaced and "Replaced" in str(mended)
    assert {"jaxsl.random.poisson", "jaxsl.ops.quantile"} < set(naive.slow_operations.values())
    tuned = jaxsl.profile(jaxsl.models.g_and_k(n=64))
    assert tuned.slow_operations == {} and "roughly" in str(tuned)
    assert list(tuned.microseconds) == ["noise", "simulator", "summaries", "likelihood"]
    external = jaxsl.Model.from_numpy(
        {"rate": dist.Uniform(1, 9)}, lambda t, rng: rng.poisson(t["rate"], 3)
    )
    assert list(jaxsl.profile(external).microseconds) == ["simulator", "summaries", "likelihood"]


def test_a_slow_models_profile_is_in_plain_numbers():
    text = str(Profile({"simulator": 25_432.1, "likelihood": 0.31949}, 584, 152.3, {}))
    assert "25,400" in text and "0.319" in text and "roughly 150 s" in text
    assert "2,540,000" in str(Profile({"simulator": 2_543_210.0}, 584, 152.3, {}))


@pytest.mark.ci
def test_check_advises_no_option_that_emulate_lacks():
    model = TOY.replace(simulate=lambda theta, z: theta["x"] + jnp.exp(z))
    result, _ = emulated_warned(model, [1.0, 1.0], simulations=500)
    report = jaxsl.check(model, result)
    assert report.non_normal and "likelihood=" not in str(report)
