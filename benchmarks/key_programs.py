"""Do random programs of key operations have the same joint distribution when they are rewritten?

python -m benchmarks key-programs [--seeds 0:10000]

A program mostly uses each key once. Now and then it uses one again, or derives it again in
another way, so that many programs lie just on one side of what may be rewritten.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax, random
from jax.extend.core import jaxpr_as_fun
from scipy import stats

import jaxsl
from benchmarks import stepwise
from benchmarks.generated.command import seeds_of
from jaxsl._model.program import _text
from jaxsl._model.rewriting.interpreter import rewritten
from jaxsl.random._keys import as_key, consecutive

Program = Callable[[Any], Any]  # from one key to a vector of draws
SIMULATIONS = 4000
_STEPS = 3  # of each loop
# In standard errors, and for Kolmogorov's statistic: each is passed by chance about once in 10⁹.
_MOST_SCORE, _MOST_GAP = 6.2, 3.3
_REUSE = 0.12  # the chance that a fork gives its two parts keys that are tied
_SAMPLERS: tuple[Program, ...] = (
    random.normal,
    random.uniform,
    jaxsl.random.uniform,
    lambda key: random.poisson(key, 5.0),
    lambda key: random.poisson(key, 20.0),
    lambda key: random.gamma(key, 5.0),
    lambda key: random.binomial(key, 12.0, 0.4),
    dist.Binomial(12, 0.4).sample,
    lambda key: 10.0 ** jnp.floor(random.uniform(key, minval=6, maxval=9)),
)
_APART: tuple[Callable[[Any], Any], ...] = (
    lambda key: tuple(random.split(key)),
    lambda key: (random.fold_in(key, 0), random.fold_in(key, 7)),
    lambda key: (random.split(key, 3)[2], random.fold_in(key, 1)),
    lambda key: tuple(random.split(key, (2, 2)).T[::-1].reshape(4)[1:3]),
    lambda key: tuple(random.split(key, 3)[np.array([2, 0])]),
)
_TIED: tuple[Callable[[Any], Any], ...] = (
    lambda key: (key, key),
    lambda key: (key, random.split(key)[1]),
    lambda key: (random.split(key)[0], random.fold_in(key, 0)),
    lambda key: (random.split(key)[0], random.split(key, 3)[0]),
    lambda key: (random.split(key, (2, 2))[1, 0], random.split(key, 4)[2]),
    lambda key: (random.split(key)[np.array([1])][0], random.split(key)[1]),
    lambda key: (random.wrap_key_data(random.key_data(key)), key),
    lambda key: (jnp.stack([key, random.key(3)])[0], key),
    lambda key: (random.fold_in(key, random.randint(key, (), 0, 2)), random.fold_in(key, 1)),
    lambda key: (random.split(key)[random.randint(key, (), 0, 2)], random.split(key)[0]),
)


def _carried(inner: Program, key: Any) -> Any:
    def step(key: Any, _: Any) -> Any:
        key, own = random.split(key)
        return key, inner(own)

    return lax.scan(step, key, length=_STEPS)[1]


def _carried_after_use(inner: Program, key: Any) -> Any:
    return lax.scan(lambda k, _: (random.split(k)[1], inner(k)), key, length=_STEPS)[1]


def _counted(choose: Callable[[Any, Any], Any], inner: Program, key: Any) -> Any:
    def step(number: Any, _: Any) -> Any:
        return number + 1, inner(choose(key, number))

    return lax.scan(step, 0, length=_STEPS)[1]


def _numbered(numbers: Any, inner: Program, key: Any) -> Any:
    return lax.map(lambda number: inner(random.fold_in(key, number)), np.array(numbers))


def _mapped(numbers: Any, inner: Program, key: Any) -> Any:
    return jax.vmap(lambda number: inner(random.fold_in(key, number)))(np.array(numbers))


def _until(inner: Program, key: Any) -> Any:
    """The draws of the last two steps, of a loop whose length is random."""

    def step(state: Any) -> Any:
        key, first, second = random.split(state[0], 3)
        return key, random.uniform(first) < 0.6, jnp.stack([state[2][1], inner(second)])

    start = key, True, jnp.zeros((2, *jax.eval_shape(inner, key).shape))
    return lax.while_loop(lambda state: state[1], step, start)[2]


def _branched(inner: Program, key: Any) -> Any:
    first, second = random.split(key)
    return lax.cond(random.bernoulli(first), inner, lambda own: 1 + inner(own), second)


def _in_older_layout(inner: Program, key: Any) -> Any:
    with jax.threefry_partitionable(False):
        return inner(key)


_Wrapper = Callable[[Program, Any], Any]
_SOUND: tuple[_Wrapper, ...] = (
    lambda inner, key: jax.jit(inner)(key),
    lambda inner, key: jax.checkpoint(inner)(key),
    lambda inner, key: jax.vmap(inner)(random.split(key, _STEPS)),
    lambda inner, key: lax.map(inner, random.split(key, _STEPS)),
    _carried,
    partial(_counted, random.fold_in),
    partial(_counted, lambda key, number: random.split(key, _STEPS)[number]),
    partial(_numbered, [4, 0, 1]),
    partial(_mapped, [1, 2, 0]),
    _until,
    _branched,
)
_REPEATING: tuple[_Wrapper, ...] = (
    _carried_after_use,
    partial(_counted, lambda key, number: key),
    partial(_counted, lambda key, number: random.fold_in(key, number // 2)),
    partial(_counted, lambda key, number: random.split(key, 2)[number]),  # the last is clamped
    partial(_numbered, [1, 0, 1]),
    partial(_numbered, [1, 1, 0]),
    partial(_mapped, [1, 2, 1]),
    lambda inner, key: jax.vmap(inner)(jnp.broadcast_to(key, (2,))),
    _in_older_layout,
)


def program(seed: int) -> Program:
    return _grown(np.random.default_rng(seed), 3)


def _grown(rng: np.random.Generator, depth: int) -> Program:
    def any_of(usual: Any, rare: Any = None) -> Any:
        options = rare if rare and rng.uniform() < _REUSE * depth else usual
        return options[rng.integers(len(options))]

    if depth == 0 or (depth < 3 and rng.uniform() < 0.3):
        sampler = any_of(_SAMPLERS)
        return lambda key: jnp.asarray(sampler(key), float)[None]
    first = _grown(rng, depth - 1)
    if rng.uniform() < 0.5:
        wrapper = any_of(_SOUND, _REPEATING)
        return lambda key: wrapper(first, key).ravel()
    # The same part twice is what shows a tie most plainly.
    second = first if rng.uniform() < 0.3 else _grown(rng, depth - 1)
    second, fork = jax.checkpoint(second) if rng.uniform() < 0.15 else second, any_of(_APART, _TIED)

    def both(key: Any) -> Any:
        left, right = fork(key)
        return jnp.concatenate([first(left), second(right)])

    return both


def verdict(function: Program) -> str:
    """It is "as written", "same" or "different"."""
    with jax.enable_x64(False):
        keys = as_key(consecutive(np.uint32([7, 11]), np.arange(SIMULATIONS)))
        twins = [jax.make_jaxpr(x)(keys[0]) for x in (function, partial(rewritten, function))]
        if len({_text(x, []) for x in twins}) == 1:
            return "as written"
        batches = [jax.make_jaxpr(jax.vmap(jaxpr_as_fun(x)))(keys) for x in twins]
        draws = [np.asarray(stepwise.run(x, [keys])[0], float) for x in batches]
    return "same" if agree(*draws) else "different"


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """In each margin, and in each pair's correlation of ranks and chance of being equal."""
    count = len(first)
    gaps = stats.ks_2samp(first, second, method="asymp").statistic
    ranks = stats.rankdata(np.vstack([first, second]), axis=0) / (2 * count) - 0.5
    left, right = np.triu_indices(first.shape[1], 1)
    pairs = np.hstack([ranks[:, left] * ranks[:, right], ranks[:, left] == ranks[:, right]])
    errors = pairs.std(0) * np.sqrt(2 / count) + 1 / count
    scores = np.abs(pairs[:count].mean(0) - pairs[count:].mean(0)) / errors
    return bool((gaps < _MOST_GAP * np.sqrt(2 / count)).all() and (scores < _MOST_SCORE).all())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seeds_of, default="0:10000")
    found: Counter[str] = Counter()
    for number, seed in enumerate(parser.parse_args(arguments).seeds, 1):
        found[outcome := verdict(program(seed))] += 1
        if outcome == "different":
            print(f"The program of seed {seed} differs.", flush=True)
        if number % 50 == 0:
            print(dict(found), file=sys.stderr, flush=True)
    print(dict(found))
    if found["different"]:
        sys.exit(1)
