"""A checkpoint refuses any change that moves the posterior, and no other."""

import runpy
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsl
from jaxsl import proposals
from jaxsl._inference.opening import unobserved
from jaxsl._results import fingerprint
from jaxsl._runner.runner import Lot
from tests.helpers import TOY, assert_same, emulated_warned, fit, fit_warned
from tests.results.test_checkpoints import DATA, Cut, cut_after

WIDE = {"a": dist.Uniform(0, 100)}
BRIEF = {"draws": 20, "chains": 2, "simulations_per_step": 24, "warmup": 0}
BRIEF |= {"proposal": proposals.RandomWalk(0.02)}
# The start is on the plateau's edge, where every slope gives the same.
NEAR = BRIEF | {"init": {"a": 3.0}, "draws": 150}


def capped(slope):
    return jaxsl.Model(
        WIDE, lambda t, key: jnp.minimum(slope * t["a"], 3) + 0.05 * jax.random.normal(key)
    )


@cache  # a NumPy model shares its compiled code with no other model
def capped_in_numpy(slope):
    def simulate(theta, rng, size):
        return min(slope * theta["a"], 3) + 0.05 * rng.normal(size=size)

    return jaxsl.Model.from_numpy(WIDE, simulate, batched=True)


@pytest.fixture(params=["same installation", "upgraded"])
def upgrade(request, monkeypatch):
    """After an upgrade, traced programs cannot be compared."""
    if request.param == "upgraded":
        return lambda: monkeypatch.setattr(fingerprint, "_tracer", lambda: "another")
    return lambda: None


@pytest.mark.parametrize("make", [capped, capped_in_numpy])
def test_a_change_that_shows_only_near_the_posterior(make, upgrade, tmp_path):
    options = NEAR | {"init": {"a": 3.05}, "checkpoint": tmp_path / "run"}
    options["proposal"] = proposals.RandomWalk(0.2)
    first, _ = fit_warned(make(1.0), 2.0, **options)
    assert (first.posterior["a"][:, -1] < 2.5).any(), "a chain must have left the plateau"
    before = options["checkpoint"].read_bytes()
    upgrade()
    with pytest.raises(ValueError, match="differs in the model's simulator"):
        fit_warned(make(2.0), 2.0, **options)
    assert options["checkpoint"].read_bytes() == before
    again, text = fit_warned(make(1.0), 2.0, **options)
    assert_same(first, again)
    assert "differs" not in text


@pytest.mark.parametrize("chunks", [0, pytest.param(2, marks=pytest.mark.ci)])
def test_such_a_change_in_the_middle_of_warmup(chunks, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(Cut):
        cut_after(patch, chunks)
        fit(capped_in_numpy(1.0), 2.0, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="differs in the model's simulator"):
        fit(capped_in_numpy(1.01), 2.0, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("make", [pytest.param(capped, marks=pytest.mark.ci), capped_in_numpy])
def test_such_a_change_under_emulate(make, tmp_path):
    options = {"simulations": 300, "draws": 100, "checkpoint": tmp_path / "run"}
    emulated_warned(make(1.0), 2.0, **options)
    with pytest.raises(ValueError, match="differs in the model's simulator"):
        emulated_warned(make(2.0), 2.0, **options)


def test_a_new_mode_far_from_the_chains(tmp_path):
    def simulate(theta, z):
        return jnp.where(jnp.abs(theta["x"] - 20).max() < 0.5, jnp.array(DATA), theta["x"]) + z

    fit(TOY, DATA, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="differs in the model's simulator"):
        fit(TOY.replace(simulate=simulate), DATA, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("pair", [(4e-8, 8e-8), (2459000.1, 2459000.2)])
def test_any_change_in_the_observed_summaries(pair, tmp_path):
    options = BRIEF | {"init": {"a": 2.0}, "checkpoint": tmp_path / "run"}
    fit_warned(capped(1.0), summaries=[pair[0]], **options)
    with pytest.raises(ValueError, match="differs in observed summaries"):
        fit_warned(capped(1.0), summaries=[pair[1]], **options)


def test_a_value_that_a_custom_likelihood_captures(upgrade, tmp_path):
    def likelihood(simulated, observed):
        return -jnp.sum((simulated.mean(0) - observed) ** 2) / (2 * variance)

    variance = 1.0
    options = BRIEF | {
        "init": {"x": DATA},
        "likelihood": likelihood,
        "checkpoint": tmp_path / "run",
    }
    first, _ = fit_warned(TOY, [0.0, 0.0], **options)
    upgrade()
    assert_same(first, fit_warned(TOY, [0.0, 0.0], **options)[0])
    variance = 25.0
    with pytest.raises(ValueError, match="differs in the likelihood"):
        fit_warned(TOY, [0.0, 0.0], **options)


def test_a_moved_file_a_comment_and_new_names_are_harmless(tmp_path, toy_result):
    models = []
    for name, code in {
        "first.py": "def simulate(theta, z):\n    return theta['x'] + z",
        "second.py": "# Shift it.\n\ndef simulate(t, noise):\n    y = t['x'] + noise\n    return y",
    }.items():
        (tmp_path / name).write_text(code, "utf-8")
        models.append(TOY.replace(simulate=runpy.run_path(str(tmp_path / name))["simulate"]))
    fit_warned(models[0], DATA, draws=10, checkpoint=tmp_path / "run")
    (tmp_path / "run").rename(tmp_path / "moved")
    assert_same(toy_result, fit(models[1], DATA, checkpoint=tmp_path / "moved"))


def test_a_batched_simulator_is_recognised_from_rows_that_shared_a_call():
    def runner_of(shift):
        def simulate(theta, rng, size):
            return theta["a"] + shift + rng.normal(size=size)

        return unobserved(jaxsl.Model.from_numpy(WIDE, simulate, batched=True), None)

    runner, positions = runner_of(0), np.repeat([[0.1], [0.2], [0.3]], 20, axis=0)
    keys = np.column_stack([np.zeros(60), np.arange(60)]).astype(np.uint32)
    work = Lot(positions, keys, runner.simulate_lot(positions, keys))
    fingerprint.replay(runner, fingerprint.describe_platform(), "run", work)
    with pytest.raises(ValueError, match="differs in the model's simulator"):
        fingerprint.replay(runner_of(1), fingerprint.describe_platform(), "run", work)


def test_a_simulator_with_randomness_of_its_own_is_compared_within_its_noise(tmp_path):
    def make(shift):
        def simulate(theta, rng, size):
            return theta["a"] + shift + own.normal(size=size)

        return jaxsl.Model.from_numpy(WIDE, simulate, batched=True)

    own, options = np.random.default_rng(0), BRIEF | {"init": {"a": 50.0}}
    first, _ = fit_warned(make(0), 50.0, checkpoint=tmp_path / "run", **options)
    again, text = fit_warned(make(0), 50.0, checkpoint=tmp_path / "run", **options)
    assert_same(first, again)
    assert "If you have changed it" in text
    with pytest.raises(ValueError, match="differs in the model's simulator"):
        fit_warned(make(5), 50.0, checkpoint=tmp_path / "run", **options)
