"""Code and commands that were written for the release still mean the same."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size

import jaxsl
from jaxsl._cli import build_parser
from tests.release import describe, runs
from tests.release.describe import SAMPLE, breaks, run_command
from tests.release.runs import DATA, MODEL, PRIOR, START

SURFACE = json.loads((runs.FIXTURES / "surface.json").read_text())
# The breaks that were made on purpose. CHANGELOG.md has the upgrade step of each.
TO_AUTO = """likelihood/default was "'gaussian'", and is "'auto'\""""
ANNOUNCED = {
    "jaxsl.sample": [f"/parameters/{TO_AUTO}"],
    "command": [f"/commands/sample/parameters/--{TO_AUTO}"],
}

# Most runs here are too short to converge.
pytestmark = pytest.mark.filterwarnings("ignore::jaxsl.SamplingWarning")


def slow_unless(quick, names):
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in names]


@pytest.mark.parametrize("name", SURFACE["names"])
def test_a_public_name_keeps_its_signature_and_members(name):
    module, _, member = name.rpartition(".")
    assert member in (jaxsl if module == "jaxsl" else describe.lookup(module)).__all__
    assert breaks(SURFACE["names"][name], describe.public(name)) == ANNOUNCED.get(name, [])


def test_the_command_keeps_its_subcommands_and_flags():
    assert breaks(SURFACE["command"], describe.command(build_parser())) == ANNOUNCED["command"]


@pytest.mark.parametrize(
    ("changed", "complaint"),
    [
        (lambda a, b=1, *, c=2, d=3: None, None),
        (lambda a=0, b=1, new=0, *, c=2, newer=0, d=3: None, None),
        (lambda a, b=1, *, c=2: None, "d is gone"),
        (lambda a, b=1, *, c=2, e=3: None, "d is gone"),
        (lambda a, b=1, *, d=3, c=2: None, "another order"),
        (lambda a, new=0, b=1, *, c=2, d=3: None, "b/position was 1"),
        (lambda a, *, b=1, c=2, d=3: None, "b/kind was"),
        (lambda a, b=2, *, c=2, d=3: None, "b/default was"),
        (lambda a, b, *, c=2, d=3: None, "b/default is gone"),
        (lambda a, b=1, *, c=2, d=3, new: None, "new is new, and required"),
    ],
)
def test_the_comparison_allows_only_additions(changed, complaint):
    released = describe.parameters(lambda a, b=1, *, c=2, d=3: None)
    found = breaks({"parameters": released}, {"parameters": describe.parameters(changed)})
    assert complaint in "\n".join(found) if complaint else not found


@pytest.mark.parametrize(
    "name", slow_unless({"sample", "predict-prior", "predict-posterior"}, runs.RESULTS)
)
def test_a_result_keeps_its_groups_variables_and_attributes(name):
    assert not breaks(SURFACE["results"][name], describe.layout(runs.RESULTS[name]()))


@pytest.mark.slow
@pytest.mark.parametrize("name", runs.REPORTS)
def test_a_report_keeps_its_fields_and_methods(name):
    assert not breaks(SURFACE["reports"][name], describe.members(runs.REPORTS[name]()))


def test_the_command_keeps_its_json_and_its_files(tmp_path):
    for name, line in describe.JSON_COMMANDS.items():
        status, out = run_command(line, tmp_path)
        assert status == 0
        assert not breaks(SURFACE["json"][name], describe.json_keys(out), name)
    saved = jaxsl.load(tmp_path / "fit.nc")
    assert not breaks(SURFACE["results"]["command"], describe.layout(saved))


@pytest.mark.parametrize("attribute", slow_unless({"warmup"}, SURFACE["words"]))
def test_the_words_of_a_flag_keep_their_meanings(attribute, tmp_path):
    for words, released in SURFACE["words"][attribute].items():
        now = describe.meaning(words, attribute, tmp_path)
        assert describe.rebuilt(now) == describe.rebuilt(released), words


def test_the_bundled_models_keep_their_names_and_parameters(tmp_path):
    _, out = run_command("models --json", tmp_path)
    assert not breaks(SURFACE["bundled"], describe.bundled_parameters(out))


