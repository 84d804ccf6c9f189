"""What a table can show, and what it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsl
from jaxsl._inference.emulate.coverage import _are_cut_off
from tests.helpers import assert_moments, emulated, emulated_warned

FLAT = jaxsl.Model({"a": dist.Uniform(-10, 10)})
SQUARE = {"summaries": {"s": 25.0}}


def squares(a, seed=0):
    return {"a": a, "s": a**2 + np.random.default_rng(seed).normal(size=len(a))}


def uniform(low, high, size=1000):
    return np.random.default_rng(1).uniform(low, high, size)


@pytest.mark.ci
def test_half_of_the_prior_that_was_never_simulated_is_named_and_filled():
    half = squares(uniform(0, 10))
    text = emulated_warned(FLAT, table=half, **SQUARE)[1]
    assert "of the prior was never simulated" in text and "in a: it lies between -" in text
    more = jaxsl.suggest(FLAT, table=half, count=1000, **SQUARE)["a"]
    assert np.mean(more < 0) > 0.35
    result, text = emulated_warned(FLAT, table=[half, squares(more, 2)], **SQUARE)
    assert "never simulated" not in text
    assert float((result.posterior["a"] < 0).mean()) == pytest.approx(0.5, abs=0.05)


@pytest.mark.ci
def test_a_gap_that_no_one_parameter_shows_is_filled():
    model = jaxsl.Model({"a": dist.Uniform(0, 1), "b": dist.Uniform(0, 1)})
    a = uniform(0, 1)
    table = {"a": a, "b": a + np.random.default_rng(2).normal(0, 0.01, 1000), "s": squares(a)["s"]}
    table["b"] = table["b"].clip(0.001, 0.999)
    more = jaxsl.suggest(model, summaries={"s": 0.5}, table=table, count=500)
    assert np.mean(np.abs(more["a"] - more["b"]) > 0.4) > 0.15


def accepted(size, rows=100_000, kept=3000):
    rng = np.random.default_rng(size)
    theta = rng.normal(0, 10, (rows, 1))
    gaps = theta + rng.normal(size=(rows, size))
    chosen = np.argsort(np.linalg.norm(gaps, axis=1))[:kept]
    return gaps[chosen], theta[chosen]


def test_the_rows_that_abc_kept_are_refused():
    gaps, theta = accepted(1)
    model, table = jaxsl.Model({"a": dist.Normal(0, 10)}), {"a": theta[:, 0], "s": gaps[:, 0]}
    with pytest.raises(ValueError, match="chosen for being near the observation"):
        emulated(model, summaries={"s": 0.0}, table=table)


@pytest.mark.parametrize("size", [1, 2, 5, 20])
def test_selection_is_told_from_a_narrow_design(size):
    assert _are_cut_off(*accepted(size))
    rng = np.random.default_rng(0)
    for width in np.geomspace(0.1, 100, 40):
        theta = rng.uniform(-width, width, (300, 1))
        assert not _are_cut_off(theta + rng.normal(size=(300, size)), theta)


@pytest.mark.ci
@pytest.mark.parametrize("simulations", [1000, 3000])
def test_no_successes_in_a_hundred(simulations):
    model = jaxsl.Model(
        {"p": dist.Uniform(0, 1)}, lambda theta, key: jax.random.binomial(key, 100, theta["p"])
    )
    result = emulated_warned(model, 0.0, simulations=simulations, seed=2)[0]
    assert_moments(result, 1 / 102, np.sqrt(101 / 103) / 102, bias=0.15)


@pytest.mark.ci
@pytest.mark.parametrize("failures", ["penalize", "condition"])
def test_no_draw_lies_where_the_simulator_always_fails(failures):
    def simulate(theta, key):
        return jnp.where(theta["a"] > 0, jnp.nan, theta["a"] + jax.random.normal(key))

    model = jaxsl.Model({"a": dist.Normal(0, 10)}, simulate, failures=failures)
    draws = emulated_warned(model, 0.0, simulations=2000)[0].posterior["a"].values
    assert draws.max() < 0.03  # about the gap between neighbouring simulations
    assert draws.mean() == pytest.approx(-np.sqrt(2 / np.pi), abs=0.1)
