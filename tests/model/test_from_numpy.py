import os
import time
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsl
from jaxsl import proposals, refresh
from jaxsl._model.workers.pool import Workers
from jaxsl._model.workers.task import Call, Job
from tests.helpers import PRIOR, assert_same, assert_toy, fit, fit_warned

DATA = [1.0, -2.0]
BRIEF = {"draws": 30, "chains": 4, "simulations_per_step": 12, "warmup": 0}
BRIEF |= {"proposal": proposals.RandomWalk(1.0), "init": {"x": [0.0, 0.0]}}


def toy(**options):
    # A lambda is sent to workers by value, as a notebook's functions are.
    return jaxsl.Model.from_numpy(PRIOR, lambda t, rng: t["x"] + rng.normal(size=2), **options)


def test_defaults_are_right_and_count_every_simulation():
    calls = []

    def simulate(theta, rng):
        calls.append(theta["x"].dtype)
        return theta["x"] + rng.normal(size=2)

    result = fit(jaxsl.Model.from_numpy(PRIOR, simulate), DATA)
    assert_toy(result, DATA)
    assert result.attrs["simulations_total"] == len(calls) < 150_000
    assert set(calls) == {np.dtype(float)}


@pytest.mark.ci
def test_batched_with_blocks():
    model = jaxsl.Model.from_numpy(
        PRIOR,
        lambda theta, rng, size: theta["x"] + rng.normal(size=(size, 2)),
        summarize=lambda x: {"second": x[:, 1], "first": x[:, 0]},
        batched=True,
    )
    result = fit(model, DATA, refresh=refresh.Blocks(4))
    assert_toy(result, DATA)
    assert list(result.observed_data["summary"].values) == ["second", "first"]
    assert jaxsl.predict(model, result, draws=5).posterior_predictive["data"].shape == (1, 5, 2)
    assert jaxsl.simulate(model, {"x": [100, 0]})[0] > 90


@pytest.fixture(scope="module")
def alone():
    return fit_warned(toy(), DATA, keep_simulations=True, **BRIEF)[0]


def test_no_two_simulations_share_a_stream(alone):
    noise = (alone.simulations["summaries"].values - alone.simulations["x"].values).round(10)
    sampled = noise[: 256 + 4 * 31 * 12]  # the pilot that follows shares noise on purpose
    assert len(np.unique(sampled, axis=0)) == len(sampled)


def test_draws_do_not_depend_on_the_workers(alone):
    assert_same(alone, fit_warned(toy(workers=2), DATA, **BRIEF)[0])
    with ThreadPoolExecutor(3) as executor:
        assert_same(alone, fit_warned(toy(executor=executor), DATA, **BRIEF)[0])


@pytest.mark.slow
def test_dask(alone):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        assert_same(alone, fit_warned(toy(executor=client.get_executor()), DATA, **BRIEF)[0])


def fragile(**options):
    def simulate(theta, rng):
        if theta["x"][0] > 1:
            raise ZeroDivisionError("too large")
        return theta["x"] + rng.normal(size=2)

    return jaxsl.Model.from_numpy(PRIOR, simulate, **options)


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_keeps_its_traceback_and_names_theta(workers):
    with pytest.raises(RuntimeError, match=r"ZeroDivisionError.* at theta = \{'x': \[\d") as caught:
        fit(fragile(workers=workers), [0.0, 0.0])
    assert "in simulate\n" in "".join(traceback.format_exception(caught.value))


@pytest.mark.slow
@pytest.mark.ci
def test_an_error_can_count_as_a_failed_simulation():
    result, text = fit_warned(fragile(on_error="fail"), [0.0, 0.0], ess=400)
    assert result.attrs["method"] == "synthetic likelihood"  # those that work are normal
    assert float(result.posterior["x"][..., 0].max()) <= 1
    assert "simulations failed" in text and "too large" in text


@pytest.mark.slow
@pytest.mark.ci
def test_draws_survive_an_error(tmp_path):
    left = [10**9]

    def simulate(theta, rng):
        left[0] -= 1
        if left[0] < 0:
            raise OSError("the licence server is down")
        return theta["x"] + rng.normal(size=2)

    model, options = jaxsl.Model.from_numpy(PRIOR, simulate), BRIEF | {"draws": 1200}
    whole, _ = fit_warned(model, DATA, **options)
    left[0] = 40_000
    with pytest.raises(RuntimeError, match="licence") as caught:
        fit_warned(model, DATA, checkpoint=tmp_path / "run", **options)
    partial = caught.value.partial_result.posterior["x"]
    assert partial.shape[1] > 0
    np.testing.assert_array_equal(partial, whole.posterior["x"][:, : partial.shape[1]])
    left[0] = 10**9
    assert_same(whole, fit_warned(model, DATA, checkpoint=tmp_path / "run", **options)[0])


@pytest.mark.parametrize(
    ("fault", "timeout", "cause"),
    [(lambda: os._exit(1), None, "killed its worker"), (lambda: time.sleep(600), 2, "timeout=2")],
    ids=["dead", "hung"],
)
def test_a_dead_or_hung_worker_is_traced_to_its_theta(fault, timeout, cause):
    job = Job(lambda theta, rng: fault() if theta["x"] == 5 else theta["x"], None, False, None)
    calls = [Call({"x": x}, (0, x), 1) for x in range(12)]
    lenient, strict = (Workers(False, 2, None, timeout, policy) for policy in ("fail", "raise"))
    with lenient.open():
        found = [parts and int(parts["summary"][0, 0]) for parts in lenient.run(job, calls)]
    assert found == [0, 1, 2, 3, 4, None, 6, 7, 8, 9, 10, 11]
    with strict.open(), pytest.raises(RuntimeError, match=f"{cause}.* at theta = {{'x': 5}}"):
        strict.run(job, calls)


def test_bad_simulators_are_refused():
    ragged = jaxsl.Model.from_numpy(PRIOR, lambda t, rng: np.zeros(2 + (t["x"][0] > 20)))
    with pytest.raises(ValueError, match="keep one shape"):
        fit(ragged, DATA)
    unbatched = jaxsl.Model.from_numpy(PRIOR, lambda t, rng, size: t["x"], batched=True)
    with pytest.raises(ValueError, match="along the first axis"):
        fit(unbatched, DATA)
    with pytest.raises(ValueError, match="on_error"):
        jaxsl.Model.from_numpy({"x": dist.Normal()}, print, on_error="skip")
