"""`emulate` keeps to its budgets, and loses no simulation."""

import itertools
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsl
from jaxsl._inference.emulate.rounds import round_ends
from tests.helpers import ROOT, TOY, assert_moments, assert_same, emulated, emulated_warned

PRIOR = {"x": dist.Normal(0, 10)}
SAME = ("posterior", "simulations")
SIZE = {"simulations": 300, "draws": 500}


def plain(theta, rng):
    return rng.normal(theta["x"])


def counted(calls, at=None, action=None, **options):
    """A model that logs each call, and acts at one of them."""

    def simulate(theta, rng):
        calls.append(float(theta["x"]))
        if len(calls) == at:
            action()
        return plain(theta, rng)

    return jaxsl.Model.from_numpy(PRIOR, simulate, **options)


def rows(result):
    return result["simulations"].sizes["simulation"]


@pytest.fixture(scope="module")
def unbroken():
    calls = []
    result = emulated(counted(calls), 3.0, **SIZE)
    np.testing.assert_allclose(result["simulations"]["x"], calls)  # every call, and no other
    return result


def test_the_budget_is_met_exactly_and_a_table_alone_runs_nothing(unbroken):
    calls = []
    again = emulated(counted(calls), 3.0, table=unbroken)
    jaxsl.suggest(counted(calls), 3.0, table=unbroken, count=5)
    assert rows(unbroken) == rows(again) == 300 and not calls
    assert_moments(again, 2.97, 0.995, 0.2)


@pytest.mark.slow
@pytest.mark.ci
def test_the_draws_do_not_depend_on_how_the_work_is_split(unbroken):
    def batched(theta, rng, size):
        return rng.normal(theta["x"], size=size)

    with ThreadPoolExecutor(3) as threads:
        for simulate, options in (
            (plain, {"workers": 2}),
            (plain, {"executor": threads, "timeout": 60, "workers": 3}),
            (batched, {"batched": True}),
        ):
            model = jaxsl.Model.from_numpy(PRIOR, simulate, **options)
            assert_same(emulated(model, 3.0, **SIZE), unbroken, SAME)


@settings(deadline=None, derandomize=True)
@given(st.integers(1, 10**6), st.integers(1, 2000))
def test_rounds_fill_the_budget_and_the_workers(simulations, workers):
    sizes = np.diff([0, *round_ends(simulations, workers)])
    assert sizes.sum() == simulations and sizes.min() >= min(workers, simulations)


KILLED = """
import os, sys
from tests.inference.test_emulate_running import SIZE, counted, emulated
emulated(counted([], 200, lambda: os._exit(9)), 3.0, checkpoint=sys.argv[1], **SIZE)
"""


@pytest.mark.ci
def test_after_a_kill_only_the_last_batch_is_repeated(unbroken, tmp_path):
    path, calls = tmp_path / "run", []
    assert subprocess.run([sys.executable, "-c", KILLED, path], cwd=ROOT).returncode == 9
    assert_same(emulated(counted(calls), 3.0, checkpoint=path, **SIZE), unbroken, SAME)
    assert 100 < len(calls) <= 100 + 64 + 3
    # A finished run repeats only the three simulations that show the model to be the same.
    assert_same(emulated(counted(calls := []), 3.0, checkpoint=path, **SIZE), unbroken, SAME)
    assert len(calls) == 3
    assert rows(emulated(jaxsl.Model(PRIOR), summaries=[3.0], table=path)) == 299


@pytest.mark.parametrize(("at", "draws"), [(5, 0), (150, 500)])
def test_ctrl_c_returns_what_there_is_and_the_checkpoint_carries_on(unbroken, tmp_path, at, draws):
    calls, options = [], SIZE | {"checkpoint": tmp_path / "run"}
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    model = counted(calls, at, lambda: os.kill(os.getpid(), signal.SIGINT))
    partial, text = emulated_warned(model, 3.0, **options)
    assert f"was interrupted after {at} of 300" in text and rows(partial) == at
    assert (partial.attrs["stopped"], partial.attrs["converged"]) == ("interrupt", 0)
    assert partial.posterior.sizes["draw"] == draws
    assert_same(emulated(model, 3.0, **options), unbroken, SAME)
    assert len(calls) == 303


