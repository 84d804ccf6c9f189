"""Functions that are rearranged to vectorise keep their values and their slopes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax import lax, random
from jax.extend.core import jaxpr_as_fun
from numpy.testing import assert_allclose, assert_array_equal, assert_array_max_ulp

from jaxsl._model.rewriting.interpreter import rewritten
from jaxsl._model.rewriting.keys import child_as_written
from jaxsl._xla.fusion import in_one_loop


def draws(key, x):
    normal, gumbel = random.split(key)
    paths = (x[0] * random.normal(normal, (2, 5))).cumsum(1)
    return paths, random.gumbel(gumbel, (3, 12)), jnp.pad(x ** x[0], 1), jnp.tan(x)


def fast(key, x):
    return rewritten(draws, key, x, derive=child_as_written)


KEYS = random.split(random.key(0), 3)
VALUES = np.random.default_rng(0).uniform(0.1, 1.2, (3, 3)).astype(np.float32)


def test_values_are_kept_under_the_two_vmaps_of_a_step():
    def batched(function):
        return jax.jit(jax.vmap(jax.vmap(function, (0, None)), (None, 0)))(KEYS, VALUES)

    jax.tree.map(partial(assert_allclose, rtol=1e-6, atol=1e-6), batched(fast), batched(draws))


def test_slopes_are_kept():
    def slopes(function):
        def total(x):
            return sum(map(jnp.sum, jax.vmap(function, (0, None))(KEYS, x)))

        return jax.jit(jax.grad(total))(VALUES[0])

    assert_allclose(slopes(fast), slopes(draws), rtol=1e-5)


def counts_and_shares(key, x):
    def step(_, key):
        keys = random.split(key, 4)
        counts = random.poisson(keys[0], 9 * x) + random.binomial(keys[1], 20, x / 2)
        counts += dist.Binomial(20, x / 2).sample(keys[2])
        return None, counts + random.gamma(keys[3], x)

    return lax.scan(step, None, random.split(key, 2))[1]


@pytest.mark.slow
@pytest.mark.ci
def test_samplers_along_a_short_axis_can_be_batched_later_in_float64_and_differentiated():
    draw = jax.jit(partial(rewritten, counts_and_shares))
    alone = np.stack([draw(key, VALUES[0]) for key in KEYS])
    program = jax.make_jaxpr(draw)(KEYS[0], VALUES[0])
    with jax.enable_x64(True):  # as a step does with the simulator's float32 program
        (batched,) = jax.vmap(jaxpr_as_fun(program), (0, None))(KEYS, VALUES[0])
    assert batched.dtype == np.float32
    assert_allclose(batched, alone, rtol=1e-5)

    def total(x):
        return jax.vmap(draw, (0, None))(KEYS, x).sum((0, 1))

    def fractions(x):  # the counts have no slope
        return (total(x + 1e-3) - total(x - 1e-3) + 0.5) % 1 - 0.5

    slopes = jax.grad(lambda x: total(x).sum())(VALUES[0])
    assert_allclose(slopes, fractions(VALUES[0]) / 2e-3, rtol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_function_sees_one_long_axis_however_its_arguments_are_broadcast_and_mapped(seed):
    rng, seen = np.random.default_rng(seed), []

    def function(a, b):
        seen.append(a.shape)
        return a - 2 * b

    # Every axis has the same length, so that no confusion of two could raise an error.
    a, b = rng.normal(size=(3, 3, 3, 3)), rng.normal(size=(3,) * int(rng.integers(1, 4)))
    axes = int(rng.integers(4)), int(rng.integers(b.ndim))

    def batched(function):
        return jax.jit(jax.vmap(jax.vmap(function, (1, None)), axes))(a, b)

    found = batched(partial(in_one_loop, function))
    assert (a.size,) in seen
    assert_array_equal(found, batched(function))


def test_a_tangent_is_accurate_at_its_poles_and_far_from_zero():
    rng = np.random.default_rng(0)
    poles = np.pi / 2 * rng.integers(-50, 50, 2000) + rng.normal(0, 1e-5, 2000)
    x = np.float32([*poles, *np.exp(rng.uniform(-60, 80, 2000))])
    tangent = jax.jit(partial(rewritten, lambda _, x: jnp.tan(x), None))
    assert "stablehlo.tan " not in tangent.lower(x).as_text()
    assert_array_max_ulp(np.asarray(tangent(x)), np.float32(np.tan(np.float64(x))), 2)
    assert_array_equal(tangent(np.float32([0, np.inf, np.nan])), [0, np.nan, np.nan])


def test_only_a_cpu_gets_a_branch_and_it_does_inside_a_loop():
    def function(_, x):
        return lax.map(lambda row: lax.erf_inv(row).cumsum(), x)

    traced = jax.jit(partial(rewritten, function, None)).trace(VALUES / 2)
    texts = [traced.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "cuda")]
    assert ["optimization_barrier" in text for text in texts] == [True, False]
