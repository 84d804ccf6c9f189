"""Every call that simulates keeps to its budgets, and says truly what they cost it."""

import inspect
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxsl
from jaxsl._results import checkpoints
from tests.helpers import PRIOR, ROOT, TOY, assert_toy, fit, fit_warned

DATA = [1.0, -2.0]
GRID = {"x": np.linspace([0, -3], [2, -1], 200)}
STATE = {}


def count_and_shift(theta, rng, size):
    STATE["count"] += size
    STATE["clock"] += size * STATE["seconds"]
    return theta["x"] + rng.normal(size=(size, 2))


COUNTED = jaxsl.Model.from_numpy(PRIOR, count_and_shift, batched=True)


@pytest.fixture
def counted(monkeypatch):
    """A model, and its count of simulations. Each moves the clock on by `state["seconds"]`."""
    STATE.update(count=0, clock=0.0, seconds=0.0)
    monkeypatch.setattr(time, "perf_counter", lambda: STATE["clock"])
    return COUNTED, STATE


def test_a_slow_simulator_ends_on_time_and_is_sent_to_emulate(counted, capsys):
    model, state = counted
    state["seconds"] = 1.0
    with pytest.warns(jaxsl.ConvergenceWarning, match="max_seconds=12, so there are no draws"):
        result = jaxsl.sample(model, DATA, max_seconds=12)
    assert result.attrs["simulations_total"] == state["count"] <= 15
    assert result.attrs["stopped"] == "max_seconds" and not result.attrs["converged"]
    first = capsys.readouterr().err.splitlines()[:3]
    assert any("likely to take about 4 days" in x and "jaxsl.emulate" in x for x in first)


CALLS = {
    "bolfi": (lambda model, result, **limit: jaxsl.bolfi(model, DATA, **limit), 320, "rests on"),
    "optimize": (lambda model, _, **limit: jaxsl.optimize(model, DATA, **limit), 13_000, "rough"),
    "variational": (
        lambda model, _, **limit: jaxsl.variational(model, DATA, **limit),
        25_000,
        "of 200 steps",
    ),
    "abc_pmc": (
        lambda model, _, **limit: jaxsl.abc_pmc(model, DATA, particles=100, **limit),
        1500,
        "still changing",
    ),
    "log_likelihood": (
        lambda model, _, **limit: jaxsl.log_likelihood(model, GRID, DATA, **limit),
        5000,
        "of 200 values of theta",
    ),
    "log_evidence": (jaxsl.log_evidence, 10_000, "of 2000 importance draws"),
    "screen": (lambda model, _, **limit: jaxsl.screen(model, DATA, **limit), 100, None),
    "profile": (lambda model, _, **limit: jaxsl.profile(model, **limit), 6, None),
    "check": (jaxsl.check, 100, None),
    "predict": (jaxsl.predict, 100, None),
}


@pytest.mark.parametrize("budget", ["max_simulations", "max_seconds"])
@pytest.mark.parametrize("name", CALLS)
def test_other_calls_keep_to_their_budgets(name, budget, counted, toy_result):
    (call, limit, outcome), (model, state) = CALLS[name], counted
    state["seconds"] = 1.0
    if outcome is None:
        with pytest.raises(ValueError, match=f"{budget}={limit} is too little"):
            call(model, toy_result, **{budget: limit})
    else:
        with pytest.warns(jaxsl.ConvergenceWarning) as caught:
            call(model, toy_result, **{budget: limit})
        assert any(outcome in (text := str(x.message)) and budget in text for x in caught)
    # A batched call cannot be cut short, and here the largest makes 256 data sets.
    assert state["count"] <= limit + (budget == "max_seconds") * (2 * 256 if outcome else 3)


def test_profile_keeps_to_its_time_with_a_jax_model_too():
    with pytest.raises(ValueError, match="max_seconds=1e-06 is too little"):
        jaxsl.profile(TOY, max_seconds=1e-6)


def test_every_call_that_simulates_more_than_once_has_both_budgets():
    # The last two pass theirs on.
    exempt = {"simulate", "suggest", "load", "save", "plot", "compress", "sample_many", "calibrate"}
    for name in set(jaxsl.__all__) - exempt:
        if inspect.isfunction(function := getattr(jaxsl, name)):
            most = "simulations" if name == "amortize" else "max_simulations"
            assert {most, "max_seconds"} <= set(inspect.signature(function).parameters)


