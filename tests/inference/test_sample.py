"""The front door: reproducibility, compilation, budgets and the result."""

import json
import subprocess
import sys
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsl
from jaxsl import proposals, refresh, stages
from jaxsl._model.problem import bind
from jaxsl._runner import devices
from tests.helpers import PRIOR, ROOT, TOY, assert_same, assert_toy, fit, fit_warned, normal_pair


def test_the_seed_fixes_the_draws(toy_result, monkeypatch):
    monkeypatch.setattr(devices, "workers", lambda: 1)
    assert_same(toy_result, fit(TOY, [1.0, -2.0], seed=jax.random.key(0)))
    other = fit(TOY, [1.0, -2.0], seed=1)
    assert not np.isin(other.posterior["x"], toy_result.posterior["x"]).any()


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator compiles M in")
def test_new_data_inputs_and_seed_compile_nothing():
    def simulate(theta, z, inputs):
        return theta["x"] + inputs["sd"] * z

    def model():
        prior = {"x": dist.Normal(0, 10).expand([2])}
        return jaxsl.Model(prior, simulate, noise=normal_pair, inputs={"sd": 1.0})

    first, events = fit(model(), [0.0, 0.0]), []

    def listen(event, seconds, **details):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    second, _ = fit_warned(model(), [60.0, 1.0], inputs={"sd": 7.0}, seed=5)  # of conflict
    assert not [event for event in events if "backend_compile" in event]
    jax.jit(lambda x: x + 1)(1)
    assert [event for event in events if "backend_compile" in event]
    jax.monitoring.unregister_event_duration_listener(listen)
    assert second.attrs["simulations_per_step"] != first.attrs["simulations_per_step"]
    assert float(second.posterior["x"][..., 1].std()) == pytest.approx(5.73, rel=0.1)


