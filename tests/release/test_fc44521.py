"""Files that release fc44521 wrote open whole, and its checkpoints go on."""

import json
import warnings

import numpy as np
import pytest

import jaxsl
from tests.helpers import assert_moments
from tests.release import describe, runs
from tests.release.record_fc44521 import digest
from tests.release.runs_fc44521 import CALLS, FOLDER

HELD = json.loads((FOLDER / "held.json").read_text())
MEAN, SD = runs.PLAIN[0], np.sqrt(np.diag(runs.PLAIN[1]))


def unpack(name, folder):
    return runs.unpack(name, folder, FOLDER)


@pytest.mark.parametrize("name", HELD["results"])
def test_a_result_opens_whole(name, tmp_path):
    result = jaxsl.load(unpack(f"{name}.nc", tmp_path))
    assert not describe.breaks(HELD["results"][name], describe.contents(result))


@pytest.mark.slow
@pytest.mark.parametrize("name", HELD["checkpoints"])
def test_a_checkpoint_keeps_its_work_and_goes_on(name, tmp_path):
    held = HELD["checkpoints"][name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxsl.SamplingWarning)
        result = CALLS[held["call"]](checkpoint=unpack(f"{name}.checkpoint", tmp_path))
    messages = [str(x.message) for x in caught if issubclass(x.category, jaxsl.SamplingWarning)]
    if "draws" in held:
        assert digest(result.posterior["x"][:, : held["draws"]]) == held["digest"]
    if "rows" in held:
        first = int("numpy" in name)  # the simulation that showed its shapes
        rows = result.simulations["summaries"].values
        assert len(rows) == 1000 and digest(rows[first:][: held["rows"]]) == held["digest"]
    if "tied" in name:  # what it holds came from a changed model
        assert any("simulator's output differs" in message for message in messages)
    else:
        assert all("run again" in message for message in messages), messages
        assert_moments(result, MEAN, SD, bias=0.15 if "rows" in held else 0.05)


@pytest.mark.slow
def test_a_batch_gives_back_its_draws(tmp_path):
    for index in range(2):
        unpack(f"batch.{index}", tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsl.SamplingWarning)  # it is short on purpose
        options = {"draws": 40, "max_simulations": runs.TOO_FEW_SIMULATIONS}
        batch = CALLS["batch"](checkpoint=tmp_path / "batch", **options)
    for index, result in enumerate(batch):
        stored = jaxsl.load(unpack(f"batch-{index}.nc", tmp_path))
        np.testing.assert_array_equal(result.posterior["x"], stored.posterior["x"])


@pytest.mark.slow
def test_an_emulated_result_is_a_table(tmp_path):
    stored = jaxsl.load(unpack("emulate.nc", tmp_path))
    result = jaxsl.emulate(runs.NUMPY, runs.DATA, table=stored, progress=False)
    assert_moments(result, MEAN, SD, bias=0.15)
