"""Many data sets in one call, against a warm single fit of each."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import psutil

import jaxsl
from benchmarks import scoring
from benchmarks.speed.common import Row, quiet_sample
from jaxsl._runner import compiler

SINGLES = 12


def moving_average() -> jaxsl.Model:
    def simulate(theta: dict[str, Any], z: Any) -> Any:
        return theta["scale"] * (z[1:] + theta["memory"] * z[:-1])

    def summarize(x: Any) -> Any:
        return jnp.stack([jnp.log(jnp.mean(x**2)), jnp.sum(x[1:] * x[:-1]) / jnp.sum(x**2)])

    prior = {"memory": dist.Uniform(-1, 1), "scale": dist.HalfNormal(5)}
    return jaxsl.Model(
        prior, simulate, noise=lambda key: jax.random.normal(key, (101,)), summarize=summarize
    )


def location() -> jaxsl.Model:
    prior = {"x": dist.Normal(0, 10).expand([2])}
    return jaxsl.Model(prior, lambda theta, key: theta["x"] + jax.random.normal(key, (2,)))


MODELS = {"normal location": location, "moving average": moving_average}


def batch(model: jaxsl.Model, datasets: np.ndarray) -> tuple[float, Any]:
    """The seconds for each data set, with all the compilation."""
    compiler._programs.clear()
    jax.clear_caches()
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsl.SamplingWarning)
        results = jaxsl.sample_many(model, datasets, progress=False)
    return (time.perf_counter() - started) / len(datasets), results


def rows(names: list[str] | None, counts: list[int]) -> Iterator[Row]:
    for name in names or MODELS:
        model = MODELS[name]()
        datasets = jaxsl.predict(model, draws=max(counts)).prior_predictive["data"].values[0]
        quiet_sample(model, data=datasets[-1])
        started = time.perf_counter()
        singles = [scoring.draws_of(quiet_sample(model, data=x)) for x in datasets[:SINGLES]]
        alone = (time.perf_counter() - started) / SINGLES
        for count in counts:
            before = psutil.Process().memory_info().rss
            each, results = batch(model, datasets[:count])
            memory = (psutil.Process().memory_info().rss - before) / count / 1e6
            pairs = zip(map(scoring.draws_of, results), singles, strict=False)
            same = all(
                scoring.is_right(*scoring.errors(ours, x.mean((0, 1)), x.std((0, 1))), 0)
                for ours, x in pairs
            )
            note = f"{each:.2f} against {alone:.2f} s; {memory:.2f} MB each"
            yield Row(
                "time each, over a warm single fit",
                f"{count} of {name}",
                [each / alone],
                "≤ 0.33",
                note,
                same,
            )
            del results
