"""A regression whose posterior is known exactly, and a network for it that is kept in a file."""

import jax
import numpy as np
import numpyro.distributions as dist

import jaxsl
from benchmarks.scoring import draws_of
from tests.helpers import ROOT

NETWORK = ROOT / "tests" / "fixtures" / "format-1-network.npz"  # never to be written again
_RNG = np.random.default_rng(0)
DESIGNS = [{"dose": _RNG.uniform(-1, 2, rows)} for rows in (10, 17, 25, 33, 48, 60)]


def simulate(theta, key, inputs):
    dose = inputs["dose"]
    return theta["level"] + theta["slope"] * dose + jax.random.normal(key, dose.shape)


PRIOR = {"level": dist.Normal(0, 1), "slope": dist.Normal(0, 1)}
LINE = jaxsl.Model(PRIOR, simulate, inputs=DESIGNS[2], summarize=jaxsl.summaries.exchangeable)


def people(count, seed=1):
    """Their true θ [count, 2], data sets and designs."""
    rng = np.random.default_rng(seed)
    theta = rng.normal([0.3, -0.4], 0.6, (count, 2))
    designs = [DESIGNS[i] for i in rng.integers(len(DESIGNS), size=count)]
    lines = [a + b * x["dose"] for (a, b), x in zip(theta, designs, strict=True)]
    return theta, [rng.normal(line) for line in lines], designs


def information(data, design):
    """The precision of the likelihood, and that times its mode."""
    seen = np.isfinite(data)
    terms = np.column_stack([np.ones(seen.sum()), design["dose"][seen]])
    return terms.T @ terms, terms.T @ data[seen]


def errors(results, datasets, designs):
    """[data sets, 2] each: of the means, in exact sds, and of the sds, relative to those."""
    found = []
    for result, data, design in zip(results, datasets, designs, strict=True):
        precision, pull = information(data, design)
        covariance, draws = np.linalg.inv(precision + np.eye(2)), draws_of(result).reshape(-1, 2)
        sd = np.sqrt(np.diag(covariance))
        found.append([(draws.mean(0) - covariance @ pull) / sd, draws.std(0) / sd - 1])
    return np.abs(found).swapaxes(0, 1)


def assert_close(results, datasets, designs, share=0.9):
    means, sds = errors(results, datasets, designs)
    assert np.mean((means.max(1) < 0.3) & (sds.max(1) < 0.2)) >= share, (means, sds)
