"""NumPyro's binomial returns for any probability, even where it runs as written."""

import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from numpy.testing import assert_array_equal
from numpyro.distributions.util import binomial

from jaxsl._model.rewriting.guarding import is_numpyro_binomial
from jaxsl._model.rewriting.interpreter import rewritten
from jaxsl._model.rewriting.jaxprs import all_equations, equations_within, name_of

KEY = random.key(0)
CHANCES = np.float32([-np.inf, -0.5, -1e-7, 0, 0.02, 0.4, 0.99, 1, 1 + 2e-7, 3, np.inf, np.nan])


def draw(key, p):
    return binomial(key, p, 100)


def refused(key, p):
    def step(total, own):
        return total + draw(own, p) + lax.cond(p < 2, draw, lambda *_: 0, own, p), None

    return lax.scan(step, 0, random.split(key))[0]


def custom(key, p):
    function = jax.custom_jvp(lambda key, p: 1.0 * draw(key, p))
    function.defjvp(lambda primals, tangents: (function(*primals), tangents[1]))
    return function(key, p)


AS_WRITTEN = {
    "refused": refused,
    "checkpoint": jax.checkpoint(draw),
    "custom_jvp": custom,
    "a constant key": lambda key, p: draw(KEY, p),
    "mapped": lambda key, p: jax.vmap(draw, (None, 0))(KEY, jnp.stack([p, 1 - p])),
}


@pytest.mark.parametrize("name", AS_WRITTEN)
def test_a_binomial_that_runs_as_written_is_guarded(name):
    traced = jax.make_jaxpr(partial(rewritten, AS_WRITTEN[name]))(KEY, 0.5)
    draws = [x for x in all_equations(traced.jaxpr) if x.params.get("name") == "_binomial"]
    assert draws and not any(map(is_numpyro_binomial, draws))
    assert all(name_of(next(equations_within(x))) == "is_finite" for x in draws)


def test_a_binomial_that_is_followed_but_not_swapped_is_guarded():
    traced = jax.make_jaxpr(partial(rewritten, draw))(KEY, np.float16(0.5))
    names = list(map(name_of, all_equations(traced.jaxpr)))
    assert "while" in names and names.count("is_finite") == 2  # ours, and NumPyro's


def compare(name):
    function = AS_WRITTEN[name]
    found = jax.jit(jax.vmap(partial(rewritten, function, KEY)))(CHANCES)
    if name == "mapped":  # as written, this one would hang too
        expected = [[draw(KEY, p), draw(KEY, 1 - p)] for p in CHANCES]
    else:
        expected = list(map(partial(jax.jit(function), KEY), CHANCES))
    assert_array_equal(found, expected)


@pytest.mark.slow
@pytest.mark.ci
def test_the_guard_ends_the_loops_and_changes_no_draw():
    # In another process, as nothing can interrupt a compiled loop.
    code = f"from {__name__} import *; list(map(compare, AS_WRITTEN))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120, env=environment)