@pytest.mark.parametrize(
    ("line", "status", "saved"),
    [
        ("--version", 0, False),
        (SAMPLE.replace(":model", ":broken"), 1, False),
        (SAMPLE.replace("data.csv", "absent.csv"), 2, False),
        (f"{SAMPLE} --no-such-flag", 2, False),
        (f"{SAMPLE} --draws 10", 3, True),
        (SAMPLE.replace(":model", ":interrupted"), 130, False),
    ],
    ids=["done", "failed", "bad file", "bad flag", "not converged", "interrupted"],
)
def test_exit_statuses(line, status, saved, tmp_path):
    assert run_command(line, tmp_path)[0] == status
    assert (tmp_path / "fit.nc").exists() == saved


def test_a_default_fit_is_gaussian_repeatable_and_runs_to_its_ess(capsys):
    result = jaxsl.sample(MODEL, DATA)
    out, err = capsys.readouterr()
    assert err and not out, "progress is shown, and on stderr"
    attrs, draws = result.attrs, result.posterior["x"].values
    assert attrs["likelihood"] == repr(jaxsl.likelihoods.Gaussian(jaxsl.covariance.Sample()))
    assert attrs["proposal"] == repr(jaxsl.proposals.Independent())
    assert (attrs["converged"], attrs["stopped"], attrs["warnings"]) == (1, "", "[]")
    # NumPyro's estimate of the ESS is not quite ours.
    assert len(draws) == 8 and attrs["ess"] >= 1000 and effective_sample_size(draws).min() > 800
    assert "simulations" not in describe.groups(result)
    np.testing.assert_array_equal(runs.short_fit().posterior["x"], draws[:, :40])


def test_draws_counts_kept_draws_per_chain_and_predict_follows_it():
    assert runs.short_fit().posterior["x"].shape == (8, 40, 2)
    assert jaxsl.predict(MODEL, runs.short_fit()).posterior_predictive["data"].shape == (8, 40, 2)
    assert jaxsl.predict(MODEL).prior_predictive["data"].shape == (1, 1000, 2)


def test_the_log_likelihood_is_normalised_and_shares_its_noise():
    twice = {"x": np.array([DATA, DATA])}
    first, second = jaxsl.log_likelihood(MODEL, twice, DATA, simulations_per_step=2000)
    # At the mode its sd is that of the log determinant over two: sqrt(d / 2M).
    exact, error = -np.log(2 * np.pi * runs.NOISE_SD**2), np.sqrt(1 / 2000)
    assert first == second == pytest.approx(exact, abs=4 * error)


@pytest.mark.slow
def test_the_likelihood_function_and_the_evidence_keep_their_returns():
    function = jaxsl.likelihood_function(MODEL, DATA, simulations_per_step=2000)
    at_mode = -np.log(2 * np.pi * runs.NOISE_SD**2)
    assert function({"x": DATA}) == pytest.approx(at_mode, abs=4 * np.sqrt(1 / 2000))
    estimate, error = jaxsl.log_evidence(MODEL, runs.short_fit())
    total = runs.PRIOR_SD**2 + runs.NOISE_SD**2
    exact = -np.log(2 * np.pi * total) - DATA @ DATA / total / 2
    assert 0 < error < 0.05 and estimate == pytest.approx(exact, abs=4 * error)


@pytest.mark.slow
def test_failed_simulations_count_against_a_theta_by_default():
    def half_fail(theta, key):
        z = jax.random.normal(key, (3,))
        return jnp.where(z[0] > 0, jnp.nan, theta["x"] + z[1:])

    penalized, conditioned = (
        jaxsl.log_likelihood(model, {"x": DATA}, DATA, simulations_per_step=2000)
        for model in (
            jaxsl.Model(PRIOR, half_fail),
            jaxsl.Model(PRIOR, half_fail, failures="condition"),
        )
    )
    assert penalized - conditioned == pytest.approx(np.log(0.5), abs=4 * np.sqrt(1 / 2000))


def test_a_jax_model_has_jaxs_precision_and_a_numpy_model_has_float64():
    assert jaxsl.simulate(MODEL, START).dtype == jnp.zeros(()).dtype
    assert jaxsl.simulate(runs.NUMPY, START).dtype == np.float64
