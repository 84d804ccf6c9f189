"""Models whose summaries are far from normal, and whose posteriors have closed forms."""

import jax
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import jaxsl
from benchmarks.scoring import draws_of, errors

SHAPE, RATE = 2.0, 1.0
TIMES = np.array([0.05, 0.11, 0.2, 0.31, 0.08, 2.9])  # a normal density takes the last too hard


def wait(theta, key):
    return jax.random.exponential(key, TIMES.shape) / theta["rate"]


WAITS = jaxsl.Model({"rate": dist.Gamma(SHAPE, RATE)}, wait)


def exact_rate(times=TIMES):
    return stats.gamma(SHAPE + len(times), scale=1 / (RATE + np.sum(times)))


def exact_log_evidence(events, exposure):
    """Of a likelihood rate^events × exp(-rate × exposure)."""
    before = SHAPE * np.log(RATE) - special.gammaln(SHAPE)
    return before + special.gammaln(SHAPE + events) - (SHAPE + events) * np.log(RATE + exposure)


def assert_right(result, mean, sd):
    """What the project calls right. The error of 4,000 independent draws is a tenth of it."""
    mean_error, sd_error = errors(draws_of(result), np.atleast_1d(mean), np.atleast_1d(sd))
    assert mean_error < 0.2 and sd_error < 0.15, (mean_error, sd_error)


def assert_waits(result, times=TIMES):
    assert_right(result, exact_rate(times).mean(), exact_rate(times).std())