def test_ctrl_c_while_a_checkpoint_is_tested_is_an_ordinary_interrupt(tmp_path):
    emulated(counted([]), 3.0, checkpoint=(path := tmp_path / "run"), **SIZE)
    before = path.read_bytes()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):  # the first call learns the shapes
        model = counted([], 2, lambda: signal.raise_signal(signal.SIGINT))
        emulated(model, 3.0, checkpoint=path, **SIZE)
    assert path.read_bytes() == before


def test_max_seconds_ends_a_slow_run_and_progress_shows_at_once(capsys, monkeypatch):
    clock, real = itertools.count(), time.perf_counter
    skipped = [0]

    def simulate(theta, rng):
        skipped[0] = 100 * (next(clock) + 1)  # each call takes 100 seconds
        return plain(theta, rng)

    monkeypatch.setattr(time, "perf_counter", lambda: real() + skipped[0])
    with pytest.warns(jaxsl.ConvergenceWarning, match="stopped at max_seconds"):
        result = jaxsl.emulate(jaxsl.Model.from_numpy(PRIOR, simulate), 3.0, max_seconds=990)
    assert rows(result) in (9, 10) and result.attrs["stopped"] == "max_seconds"
    assert "2 simulations, round 1 of 11, about 12 days to go" in capsys.readouterr().err


def test_an_error_in_the_simulator_carries_the_simulations_so_far():
    with pytest.raises(RuntimeError, match="ZeroDivisionError") as caught:
        emulated(counted([], 100, lambda: 1 / 0), 3.0, **SIZE)
    partial = caught.value.partial_result
    assert rows(partial) == 99
    assert rows(emulated(counted([]), 3.0, table=partial, **SIZE)) == 399


def test_a_simulator_that_nearly_always_fails_is_an_error():
    calls = []
    model = counted(calls).replace(summarize=lambda x: x if len(calls) < 3 else np.nan)
    with pytest.raises(ValueError, match="Only 2 of 300 simulations worked"):
        emulated(model, 3.0, **SIZE)


def test_a_checkpoint_from_another_run_is_refused(tmp_path):
    path, other = tmp_path / "run", tmp_path / "other"
    options = {"simulations": 200, "draws": 10, "checkpoint": path}
    first, _ = emulated_warned(TOY, [0, 0], **options)
    before = path.read_bytes()
    for model, changes, difference in (
        (TOY, {"data": [0, 1]}, "data"),
        (TOY, {"seed": 1}, "seed"),
        (TOY, {"table": first}, "table"),
        (TOY.replace(failures="condition"), {}, "failures"),
        (TOY.replace(prior={"x": dist.Normal(0, 5).expand([2])}), {}, "the model's prior"),
        (TOY.replace(simulate=lambda theta, z: theta["x"] + 2 * z), {}, "the model's simulator"),
    ):
        with pytest.raises(ValueError, match=f"differs in {difference}"):
            emulated(model, **{"data": [0, 0], **options, **changes})
    with pytest.raises(ValueError, match="checkpoint of emulate, not of sample"):
        jaxsl.sample(TOY, [0, 0], checkpoint=path, progress=False)
    other.write_bytes((ROOT / "tests" / "fixtures" / "format-1.checkpoint").read_bytes())
    with pytest.raises(ValueError, match="checkpoint of sample, not of emulate"):
        emulated(TOY, [0, 0], checkpoint=other)
    assert path.read_bytes() == before
    longer, _ = emulated_warned(TOY, [0, 0], **options | {"simulations": 260})
    np.testing.assert_array_equal(longer["simulations"]["x"][:200], first["simulations"]["x"])
    assert rows(longer) == 260


def test_a_changed_numpy_simulator_is_refused(tmp_path):
    options = {"simulations": 60, "draws": 10, "checkpoint": tmp_path / "run"}
    emulated_warned(counted([]), 3.0, **options)
    changed = jaxsl.Model.from_numpy(PRIOR, lambda theta, rng: rng.normal(theta["x"], 2))
    with pytest.raises(ValueError, match=r"differs in the model's simulator.*as table="):
        emulated(changed, 3.0, **options)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    """It was interrupted after 150 simulations."""
    path, calls = tmp_path / "run", []
    path.write_bytes((ROOT / "tests" / "fixtures" / "format-1-emulate.checkpoint").read_bytes())
    result = emulated(counted(calls), 3.0, checkpoint=path, **SIZE)
    assert rows(result) == 300 and len(calls) == 153
    assert_moments(result, 2.97, 0.995, 0.2)
