"""A hierarchy over a network's likelihoods, against the same hierarchy over the exact ones."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxsl
from benchmarks.generated import parts
from benchmarks.many_data_sets import families

_ROWS = 50, 250
_DELAY = 0.2
_TRUE_SPREAD = 0.5  # of the groups, in prior sds
_RACE, _OUTBREAKS = (x(np.random.default_rng(0)) for x in (families.race, families.outbreaks))


class Study(NamedTuple):
    """The functions take the covariate [rows], and the parameters in order."""

    prior: dict[str, dist.Normal]
    simulate: Callable[..., Any]
    log_densities: Callable[..., Any]  # of each row
    summarize: Callable[..., Any] = jaxsl.summaries.exchangeable


def _race_times(key: Any, x: Any, speed: Any, gain: Any, log_sd: Any) -> Any:
    return _RACE.simulate(key, x[:, None], speed, gain, jnp.exp(log_sd), _DELAY)


def _race_densities(y: Any, x: Any, speed: Any, gain: Any, log_sd: Any) -> Any:
    log_time, pull = jnp.log(abs(y) - _DELAY), jnp.sign(y) * gain * (1 + x / 2)
    won = norm.logpdf(log_time, -speed - pull, jnp.exp(log_sd))
    return won + norm.logcdf((pull - speed - log_time) / jnp.exp(log_sd))


def _counts(key: Any, x: Any, level: Any, slope: Any, log_evenness: Any) -> Any:
    return parts.negative_binomial(key, jnp.exp(level + slope * x), jnp.exp(log_evenness))


def _count_densities(y: Any, x: Any, level: Any, slope: Any, log_evenness: Any) -> Any:
    return dist.NegativeBinomial2(jnp.exp(level + slope * x), jnp.exp(log_evenness)).log_prob(y)


def _cases(key: Any, x: Any, log_imported: Any, logit_spread: Any, slope: Any) -> Any:
    theta = jnp.exp(log_imported), jax.nn.sigmoid(logit_spread), slope
    return _OUTBREAKS.simulate(key, x[:, None], *theta)


def _case_densities(y: Any, x: Any, log_imported: Any, logit_spread: Any, slope: Any) -> Any:
    last = jnp.append(0, y[:-1])
    mean = jnp.exp(log_imported + slope * x) + jax.nn.sigmoid(logit_spread) * last
    return y * jnp.log(mean) - mean


def _normals(**moments: tuple[float, float]) -> dict[str, dist.Normal]:
    return {name: dist.Normal(*pair) for name, pair in moments.items()}


STUDIES = {
    "race": Study(
        _normals(speed=(0.3, 0.4), gain=(0.3, 0.2), log_sd=(-0.4, 0.3)),
        _race_times,
        _race_densities,
    ),
    "counts": Study(
        _normals(level=(1.5, 0.7), slope=(0, 0.4), log_evenness=(1, 0.7)), _counts, _count_densities
    ),
    "outbreaks": Study(
        _normals(log_imported=(1, 0.7), logit_spread=(0, 0.8), slope=(0, 0.4)),
        _cases,
        _case_densities,
        jaxsl.summaries.series,
    ),
}


def hierarchies(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    for seed, name in zip(options.seeds or range(1001, 1004), STUDIES, strict=False):
        yield from ({"model": name} | x for x in _compared(STUDIES[name], seed, options))


def _compared(study: Study, seed: int, options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    rng, names, most = np.random.default_rng(seed), list(study.prior), max(options.groups)
    centre, scale = np.transpose([(x.loc, x.scale) for x in study.prior.values()])
    scores = rng.normal(0, 0.4, len(names)) + _TRUE_SPREAD * rng.normal(size=(most, len(names)))
    x, keys = rng.uniform(-1.5, 1.5, (most, _ROWS[1])), jax.random.split(jax.random.key(seed), most)
    y = np.asarray(jax.vmap(study.simulate)(keys, x, *(centre + scale * scores).T), float)
    lengths = rng.integers(*_ROWS, most, endpoint=True)
    datasets, designs = ([a[:n] for a, n in zip(b, lengths, strict=True)] for b in (y, x))

    def simulate(theta: dict[str, Any], key: Any, inputs: Any) -> Any:
        return study.simulate(key, inputs, *(theta[name] for name in names))

    started = time.perf_counter()
    model = jaxsl.Model(study.prior, simulate, inputs=designs[0], summarize=study.summarize)
    network = jaxsl.amortize(
        model, inputs=designs, simulations=options.simulations, seed=seed, progress=False
    )
    training = time.perf_counter() - started
    for count in options.groups:
        learned = network.log_likelihood(datasets[:count], inputs=designs[:count])

        def approximate(z: Any, learned: Any = learned) -> Any:
            return learned(dict(zip(names, (centre + scale * z).T, strict=True))).sum()

        def exact(z: Any, count: int = count) -> Any:
            each = jax.vmap(study.log_densities)(y[:count], x[:count], *(centre + scale * z).T)
            return jnp.where(np.arange(_ROWS[1]) < lengths[:count, None], each, 0).sum()

        (ours, seconds), (theirs, slower) = (
            _nuts(f, (count, len(names)), seed) for f in (approximate, exact)
        )
        shift = {k: abs(ours[k].mean(0) - v.mean(0)) / v.std(0) for k, v in theirs.items()}
        width = {k: abs(ours[k].std(0) / v.std(0) - 1) for k, v in theirs.items()}
        yield {
            "groups": count,
            "worst error of a mean": f"{shift['mean'].max():.2f}",
            "of a spread": f"{shift['spread'].max():.2f}",
            "of their sds": f"{max(width['mean'].max(), width['spread'].max()):.0%}",
            "individuals, median": f"{np.median(shift['z']):.2f}",
            "seconds: training": round(training),
            "NUTS": round(seconds),
            "exact NUTS": round(slower),
        }


def _nuts(log_likelihood: Any, shape: tuple[int, int], seed: int) -> tuple[dict[str, Any], float]:
    def population() -> None:
        mean = numpyro.sample("mean", dist.Normal(jnp.zeros(shape[1]), 0.7))
        spread = numpyro.sample("spread", dist.LogNormal(jnp.full(shape[1], -0.8), 0.5))
        z = numpyro.sample("z", dist.Normal(mean, spread).expand(shape))
        numpyro.factor("data", log_likelihood(z))

    started, kernel = time.perf_counter(), NUTS(population, init_strategy=init_to_median)
    chain = MCMC(kernel, num_warmup=400, num_samples=3000, progress_bar=False)
    chain.run(jax.random.key(seed))
    return jax.device_get(chain.get_samples()), time.perf_counter() - started
