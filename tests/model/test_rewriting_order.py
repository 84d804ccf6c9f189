"""Rewritten stable sorts, argmax and argmin give exactly what they give as written."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from numpy.testing import assert_array_equal

from jaxsl._model.rewriting.interpreter import ARGSORT, EXTREME, rewritten
from jaxsl._model.rewriting.keys import child_as_written

EDGES = np.float32([0, np.nan, np.inf, 1e-45, 1e-39, 1.2e-38, 1, 1 + 2**-23, 3.4e38])


def awkward(shape, dtype):
    """Each row draws from three values of its own, so that ties abound and some have no NaN."""
    rng = np.random.default_rng(0)
    if np.issubdtype(dtype, np.integer):
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        pool = np.array([low, low + 1, 0, 1, high // 2, high // 2 + 1, high - 1, high], dtype)
    else:
        with np.errstate(over="ignore"):
            pool = np.array([False, True] if dtype is bool else [*EDGES, *-EDGES]).astype(dtype)
    own = rng.choice(pool, (shape[0], 3))
    return np.take_along_axis(own, rng.integers(3, size=(shape[0], np.prod(shape[1:]))), 1).reshape(
        shape
    )


def assert_exact(function, x, expected_notes=(), around=jax.vmap):
    notes = set()
    found = jax.jit(around(lambda x: rewritten(lambda _, x: function(x), None, x, notes=notes)))(x)
    expected = jax.jit(around(function))(x)
    assert notes & {ARGSORT, EXTREME} == set(expected_notes)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert (a.dtype, a.shape) == (b.dtype, b.shape)
        # As bits, which tell the zeros and the NaNs apart.
        assert_array_equal(*(np.asarray(y).view(f"u{y.dtype.itemsize}") for y in (a, b)))


def orders(x, axis=0):
    places = lax.broadcasted_iota(np.int32, x.shape, axis)
    return lax.sort_key_val(x, places, axis), jnp.argmax(x, axis), jnp.argmin(x, axis)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "dtype", [np.float32, np.uint32, bool, *map(slow, [np.int32, np.int8, np.uint8, np.uint16])]
)
def test_ties_and_edges(dtype):
    assert_exact(orders, awkward((500, 9, 2), dtype), {ARGSORT, EXTREME})


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("shape", "axis"), [((1, 7), 0), ((3, 300), 0), ((70, 2, 33, 3), 1), ((40, 3, 64), 1)]
)
def test_any_shape_and_axis(shape, axis, x64):
    def function(x):
        return orders(x, axis), jnp.argsort(x, axis, descending=True), jnp.nanargmax(x, axis)

    with jax.enable_x64(x64):
        assert_exact(function, awkward(shape, np.float32), {ARGSORT, EXTREME})
        assert_exact(
            partial(orders, axis=0), awkward((20, 9), np.float32), {ARGSORT, EXTREME}, jax.jit
        )


def test_what_does_not_fit_runs_as_written():
    def function(x):
        unstable = jnp.argsort(x, stable=False)
        return unstable, jnp.lexsort((x[::-1], x)), jnp.argmax(x[:3]), jnp.argsort(x[:0])

    assert_exact(function, awkward((20, 9), np.float32))
    with jax.enable_x64(True):
        assert_exact(orders, 1 + 1e-12 * np.random.default_rng(0).random((20, 9)))


def test_derivatives_through_a_scan():
    def step(x, _):
        keys, values = lax.sort_key_val(x, x[::-1] * jnp.arange(9))
        return keys + 2 * values, x[jnp.argmax(x)]

    def function(x):
        end, largest = lax.scan(step, x, length=2)
        return end @ jnp.arange(9.0) + largest.sum()

    x = np.random.default_rng(0).integers(4, size=(8, 9)).astype(np.float32)
    assert_exact(function, x, {ARGSORT, EXTREME}, lambda f: jax.vmap(jax.grad(f)))


@pytest.mark.slow
def test_draws_are_those_of_jax():
    def draw(key):
        keys, logits = random.split(key, 4), jnp.linspace(0, 2, 12)
        return (
            random.permutation(keys[0], 2000),
            random.choice(keys[1], 30, (5,), replace=False),
            random.permutation(keys[2], jnp.arange(12.0).reshape(3, 4), 1, independent=True),
            random.categorical(keys[3], logits, shape=(500,)),
        )

    keys = random.split(random.key(0), 50)
    found = jax.jit(jax.vmap(partial(rewritten, draw, derive=child_as_written)))(keys)
    jax.tree.map(assert_array_equal, found, jax.jit(jax.vmap(draw))(keys))


@pytest.mark.slow
def test_an_accelerator_keeps_its_own_operations():
    traced = jax.jit(partial(rewritten, lambda _, x: orders(x), None)).trace(jnp.ones((9, 8)))
    assert "shift_left" in traced.lower(lowering_platforms=("cpu",)).as_text()
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.sort" in text and "shift_left" not in text


def test_an_argmax_is_found_inside_a_loop():
    def function(x):
        return lax.map(jnp.argmax, x)

    assert_exact(function, awkward((20, 2, 9), bool), {EXTREME})
