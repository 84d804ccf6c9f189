"""A rewritten simulator has the distribution of the one that was written."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax, random
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxsl
from jaxsl._model.inspection import inspect_model
from jaxsl._model.lifted import with_noise_lifted
from jaxsl._model.rewriting import fast
from jaxsl._model.rewriting.interpreter import BITS, GAMMA, POWER, REUSED, SORT, rewritten
from jaxsl._model.rewriting.jaxprs import all_equations, name_of
from jaxsl._model.rewriting.keys import Keys, child
from jaxsl._model.simulator import Conditions
from jaxsl.random._keys import as_key, consecutive
from tests.helpers import assert_same, fit, fit_warned

POISSON, BINOMIAL = "jax.random.poisson", "jax.random.binomial"
KEY, COUNT = random.key(0), 20_000
RAW_KEYS = consecutive(np.uint32([7, 11]), np.arange(COUNT))  # as alike as a run's keys are
quick = settings(derandomize=True, deadline=None, database=None, max_examples=200)


def notes_of(function, *arguments):
    notes = set()
    jax.eval_shape(lambda *x: rewritten(function, *x, notes=notes), KEY, *arguments)
    return notes


def draws(function, *arguments):
    one = jax.vmap(lambda key, x: rewritten(function, key, *x), (0, None))
    return np.asarray(jax.jit(one)(as_key(RAW_KEYS), arguments), float)


def assert_follows(values, exact):
    """Kolmogorov's bound at a level of 1e-4, which holds for counts too."""
    points = np.unique(values)
    found = np.searchsorted(np.sort(values), points, "right") / len(values)
    assert np.abs(found - exact.cdf(points)).max() < 2.23 / np.sqrt(len(values))


def assert_independent(columns):
    correlations = np.corrcoef(stats.rankdata(columns, axis=0).T) - np.eye(columns.shape[1])
    assert np.abs(correlations).max() < 4.8 / np.sqrt(len(columns))


def in_a_loop(draw):
    def step(key, _):
        key, own = random.split(key)
        return key, lax.cond(random.bernoulli(key), draw, draw, own)

    return lambda key: lax.scan(step, key, length=2)[1]


RECOGNISED = {
    "poisson": (lambda key: random.poisson(key, 3.0, (4,)), POISSON),
    "binomial": (lambda key: random.binomial(key, 5, 0.3), BINOMIAL),
    "binomial arrays": (
        lambda key: random.binomial(key, jnp.arange(3), jnp.ones((2, 1))),
        BINOMIAL,
    ),
    "multinomial": (lambda key: random.multinomial(key, 9, jnp.ones(3) / 3), BINOMIAL),
    "in a loop": (in_a_loop(lambda key: random.binomial(key, 5.0, 0.3)), BINOMIAL),
    "mapped": (lambda key: jax.vmap(random.poisson)(random.split(key), jnp.ones((2, 3))), POISSON),
    "mapped keys": (
        lambda key: jax.vmap(lambda own: random.binomial(own, 4, 0.2))(random.split(key)),
        BINOMIAL,
    ),
    "dirichlet": (lambda key: random.dirichlet(key, jnp.ones(3)), GAMMA),
    "NumPyro's Poisson": (dist.Poisson(2.0).sample, POISSON),
    "NumPyro's Binomial": (dist.Binomial(jnp.arange(3), 0.3).sample, "NumPyro's Binomial"),
    "NumPyro's beta-binomial": (dist.BetaBinomial(1.0, 2.0, 9).sample, "NumPyro's Binomial"),
    "NumPyro's Student": (dist.StudentT(3.0).sample, GAMMA),
    "NumPyro's negative binomial": (dist.NegativeBinomial2(3.0, 2.0).sample, POISSON),
    "median": (lambda key: jnp.median(random.normal(key, (9,))), SORT),
    "power": (lambda key: random.uniform(key) ** 0.3, POWER),
    "normal": (random.normal, BITS),
}


@pytest.mark.parametrize("name", RECOGNISED)
def test_this_jax_is_recognised(name):
    function, note = RECOGNISED[name]
    assert note in notes_of(function)
    traced = jax.make_jaxpr(partial(rewritten, function))(KEY).jaxpr
    left = {name_of(x) for x in all_equations(traced)}
    assert not left & {"while", "random_gamma", "random_poisson", "random_bits", "random_split"}


def test_a_users_function_of_the_same_name_runs_as_written():
    @jax.jit
    def _poisson(key, rate):
        return (rate + random.uniform(key)).astype(int)

    assert notes_of(_poisson, 4.0) == {BITS}


def test_a_constant_key_gives_the_numbers_that_it_gives_as_written():
    def design(key):
        return random.poisson(random.split(random.key(5))[1], 50.0, (8,))

    def swapped(key):
        return random.uniform(random.split(lax.fori_loop(0, 2, lambda *_: KEY, key))[0], (3,))

    for function in (design, swapped):
        assert_array_equal(rewritten(function, random.key(1)), function(random.key(1)))


