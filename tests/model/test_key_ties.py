"""Draws that JAX ties together stay tied, and the usual ways with keys are still rewritten."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax, random
from numpy.testing import assert_allclose, assert_array_equal

import jaxsl
from benchmarks import key_programs, stepwise
from benchmarks.speed.fields import FIELDS
from benchmarks.speed.first_written import DEVELOPED_ON
from jaxsl._model import inspection
from jaxsl._model.inspection import inspect_model
from jaxsl._model.rewriting.interpreter import REUSED, rewritten
from jaxsl._model.simulator import Conditions

KEY, RAW_KEY = random.key(0), np.uint32([3, 4])
PRIOR = {"a": dist.Normal(0, 10)}


def is_rewritten(function):
    notes = set()
    jax.eval_shape(lambda key: rewritten(function, key, notes=notes), KEY)
    return REUSED not in notes


def count(key):
    return random.poisson(key, 5.0)


def pair(key):
    return jax.vmap(random.normal)(random.split(key))


def summed(draw, steps=4):
    return lax.fori_loop(0, steps, lambda number, total: total + draw(number), 0)


def brownian(key, time):
    return diffrax.VirtualBrownianTree(0, 1, 0.1, (), key).evaluate(0, time)


def under_map_and_scan(key):
    keys = random.split(key, 3)
    return jax.vmap(count)(keys), lax.map(count, keys)


def used_after_a_test(key):
    def step(keys):
        return tuple(random.split(keys[1]))

    return count(lax.while_loop(lambda keys: count(keys[0]) > 3, step, step((key, key)))[0])


def older_layout(key):
    with jax.threefry_partitionable(False):
        return random.normal(random.split(key)[0]), random.normal(random.fold_in(key, 0))


TIED = {
    "split and fold_in": lambda key: (
        random.gamma(random.split(key)[0], 5.0),
        count(random.fold_in(key, 0)),
    ),
    "gathered and sliced": lambda key: (
        jax.vmap(count)(random.split(key, 5)[np.arange(3)]),
        jax.vmap(count)(random.split(key, 5)[:3]),
    ),
    "checkpoint": lambda key: (jax.checkpoint(pair)(key), pair(key)),
    "splits of two sizes": lambda key: (
        count(random.split(key)[0]),
        random.poisson(random.split(key, 3)[0], 6.0),
    ),
    "vmap and scan": under_map_and_scan,
    "key_data": lambda key: (pair(random.wrap_key_data(random.key_data(key))), pair(key)),
    "a Brownian tree": lambda key: (
        brownian(key, 0.3),
        jax.checkpoint(lambda own: brownian(own, 0.3))(key),
    ),
    "the older layout": older_layout,
    "a counter that meets a number": lambda key: (
        summed(lambda number: count(random.fold_in(key, number))),
        count(random.fold_in(key, 3)),
    ),
    "the outer counter alone": lambda key: summed(
        lambda outer: summed(lambda inner: count(random.fold_in(key, outer)))
    ),
    "the inner counter alone": lambda key: summed(
        lambda outer: summed(lambda inner: count(random.fold_in(key, inner)))
    ),
    "the sum of two counters": lambda key: summed(
        lambda outer: summed(lambda inner: count(random.fold_in(key, outer + inner)))
    ),
    "an index that is clamped": lambda key: summed(lambda i: count(random.split(key, 3)[i])),
    "a loop's last test": used_after_a_test,
    "a branch, and after it": lambda key: (
        lax.cond(random.bernoulli(key), count, lambda _: 0, key),
        count(key),
    ),
    "a key that is returned": lambda key: (key, random.normal(random.split(key)[0])),
}


@pytest.mark.parametrize("name", TIED)
def test_tied_keys_are_not_rewritten(name):
    assert not is_rewritten(TIED[name])


@pytest.mark.parametrize("name", list(TIED)[1:3])
def test_equal_keys_give_equal_draws(name):
    assert_array_equal(*rewritten(TIED[name], KEY))


def through_a_branch(key):
    def step(key, _):
        def draw(key):
            key, own = random.split(key)
            return key, count(own)

        return lax.cond(random.bernoulli(key), draw, lambda key: (key, 0), key)

    return lax.scan(step, key, length=3)[1]


APART = {
    "fold_in under vmap": lambda key: jax.vmap(lambda i: count(random.fold_in(key, i)))(
        jnp.arange(5)
    ),
    "fold_in of scanned numbers": lambda key: lax.map(
        lambda i: count(random.fold_in(key, i)), jnp.arange(1, 9)
    ),
    "indexed keys": lambda key: summed(lambda i: count(random.split(key, 4)[i])),
    "two counters": lambda key: summed(
        lambda i: summed(lambda j: count(random.fold_in(key, 4 * i + j)))
    ),
    "two folds": lambda key: summed(
        lambda i: sum(count(random.fold_in(random.fold_in(key, i), j)) for j in range(2))
    ),
    "through a branch": through_a_branch,
    "beside our own uniform": lambda key: (
        jaxsl.random.uniform(random.fold_in(key, 0)),
        count(random.fold_in(key, 1)),
    ),
    "shared normal noise": lambda key: (pair(key), pair(key), summed(lambda _: pair(key)[0] > 0)),
}


@pytest.mark.parametrize("name", APART)
def test_keys_that_are_used_once_are_rewritten(name):
    assert is_rewritten(APART[name])


@pytest.mark.parametrize("name", DEVELOPED_ON | FIELDS)
def test_the_benchmarks_simulators_are_rewritten(name):
    twins = (DEVELOPED_ON | FIELDS)[name]()
    assert is_rewritten(lambda key: twins.simulate(*map(float, twins.truth), key))


@pytest.mark.slow
@pytest.mark.lengthy
@pytest.mark.parametrize("seed", range(36))
def test_a_random_program_keeps_its_joint_distribution(seed):
    assert key_programs.verdict(key_programs.program(seed)) != "different"


@pytest.mark.ci
@pytest.mark.parametrize("seed", range(4))
def test_a_program_run_stepwise_gives_what_it_gives_compiled(seed):
    function, keys = jax.vmap(key_programs.program(seed)), random.split(KEY, 8)
    (found,) = stepwise.run(jax.make_jaxpr(function)(keys), [keys])
    assert_allclose(found, jax.jit(function)(keys), rtol=1e-5)


def test_the_comparison_of_programs_sees_a_tie_that_is_lost():
    first, second, third = np.random.default_rng(0).normal(size=(3, 4000, 2))
    assert key_programs.agree(first, second)
    assert not key_programs.agree(first, np.cumsum(third * [1, 5], 1) / [1, np.sqrt(26)])


def in_a_fit(model, inputs=None):
    simulator, inputs = inspect_model(model, inputs)
    conditions, theta = Conditions(inputs, None), {"a": np.float32(0)}
    found = simulator.summaries(theta, simulator.noise(RAW_KEY, conditions), conditions)
    return found, simulator.data(theta, RAW_KEY, inputs)


def test_keys_within_the_noise_stay_tied():
    def noise(key):
        return key, key, pair(key)

    def simulate(theta, drawn):
        return jnp.append(pair(drawn[0]) - drawn[2], count(drawn[0]) - count(drawn[1]))

    assert_allclose(in_a_fit(jaxsl.Model(PRIOR, simulate, noise=noise))[0], 0, atol=1e-6)


def test_simulate_uses_the_samplers_of_a_fit():
    model = jaxsl.Model(PRIOR, lambda theta, key: random.poisson(key, 1e9 + theta["a"], (8,)))
    assert_array_equal(*np.float32(in_a_fit(model)))
    # JAX's own sampler gives only multiples of 64 here.
    assert (jaxsl.simulate(model, {"a": 0.0}) % 64).any()


def test_simulate_gives_the_other_draws_as_written():
    model = jaxsl.Model(PRIOR, lambda theta, key: pair(random.fold_in(key, 5)))
    assert_allclose(*(jaxsl.simulate(x, {"a": 0.0}) for x in (model, model.replace(rewrite=False))))


def test_the_older_layout_is_another_program():
    model = jaxsl.Model(PRIOR, lambda theta, key: pair(key))
    with jax.threefry_partitionable(False):
        older = inspect_model(model)[0]
    assert older != inspect_model(model)[0]


def test_an_unknown_version_of_jax_runs_as_written(monkeypatch):
    model = jaxsl.Model(PRIOR, lambda theta, key: count(key))
    assert inspect_model(model)[0].rewrites
    monkeypatch.setattr(inspection, "KNOWN_VERSION", False)
    assert not inspect_model(model)[0].rewrites