@pytest.mark.ci
def test_no_global_setting_changes():
    script = """
import signal, sys, warnings
import jaxsl
assert "jax" not in sys.modules
import jax, numpyro
before = dict(jax.config.values), signal.getsignal(signal.SIGINT)
from tests.helpers import TOY, fit
fit(TOY, [0.0, 0.0])
assert before == (dict(jax.config.values), signal.getsignal(signal.SIGINT))
assert jax.numpy.zeros(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_the_result_has_every_group_and_arviz_reads_it(toy_result):
    import arviz

    statistics = {"lp", "synthetic_log_likelihood", "accepted", "failed_simulations"}
    assert set(toy_result.sample_stats.data_vars) == set(toy_result.warmup_sample_stats.data_vars)
    assert set(toy_result.sample_stats.data_vars) == statistics
    assert toy_result.posterior["x"].dims == ("chain", "draw", "x_dim_0")
    assert set(toy_result.warmup_posterior["stage"].values) == {"adapt"}
    np.testing.assert_array_equal(toy_result.observed_data["data"], [1, -2])
    predicted = toy_result.posterior_predictive["summaries"]
    assert list(predicted["summary"].values) == ["summary[0]", "summary[1]"]
    assert float(predicted.std(("chain", "draw")).mean()) == pytest.approx(2**0.5, rel=0.1)
    assert arviz.summary(toy_result)["ess_bulk"].min() >= 1000
    attrs, draws = toy_result.attrs, toy_result.posterior.sizes["draw"]
    kept = attrs["simulations_total"] - attrs["simulations_warmup"]
    assert kept == 8 * draws * attrs["simulations_per_step"]
    assert min(attrs[f"seconds_{part}"] for part in ("compile", "warmup", "sampling")) > 0


def test_save_and_load(toy_result, tmp_path):
    jaxsl.save(toy_result, path := tmp_path / "fit.nc")
    loaded = jaxsl.load(path)
    jaxsl.save(loaded, path)  # the file is not held open
    assert type(loaded) is type(toy_result)
    assert_same(toy_result, jaxsl.load(path), ("posterior", "warmup_posterior", "observed_data"))
    assert loaded.attrs == toy_result.attrs | {"jaxsl_format": 1}
    assert [x.name for x in tmp_path.iterdir()] == ["fit.nc"]


def test_a_failed_save_keeps_the_old_file(toy_result, tmp_path):
    jaxsl.save(toy_result, path := tmp_path / "fit.nc")
    before, broken = path.read_bytes(), jaxsl.load(path)
    broken.attrs["note"] = {"not": "storable"}
    with pytest.raises(TypeError):
        jaxsl.save(broken, path)
    assert path.read_bytes() == before
    path.write_bytes(before[:500])
    with pytest.raises(ValueError, match="damaged"):
        jaxsl.load(path)
    with pytest.raises(ValueError, match="folder does not exist"):
        jaxsl.save(toy_result, tmp_path / "absent" / "fit.nc")


@pytest.mark.parametrize("limit", [50, 3000, 40_000, 80_000])
def test_max_simulations_is_never_passed(limit):
    result, text = fit_warned(TOY, [0.0, 0.0], max_simulations=limit)
    assert limit / 2 < result.attrs["simulations_total"] <= limit
    assert "max_simulations" in text and not result.attrs["converged"]
    assert (result.posterior.sizes["draw"] > 0) == (limit > 50)


@pytest.mark.parametrize("seconds", [1e-3, 2])
def test_max_seconds_returns_what_there_is(seconds, toy_result):
    result, text = fit_warned(TOY, [0.0, 0.0], ess=1e8, max_seconds=seconds, max_memory="1000GB")
    assert "max_seconds" in text and result.posterior.sizes["draw"] > 0


def test_memory_is_refused_before_it_is_allocated():
    with pytest.raises(ValueError, match="Reduce chains or draws"):
        fit(TOY, [0.0, 0.0], chains=10**6, draws=10**6)
    with pytest.raises(ValueError, match="Reduce chains or simulations_per_step"):
        fit(TOY, [0.0, 0.0], simulations_per_step=10**9, likelihood="semiparametric")


def test_kept_simulations_are_all_there():
    result = fit(TOY, [0.0, 0.0], keep_simulations=True, simulations_per_step=24, ess=400)
    kept = result.simulations
    assert kept.sizes["simulation"] == result.attrs["simulations_total"]
    assert np.std(kept["summaries"].values - kept["x"].values) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    "warmup", [60, [stages.Search()], [stages.Search(), stages.Adapt(40)]], ids=str
)
def test_shorter_warmups(warmup):
    result = fit(TOY, [0.0, 0.0], warmup=warmup)
    assert_toy(result)
    assert json.loads(result.attrs["warnings"]) == []


def test_one_start_per_chain_is_honoured():
    starts = np.arange(16.0).reshape(8, 2)
    options = {"proposal": proposals.RandomWalk(1e-9), "simulations_per_step": 40, "draws": 4}
    result, text = fit_warned(TOY, [0.0, 0.0], init={"x": starts}, warmup=0, **options)
    np.testing.assert_allclose(result.posterior["x"][:, -1], starts, atol=1e-6)
    assert "not converged" in text


def test_progress_goes_to_stderr_and_warnings_point_at_the_caller(capsys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jaxsl.sample(TOY, [0.0, 0.0], draws=10)
    out, err = capsys.readouterr()
    assert not out and "sample: 10 steps" in err and "\r" not in err
    assert caught[-1].filename == __file__


UNTRACEABLE = TOY.replace(simulate=lambda theta, z: z if theta["x"][0] > 0 else -z)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (TOY, {"data": [0.0, 0.0, 0.0]}, r"shape \(3,\).*shape \(2,\).*Reshape"),
        (TOY, {"data": None}, "either the observed data or summaries"),
        (TOY, {"data": ["a", "b"]}, "only numbers"),
        (TOY, {"data": None, "summaries": [1.0]}, "model has 2"),
        (TOY, {"data": None, "summaries": {"summary[0]": 1.0}}, r"lack \['summary\[1\]'\]"),
        (TOY, {"simulations_per_step": 2}, "too small.*at least 3"),
        (TOY, {"simulations_per_step": 5, "likelihood": "unbiased"}, "at least 6"),
        (TOY, {"simulations_per_step": 8, "refresh": refresh.Blocks(9)}, "fewer blocks"),
        (TOY, {"warmup": [stages.Guided(10)]}, "Burnin"),
        (TOY, {"proposal": proposals.RandomWalk([1, 2, 3])}, "for 3 parameters"),
        (TOY, {"proposal": "haario"}, r"proposals.Haario\(\)"),
        (TOY, {"chains": 0}, "at least 1"),
        (TOY, {"draws": 2.5}, "whole number"),
        (TOY, {"seed": "one"}, "int or one JAX PRNG key"),
        (TOY, {"max_memory": "lots"}, "4GB"),
        (TOY, {"init": {"y": 0}}, r"lacks \['x'\]"),
        (TOY, {"init": {"x": np.zeros((3, 2))}}, "for 8 chains"),
        (TOY, {"checkpoint": ROOT / "absent" / "run"}, "folder does not exist"),
        (jaxsl.models.ma2, {}, "made by calling it"),
        (UNTRACEABLE, {}, "cannot be traced.*from_numpy"),
        (TOY.replace(simulate=lambda theta, z: np.exp(z)), {}, "cannot be traced"),
        (TOY.replace(simulate=lambda theta, z: None), {}, "return statement"),
        (TOY.replace(prior={"x": dist.Poisson(3)}), {}, "discrete.*DiscreteUniform"),
        (
            TOY.replace(prior={"x": dist.Uniform(0, 1)}),
            {"init": {"x": 2}},
            "outside the prior in x",
        ),
        (TOY.replace(simulate=lambda t, z: z * np.nan), {}, "finite summaries"),
        (TOY.replace(dims={"x": ["a", "b"]}), {}, "coords or dims"),
        (
            jaxsl.Model(PRIOR, TOY.simulate, noise=lambda key: jax.random.uniform(key, (2,))),
            {"refresh": refresh.CrankNicolson(0.9)},
            "standard normal.*Blocks",
        ),
    ],
)
def test_bad_arguments_name_cause_and_remedy(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(model, **{"data": [0.0, 0.0]} | options)


def test_data_in_any_container_are_the_same_data():
    import pandas as pd
    import xarray as xr

    values = [1.5, -2.0]
    column, array = pd.DataFrame({"y": values}), xr.DataArray(values, name="y")
    for data in (tuple(values), pd.Series(values), column, array, array.to_dataset()):
        np.testing.assert_array_equal(bind(TOY, data).observed, values)
    named = TOY.replace(simulate=lambda theta, z: {"y": z, "latent": z}, summarize=lambda x: x["y"])
    for data in ({"y": values}, column, array.to_dataset()):
        np.testing.assert_array_equal(bind(named, data).observed, values)
    for data in (pd.Series([1, None], dtype="Int64"), np.ma.array(values, mask=[0, 1]), [1, None]):
        with pytest.raises(ValueError, match="NaN"):
            bind(TOY, data)
