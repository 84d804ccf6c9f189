"""What holds for every bundled model, and the observed summaries of the published data."""

import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import Uniform
from scipy import stats

from jaxsl import models
from jaxsl._model.calling import call
from jaxsl.models._catalog import CATALOG

SHARED = Path(__file__).resolve().parents[3] / "shared"
GAPS = np.random.default_rng(0).random((30, 40)) < 0.3
VARIANTS = {
    **{name: (name, {}) for name in CATALOG},
    "toad": ("toad", {"missing": GAPS}),
    "toad-nearest": ("toad", {"missing": GAPS, "returns": "nearest"}),
    "g-and-k-shortcut": ("g-and-k", {"shortcut": True}),
    "supernova-shortcut": ("supernova", {"shortcut": True}),
}
COUNTS = np.random.default_rng(0).poisson(30, 50).astype(np.float32)


def flatten(summaries):
    return jax.numpy.concatenate([value.ravel() for value in summaries.values()])


def precision(model):
    return jax.enable_x64(model.dtype == np.float64)


def summaries_at(model, theta, key):
    """One simulation, as the sampler runs it: in its own precision, inside float64."""
    with precision(model):
        if model.shortcut:
            return flatten(model.shortcut.simulate(theta, model.shortcut.noise(key)))
        data = model.simulate(theta, model.noise(key))
        return flatten(call(model.summarize, data, observed=np.resize(COUNTS, len(data))))


def batched(model):
    return jax.jit(jax.vmap(jax.vmap(functools.partial(summaries_at, model), (None, 0)), (0, None)))


def stacked(model, thetas):
    return {name: np.array([t[name] for t in thetas], model.dtype or "f4") for name in thetas[0]}


def many_summaries(model, thetas, count):
    with jax.enable_x64(True):
        keys = jax.random.wrap_key_data(np.arange(2 * count, dtype=np.uint32).reshape(-1, 2))
        return np.asarray(batched(model)(stacked(model, thetas), keys))


# These take longest to compile, and test_models_simulators.py runs each of them.
MARKS = dict.fromkeys(
    ["toad", "ricker", "blowfly", "boom-bust", "gaussian-mixture"], pytest.mark.ci
)
MARKS |= dict.fromkeys(VARIANTS.keys() - CATALOG.keys(), pytest.mark.slow)


@pytest.mark.parametrize("variant", [pytest.param(v, marks=MARKS.get(v, ())) for v in VARIANTS])
def test_each_parameter_changes_the_output_at_fixed_noise(variant):
    name, options = VARIANTS[variant]
    model, truth = CATALOG[name].build(**options), CATALOG[name].truth
    changed = [truth | {key: 1.1 * value + 0.05} for key, value in truth.items()]
    first, again, *others = many_summaries(model, [truth, truth, *changed], 2)
    assert first.dtype == (model.dtype or np.float32)
    assert np.isfinite(first).all()
    assert_allclose(first, again, rtol=1e-5, atol=1e-6)
    for key, other in zip(truth, others, strict=True):
        assert np.abs(other - first).max() > 1e-3, key


@pytest.mark.parametrize("variant", VARIANTS)
def test_lowers_for_cuda(variant):
    name, options = VARIANTS[variant]
    model = CATALOG[name].build(**options)
    with jax.enable_x64(True):
        keys = jax.random.wrap_key_data(np.zeros((8, 2), np.uint32))
        export = jax.export.export(batched(model), platforms=["cuda"])
        assert export(stacked(model, [CATALOG[name].truth] * 2), keys).platforms == ("cuda",)


