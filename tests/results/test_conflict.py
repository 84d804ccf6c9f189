"""A warning where the data take θ far into the prior's tail."""

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsl
from jaxsl._results.conflict import in_the_tails
from tests.helpers import SHRINK, TOY, assert_toy, emulated_warned, fit


def test_the_parameter_is_named_and_the_posterior_is_right():
    with pytest.warns(jaxsl.MisfitWarning, match=r"conflict: x\[1\] is about -4\d") as caught:
        result = jaxsl.sample(TOY, [1.0, -45 / SHRINK], progress=False)
    assert len(caught) == 1 and "x[0]" not in str(caught[0].message)
    assert_toy(result, [1, -45 / SHRINK])


@pytest.mark.ci
def test_two_sds_out_is_no_conflict():
    assert_toy(fit(TOY, [22.0, 0.0]), [22, 0])


@pytest.mark.slow
def test_emulate_warns_too():
    assert "conflict: x[1]" in emulated_warned(TOY, [1.0, -45.0], simulations=2000)[1]


@pytest.mark.slow
def test_the_edge_of_a_flat_prior_is_no_conflict():
    model = TOY.replace(prior={"x": dist.Uniform(0, 1e5).expand([2])})
    assert fit(model, [5.0, 8.0]).attrs["converged"]


def test_parameters_can_conflict_together_though_neither_does_alone():
    rng = np.random.default_rng(0)
    prior = rng.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], 2**15)
    spread = rng.normal(0, 0.05, (200, 2))
    assert sorted(in_the_tails(prior, spread + np.array([1, -1]), 0.001)) == [0, 1]
    assert not len(in_the_tails(prior, spread + np.array([2, 2]), 0.001))


@pytest.mark.parametrize("size", [1, 6])
def test_draws_from_the_prior_seldom_conflict_with_it(size):
    rng, level, trials = np.random.default_rng(size), 0.05, 300
    prior = rng.lognormal(size=(2000, size))
    alarms = sum(
        len(in_the_tails(prior, rng.lognormal(size=(1, size)), level)) > 0 for _ in range(trials)
    )
    # The tests of each parameter and of all together may each take up the level.
    assert 0 < alarms / trials < 2 * level + 3 * np.sqrt(2 * level / trials)