@pytest.mark.parametrize(
    "function",
    [
        lambda key: random.poisson(key, 3.0) - random.poisson(key, 3.5),
        lambda key: (random.poisson(key, 3.0), random.normal(random.split(key)[1])),
        lambda key: [random.gamma(random.split(key)[0], a) for a in (1.0, 2.0)],
        lambda key: lax.map(lambda rate: random.poisson(key, rate), jnp.arange(3.0)),
        lambda key: lax.scan(lambda k, _: (k, random.binomial(k, 3, 0.5)), key, length=2)[1],
        lambda key: jax.vmap(lambda a: random.gamma(key, a))(jnp.ones(3)),
        lambda key: jax.vmap(lambda rate: random.poisson(key, rate))(jnp.ones(3)),
    ],
)
def test_samplers_that_share_a_key_are_kept(function):
    assert not notes_of(function) & {POISSON, BINOMIAL, GAMMA}


def test_a_key_may_serve_each_branch_and_a_normal_draw_too():
    def function(key, rate):
        count = lax.cond(
            rate > 1, lambda: random.poisson(key, rate), lambda: random.poisson(key, 1)
        )
        return jnp.stack([count, random.normal(key)])

    assert REUSED not in notes_of(function, 30.0)
    assert_independent(draws(function, 30.0))


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "uint32", "uint64"])
def test_the_bits_of_a_key_are_jaxs_own(dtype):
    with jax.enable_x64(True):
        function = partial(random.bits, shape=(3, 5), dtype=dtype)
        assert_array_equal(jax.jit(partial(rewritten, function))(KEY), function(KEY))


def test_related_keys_never_meet():
    generation, seen = Keys(*RAW_KEYS[:1000].T), []
    for _ in range(4):
        seen.append(np.stack(generation, -1).reshape(-1, 2))
        generation = child(Keys(*(x[..., None] for x in generation)), np.arange(8, dtype="uint32"))
    words = np.concatenate(seen).view(np.uint64)
    assert len(np.unique(words)) == len(words)


def test_draws_from_related_keys_are_uniform_and_independent():
    def function(key):
        first, second = random.split(key)
        keys = [key, first, second, *random.split(first), random.fold_in(second, 9)]
        return jax.vmap(partial(random.uniform, shape=(2,)))(jnp.stack(keys)).ravel()

    values = draws(function)
    assert_follows(values.ravel(), stats.uniform())
    assert_independent(np.hstack([values[::2], values[1::2]]))


def test_poisson_counts():
    rates = np.array([1e-3, 0.7, 9.9, 16, 300, 1e5, 1e9], np.float32)
    values = draws(random.poisson, rates)
    for column, rate in zip(values.T, rates, strict=True):
        assert_follows(column, stats.poisson(float(rate)))
    assert_follows(values[:, -1] % 8, stats.randint(0, 8))
    assert_independent(values[:, 1:])


def numpyro_binomial(key, n, p):
    return dist.Binomial(n.astype(int), p, validate_args=False).sample(key)


@pytest.mark.parametrize("sampler", [random.binomial, numpyro_binomial])
def test_binomial_counts(sampler):
    n, p = np.array([[1, 0.5], [7.9, 0.3], [40, 0.95], [60, 0.5], [1e6, 1e-5], [1e6, 0.7]], "f4").T
    for column, *own in zip(draws(sampler, n, p).T, np.floor(n), p, strict=True):
        assert_follows(column, stats.binom(*map(float, own)))
    pairs = [*itertools.product([*EDGES[:-1], 3.5], [np.nan, -0.1, 0, 1, 1.1]), (np.inf, 0.3)]
    n, p = jnp.array(pairs if sampler is random.binomial else pairs[10:-1]).T
    assert_array_equal(rewritten(sampler, KEY, n, p), sampler(KEY, n, p))


def test_gamma_variates_and_those_built_on_them():
    def function(key, a):
        first, second, third = random.split(key, 3)
        return jnp.stack(
            [
                random.loggamma(first, a),
                random.beta(second, a + 1, 2),
                random.t(third, a + 1, a.shape),
            ]
        )

    shapes = np.array([1e-4, 0.3, 4, 29, 31, 1e4], np.float32)
    for values, a in zip(draws(function, shapes).T, shapes.astype(float), strict=True):
        for row, exact in zip(
            values, [stats.loggamma(a), stats.beta(a + 1, 2), stats.t(a + 1)], strict=True
        ):
            assert_follows(row, exact)


