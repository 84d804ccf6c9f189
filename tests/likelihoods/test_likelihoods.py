"""What the sampler and a direct caller rely on, for every likelihood."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from jaxsl._statistics.batch import from_rows
from jaxsl.covariance import GraphicalLasso, RankCorrelation, Warton, Whitened
from jaxsl.likelihoods import Gaussian, GhuryeOlkin, Kernel, Misspecified, Semiparametric
from jaxsl.likelihoods._resolve import as_likelihood
from jaxsl.likelihoods._tails import log_cdf, quantile_from_log

ROWS = np.random.default_rng(0).normal(size=(30, 3)) @ np.triu(np.ones((3, 3)))
POINT = np.array([0.3, -0.2, 0.5])
SLOW = functools.partial(pytest.param, marks=pytest.mark.slow)
WITH_COVARIANCE = [
    Gaussian(),
    GhuryeOlkin(),
    Gaussian(Whitened()),
    Semiparametric(),
    SLOW(Misspecified()),
    SLOW(Gaussian(Warton(0.5))),
    SLOW(Gaussian(RankCorrelation())),
    SLOW(Gaussian(GraphicalLasso(0.1))),
    SLOW(Semiparametric("silverman", Whitened(0.5))),
    SLOW(Misspecified("mean", covariance=Warton("auto"))),
]
ALL = [*WITH_COVARIANCE, Kernel(0.5)]


@functools.cache
def compiled(likelihood):
    return jax.jit(likelihood._value)


def in_sampler(likelihood, rows, point=POINT, *, valid=None, repair=False):
    with jax.enable_x64(True):
        batch = from_rows(
            jnp.asarray(rows if valid is None else np.where(valid[:, None], rows, np.nan))
        )
        state = likelihood.init(len(point))
        return float(compiled(likelihood)(batch._replace(repair=np.bool_(repair)), point, state))


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
def test_a_mask_equals_dropping_rows(likelihood):
    valid = np.arange(30) % 3 != 0
    masked = in_sampler(likelihood, np.where(valid[:, None], ROWS, 1e30), valid=valid)
    assert np.isfinite(masked)
    assert masked == pytest.approx(likelihood(ROWS[valid], POINT), rel=1e-9)


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
@pytest.mark.parametrize("repair", [False, True])
def test_too_few_successes_are_impossible(likelihood, repair):
    for count in range(min(likelihood.least_simulations(3), 2)):
        assert in_sampler(likelihood, ROWS, valid=np.arange(30) < count, repair=repair) == -np.inf


@pytest.mark.parametrize("likelihood", WITH_COVARIANCE, ids=repr)
def test_a_constant_summary_is_impossible_and_repaired_to_a_poor_value(likelihood):
    rows, point = ROWS.copy(), POINT.copy()
    rows[:, 1] = point[1] = -0.087
    rows[::2, 1] = np.nextafter(-0.087, 0)
    assert in_sampler(likelihood, rows, point) == -np.inf
    assert -np.inf < in_sampler(likelihood._for_warmup(), rows, point, repair=True) < -1e4


@pytest.mark.parametrize("likelihood", [Gaussian(), GhuryeOlkin()], ids=repr)
def test_a_sum_of_other_summaries_is_impossible_until_repaired(likelihood):
    for seed in range(20):
        rows = np.random.default_rng(seed).normal(size=(30, 2)) @ [[1, 0, 1], [0, 1, 1]]
        assert in_sampler(likelihood, rows, np.zeros(3)) == -np.inf
        assert np.isfinite(in_sampler(likelihood, rows, np.zeros(3), repair=True))


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
def test_repair_barely_moves_a_sound_value(likelihood):
    repaired = in_sampler(likelihood, ROWS, repair=True)
    assert repaired == pytest.approx(in_sampler(likelihood, ROWS), abs=1e-4)


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
@settings(deadline=None, derandomize=True, max_examples=15)
@given(
    powers=st.lists(st.floats(-8, 8), min_size=3, max_size=3),
    shift=st.floats(-1e4, 1e4),
    sign=st.sampled_from([-1, 1]),
    order=st.permutations(range(3)),
    shuffle=st.permutations(range(30)),
)
def test_units_origin_and_order_do_not_matter(likelihood, powers, shift, sign, order, shuffle):
    scale = sign * 10 ** np.array(powers)

    def changed(values):
        return ((values + shift) * scale)[..., order]

    pilot = np.random.default_rng(1).normal(size=(100, 3)) @ np.triu(np.ones((3, 3)))
    value = likelihood(changed(ROWS[shuffle]), changed(POINT), pilot=changed(pilot))
    expected = likelihood(ROWS, POINT, pilot=pilot) - np.log(np.abs(scale)).sum()
    assert value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("likelihood", ALL, ids=repr)
def test_is_a_frozen_value_and_lowers_for_cuda(likelihood):
    twin = eval(repr(likelihood), {**globals(), "Sample": type(Gaussian().covariance)})
    assert twin == likelihood
    assert hash(twin) == hash(likelihood)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(likelihood, dataclasses.fields(likelihood)[0].name, None)

    def step(rows, state, repair):
        batch = from_rows(rows)
        update = likelihood.update(jax.random.key(0), batch, POINT, state)
        return likelihood._value(batch._replace(repair=repair), POINT, state), update

    with jax.enable_x64(True):
        state = likelihood.init(3)
        traced = jax.jit(jax.vmap(step, (0, None, None))).trace(np.stack([ROWS] * 2), state, True)
        traced.lower(lowering_platforms=("cuda",))


@pytest.mark.parametrize(
    "likelihood",
    [
        Gaussian(),
        SLOW(GhuryeOlkin(Whitened(0.5))),
        SLOW(Gaussian(GraphicalLasso(0.6))),
        SLOW(Gaussian(GraphicalLasso(0.9, standardize=False, penalize_diagonal=True))),
        SLOW(Semiparametric()),
        SLOW(Misspecified()),
        SLOW(Kernel(0.5)),
    ],
    ids=repr,
)
@pytest.mark.parametrize("x64", [False, True])
def test_works_under_jit_vmap_and_grad(likelihood, x64):
    # A copy, because JAX remembers the precision that it last gave a NumPy array.
    rows, direction = ROWS.copy(), np.random.default_rng(2).normal(size=ROWS.shape)

    def along(t):
        return likelihood(rows + t * direction, POINT)

    places = np.array([0.0, 0.125])
    with jax.enable_x64(x64):
        values, slopes = jax.vmap(jax.jit(jax.value_and_grad(along)))(places)
    assert values.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(values, [along(t) for t in places], rtol=1e-6)
    differences = [(along(t + 1e-4) - along(t - 1e-4)) / 2e-4 for t in places]
    np.testing.assert_allclose(slopes, differences, rtol=1e-3, atol=1e-4)


def test_a_direct_call_is_in_float64_and_leaves_the_setting_alone():
    before = jax.config.jax_enable_x64
    value = Gaussian()([[10**9 - 1], [10**9], [10**9 + 1]], [10**9 + 2])
    assert isinstance(value, np.float64)
    assert value == pytest.approx(stats.norm.logpdf(2), rel=1e-14)
    assert Gaussian()([-1, 0, 1], 2) == pytest.approx(value, rel=1e-14)
    assert jax.config.jax_enable_x64 == before


def test_ghurye_olkin_is_unbiased():
    rows, point = np.random.default_rng(3).normal(size=(40_000, 10, 3)), np.array([0.5, -0.3, 1])
    with jax.enable_x64(True):
        values = np.asarray(jax.vmap(GhuryeOlkin(), (0, None))(rows, point))
    ratios = np.exp(values - stats.norm.logpdf(point).sum())
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.02


def test_ghurye_olkin_warms_up_as_the_gaussian():
    assert GhuryeOlkin(Warton(0.5))._for_warmup() == Gaussian(Warton(0.5))


def test_semiparametric_keeps_falling_far_in_the_tail():
    values = [in_sampler(Semiparametric(), ROWS, POINT + 10.0**power) for power in range(8)]
    assert np.isfinite(values).all()
    assert (np.diff(values) < 0).all()


def test_normal_tails_match_scipy():
    x = np.concatenate([-np.logspace(-3, 100, 2000), np.linspace(-40, 0.67, 2000), [0]])
    with jax.enable_x64(True):
        logs, back = jax.jit(lambda x: (log_cdf(x), quantile_from_log(log_cdf(x))))(x)
    np.testing.assert_allclose(logs, special.log_ndtr(x), rtol=1e-13)
    np.testing.assert_allclose(back, x, rtol=1e-13, atol=1e-13)


def test_semiparametric_survives_an_interquartile_range_of_zero():
    rows = ROWS.copy()
    rows[3:, 0] = 0
    assert np.isfinite(in_sampler(Semiparametric(), rows))


def test_kernel_is_a_mean_of_normal_densities():
    expected = np.log(stats.norm.pdf(POINT, ROWS, 0.5 * ROWS.std(0, ddof=1)).prod(1).mean())
    assert Kernel(0.5)(ROWS, POINT, pilot=ROWS) == pytest.approx(expected, rel=1e-12)
    one = stats.norm.logpdf(POINT, ROWS[0], [2, 4, 6]).sum()
    assert Kernel(2, scale=[1, 2, 3])(ROWS[:1], POINT) == pytest.approx(one, rel=1e-12)


def test_a_function_sees_only_valid_rows():
    def spread(simulated, observed):
        return jnp.log(simulated.min() - observed[0])

    likelihood, rows = as_likelihood(spread), np.array([[np.nan], [3], [np.inf], [np.nan], [4]])
    assert likelihood(rows, [1]) == pytest.approx(np.log(2))
    assert likelihood(rows, [5]) == -np.inf
    assert likelihood(rows * np.nan, [-1]) == -np.inf
    assert {likelihood} == {as_likelihood(spread)} != {as_likelihood(lambda *_: 0.0)}
    assert "0x" not in repr(likelihood) + repr(as_likelihood(functools.partial(spread)))


def test_names_and_objects_resolve():
    names = ["gaussian", "unbiased", "semiparametric", "misspecified"]
    objects = [Gaussian(), GhuryeOlkin(), Semiparametric(), Misspecified()]
    assert list(map(as_likelihood, names)) == list(map(as_likelihood, objects)) == objects


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: as_likelihood("normal"), ValueError, "'gaussian', 'unbiased'"),
        (lambda: as_likelihood(None), TypeError, "one of"),
        (lambda: as_likelihood(Gaussian), TypeError, "not the class"),
        (lambda: as_likelihood(Warton(0.5)), TypeError, r"Gaussian\(covariance=Warton"),
        (lambda: as_likelihood(lambda s, o: o)(ROWS, POINT), ValueError, "one log density"),
        (lambda: as_likelihood(lambda s, o: np.cov(s))(ROWS, POINT), TypeError, "jax.numpy"),
        (lambda: Gaussian("warton"), TypeError, "jaxsl.covariance"),
        (lambda: Semiparametric("scott"), ValueError, "'nrd0' or 'silverman'"),
        (lambda: Semiparametric(Warton(0.5)), TypeError, "by name"),
        (lambda: Misspecified("both"), ValueError, "'variance' or 'mean'"),
        (lambda: Misspecified(scale=0), ValueError, "positive"),
        (lambda: Misspecified()(ROWS, POINT, adjustment=[1]), ValueError, "one per summary"),
        (lambda: Kernel(np.nan), ValueError, "positive"),
        (lambda: Kernel(1, scale=[1, 2])(ROWS, POINT), ValueError, "3 summaries"),
        (lambda: Gaussian()(ROWS.T, POINT), ValueError, "a row per simulation"),
        (lambda: Gaussian()(ROWS[:1], POINT), ValueError, "at least 2"),
        (lambda: Gaussian()(ROWS, [0, np.nan, 0]), ValueError, r"observed\[1\]"),
        (lambda: Gaussian()(ROWS, ["a", "b", "c"]), TypeError, "real numbers"),
        (lambda: Gaussian()(ROWS, POINT, pilot=ROWS.T), ValueError, "pilot must have shape"),
    ],
)
def test_a_mistake_is_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
