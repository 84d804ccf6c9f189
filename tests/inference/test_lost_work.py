"""Nothing hangs, crashes or loses finished work."""

import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import lax

import jaxsl
from benchmarks import interrupted_batches
from jaxsl._cli import batch, main
from jaxsl._inference import many
from jaxsl._inference.emulate import result as emulate_result
from jaxsl._inference.sharing import Sharing
from jaxsl._model.rewriting.jaxprs import all_equations, name_of
from jaxsl._results.files import exclusive
from jaxsl._xla.lapack import in_small_batches
from tests.helpers import ROOT, TOY, emulated_warned, fit, fit_warned

LEVEL = {"a": dist.Normal(0, 10)}


def test_large_batches_of_linear_algebra_are_cut_small():
    def solved(matrices):
        def step(total, _):
            factor = jnp.linalg.cholesky(matrices + total)
            return total + jnp.linalg.solve(matrices, factor).mean(), None

        return lax.scan(step, 0.0, length=2)[0], jnp.linalg.cholesky(matrices[..., :2, :2])

    matrices = np.float32(np.arange(1, 16).reshape(3, 5, 1, 1) * np.eye(40))
    cut = in_small_batches(jax.make_jaxpr(solved)(matrices))
    shapes = {x.invars[0].aval.shape for x in all_equations(cut.jaxpr) if name_of(x) == "cholesky"}
    assert shapes == {(3, 40, 40), (3, 5, 2, 2)}
    found = jax.extend.core.jaxpr_as_fun(cut)(matrices)
    for own, exact in zip(found, solved(matrices), strict=True):
        np.testing.assert_allclose(own, exact, rtol=1e-5)


BATCH = """
import jax, jaxsl, numpy as np, numpyro.distributions as dist
prior = {"a": dist.Normal(0, 10), "b": dist.Normal(0, 10)}
def simulate(theta, key, inputs):
    return theta["a"] + theta["b"] * inputs + jax.random.normal(key, (99,))
inputs, noise = np.random.default_rng(0).normal(size=(2, 2, 99))
model = jaxsl.Model(prior, simulate, inputs=inputs[0])
jaxsl.sample_many(model, 1 + inputs + noise, inputs=inputs, max_seconds=5, progress=False)
"""


@pytest.mark.ci
def test_a_batch_with_many_summaries_ends():
    subprocess.run([sys.executable, "-c", BATCH], check=True, cwd=ROOT, timeout=300)


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore::jaxsl.SamplingWarning")
def test_a_simulator_that_raises_for_one_data_set_loses_no_other():
    def simulate(theta, rng, inputs):
        return {0: theta["a"] + rng.normal()}[int(inputs)]

    model = jaxsl.Model.from_numpy(LEVEL, simulate, inputs=0)
    options = {"draws": 10, "warmup": 0, "init": {"a": 1.0}, "simulations_per_step": 10}
    results = jaxsl.sample_many(model, [1.0] * 3, inputs=[0, 1, 0], progress=False, **options)
    assert [x.posterior.sizes["draw"] for x in results] == [10, 0, 10]
    assert "KeyError" in results[1].attrs["error"]


@pytest.mark.filterwarnings("ignore::jaxsl.SamplingWarning")
def test_a_second_signal_loses_no_finished_fit(monkeypatch):
    released, first = threading.Event(), fit_warned(TOY, [0.0, 0.0], draws=10)[0]

    def run(call, request, batch):
        if not call.data[0]:
            return first
        for _ in range(2):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            batch.interrupted.wait()
        released.wait(60)  # as a simulator that cannot be interrupted
        return first

    monkeypatch.setitem(many.METHODS, "sample", (*many.METHODS["sample"][:2], run))
    monkeypatch.setattr(many, "sharing", lambda *_: Sharing(threading.Event()))
    datasets = np.outer(range(3), [1.0, 0.0])
    results = jaxsl.sample_many(TOY, datasets, inputs=datasets, progress=False)
    released.set()
    assert results[0] is first and results[1] is not results[2]
    assert [x.attrs["stopped"] for x in results[1:]] == ["interrupt"] * 2


