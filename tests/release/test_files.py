"""Files that the release wrote still open, and its checkpoints still resume."""

import json
import warnings

import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size

import jaxsl
from tests.release import describe, runs
from tests.release.describe import breaks

RESULTS = json.loads((runs.FIXTURES / "results.json").read_text())
HELD = json.loads((runs.FIXTURES / "checkpoints.json").read_text())

# These share their compiled code with other quick tests.
QUICK = {"defaults"}
EACH_RUN = [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in runs.RUNS]


def resumed(name, phase, folder, **changes):
    """The result, and the messages of its warnings."""
    path = runs.unpack(f"{name}-{phase}.checkpoint", folder)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxsl.SamplingWarning)
        result = runs.resume(name, path, **changes)
    return result, [str(x.message) for x in caught if issubclass(x.category, jaxsl.SamplingWarning)]


def assert_begins_with_what_was_held(name, result):
    held, groups = HELD[name], describe.groups(result)
    for key, setting in held["attrs"].items():
        assert describe.rebuilt(result.attrs[key]) == describe.rebuilt(setting)
    for group, sizes in held["sizes"].items():
        if group == "posterior_predictive" and result.attrs["simulations_per_step"] < 20:
            continue  # the release's were too narrow, and are simulated afresh
        grown = {dim: slice(sizes[dim]) for dim in ("draw", "simulation") if dim in sizes}
        start = describe.group(groups[group].isel(grown))
        assert not breaks(held["groups"][group], start, group)


def assert_right_posterior(name, result):
    """Means and sds within four Monte Carlo errors, and the estimator's bias, of the exact ones."""
    (mean, variance), bias = runs.RUNS[name].posterior, runs.RUNS[name].bias
    assert result.attrs["converged"]
    # The sum and the difference would show a wrong correlation.
    directions = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
    sds = np.sqrt(np.diag(directions @ variance @ directions.T))
    z = (result.posterior["x"].values - mean) @ directions.T / sds
    ess, ess_of_squares = effective_sample_size(z), effective_sample_size(z**2)
    assert min(*ess, *ess_of_squares) > 250, "too few draws for the comparison to mean much"
    np.testing.assert_array_less(np.abs(z.mean((0, 1))), 4 / np.sqrt(ess) + bias)
    np.testing.assert_array_less(np.abs(z.std((0, 1)) - 1), 4 / np.sqrt(2 * ess_of_squares) + bias)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole_and_can_be_saved_again(name, tmp_path):
    result = jaxsl.load(runs.unpack(f"{name}.nc", tmp_path))
    assert not breaks(RESULTS[name], describe.contents(result))
    jaxsl.save(result, tmp_path / "again.nc")
    assert not breaks(RESULTS[name], describe.contents(jaxsl.load(tmp_path / "again.nc")))


@pytest.mark.parametrize("name", runs.RUNS)
def test_a_checkpoint_gives_back_its_draws_without_making_them_again(name, tmp_path):
    result, _ = resumed(name, "draws", tmp_path, max_simulations=runs.TOO_FEW_SIMULATIONS)
    assert_begins_with_what_was_held(name, result)


@pytest.mark.parametrize("phase", ["warmup", "draws"])
@pytest.mark.parametrize("name", runs.RUNS)
def test_a_checkpoint_is_refused_for_another_observation(name, phase, tmp_path):
    path = runs.unpack(f"{name}-{phase}.checkpoint", tmp_path)
    before = path.read_bytes()
    given = "summaries" if "summaries" in runs.RUNS[name].options else "data"
    with pytest.raises(ValueError, match=f"checkpoint .* differs in .*{given}"):
        runs.resume(name, path, **{given: runs.DATA + 1})
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", EACH_RUN)
def test_a_run_cut_in_its_kept_draws_resumes_to_the_posterior(name, tmp_path):
    result, messages = resumed(name, "draws", tmp_path)
    assert not messages
    assert_begins_with_what_was_held(name, result)
    assert_right_posterior(name, result)


@pytest.mark.parametrize("name", EACH_RUN)
def test_a_run_cut_in_warmup_resumes_to_the_posterior(name, tmp_path):
    result, messages = resumed(name, "warmup", tmp_path)
    # Other arithmetic may have to repeat the warm-up, but never in silence.
    assert all("run again" in message for message in messages), messages
    journal = HELD[name]["journal"]
    if journal["steps"] and not messages:
        start = result["warmup_posterior"]["x"][:, : journal["steps"]]
        assert describe.variable(start.variable) == journal["x"]
    assert_right_posterior(name, result)
