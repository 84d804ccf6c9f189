"""Each simulator of a benchmark and its NumPy twin give the same distribution of summaries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.speed.fields import FIELDS
from benchmarks.speed.held_out import HELD_OUT

SIMULATIONS = 2000
STANDARD_ERRORS = 4.5  # for some 450 comparisons, a false alarm in 300 choices of seeds


def moments(rows):
    """The means and standard deviations [2, d], and their squared Monte Carlo errors."""
    rows = np.asarray(rows, float)
    mean, sd = rows.mean(0), rows.std(0)
    variances = [sd**2, ((rows - mean) ** 2).var(0) / (2 * sd) ** 2]
    return np.array([mean, sd]), np.array(variances) / len(rows)


@pytest.mark.slow
@pytest.mark.parametrize("name", FIELDS | HELD_OUT)
def test_twins_give_the_same_summaries(name):
    twins = (FIELDS | HELD_OUT)[name]()
    low, high = np.array(twins.box, float).T
    elsewhere = low + (high - low) * np.array([0.7, 0.25, 0.8, 0.6])[: len(low)]
    # Both points share a call, so a twin that mixes up its simulations' θ fails too.
    theta = np.tile([twins.truth, elsewhere], (SIMULATIONS, 1))

    def summaries(theta, key):
        return jnp.stack(twins.summarize(jnp, twins.simulate(*theta, key)))

    in_jax = jax.jit(jax.vmap(summaries))(theta, jax.random.split(jax.random.key(0), len(theta)))
    data = twins.in_numpy(*theta.T[..., None], np.random.default_rng(0), len(theta))
    in_numpy = np.stack(twins.summarize(np, data), -1)

    for point in range(2):
        found, found_error = moments(in_jax[point::2])
        expected, expected_error = moments(in_numpy[point::2])
        z = (found - expected) / np.sqrt(found_error + expected_error)
        assert np.all(np.abs(z) < STANDARD_ERRORS), f"at θ = {theta[point]}: {z}"