def test_a_cut_in_warmup_is_told_truly(toy_result):
    # A warm-up with less to spend does without the second look, so the limit allows for that.
    limit = 0.9 * toy_result.attrs["simulations_warmup"]
    result, text = fit_warned(TOY, DATA, max_simulations=limit)
    assert f"warm-up, which may use 70% of max_simulations={limit:,.0f}" in text
    assert "ran out" not in text and "defaults" not in text
    assert result.attrs["simulations_total"] <= limit


def test_a_run_that_meets_its_goal_as_its_budget_ends_has_converged():
    whole = fit(TOY, DATA, ess=3000)
    limit = whole.attrs["simulations_total"] - 1
    result = fit(TOY, DATA, ess=3000, max_simulations=limit)
    assert result.attrs["simulations_total"] < limit
    assert result.attrs["converged"] == 1 and result.attrs["stopped"] == ""
    assert_toy(result, DATA)


def test_a_refit_that_cannot_afford_its_one_test_of_normality_says_so(toy_result):
    whole = fit(TOY, DATA, init=toy_result)
    limit = whole.attrs["simulations_total"] - 3500
    result, text = fit_warned(TOY, DATA, init=toy_result, max_simulations=limit)
    assert whole.attrs["normality_checked"] and not result.attrs["normality_checked"]
    assert "before the summaries could be tested for normality" in text


def test_fresh_predictions_fit_in_the_budget():
    result, _ = fit_warned(TOY, DATA, simulations_per_step=5, draws=10**5, max_simulations=150_000)
    assert 149_000 < result.attrs["simulations_total"] <= 150_000
    assert np.isfinite(result.posterior_predictive["summaries"]).all()


JOB = """
import signal, sys
import jaxsl
from jaxsl._inference import drawing
from tests.helpers import TOY

advance = drawing.advance

def terminated(runner, run, steps, timed):
    for run, trace in advance(runner, run, 5):
        yield run, trace
    signal.raise_signal(signal.SIGTERM)
    yield from advance(runner, run, steps)

drawing.advance = terminated
options = {"warmup": 0, "init": {"x": 0.0}, "proposal": jaxsl.proposals.RandomWalk(1.0)}
result = jaxsl.sample(TOY, [1.0, -2.0], simulations_per_step=40, **options)
jaxsl.save(result, sys.argv[1])
try:
    jaxsl.sample(TOY, [0.0, 0.0])
except SystemExit:
    print("no second fit")
"""


@pytest.mark.ci
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
def test_without_a_checkpoint_a_terminated_job_may_save_before_it_ends(toy_result, tmp_path):
    jaxsl.save(toy_result, path := tmp_path / "fit.nc")
    before = path.read_bytes()
    done = subprocess.run([sys.executable, "-c", JOB, path], cwd=ROOT, capture_output=True)
    assert done.returncode == -signal.SIGTERM and done.stdout == b"no second fit\n"
    assert path.read_bytes() == before
    assert jaxsl.load(tmp_path / "fit.partial.nc").posterior.sizes["draw"] == 5


@pytest.mark.parametrize("handled", [False, True])
def test_with_a_checkpoint_it_ends_at_once_unless_the_program_handles_it(
    handled, toy_result, tmp_path, monkeypatch
):
    add_draws, heard = checkpoints.Checkpoint.add_draws, []

    def add_then_signal(self, chunk):
        add_draws(self, chunk)
        signal.raise_signal(signal.SIGTERM)

    handler = (lambda *_: heard.append(True)) if handled else signal.SIG_DFL
    previous = signal.signal(signal.SIGTERM, handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(checkpoints.Checkpoint, "add_draws", add_then_signal)
            if handled:
                # So many draws that the signal cannot come with the last chunk.
                result, text = fit_warned(TOY, DATA, draws=5000, checkpoint=tmp_path / "run")
                assert heard and "interrupted" in text and result.posterior.sizes["draw"]
            else:
                with pytest.raises(SystemExit, match="143"):
                    fit(TOY, DATA, checkpoint=tmp_path / "run")
    finally:
        signal.signal(signal.SIGTERM, previous)
    resumed = fit(TOY, DATA, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.posterior["x"], toy_result.posterior["x"])
