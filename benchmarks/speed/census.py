"""Single operations on rows of 100, rewritten and batched as in a fit, against vectorised NumPy.

Each value is jaxsl's CPU time over NumPy's, so that less is better. Data are float32 on both sides.
NumPy draws its usual float64 variates.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax, random
from scipy import fft, special

from benchmarks.speed.common import Row
from jaxsl._model.rewriting.interpreter import rewritten
from jaxsl._xla.options import CPU_OPTIONS

ROWS, TILE, LENGTH, STEPS, BINS = 1024, 256, 100, 4, 10
SECONDS = 0.015  # of each timing
ROW, GROUPS = (LENGTH,), (LENGTH // 5, 5)
GRID = np.linspace(0, 1, LENGTH, dtype=np.float32)
MATRIX = np.cos(np.outer(GRID, 50 * GRID))
WINDOW = np.float32([1, 2, 3, 2, 1]) / 9


class Twins(NamedTuple):
    """The values of x are uniform on (0, 1)."""

    in_jax: Callable[..., Any]  # (key, one row of x)
    in_numpy: Callable[..., Any]  # (generator, all the rows of x)


def plain(in_jax: Callable[..., Any], in_numpy: Callable[..., Any]) -> Twins:
    return Twins(lambda _, x: in_jax(x), lambda _, x: in_numpy(x))


def alike(function: Callable[..., Any]) -> Twins:
    return plain(partial(function, jnp), partial(function, np))


def named(name: str, **options: Any) -> Twins:
    return alike(lambda xp, x: getattr(xp, name)(x, **options))


def binned(x: Any, bins: int = BINS) -> Any:
    return (x * bins).astype(np.int32).clip(0, bins - 1)


def counts(x: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    places = binned(x) + BINS * np.arange(len(x))[:, None]
    return np.bincount(places.ravel(), weights, BINS * len(x)).reshape(-1, BINS)


def largest(x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    places = np.argpartition(-x, count)[:, :count]
    places = np.take_along_axis(places, np.argsort(-np.take_along_axis(x, places, 1)), 1)
    return np.take_along_axis(x, places, 1), places


def shares(x: Any) -> Any:
    return x[..., :BINS] / x[..., :BINS].sum(-1, keepdims=True)


def categories(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return (rng.random(x.shape, np.float32) > shares(x).cumsum(1).T[:-1, :, None]).sum(0)


def dirichlet(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    gammas = rng.gamma(1 + x)
    return gammas / gammas.sum(1, keepdims=True)


def variates(in_jax: Callable[..., Any], in_numpy: Callable[..., Any]) -> Twins:
    """A row of draws that share one parameter."""
    return Twins(
        lambda key, x: in_jax(key, x[0]), lambda rng, x: in_numpy(rng, x[:, :1], size=x.shape)
    )


def standard(name: str, in_numpy: str, **options: Any) -> Twins:
    return Twins(
        lambda key, _: getattr(random, name)(key, ROW),
        lambda rng, x: getattr(rng, in_numpy)(size=x.shape, **options),
    )


NUMBERS = {
    **{x: named(x) for x in ("exp", "log", "log1p", "sqrt", "sin", "tan", "tanh", "arctan")},
    "power": alike(lambda _, x: x**0.3),
    **{
        x: plain(getattr(jax.scipy.special, x), getattr(special, x))
        for x in ("erf", "ndtri", "gammaln", "expit")
    },
    **{
        x: named(x, axis=-1)
        for x in ("sum", "std", "max", "median", "cumsum", "cumprod", "sort", "argmax", "argmin")
    },
    "cummax": plain(lax.cummax, partial(np.maximum.accumulate, axis=1)),
    "argsort": named("argsort", axis=-1),
    "argmax of booleans": alike(lambda xp, x: xp.argmax(x > 0.95, -1)),
    "top_k": plain(partial(lax.top_k, k=5), partial(largest, count=5)),
    "histogram": plain(lambda x: jnp.histogram(x, BINS, (0, 1))[0], counts),
    "bincount": plain(lambda x: jnp.bincount(binned(x), length=BINS), counts),
    "scatter-add": plain(
        lambda x: jnp.zeros(BINS).at[binned(x)].add(x), lambda x: counts(x, x.ravel())
    ),
    "gather": alike(lambda xp, x: xp.take_along_axis(x, binned(x, LENGTH), -1)),
    "searchsorted": alike(lambda xp, x: xp.searchsorted(GRID, x)),
    "interp": alike(lambda xp, x: xp.interp(x, GRID, GRID**2)),
    "matmul": alike(lambda _, x: x @ MATRIX),
    "convolve": plain(
        lambda x: jnp.convolve(x, WINDOW, "valid"),
        lambda x: sum(w * x[:, i : LENGTH - 4 + i] for i, w in enumerate(WINDOW)),
    ),
    "fft": plain(jnp.fft.rfft, fft.rfft),
}
DRAWS = {
    "normal": standard("normal", "standard_normal"),
    "uniform": standard("uniform", "random"),
    "exponential": standard("exponential", "standard_exponential"),
    "bernoulli": Twins(random.bernoulli, lambda rng, x: rng.random(x.shape) < x),
    "randint": Twins(
        lambda key, _: random.randint(key, ROW, 0, 37), lambda rng, x: rng.integers(0, 37, x.shape)
    ),
    "gamma": variates(
        lambda key, a: random.gamma(key, 1 + a, ROW), lambda rng, a, size: rng.gamma(1 + a, 1, size)
    ),
    "poisson": variates(
        lambda key, a: random.poisson(key, 20 * a, ROW),
        lambda rng, a, size: rng.poisson(20 * a, size),
    ),
    "binomial": variates(
        lambda key, p: random.binomial(key, 50, p, ROW),
        lambda rng, p, size: rng.binomial(50, p, size),
    ),
    "t": variates(
        lambda key, a: random.t(key, 3 + a, ROW), lambda rng, a, size: rng.standard_t(3 + a, size)
    ),
    "beta": variates(
        lambda key, a: random.beta(key, 1 + a, 2.0, ROW),
        lambda rng, a, size: rng.beta(1 + a, 2, size),
    ),
    "dirichlet": Twins(lambda key, x: random.dirichlet(key, 1 + x), dirichlet),
    "multinomial": Twins(
        lambda key, x: random.multinomial(key, 100, shares(x)),
        lambda rng, x: rng.multinomial(100, shares(x.astype(float))),
    ),
    "normal, in groups of five": Twins(
        lambda key, _: random.normal(key, GROUPS), lambda rng, x: rng.standard_normal(x.shape)
    ),
    "poisson, in groups of five": Twins(
        lambda key, x: random.poisson(key, 20 * x.reshape(GROUPS)),
        lambda rng, x: rng.poisson(20 * x),
    ),
    "dirichlet, in groups of five": Twins(
        lambda key, x: random.dirichlet(key, 1 + x.reshape(GROUPS)),
        lambda rng, x: dirichlet(rng, x.reshape(-1, 5)),
    ),
    "cumsum of normal": Twins(
        lambda key, _: random.normal(key, ROW).cumsum(),
        lambda rng, x: rng.standard_normal(x.shape).cumsum(1),
    ),
    "permutation": Twins(random.permutation, lambda rng, x: rng.permuted(x, axis=1)),
    "choice": Twins(
        lambda key, x: random.choice(key, x, ROW),
        lambda rng, x: np.take_along_axis(x, rng.integers(0, LENGTH, x.shape), 1),
    ),
    "choice without replacement": Twins(
        lambda key, x: random.choice(key, x, (20,), replace=False),
        lambda rng, x: rng.permuted(x, axis=1)[:, :20],
    ),
    "choice with weights": Twins(
        lambda key, x: random.choice(key, BINS, ROW, p=shares(x)), categories
    ),
    "categorical": Twins(
        lambda key, x: random.categorical(key, jnp.log(x[:BINS]), shape=ROW), categories
    ),
    "NumPyro's Binomial": variates(
        lambda key, p: dist.Binomial(50, p).sample(key, ROW),
        lambda rng, p, size: rng.binomial(50, p, size),
    ),
    "NumPyro's NegativeBinomial2": variates(
        lambda key, a: dist.NegativeBinomial2(20 * a, 3.0).sample(key, ROW),
        lambda rng, a, size: rng.negative_binomial(3, 3 / (3 + 20 * a), size),
    ),
    "NumPyro's Categorical": Twins(
        lambda key, x: dist.Categorical(shares(x)).sample(key, ROW), categories
    ),
    "NumPyro's Multinomial": Twins(
        lambda key, x: dist.Multinomial(100, shares(x)).sample(key),
        lambda rng, x: rng.multinomial(100, shares(x.astype(float))),
    ),
}
CASES = NUMBERS | DRAWS


def in_a_scan(twins: Twins) -> Twins:
    """Each step shrinks x a little, so that the compiler cannot move the work out of the loop."""

    def in_jax(key: Any, x: Any) -> Any:
        def step(state: Any, key: Any) -> tuple[Any, None]:
            return (0.999 * state[0], twins.in_jax(key, state[0])), None

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(twins.in_jax, key, x))
        return lax.scan(step, (x, empty), random.split(key, STEPS))[0][1]

    def in_numpy(rng: np.random.Generator, x: np.ndarray) -> None:
        for _ in range(STEPS):
            twins.in_numpy(rng, x)
            x = 0.999 * x

    return Twins(in_jax, in_numpy)


def seconds(work: Callable[[], Any]) -> float:
    work()
    started, calls = time.process_time(), 0
    while (spent := time.process_time() - started) < SECONDS:
        work()
        calls += 1
    return spent / calls


def measured(measure: str, name: str, twins: Twins, repeats: int) -> Row:
    rng = np.random.default_rng(0)
    x = rng.uniform(0.001, 0.999, (ROWS, LENGTH)).astype(np.float32)
    arguments, started = (random.split(random.key(0), ROWS), jnp.asarray(x)), time.process_time()
    # A fit loops over tiles too, and XLA compiles some operations differently inside a loop.
    batched = jax.jit(
        lambda *rows: lax.map(lambda row: rewritten(twins.in_jax, *row), rows, batch_size=TILE)
    )
    run = batched.lower(*arguments).compile(CPU_OPTIONS)
    compiling = time.process_time() - started
    sides = lambda: jax.block_until_ready(run(*arguments)), partial(twins.in_numpy, rng, x)
    ours, theirs = np.transpose([list(map(seconds, sides)) for _ in range(repeats)])
    note = f"{1e3 * np.median(ours):.2f} ms; compiles in {compiling:.2f} s"
    return Row(measure, name, list(ours / theirs), "2 or less", note)


def rows(names: list[str] | None, repeats: int) -> Iterator[Row]:
    # With other parts, the names are also those of their models.
    for name in [x for x in names or CASES if x in CASES]:
        yield measured("time over numpy's", name, CASES[name], repeats)
        yield measured("time over numpy's, in a scan", name, in_a_scan(CASES[name]), repeats)