def test_mapped_draws_have_their_own_parameters():
    def function(key, rates):
        keys = random.split(key, (2, 2))
        own = jax.vmap(lambda key, rate: random.poisson(key, rate, (2,)))(keys[0], rates)
        shared = jax.vmap(lambda key: random.poisson(key, rates))(keys[1])
        return jnp.stack([own, shared.T])

    rates = jnp.array([2.0, 50.0])
    assert POISSON in notes_of(function, rates)
    values = draws(function, rates)
    for index, rate in enumerate(rates):
        assert_follows(values[:, :, index].ravel(), stats.poisson(float(rate)))
    assert_independent(values.reshape(COUNT, -1))


def test_each_entry_of_a_mapped_loop_stops_at_its_own_time():
    def failures(key, chance):
        def attempt(state):
            key, own = random.split(state[0])
            return key, state[1] + 1, random.uniform(own) > chance

        return lax.while_loop(lambda state: state[2], attempt, (key, 0, True))[1]

    values = draws(lambda key: jax.vmap(failures)(random.split(key), jnp.array([0.2, 0.7])))
    assert_follows(values[:, 0], stats.geom(0.2))
    assert_follows(values[:, 1], stats.geom(0.7))


EDGES = [np.nan, -np.inf, -1, 0, np.inf]


def test_poisson_counts_are_jaxs_own_at_the_edges():
    rates = jnp.array(EDGES[:-1])
    assert_array_equal(rewritten(random.poisson, KEY, rates), random.poisson(KEY, rates))


def test_gamma_at_the_edges_where_jax_may_never_return():
    found = rewritten(random.gamma, KEY, jnp.array(EDGES))
    assert_array_equal(found, [np.nan, np.nan, np.nan, 0, np.inf])


def test_a_count_too_large_for_its_type_does_not_wrap_round():
    found = rewritten(random.poisson, KEY, jnp.array([2.0**31, 1e30, np.inf]))
    assert (found > 2**31 - 10**6).all()


def test_far_tails_are_reached():
    u = np.float32([2.0**-24, 1e-6, 1 - 1e-6, 1 - 2.0**-24])[:, None]
    rates, shapes = np.float32([0.1, 15, 17, 1e4]), np.float32([1e-3, 0.5, 29, 31])
    exact = stats.poisson(rates.astype(float)).ppf(u.astype(float))
    assert_allclose(fast._poisson(u, rates, np.int32), exact, atol=1)
    logs = np.asarray(fast._gamma(u, shapes, True), float)
    assert_allclose(logs[:2, 0], (np.log(u[:2, 0]) + special.gammaln(1.001)) / 1e-3, rtol=1e-5)
    assert_allclose(
        special.gammaincc(shapes, np.exp(logs[2:])), np.broadcast_to(1 - u[2:], (2, 4)), 0.02
    )


POWERED = jax.jit(partial(rewritten, lambda _, x, y: jnp.power(x, y), None))
SPECIAL = np.float32([*EDGES, -0.0, 1, 2, -2, 3, -3, 0.5, -0.5, 2.5, 1e30, -1e30, 2**24 - 1])


def assert_powers(x, y):
    x, y = np.broadcast_arrays(np.float32(x), np.float32(y))
    with np.errstate(all="ignore"):
        exact = np.power(x.astype(float), y.astype(float))
    # At the ends of the range, rounding decides between a number and 0 or infinity.
    sure = ~((np.abs(np.log(np.abs(exact) + 1e-300)) - 88) ** 2 < 1)
    with np.errstate(over="ignore"):
        assert_allclose(np.asarray(POWERED(x, y))[sure], np.float32(exact)[sure], 1.2e-7, 1e-37)


def test_powers_at_the_edges():
    assert_powers(SPECIAL[:, None], SPECIAL)


@quick
@given(
    st.floats(width=32, allow_subnormal=False),
    st.floats(-40, 40, width=32, allow_subnormal=False) | st.integers(-9, 9),
)
def test_any_power(x, y):
    assert_powers([x], [y])


def test_whole_powers_are_exact():
    base, exponent = np.meshgrid(np.arange(-15.0, 16), np.arange(5.0))
    assert_array_equal(POWERED(base, exponent), base**exponent)
    assert_array_equal(POWERED(10.0, np.arange(11.0)), 10.0 ** np.arange(11))
    assert_array_equal(POWERED(np.arange(1000.0) ** 2, 0.5), np.arange(1000))


def test_the_derivative_of_a_power_is_jaxs_own():
    assert jax.grad(POWERED)(-2.0, 3.0) == 12


SORTED = jax.jit(
    partial(
        rewritten, lambda _, x: (jnp.sort(x, 0), jnp.median(x, 0), jnp.nanquantile(x, 0.3, 0)), None
    )
)