@pytest.mark.parametrize("fault", [KeyboardInterrupt, RuntimeError])
def test_the_command_keeps_one_batch_when_the_next_cannot_start(fault, tmp_path, monkeypatch):
    def fit_all(model, datasets, *_, numbers):
        if numbers != [0]:
            raise fault
        return [fit_warned(TOY, [0.0, 0.0], draws=10)[0]]

    monkeypatch.setattr(batch, "fit_all", fit_all)
    rows = [f"{site},{x}" for site, n in (("a", 30), ("b", 40)) for x in np.sin(np.arange(n))]
    (data := tmp_path / "data.csv").write_text("\n".join(["site,y", *rows]))
    out = tmp_path / "fits.csv"
    main(["sample", "ma2", str(data), "--group", "site", "--no-cache", "--out", str(out)])
    assert pd.read_csv(out)["mean"].notna().tolist() == [True, True, False, False]


@pytest.mark.slow
@pytest.mark.lengthy
def test_random_batches_end_on_time_with_their_finished_fits():
    found = list(interrupted_batches.outcomes([1, 2]))
    assert all(x["on_time"] and not x["lost"] for x in found) and any(x["finished"] for x in found)


FULL_DISK = """
import resource, signal, sys, jaxsl, numpy as np, xarray as xr
def result(size):
    return xr.DataTree.from_dict({"posterior": xr.Dataset({"a": ("draw", np.ones(size))})})
path = jaxsl.save(result(3), sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, resource.RLIM_INFINITY))
try:
    jaxsl.save(result(10**5), path)
except OSError:
    print(jaxsl.load(path).posterior.sizes["draw"], len(list(path.parent.iterdir())))
"""


@pytest.mark.ci
@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on the size of a file")
def test_a_full_disk_is_an_ordinary_error(tmp_path):
    command = [sys.executable, "-c", FULL_DISK, tmp_path / "fit.nc"]
    run = subprocess.run(command, check=True, cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.split() == ["3", "1"] and "Exception ignored" not in run.stderr


@pytest.mark.parametrize("method", [jaxsl.sample, jaxsl.emulate])
def test_a_checkpoint_that_is_in_use_is_refused(method, tmp_path):
    with exclusive(path := tmp_path / "run"), pytest.raises(ValueError, match="Another run"):
        fit(TOY, [0.0, 0.0], method, checkpoint=path)
    with exclusive(path):
        assert not path.exists()


@pytest.mark.parametrize("timeout", [None, 100])
def test_a_future_that_is_cancelled_is_an_error(timeout):
    class Cancelling(Executor):
        def submit(self, *task):
            (future := Future()).cancel()
            return future

    model = jaxsl.Model.from_numpy(
        LEVEL, lambda theta, rng: rng.normal(), executor=Cancelling(), timeout=timeout
    )
    with pytest.raises(RuntimeError, match="cancelled"):
        jaxsl.simulate(model, {"a": 0.0})


@pytest.mark.parametrize("method", [jaxsl.sample, jaxsl.emulate])
def test_thousands_of_summaries_are_refused(method):
    model = jaxsl.Model(LEVEL, lambda theta, key: theta["a"] + jax.random.normal(key, (3000,)))
    with pytest.raises(ValueError, match="3,000 summaries, and the limit is 1,000"):
        fit(model, np.zeros(3000), method)


def table_of(rows):
    a, noise = np.random.default_rng(0).normal(size=(2, rows))
    return {"summaries": {"s": 1.0}, "table": {"a": 10 * a, "s": 10 * a + noise}}


def test_a_signal_stops_the_learning_and_keeps_the_table(monkeypatch):
    def signalled(*arguments):
        signal.raise_signal(signal.SIGINT)
        raise AssertionError("the signal went unheard")

    monkeypatch.setattr(emulate_result, "fit_posterior", signalled)
    result, text = emulated_warned(jaxsl.Model(LEVEL), **table_of(500))
    assert "interrupted while it was learning" in text and result.attrs["stopped"] == "interrupt"
    assert result.simulations.sizes["simulation"] == 500


@pytest.mark.ci
def test_max_seconds_holds_for_a_huge_table():
    result, text = emulated_warned(jaxsl.Model(LEVEL), max_seconds=0.01, **table_of(200_000))
    assert "only 10,000 of the 200,000" in text
    assert result.simulations.sizes["simulation"] == 200_000
    assert float(result.posterior["a"].std()) == pytest.approx(1, abs=0.15)


def test_a_warm_up_that_is_cut_short_names_its_provisional_m():
    result, text = fit_warned(TOY, [0.0, 0.0], max_simulations=5000, likelihood="gaussian")
    assert f"M = {result.attrs['simulations_per_step']} may be too few" in text