@pytest.mark.parametrize("variant", VARIANTS)
def test_equal_models_are_equal_and_the_prior_can_be_replaced(variant):
    name, options = VARIANTS[variant]
    entry = CATALOG[name]
    assert entry.build(**options) == entry.build(**options)
    prior = {key: Uniform(0.0, 1.0) for key in entry.truth}
    assert entry.build(prior=prior, **options) == entry.build(**options).replace(prior=prior)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        *((name, (77,)) for name in ("g-and-k", "ma2", "boom-bust", "alpha-stable", "ricker")),
        ("blowfly", (77,)),
        ("supernova", (20,)),
        ("gaussian-mixture", (77, 2)),
        ("toad", (12, 5)),
    ],
)
def test_the_catalog_sizes_a_model_from_the_data(name, shape):
    model = CATALOG[name].build(np.zeros(shape))
    with precision(model):
        noise = jax.eval_shape(model.noise, jax.random.key(0))
        assert jax.eval_shape(model.simulate, CATALOG[name].truth, noise).shape == shape


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("g-and-k", {"n": 1000}),
        pytest.param("g-and-k", {"n": 13}, marks=pytest.mark.slow),
        ("supernova", {"n": 100}),
        pytest.param("g-and-k", {"n": 203, "log_summaries": True}, marks=pytest.mark.slow),
        pytest.param("supernova", {}, marks=pytest.mark.slow),
    ],
)
def test_shortcuts_match_the_full_simulator(name, options):
    entry = CATALOG[name]
    full, short = (
        many_summaries(entry.build(shortcut=shortcut, **options), [entry.truth], 5000)[0]
        for shortcut in (False, True)
    )
    # Differences of standardised summaries bring in their correlations.
    full, short = ((x - full.mean(0)) / full.std(0) for x in (full, short))
    full, short = (np.hstack([x, x[:, :1] - x[:, 1:]]) for x in (full, short))
    assert stats.ks_2samp(full, short).pvalue.min() > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.g_and_k(n=2), "at least 4"),
        (lambda: models.ma2(np.zeros(50)), "Pass an integer"),
        (lambda: models.toad(returns="far"), '"random" or "nearest"'),
        (lambda: models.toad(np.zeros((63, 66))), "numpy.isnan"),
        (lambda: models.toad(np.zeros((8, 66), bool)), "8 days apart"),
        (lambda: models.ricker().summarize(COUNTS, observed=None), "Pass the counts"),
    ],
)
def test_bad_arguments_name_a_remedy(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def shared(path):
    if not (SHARED / "data").is_dir():
        pytest.skip("the published data are not redistributed; they are expected in ../shared/data")
    return SHARED / path


def table(name):
    return np.genfromtxt(shared(f"data/{name}.csv"), delimiter=",", skip_header=1, ndmin=2)


def observed_summaries(model, data, observed=None):
    def summarize(data, observed):
        return flatten(call(model.summarize, data, observed=observed))

    with precision(model):
        return np.asarray(jax.jit(summarize)(data, data if observed is None else observed))


@pytest.mark.parametrize(
    ("study", "model", "key"),
    [
        ("gk", models.g_and_k(), "observed_summaries"),
        ("gk", models.g_and_k(log_summaries=True), "observed_log_summaries"),
        ("boom_bust", models.boom_bust(), "observed_summaries"),
        ("supernova", models.supernova(), "observed_summaries"),
        ("alpha_stable", models.alpha_stable(), "observed_summaries"),
    ],
)
def test_published_summaries(study, model, key):
    expected = json.loads(shared("posteriors.json").read_text())[study][key]
    assert_allclose(observed_summaries(model, table(study)[:, -1]), expected, rtol=3e-5)


def test_published_supernova_moduli():
    z, mu = table("supernova").T
    with jax.enable_x64(True):
        found = jax.jit(models.supernova().simulate)(CATALOG["supernova"].truth, z)
    assert_allclose(found, mu, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "masked"),
    [("real", True), ("real", False), pytest.param("simulated", True, marks=pytest.mark.slow)],
)
def test_published_toad_summaries(kind, masked):
    expected = json.loads(shared("data/reference.json").read_text())["toad"][f"summaries_{kind}"]
    data = table(f"toad_{kind}")[:, 1:]
    model = models.toad(np.isnan(data) if masked else None)
    # Whatever a simulation has in the gaps is ignored.
    assert_allclose(observed_summaries(model, np.nan_to_num(data), data), expected, atol=1e-4)


@pytest.mark.parametrize("other", [pytest.param(False, marks=pytest.mark.slow), True])
def test_published_ricker_summaries(other):
    reference = json.loads(shared("data/reference.json").read_text())["ricker"]
    observed = table("ricker")[:, 1]
    series = np.array(reference["other_series"], float) if other else observed
    expected = reference["other_series_summaries" if other else "summaries"]
    found = observed_summaries(models.ricker(), series, observed)
    assert_allclose(found, expected, rtol=2e-4, atol=1e-8)
