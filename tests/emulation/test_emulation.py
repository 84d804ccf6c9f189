"""The emulator's parts, each against a known answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, logsumexp

from jaxsl._emulation import checks, network, particles
from jaxsl._emulation.emulator import THOROUGH, Task, fit_emulator, log_densities, log_likelihood
from jaxsl._emulation.regions import around, subdivide
from jaxsl._emulation.regression import least_squares, log_variance, logistic, terms_of
from jaxsl._emulation.roles import assign_roles
from jaxsl._statistics.em import Parts
from jaxsl._statistics.normal_mixtures import single
from jaxsl._statistics.simulations import Simulations

QUICKLY = settings(deadline=None, derandomize=True, max_examples=10)
SEEDS = st.integers(0, 2**32 - 1)


def points_of(values):
    return np.hstack([values, values])


def fitted(rng, theta, rows, observed):
    task, table = Task(None, np.asarray(observed, float), True), Simulations(points_of(theta), rows)
    return fit_emulator(rng, task, assign_roles(rng, *table, task.observed), table, THOROUGH)


@QUICKLY
@given(SEEDS)
def test_regressions_find_one_term_among_many(seed):
    rng = np.random.default_rng(seed)
    values = np.column_stack([np.ones(4000), rng.standard_normal((4000, 41))])
    terms, truth = (
        terms_of(values, np.repeat([0, 1, 2, 3], [1, 1, 20, 20])),
        0.7 * (np.arange(42) == 9),
    )
    signal, noise = values @ truth, rng.standard_normal(4000)
    # Each limit is five standard errors of one coefficient. Least squares would total 6.5 of them.
    for found, error in (
        (least_squares(terms, signal + noise).coefficients, 0.016),
        (log_variance(terms, np.exp(signal / 2) * noise, 3), 0.023),
        (logistic(terms, rng.uniform(size=4000) < expit(signal), 6), 0.036),
    ):
        assert np.linalg.norm(found - truth) < 5 * error


@QUICKLY
@given(st.floats(-100, 100), st.floats(-1e4, 1e4))
def test_units_change_the_density_only_by_their_jacobian(exponent, shift):
    theta, noise = np.random.default_rng(0).standard_normal((2, 300, 2))
    grid, scale = points_of(theta[:5]), 10**exponent
    plain = fitted(np.random.default_rng(1), theta, theta + noise, [1, 0])
    moved = fitted(
        np.random.default_rng(1),
        theta,
        scale * (theta + noise + shift),
        scale * np.add([1, 0], shift),
    )
    expected = log_likelihood(plain, grid) - 2 * np.log(scale)
    np.testing.assert_allclose(log_likelihood(moved, grid), expected, atol=1e-4)


def test_a_lognormal_pair_whose_correlation_varies():
    rng = np.random.default_rng(0)
    theta, (first, second) = rng.uniform(-0.8, 0.8, (8000, 1)), rng.standard_normal((2, 8000, 1))
    rows = np.exp(np.hstack([first, theta * first + np.sqrt(1 - theta**2) * second]))
    grid, logs = np.linspace(-0.6, 0.6, 7), np.array([0.5, 1.0])
    exact = [
        stats.multivariate_normal(cov=[[1, r], [r, 1]]).logpdf(logs) - logs.sum() for r in grid
    ]
    found = log_likelihood(fitted(rng, theta, rows, np.exp(logs)), points_of(grid[:, None]))
    np.testing.assert_allclose(found, exact, atol=0.1)


def test_events_that_depend_on_each_other():
    """Two readings of one coin say little more than one does."""
    rng = np.random.default_rng(0)
    theta = rng.uniform(-2, 2, (8000, 1))
    coin = rng.uniform(size=theta.shape) < expit(theta)
    rows = 1.0 * np.hstack([coin, coin ^ (rng.uniform(size=theta.shape) < 0.1)])
    grid = np.linspace(-1.5, 1.5, 5)
    found = log_likelihood(fitted(rng, theta, rows, [1, 1]), points_of(grid[:, None]))
    np.testing.assert_allclose(np.exp(found), 0.9 * expit(grid), atol=0.03)


def test_a_stationary_series_shares_its_slopes(monkeypatch):
    rng = np.random.default_rng(0)
    theta, rows = rng.uniform(0, 0.8, (1000, 1)), rng.standard_normal((1000, 40))
    for t in range(1, 40):
        rows[:, t] = theta[:, 0] * rows[:, t - 1] + np.sqrt(1 - theta[:, 0] ** 2) * rows[:, t]
    grid = np.array([[0.25], [0.55]])
    mean, sd = grid[..., None] * rows[:, :-1], np.sqrt(1 - grid[..., None] ** 2)
    exact = stats.norm.logpdf(rows[:, 1:], mean, sd).sum(-1)

    def error():
        found = log_densities(fitted(rng, theta, rows, rows[0]), points_of(grid), rows)
        return np.diff(found - exact, axis=0).std()

    shared = error()
    monkeypatch.setattr("jaxsl._emulation.series._vary_alike", lambda *_: False)
    assert shared < 0.6 * error()


@QUICKLY
@given(SEEDS)
def test_particles_find_the_mass_and_the_weights_of_modes(seed):
    def target(x):
        modes = [stats.norm.logpdf(x, *mode).sum(1) for mode in ((-3, 0.5), (4, 0.3))]
        return logsumexp(modes, axis=0, b=[[1.0], [3.0]])

    rng = np.random.default_rng(seed)
    start = particles.proposal_for(rng, rng.normal(0, 5, (500, 2)))
    found = particles.refine(
        rng, target, particles.anneal(rng, target, start, 500).positions, 2000, 4
    )
    assert abs(found.log_mass - np.log(4)) < 0.05
    assert abs(np.mean(found.positions[:, 0] > 0) - 0.75) < 4 * np.sqrt(0.75 * 0.25 / 1000)
    assert len(np.unique(found.positions[:, 0])) == 2000


@QUICKLY
@given(SEEDS)
def test_each_mode_gets_a_region_of_its_own_with_enough_rows(seed):
    rng = np.random.default_rng(seed)
    clusters = [points_of(rng.normal(centre, sd, (250, 2))) for centre, sd in ((-3, 0.5), (4, 0.2))]
    rows = np.vstack([points_of(rng.uniform(-9, 9, (2000, 2))), *(x[:40] for x in clusters)])
    regions = subdivide(around(rows), rng.permutation(np.vstack(clusters)), rows, 100, 10)
    assert sorted([region.holds(x).mean().round(1) for x in clusters] for region in regions) == [
        [0, 1],
        [1, 0],
    ]
    held = np.array([region.holds(rows) for region in regions])
    assert held.sum(1).min() >= 100 and held.sum(0).max() == 1


def test_a_network_learns_a_shape_that_varies():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-1.5, 1.5, (4000, 1))
    values = inputs * rng.choice([-1, 1], inputs.shape) + 0.3 * rng.standard_normal(inputs.shape)
    start = Parts(np.full(2, 0.5), np.array([[-0.7], [0.7]]), single(values).covariance[[0, 0]] / 2)
    weights = network.train(rng, inputs, values, np.arange(4000) < 800, start)
    grid = np.linspace(-4, 4, 401)
    found = np.exp(network.log_density(weights, np.array([[1.0]]), grid[None, :, None]))[0]
    exact = (stats.norm.pdf(grid, 1, 0.3) + stats.norm.pdf(grid, -1, 0.3)) / 2
    assert np.abs(found - exact).sum() * 0.02 / 2 < 0.06  # total variation


@pytest.mark.parametrize(("shift", "spread"), [(0, 1), (0.6, 1), (0, 1.8)])
def test_unseen_simulations_expose_a_wrong_emulator(shift, spread):
    rng, names = np.random.default_rng(0), checks.Names(["a", "b"], ["first", "second"])
    theta, noise = rng.normal(0, [[[1.7]], [[1]]], (2, 2000, 2))
    emulator = fitted(rng, theta[:1500], (theta + noise)[:1500], [0, 0])
    tests = Simulations(points_of(theta), theta + noise * [1, spread] + [0, shift]).take(
        np.s_[1500:]
    )
    found = [test(emulator, tests, names) for test in (checks._bad_summary, checks._miscalibrated)]
    if (shift, spread) == (0, 1):
        assert found == [None, None]
    else:
        assert "The summary second fits badly" in found[0] and "misses b by" in found[1]
