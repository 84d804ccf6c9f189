"""The kernel's handling of noise, seen through its own interface."""

import dataclasses
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxsl
from jaxsl import proposals, refresh
from jaxsl._inference.options import make_plan
from jaxsl._model.problem import bind
from jaxsl._runner.budget import Budget
from jaxsl._runner.chains import advance, joined, tile_arguments
from jaxsl._runner.log import Log
from jaxsl._runner.runner import Runner
from jaxsl._runner.scans import run_tile
from jaxsl._statistics import mixture as _mixture
from jaxsl._statistics.diagnostics import bulk_ess, judge, longest_stuck, r_hat
from jaxsl.models._catalog import CATALOG
from jaxsl.random._keys import as_key, keys_at, quick_normal, quick_split, quick_uniform
from jaxsl.refresh._base import Redraw
from jaxsl.stages._runs import start_run
from jaxsl.stages._warmup import population_at
from tests.helpers import TOY

quick = settings(deadline=None, derandomize=True, max_examples=25)


def started(problem, plan):
    runner = Runner(problem, Log(Budget()))
    positions = np.zeros((plan.chains, runner.size))
    population = population_at(positions, len(problem.observed), positions)
    return runner, start_run(np.random.default_rng(0), runner, plan, population)


def walk(noise, scale, simulations=203, chains=8, model=TOY):
    plan = make_plan("gaussian", proposals.RandomWalk(scale), noise, simulations, chains, True)
    return started(bind(model, [0.5, 0.5]), plan)


def caching(run, tiles):
    """In tiles of 16, so many of which are stored."""
    estimator = run.transition.estimator
    estimator = dataclasses.replace(estimator, tile=16, refresh=estimator.refresh._cached(tiles))
    return run._replace(transition=dataclasses.replace(run.transition, estimator=estimator))


def tiled_walk():
    """Blocks that straddle tiles, and a last tile that is not full."""
    runner, run = walk(refresh.Blocks(10), 1.5)
    return runner, caching(run, 13)


def steps(runner, run, count):
    chunks = list(advance(runner, run, count))
    return chunks[-1][0], joined([trace for _, trace in chunks])


@pytest.mark.parametrize("blocks", [1, 10])
def test_successive_log_likelihoods_have_correlation_one_minus_one_over_g(blocks):
    _, trace = steps(*walk(refresh.Blocks(blocks), 1e-12), 3000)
    current, proposed = trace.log_likelihood[:, :-1], trace.for_warmup.proposed_log_posterior[:, 1:]
    correlation = np.corrcoef(current.ravel(), proposed.ravel())[0, 1]
    assert correlation == pytest.approx(1 - 1 / blocks, abs=0.02)


def test_each_step_redraws_one_block_and_a_rejection_restores_it():
    """The toy's noise is its summaries minus θ, so the kept simulations show all of it."""
    runner, run = tiled_walk()
    runner.log.kept = []
    _, trace = steps(runner, run, 200)
    positions, rows = map(np.concatenate, zip(*runner.log.kept, strict=True))
    noise = (rows - positions).reshape(201, 8, 203, 2)
    assert len(np.unique(noise[0], axis=None)) > 0.99 * noise[0].size
    assert 0.2 < trace.accepted.mean() < 0.6
    owners = np.arange(203) * 10 // 203
    for chain in range(8):
        current, seen = noise[0, chain], set()
        for proposed, accepted in zip(noise[1:, chain], trace.accepted[chain], strict=True):
            changed = np.abs(proposed - current).max(1) > 1e-5
            (block,) = set(owners[changed])
            np.testing.assert_array_equal(changed, owners == block)
            if accepted:
                current, seen = proposed, seen | {block}
        assert seen == set(range(10))


def test_stored_noise_and_chunks_change_nothing():
    runner, run = tiled_walk()
    whole = steps(runner, run, 60)[1]
    middle, first = steps(runner, run, 23)
    np.testing.assert_array_equal(
        whole.position, joined([first, steps(runner, middle, 37)[1]]).position
    )
    partly = caching(run, 5)
    np.testing.assert_array_equal(whole.position, steps(runner, partly, 60)[1].position)


