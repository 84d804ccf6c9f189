"""The accelerator's layout, forced on a CPU; and tiles that keep within memory on either."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend.core import jaxprs_in_params

import jaxsl
from benchmarks.gpu.h100 import Counts, call_counts, step_counts
from jaxsl import proposals, refresh
from jaxsl._inference.opening import opened
from jaxsl._inference.options import make_plan
from jaxsl._model.inspection import inspect_model
from jaxsl._runner import compiler, layout
from jaxsl._runner.budget import Budget
from jaxsl._runner.chains import tile_arguments
from jaxsl._runner.scans import run_tile
from jaxsl._statistics.batch import add_rows, no_sums
from jaxsl.stages._runs import start_run
from jaxsl.stages._warmup import population_at
from tests.helpers import TOY, assert_same, assert_toy, fit, fit_warned

DATA = [1.0, -2.0]
WALK = {
    "init": {"x": DATA},
    "warmup": 0,
    "proposal": proposals.RandomWalk(1.5),
    "simulations_per_step": 30,
}


@pytest.fixture
def forced(monkeypatch):
    monkeypatch.setenv("JAXSL_LAYOUT", "accelerator")


def default_run(runner, chains):
    positions = np.zeros((chains, runner.size))
    plan = make_plan("gaussian", "auto", "auto", 50, chains, False)
    population = population_at(positions, len(runner.problem.observed), positions)
    return start_run(np.random.default_rng(0), runner, plan, population)


@pytest.mark.parametrize("chains", [8, pytest.param(509, marks=pytest.mark.ci)])
def test_the_posterior_is_right_and_a_run_resumes_exactly(forced, chains, tmp_path):
    options = {"chains": chains, "checkpoint": tmp_path / "run"}
    whole = fit(TOY, DATA, chains=chains)
    assert_toy(whole, DATA)
    fit_warned(TOY, DATA, draws=13, **options)
    assert_same(whole, fit(TOY, DATA, **options))


@pytest.mark.parametrize("noise", [refresh.Blocks(3), refresh.CrankNicolson(0.7)], ids=repr)
def test_both_layouts_take_the_same_steps_and_share_checkpoints(noise, monkeypatch, tmp_path):
    monkeypatch.setattr(layout, "fixed_tile", lambda *_: 8)  # so that stored noise is tiled anew
    options = WALK | {"refresh": noise, "chains": 11}
    whole, _ = fit_warned(TOY, DATA, draws=40, **options)
    fit_warned(TOY, DATA, draws=13, checkpoint=tmp_path / "run", **options)
    monkeypatch.setenv("JAXSL_LAYOUT", "accelerator")
    resumed, _ = fit_warned(TOY, DATA, draws=40, checkpoint=tmp_path / "run", **options)
    np.testing.assert_allclose(resumed.posterior["x"], whole.posterior["x"], atol=1e-6)
    assert resumed.attrs["simulations_total"] == whole.attrs["simulations_total"]


@pytest.mark.ci
def test_emulate_is_right(forced):
    assert_toy(fit(TOY, DATA, jaxsl.emulate, simulations=3000), DATA, bias=0.1)


def test_a_step_has_no_loop_or_branch_that_depends_on_values(forced):
    with opened(TOY, DATA, None, None, Budget()) as runner, jax.enable_x64(True):
        run = default_run(runner, 512)
        program = jax.make_jaxpr(partial(run_tile, run.transition))(*tile_arguments(run))
    assert (run.group, run.transition.estimator.tile) == (512, 50)
    assert not {"while", "cond"} & set(operations_off_the_cpu(program.jaxpr))


def operations_off_the_cpu(jaxpr):
    for equation in jaxpr.eqns:
        parts = list(jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            parts = [x for x, own in zip(parts, platforms, strict=True) if own != ("cpu",)]
        else:
            yield equation.primitive.name
        for part in parts:
            yield from operations_off_the_cpu(part)


def test_products_are_summed_in_float64_on_a_gpu_too():
    def products(rows):
        return add_rows(no_sums(2), rows, jnp.ones(9, bool)).second

    with jax.enable_x64(True):
        export = jax.export.export(jax.jit(products), platforms=["cuda"])
        text = export(np.ones((9, 2), np.float32)).mlir_module()
    (line,) = (x for x in text.splitlines() if "stablehlo.dot_general" in x)
    assert "f64" in line and "f32" not in line


def test_a_users_matrix_products_are_not_rounded_on_a_gpu(monkeypatch):
    simulator = inspect_model(TOY)[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with simulator.precision():
        assert "HIGHEST" in str(jax.make_jaxpr(jnp.matmul)(np.eye(2), np.eye(2)))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.integers(0, 22), st.integers(1, 5000), st.integers(2, 5000))
def test_tiles_fit_and_waste_under_half(power, chains, simulations):
    group, tile = layout.accelerator_tile(2**power, chains, simulations)
    assert 1 <= group * tile <= 2**power
    assert (
        -(-chains // group) * group < 2 * chains
        and -(-simulations // tile) * tile < 2 * simulations
    )
    assert group * tile == chains * simulations or chains * simulations > 2**power


def test_a_prime_number_of_chains_fills_its_tiles():
    simulator = inspect_model(TOY)[0]
    assert layout.chains_per_tile(simulator, 1024, 509) == layout.chains_per_tile(
        simulator, 1024, 512
    )


def all_pairs(theta, z):
    """Its noise and its summary are small, and what lies between them is not."""
    return theta["x"] + jnp.sort(jnp.abs(z[:, None] - z).ravel())[20_000]


@pytest.mark.parametrize("kind", ["cpu", "accelerator"])
def test_tiles_keep_within_max_memory_whatever_a_simulator_holds(kind, monkeypatch):
    monkeypatch.setenv("JAXSL_LAYOUT", kind)
    noise = partial(jax.random.normal, shape=(200,))
    model = jaxsl.Model({"x": dist.Normal()}, all_pairs, noise=noise, rewrite=False)
    with opened(model, 1.0, None, None, Budget(max_memory=4e7)) as runner:
        run = default_run(runner, 64)
        step = runner.compiler.start(run_tile, run.transition, tile_arguments(run))
        survey = runner._compiling(layout.lot_tile(runner.simulator, runner.room, 4096))
        assert all(1e5 < compiler.memory_of(x.result()) < 2e7 for x in (step, survey))
    with pytest.raises(ValueError, match=r"Simulating would need .* max_memory"):
        fit(model, 1.0, max_memory=1e5, chains=1, draws=4)


def test_a_wrong_layout_is_named(monkeypatch):
    monkeypatch.setenv("JAXSL_LAYOUT", "gpu")
    with pytest.raises(ValueError, match='JAXSL_LAYOUT must be "cpu" or "accelerator"'):
        fit(TOY, DATA)


def test_launches_and_waits_are_counted():
    text = """
%inner (x: f32[]) -> f32[] {
  %x = f32[] parameter(0)
  ROOT %y = f32[] fusion(%x), kind=kLoop, calls=%fused
}
%step (x: f32[]) -> f32[] {
  %x = f32[] parameter(0)
  %a = (f32[2]{0}, s32[]) custom-call(%x)
  %b = f32[] while(%x), condition=%test, body=%inner, backend_config={"known_trip_count":{"n":"3"}}
  %c = f32[] while(%x), condition=%test, body=%inner
  ROOT %d = f32[] conditional(%x), branch_computations={%inner, %inner}
}
ENTRY %main (x: f32[]) -> f32[] {
  %w = f32[] while(%x), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"8"}}
}
"""
    assert step_counts(text, 8) == Counts(launches=6, waits=2)
    assert call_counts(text) == Counts(launches=48, waits=16)
