"""The covariance estimators: their settings, their solver and their tuning."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from jaxsl.covariance import GraphicalLasso, RankCorrelation, Sample, Warton, Whitened
from jaxsl.likelihoods import Gaussian, Semiparametric

AUTOMATIC = [Warton("auto"), Whitened("auto"), GraphicalLasso("auto")]


def autoregressive(count, size, memory, seed=0):
    covariance = linalg.toeplitz(memory ** np.arange(size))
    return np.random.default_rng(seed).multivariate_normal(np.zeros(size), covariance, count)


def chosen(estimator, pilot):
    (amount,) = estimator._chosen(estimator.tune(pilot)).values()
    return amount


def test_automatic_shrinkage_is_strong_only_when_little_is_lost():
    independent, dependent = autoregressive(1000, 8, 0.0), autoregressive(1000, 8, 0.95)
    assert chosen(Warton("auto"), independent) <= 0.1 < 0.9 <= chosen(Warton("auto"), dependent)
    lasso = GraphicalLasso("auto")
    assert chosen(lasso, dependent) <= 0.05 < 0.3 <= chosen(lasso, independent)
    assert chosen(Whitened("auto"), dependent) <= 0.2
    assert chosen(Whitened("auto", np.eye(8)), dependent) >= 0.9


@pytest.mark.parametrize("estimator", [*AUTOMATIC, Whitened()], ids=repr)
def test_tuning_is_repeatable_and_keeps_the_shape_of_the_state(estimator):
    pilot = autoregressive(200, 8, 0.5)
    pilot[:, 0], pilot[:, 1] = 0.1, pilot[:, 2]  # a constant and a copy must not break it
    state = estimator.tune(pilot)
    assert estimator.needs_pilot
    jax.tree.map(np.testing.assert_array_equal, state, estimator.tune(pilot))
    for tuned, initial in zip(*map(jax.tree.leaves, (state, estimator.init(8))), strict=True):
        assert (tuned.shape, tuned.dtype) == (initial.shape, initial.dtype)
        assert np.isfinite(tuned).all()


def test_fixed_settings_need_no_pilot():
    fixed = [Sample(), Warton(0.5), GraphicalLasso(0.1), RankCorrelation(), Whitened(0, np.eye(2))]
    assert not any(Gaussian(estimator).needs_pilot for estimator in fixed)


def test_whitening_lowers_the_error_at_a_small_number_of_simulations():
    pilot, point = autoregressive(2000, 20, 0.8), autoregressive(1, 20, 0.8, seed=1)[0]
    exact = stats.multivariate_normal(cov=linalg.toeplitz(0.8 ** np.arange(20))).logpdf(point)

    def error(likelihood, count):
        batches = autoregressive(100 * count, 20, 0.8, seed=2).reshape(100, count, 20)
        return np.mean([(likelihood(rows, point, pilot=pilot) - exact) ** 2 for rows in batches])

    assert 10 * error(Gaussian(Whitened()), 30) < error(Gaussian(), 30)


@pytest.mark.slow
def test_a_whitened_copula_keeps_the_dependence():
    rows, pilot = np.exp(autoregressive(1000, 2, 0.9) / 4), np.exp(autoregressive(1000, 2, 0.9, 1))
    for point in np.exp([[0.25, 0.25], [0.25, -0.25]]):
        whitened = Semiparametric(covariance=Whitened())(rows, point, pilot=pilot)
        assert whitened == pytest.approx(Semiparametric()(rows, point), abs=0.01)


@pytest.mark.parametrize("penalty", [0.003, 0.1, 2.0])
@pytest.mark.parametrize(("count", "memory"), [(5, 0.5), (100, 0.0), (100, 0.999)])
def test_the_lasso_meets_its_optimality_conditions(penalty, count, memory):
    correlation = np.corrcoef(autoregressive(count, 8, memory).T)
    with jax.enable_x64(True):
        estimate = np.asarray(GraphicalLasso(penalty).shrink(correlation, np.ones(8), ()))
    precision, off = np.linalg.inv(estimate), ~np.eye(8, dtype=bool)
    assert np.abs(estimate - correlation).max() <= penalty + 1e-12
    gap = np.sum(correlation * precision) - 8 + penalty * np.abs(precision[off]).sum()
    assert abs(gap) < 1e-6 * np.abs(precision).sum()


def test_equal_settings_print_and_hash_alike():
    assert repr(Warton(np.float32(0.5))) == "Warton(gamma=0.5)"
    assert repr(Warton(1)) == repr(Warton(1.0))
    assert len({Whitened(0, np.eye(2)), Whitened(0.0, [[1, 0], [0, 1]])}) == 1
    assert Sample() != RankCorrelation()


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: Warton(1.5), ValueError, "from 0"),
        (lambda: Warton(np.nan), ValueError, "from 0"),
        (lambda: Warton("automatic"), ValueError, "'auto'"),
        (lambda: Warton(True), TypeError, "a number"),
        (lambda: Warton([0.5]), TypeError, "a number"),
        (lambda: Warton("auto").tune(np.ones((3, 2))), ValueError, "at least 4"),
        (lambda: GraphicalLasso(0), ValueError, "Sample"),
        (lambda: GraphicalLasso(0.1, standardize="no"), TypeError, "True or False"),
        (lambda: Whitened(matrix=np.ones((2, 3))), ValueError, "shape"),
        (lambda: Whitened(matrix=np.ones((2, 2))), ValueError, "invertible"),
        (lambda: Whitened(matrix=[[np.inf]]), ValueError, "finite"),
        (lambda: Whitened(matrix="pca"), TypeError, "array of numbers"),
        (lambda: Whitened(matrix=np.eye(2)).init(3), ValueError, "3 summaries"),
    ],
)
def test_a_mistake_is_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


def test_whitening_separates_components_that_only_differ_across_the_posterior():
    rng = np.random.default_rng(0)
    axes, noise = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(2000, 3))
    # On average the three variances are equal, so principal components alone are arbitrary.
    sds = np.sqrt(1 + np.outer(np.linspace(-0.5, 0.5, 8), [1, 0, -1]))
    matrix = Whitened().tune(np.vstack([noise * sd @ axes for sd in sds])).matrix
    loadings = np.abs(matrix @ axes.T)
    assert (loadings.max(1) / np.linalg.norm(loadings, axis=1)).min() > 0.995