def test_stored_noise_is_not_drawn_again(monkeypatch):
    monkeypatch.setenv("JAXSL_LAYOUT", "cpu")  # an accelerator stores none
    draws = []

    def count(raw_key):
        draws.append(raw_key.size // 2)
        return np.zeros(raw_key.shape, np.float32)

    def noise(key):
        shape, raw_key = jax.ShapeDtypeStruct((2,), np.float32), jax.random.key_data(key)
        return TOY.noise(key) + jax.pure_callback(
            count, shape, raw_key, vmap_method="broadcast_all"
        )

    runner, run = walk(refresh.Blocks(10), 1.0, 160, model=TOY.replace(noise=noise))
    steps(runner, caching(run, 10), 200)
    assert 0.1 < sum(draws) / (8 * 160 * 200) < 0.2


@pytest.mark.parametrize(
    "name", [x if x == "ma2" else pytest.param(x, marks=pytest.mark.ci) for x in CATALOG]
)
def test_every_bundled_step_lowers_for_cuda_with_no_host_call(name):
    model = CATALOG[name].build()
    problem = bind(model, jaxsl.simulate(model, CATALOG[name].truth))
    _, run = started(problem, make_plan("gaussian", "auto", "auto", "auto", 8, False))
    with jax.enable_x64(True):
        export = jax.export.export(jax.jit(partial(run_tile, run.transition)), platforms=["cuda"])
        text = export(*tile_arguments(run)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


@quick
@given(st.integers(1, 2000).flatmap(lambda m: st.tuples(st.just(m), st.integers(1, m))))
def test_blocks_are_even_whether_or_not_g_divides_m(sizes):
    simulations, blocks = sizes
    owners = np.asarray(
        Redraw(simulations, blocks, 0, False, 8, None, None, None).block_of(np.arange(2000))
    )
    counts = np.bincount(owners[:simulations])
    assert len(counts) == blocks and np.ptp(counts) <= 1


@quick
@given(st.integers(0, 2**32 - 1))
def test_mixture_density_is_that_of_its_draws(seed):
    rng = np.random.default_rng(seed)
    knots = np.cumsum(rng.uniform(0.3, 1.5, (2, len(_mixture.SCORES))), axis=1) - 5
    scales = rng.uniform(0.5, 2, (2, 1, 1)) * np.array([[1, 0.5], [0.5, 1]])
    parts = [
        _mixture.student_mixture([1, 2], rng.normal(size=(2, 2)), scales, 4, k)
        for k in (knots, None)
    ]
    mixture = _mixture.padded(_mixture.blend([(0.6, parts[0]), (0.4, parts[1])]), 7)
    points = _mixture.draw(mixture, rng, 4000)
    # Any density over the mixture's averages to one under the mixture.
    ratios = np.exp(
        -(points**2).sum(1) / 2 - np.log(2 * np.pi) - _mixture.log_density(mixture, points)
    )
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / np.sqrt(len(ratios))


def test_step_randomness_is_independent_across_chains_and_steps():
    def numbers(raw_key):
        first, second = quick_split(as_key(raw_key), 2)
        first, second = quick_split(first, 2)[1], quick_split(second, 2)[0]
        return jax.numpy.append(quick_normal(first, 2), (quick_uniform(second, 2) - 0.5) * 12**0.5)

    keys = keys_at(np.array([[0, 0], [0, 1], [1, 0]], np.uint32), np.arange(20_001)[:, None])
    with jax.enable_x64(True):
        columns = np.reshape(jax.jit(jax.vmap(numbers))(keys.reshape(-1, 2)), (20_001, -1))
    assert stats.kstest(columns[:, 0], "norm").pvalue > 1e-3
    both = np.hstack([columns[1:], columns[:-1]])
    np.testing.assert_allclose(both.T @ both / 20_000, np.eye(24), atol=0.045)


def test_diagnostics_agree_with_arviz():
    import arviz

    rng, draws = np.random.default_rng(0), np.zeros((8, 2000))
    for step in range(1, 2000):
        draws[:, step] = 0.8 * draws[:, step - 1] + rng.standard_normal(8)
    assert bulk_ess(draws) == pytest.approx(float(arviz.ess(draws)), rel=0.03)
    assert r_hat(draws) == pytest.approx(float(arviz.rhat(draws)), abs=1e-4)
    short = rng.standard_normal((512, 8))
    assert judge(short, True)[1] < 1.01 < judge(short + (np.arange(512) % 8 == 0)[:, None], True)[1]
    assert longest_stuck(np.array([[1, 0, 0, 1, 0], [0, 0, 0, 1, 1]], bool)) == 3