@settings(quick, max_examples=30)
@given(
    st.lists(
        st.sampled_from([*EDGES, -0.0, 1.5, 1.5]) | st.floats(-9, 9, width=16),
        min_size=40,
        max_size=40,
    )
)
def test_sorts_with_ties_and_nan(values):
    x = jnp.asarray(values, float).reshape(5, 8)
    for found, exact in zip(
        SORTED(x), (jnp.sort(x, 0), jnp.median(x, 0), jnp.nanquantile(x, 0.3, 0)), strict=True
    ):
        assert_allclose(found, exact, rtol=1e-6, atol=1e-6)


def nested(theta, key, inputs):
    """Scans within a scan that runs backwards, with noise of every kind of dependence."""

    def substep(state, key):
        return theta["rate"] * state + random.normal(key), None

    def step(carried, weight):
        state, walk, key, time = carried
        key, first, second, third = random.split(key, 4)
        state = lax.scan(substep, state + walk, random.split(first, 3))[0]
        walk += weight * random.exponential(second)
        count = random.poisson(third, 1 + time + state**2)
        return (state, walk, key, time + 1), (count, walk)

    end, (counts, walk) = lax.scan(step, (0.0, 0.0, key, 0), inputs, reverse=True)
    return {
        "counts": counts,
        "walk": walk,
        "last": end[0] + (1 + random.normal(end[2]) ** 2) * theta["rate"],
    }


def test_lifted_noise_gives_the_same_summaries():
    model = jaxsl.Model({"rate": dist.Uniform(0, 1)}, nested, inputs=np.arange(4.0))
    simulator, inputs = inspect_model(model)
    lifted = with_noise_lifted(simulator, conditions := Conditions(inputs, None))
    assert {(4, 3), (4,), ()} < {x.shape for x in lifted.noise_shapes}

    def summaries(own, raw_key):
        return own.summaries({"rate": np.float32(0.6)}, own.noise(raw_key, conditions), conditions)

    found, exact = (
        jax.jit(jax.vmap(partial(summaries, x)))(RAW_KEYS[:16]) for x in (lifted, simulator)
    )
    assert_allclose(found, exact, rtol=1e-5, atol=1e-5)
    rest = jax.make_jaxpr(lifted.summaries)(
        {"rate": np.float32(0)}, lifted.noise_shapes, conditions
    )
    assert "erf_inv" not in {name_of(x) for x in all_equations(rest.jaxpr)}


def arrivals(theta, key):
    def step(key, _):
        key, first, second = random.split(key, 3)
        return key, random.poisson(first, theta["rate"]) + random.normal(second)

    return lax.scan(step, key, length=50)[1].mean()


ARRIVALS = jaxsl.Model({"rate": dist.Uniform(0, 100)}, arrivals)


@pytest.mark.ci
@pytest.mark.parametrize("refresh", ["auto", jaxsl.refresh.Blocks(4)], ids=str)
def test_a_rewritten_model_has_the_right_posterior(refresh):
    result = fit(ARRIVALS, 20.0, refresh=refresh)
    rates = np.linspace(15, 25, 2001)
    weights = special.softmax(stats.norm.logpdf(20, rates, np.sqrt((rates + 1) / 50)))
    mean, found = weights @ rates, result.posterior["rate"].values
    sd, error = np.sqrt(weights @ (rates - mean) ** 2), 4 / np.sqrt(result.attrs["ess"])
    assert abs(found.mean() - mean) < error * sd and abs(found.std() / sd - 1) < error


@pytest.mark.ci
def test_chains_that_began_as_written_keep_their_draws_and_go_on_rewritten(tmp_path):
    options = {"checkpoint": tmp_path / "run", "warmup": 10, "simulations_per_step": 20}
    options |= {"refresh": jaxsl.refresh.Blocks(10), "chains": 32}
    first = fit_warned(ARRIVALS.replace(rewrite=False), 20.0, draws=20, **options)[0]
    longer, warned = fit_warned(ARRIVALS, 20.0, draws=21, **options)
    np.testing.assert_array_equal(longer.posterior["rate"][:, :20], first.posterior["rate"])
    assert "simulator's output differs" in warned
    # Even a chain that stays has a new estimate, since its keys no longer give the old one.
    estimates = longer.sample_stats["synthetic_log_likelihood"]
    assert not longer.sample_stats["accepted"][:, 20].all()
    assert (estimates[:, 20] != estimates[:, 19]).all()


@pytest.mark.ci
def test_a_table_that_began_as_written_is_kept(tmp_path):
    options = {"method": jaxsl.emulate, "checkpoint": tmp_path / "run", "simulations": 300}
    first = fit_warned(ARRIVALS.replace(rewrite=False), 20.0, **options)[0]
    assert_same(first, fit_warned(ARRIVALS, 20.0, **options)[0], ["simulations"])


def test_rewrite_is_true_or_false():
    with pytest.raises(TypeError, match="rewrite must be True or False"):
        ARRIVALS.replace(rewrite="no")
