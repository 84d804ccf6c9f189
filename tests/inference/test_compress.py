"""`compress`, and the combinations that compete in `emulate`, against known posteriors."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy.special import logsumexp

import jaxsl
from benchmarks import scoring
from benchmarks.automatic_summaries.developed import DEVELOPED
from benchmarks.automatic_summaries.exact import exact_moments
from benchmarks.problems import basic
from jaxsl._emulation.compression import learn_compression, surroundings
from jaxsl._emulation.emulator import Task
from jaxsl._emulation.posterior import fit_posterior
from jaxsl._emulation.projections import canonical_variates, linear_scaling
from jaxsl._emulation.reduction import reduced
from jaxsl._model.compressed import Compression, Forms, compressed, evaluated
from jaxsl._model.problem import bind, bind_without_simulating
from jaxsl._results.netcdf import as_result
from jaxsl._statistics.simulations import Simulations
from tests.helpers import PRIOR, assert_moments, assert_same, emulated, fit, fit_warned

# Six noisy copies of each of two parameters, so the two means are sufficient.
OBSERVED = np.random.default_rng(0).normal(size=(6, 2)) + np.array([1.0, -2.0])
MEAN, SD = OBSERVED.sum(0) / 6.01, 6.01**-0.5
NAMES = [f"summary[{index}]" for index in range(12)]


def copies(theta, key):
    return theta["x"] + jax.random.normal(key, (6, 2))


def numpy_copies(theta, rng):
    return theta["x"][..., None, :] + rng.normal(size=(*theta["x"].shape[:-1], 6, 2))


MODEL = jaxsl.Model(PRIOR, copies)


def stored(rows=1500, sd=SD, draws=2000, data=True):
    """A result as `emulate` would leave it, without the time that takes."""
    rng = np.random.default_rng(1)
    theta, x = rng.normal(MEAN, 2 * SD, (rows, 2)), rng.normal(MEAN, sd, (1, draws, 2))
    summaries, coords = numpy_copies({"x": theta}, rng).reshape(rows, 12), {"summary": NAMES}
    observed = {"summaries": ("summary", OBSERVED.ravel())}
    observed |= {"data": (("row", "column"), OBSERVED)} if data else {}
    runs = {"x": (("simulation", "i"), theta), "summaries": (("simulation", "summary"), summaries)}
    groups = {
        "posterior": xr.Dataset({"x": (("chain", "draw", "i"), x)}),
        "observed_data": xr.Dataset(observed, coords),
        "simulations": xr.Dataset(runs, coords),
    }
    return as_result(groups, {})


def flat_task(observed):
    return Task(lambda x: (np.hstack([x, x]), np.zeros(len(x))), np.asarray(observed), True)


@pytest.fixture(scope="module")
def small():
    return jaxsl.compress(MODEL, stored())


@pytest.mark.ci
def test_the_sufficient_statistics_are_found(small):
    rows = numpy_copies({"x": np.tile(MEAN, (500, 1))}, np.random.default_rng(2))
    found = compressed(small.summarize.compression, rows.reshape(500, 12))
    assert repr(small.summarize) == "<12 summaries compressed to 2>"
    left = np.linalg.lstsq(np.column_stack([np.ones(500), found]), rows.mean(1))[1]
    # A regression on 12 summaries and 1,000 rows loses about 12 / 1000 of the information.
    assert (left / 500 / rows.mean(1).var(0)).max() < 0.04


def test_a_failed_simulation_stays_one():
    rows = np.ones((3, 12))
    forms = Forms(linear_scaling(rows), np.ones((12, 2)), np.zeros((0, 12, 12)))
    rows[:2, 4] = np.nan, np.inf
    found = compressed(Compression(forms, linear_scaling(rows[:, :2])), rows)
    assert np.isnan(found[:2]).all() and np.isfinite(found[2]).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_first_combination_is_the_generalised_least_squares_one(seed):
    """For summaries bθ + noise of covariance Σ, it is Σ⁻¹b, whatever their units."""
    rng = np.random.default_rng(seed)
    slopes, mixing = rng.normal(size=5), rng.normal(size=(5, 5)) * 10.0 ** rng.uniform(-4, 4, 5)
    theta = rng.normal(size=(4000, 1))
    rows = (theta * slopes + rng.normal(size=(4000, 5))) @ mixing
    forms = canonical_variates(linear_scaling(rows), Simulations(np.hstack([theta, theta]), rows))
    best = rows @ np.linalg.solve(mixing.T @ mixing, slopes @ mixing)
    assert abs(np.corrcoef(evaluated(forms, rows)[:, 0], best)[0, 1]) > 0.995


@pytest.mark.slow
def test_a_loaded_result_gives_the_same_model(small, tmp_path):
    again = jaxsl.compress(MODEL, jaxsl.load(jaxsl.save(stored(), tmp_path / "fit.nc")))
    assert again == small == pickle.loads(pickle.dumps(small))


def test_few_summaries_are_left_alone():
    dropped = MODEL.drop_summaries(*NAMES[4:])
    assert jaxsl.compress(dropped, stored()) is dropped


@pytest.mark.slow
def test_it_warns_if_the_posterior_widens():
    with pytest.warns(jaxsl.SamplingWarning, match=r"lose information.* x\[\d\] has 1\.[3-6]"):
        jaxsl.compress(MODEL, stored(sd=SD / 1.45))


@pytest.mark.parametrize(
    ("model", "result", "message"),
    [
        (MODEL, {"x": 1}, "result must be one from jaxsl.emulate, but is a dict"),
        (
            MODEL,
            as_result({"posterior": xr.Dataset()}, {}),
            "kept no simulations.*keep_simulations",
        ),
        (MODEL, stored(rows=100), "Only .* lie near its posterior.*Add more"),
        (MODEL, stored(draws=5), "too few distinct draws"),
        (MODEL.replace(summarize=lambda x: 2 * x), stored(), r"summary\[0\] is .* but the result"),
        (MODEL.replace(summarize=lambda x: {"y": x}), stored(), "lacks the model's summaries"),
        (jaxsl.Model({"y": dist.Normal()}), stored(), "has the parameters.*model that was fitted"),
        (stored(), MODEL, "result must be"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(model, result, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsl.compress(model, result)


def test_information_in_the_spread_is_kept():
    """Twelve normal values of unknown log sd, about which no linear form says anything."""
    rng, grid = np.random.default_rng(0), np.linspace(-2, 2, 2001)
    observed, theta = rng.normal(size=12), rng.normal(0, 0.45, (2000, 1))
    log_weights = -12 * grid - np.square(observed).sum() / 2 * np.exp(-2 * grid)
    exact = rng.choice(grid, (4000, 1), p=np.exp(log_weights - logsumexp(log_weights)))
    table = Simulations(np.hstack([theta, theta]), np.exp(theta) * rng.normal(size=(2000, 12)))
    near = surroundings(rng, table, np.hstack([exact, exact]))
    compression, shift, ratio = learn_compression(rng, flat_task(observed), near)
    assert compression.size <= 2 and scoring.is_right(shift[0], abs(ratio[0] - 1), 0)


@pytest.mark.ci
def test_combinations_win_among_skewed_summaries_and_keep_what_an_event_says():
    """The CDF of 100 normal values, and an event that is likelier for larger means."""
    rng, knots = np.random.default_rng(0), np.linspace(-2.2, 2.2, 14)

    def summaries(values):
        return np.tanh(values[..., None] - knots).mean(-2)

    values, theta = rng.normal(size=100), rng.normal(0, 0.25, (4000, 1))
    event = theta[:, 0] + 0.1 * rng.normal(size=4000) > -0.1
    rows = np.column_stack([summaries(theta + rng.normal(size=(4000, 100))), event])
    task = flat_task([*summaries(values - values.mean() - 0.1), 1])
    posterior = fit_posterior(rng, task, Simulations(np.hstack([theta, theta]), rows))
    draws = reduced(rng, task, posterior, redundant=True)[1].particles[0].positions
    # A skew-normal of shape 1, about -0.1 and with scale 0.1.
    assert_moments(draws[None], -0.1 + 0.1 / np.pi**0.5, 0.1 * (1 - 1 / np.pi) ** 0.5, bias=0.1)


@pytest.mark.ci
def test_the_model_is_right_from_the_data_or_from_the_summaries_that_it_compresses(small):
    result = fit(small, OBSERVED, init=stored())
    assert_moments(result, MEAN, SD, bias=0.15)
    by_name = dict(zip(NAMES, OBSERVED.ravel(), strict=True))
    for summaries in (OBSERVED.ravel(), by_name, result["observed_data"]["summaries"].values):
        found = bind(small, summaries=summaries).observed
        np.testing.assert_allclose(found, result["observed_data"]["summaries"], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("data", [True, False])
def test_models_outside_jax_run_no_simulation_and_get_the_same_summaries(small, data):
    def never(theta, rng):
        raise AssertionError

    expected = compressed(small.summarize.compression, OBSERVED.ravel())
    models = [jaxsl.Model.from_numpy(PRIOR, never, batched=x) for x in (False, True)]
    for model in (*models, jaxsl.Model(PRIOR)):
        found = jaxsl.compress(model, stored(data=data))
        for given in [(OBSERVED.ravel(), None), (None, OBSERVED.ravel())]:
            problem = bind_without_simulating(found, *given, None, [])
            np.testing.assert_allclose(problem.observed, expected, atol=1e-3)


@pytest.mark.slow
def test_a_checkpoint_resumes_with_the_model_compressed_again(small, tmp_path):
    options = {"init": stored(), "checkpoint": tmp_path / "run.checkpoint"}
    whole = fit(small, OBSERVED, init=stored())
    limit = (whole.attrs["simulations_warmup"] + whole.attrs["simulations_total"]) // 2
    cut, _ = fit_warned(small, OBSERVED, max_simulations=limit, **options)
    assert cut.attrs["stopped"]
    assert_same(fit(jaxsl.compress(MODEL, stored()), OBSERVED, **options), whole)


@pytest.mark.slow
def test_a_numpy_model_with_missing_counts_needs_no_summaries_by_hand():
    def simulate(theta, rng, size):
        return rng.poisson(theta["rate"], (size, 60))

    data = np.where(np.arange(60) % 6, np.random.default_rng(0).poisson(3, 60), np.nan)
    model = jaxsl.Model.from_numpy(
        {"rate": dist.Gamma(1, 0.1)}, simulate, summarize=jaxsl.summaries.exchangeable, batched=True
    )
    rough, shape = emulated(model, data, simulations=4000), 1 + np.nansum(data)
    for result in (rough, fit(jaxsl.compress(model, rough), data, init=rough)):
        assert_moments(result, shape / 50.1, shape**0.5 / 50.1, bias=0.15)


@pytest.mark.slow
def test_response_times_are_near_the_posterior_of_the_whole_data():
    problem = DEVELOPED["signed_times"]
    data = problem.data(0)
    result, _ = fit_warned(problem.model, data, jaxsl.emulate, simulations=20_000)
    errors = scoring.errors(scoring.draws_of(result), *exact_moments(problem, data))
    assert np.less(errors, (0.3, 0.2)).all() and "compressed to" in result.attrs["emulator"]


@pytest.mark.slow
def test_ma2_is_right_with_a_tenth_of_the_simulations():
    """`sample` alone takes about 6 million."""
    problem = basic.ma2()
    rough, exact = emulated(problem.model, problem.observed, simulations=5000), problem.exact()
    result = fit(jaxsl.compress(problem.model, rough), problem.observed, init=rough)
    errors = scoring.errors(scoring.draws_of(result), exact.mean(0), exact.std(0))
    assert scoring.is_right(*errors, 0) and result.attrs["simulations_total"] < 400_000
