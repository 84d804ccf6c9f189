"""Where draws run as written, `profile` names the user's line and a remedy."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
from jax import lax, random

import jaxsl
from jaxsl._analysis.profiling import _operations
from jaxsl._inference.opening import unobserved
from jaxsl._model.inspection import inspect_model
from jaxsl._model.rewriting.refusals import refusals
from jaxsl._model.tracing import trace
from jaxsl._runner.budget import Budget

KEY = jax.eval_shape(random.key, 0)
LINES = Path(__file__).read_text().splitlines()


def count(key):
    return random.poisson(key, 5.0)


def twice(key):
    first = dist.Poisson(5.0).sample(key)  # twice
    return first + random.normal(random.split(key)[0])  # twice


def helper(key):
    first = count(key)  # helper
    return first + count(key)  # helper


def cached(key):
    random.gamma(random.fold_in(key, 0), 2.0)  # JAX reuses this line's trace
    own = random.fold_in(key, 1)
    first = random.gamma(own, 2.0)  # cached
    return first + random.poisson(own, 5.0)  # cached


def ours(key):
    return jaxsl.random.uniform(key) + random.poisson(key, 5.0)  # ours


def closed_over(key):
    def step(total, _):
        return total + random.poisson(key, 5.0), None  # closed_over

    return lax.scan(step, 0, length=2)[0]


def carried(key):
    def step(key, _):
        return key, random.poisson(key, 5.0)  # carried

    return lax.scan(step, key, length=2)[1]


def mapped(key):
    return jax.vmap(lambda shape: random.gamma(key, shape))(jnp.ones(3))  # mapped


def picked(key):
    keys = random.split(key)
    first = count(keys[random.bernoulli(key).astype(int)])  # picked
    return first + random.poisson(keys[0], 5.0)  # picked


def branches(key):
    def draw():
        return random.poisson(key, 5.0)  # branches

    first = lax.cond(random.bernoulli(key), lambda: count(key), draw)
    return first + random.poisson(key, 5.0)  # branches


def data(key):
    raw = random.key_data(key)  # data
    return count(random.wrap_key_data(raw))


def indices(key):
    keys = random.split(key)[jnp.array([1, 0])]  # indices
    return jax.vmap(count)(keys)


def checkpoint(key):
    return jax.checkpoint(count)(key)  # checkpoint


def custom(key):
    draw = jax.custom_jvp(lambda key, x: x * random.normal(key))
    draw.defjvp(lambda primals, tangents: (primals[1], tangents[1]))
    return draw(key, 1.0)  # custom


def again(key):
    first = jax.checkpoint(count)(key)  # again
    return first + random.poisson(key, 5.0)  # again


def older(key):
    with jax.threefry_partitionable(False):
        return random.normal(key)  # older


def mixed(key):
    return count(lax.fori_loop(0, 2, lambda *_: random.key(0), key))  # mixed


# Each function's cause and remedy. The lines that must be named end with its name.
CASES = {
    twice: ("a key is used twice", "a key for each use"),
    helper: ("a key is used twice", "a key for each use"),
    cached: ("a key is used twice", "a key for each use"),
    ours: ("a key is used twice", "a key for each use"),
    closed_over: ("a loop's steps may share", "carry"),
    carried: ("a loop's steps may share", "carry"),
    mapped: ("several draws", "split(key, n)"),
    picked: ("picked out at run time", "split(key, n)"),
    branches: ("a key is used twice", "a key for each use"),
    data: ("goes to jax.random.key_data at", "the key itself"),
    indices: ("goes to an array of indices at", "a slice"),
    checkpoint: ("goes to jax.checkpoint at", "without it"),
    custom: ("goes to a custom_jvp function at", "outside it"),
    again: ("goes to jax.checkpoint is used again", "without it, or a key for each use"),
    older: ("jax_threefry_partitionable", "default"),
    mixed: ("a constant one", "split from the simulation's"),
}


def named(text):
    return re.findall(r"(?: at| and) (.+?):(\d+)", text[text.rindex(" at ") :])


def marked(name):
    return [(__file__, str(i)) for i, x in enumerate(LINES, 1) if x.endswith(f"  # {name}")]


@pytest.mark.parametrize("function", CASES, ids=lambda x: x.__name__)
def test_a_refusal_names_its_lines_and_its_remedy(function):
    ((cause, remedy),) = refusals(trace(function, KEY)[0]).items()
    assert CASES[function][0] in cause and CASES[function][1] in remedy
    assert named(cause) == marked(function.__name__)
    assert ("all is drawn" in cause) == (function not in (data, indices, checkpoint, custom))


def test_sound_uses_of_keys_are_not_mentioned():
    def sound(key):
        first, second, third = random.split(key, 3)
        return count(first), jaxsl.random.uniform(second), random.key_data(third)

    assert not refusals(trace(sound, KEY)[0])


def test_profile_gives_the_refusal_and_the_line_is_no_part_of_the_program():
    def moved(theta, key):
        return dist.Poisson(5.0).sample(key) + random.normal(random.split(key)[0])

    model = jaxsl.Model({"a": dist.Normal()}, lambda theta, key: twice(key))
    slow, _ = _operations(unobserved(model, None, Budget()), {"a": jnp.zeros(1)})
    assert [named(x) for x in slow if "used twice" in x] == [marked("twice")]
    programs = [inspect_model(x)[0].program for x in (model, model.replace(simulate=moved))]
    assert programs[0] == programs[1]
