"""Many data sets in one call."""

import json

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsl
from jaxsl._cli import main
from jaxsl._cli.tables import read_groups
from jaxsl._inference import sharing
from jaxsl._runner import together
from jaxsl.stages import _shared
from tests.helpers import SHRINK, TOY, assert_same, assert_toy, fit, fit_warned, normal_pair

pytestmark = pytest.mark.filterwarnings("default::jaxsl.SamplingWarning")

DATASETS = np.random.default_rng(0).normal(0, 8, (4, 2))


@pytest.fixture(autouse=True)
def few_make_a_batch(monkeypatch):
    monkeypatch.setattr(sharing, "LEAST_TO_SHARE", 3)


def calls_of(monkeypatch, module, name):
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *x, **k: calls.append(x) or real(*x, **k))
    return calls


def test_a_shared_survey_gives_each_posterior_and_one_table(monkeypatch):
    surveys, searches = (calls_of(monkeypatch, _shared, x) for x in ("take_survey", "search"))
    results, messages = fit_warned(TOY, [*DATASETS, [np.nan, 0], [90, 0]], jaxsl.sample_many)
    for result, data in zip(results, DATASETS, strict=False):
        assert_toy(result, data)
    assert len(surveys) == 1 and len(searches) <= 1
    assert "2 of 6 data sets have warnings: [4, 5]. Not converged: [4]." in messages

    table = results.table()
    assert len(table) == 12 and table["converged"].tolist() == [True] * 8 + [False] * 2 + [True] * 2
    good = table.loc[:3]
    np.testing.assert_allclose(good["mean"], SHRINK * DATASETS.ravel(), atol=0.15)
    np.testing.assert_allclose(good["q95"] - good["q5"], 2 * 1.645, rtol=0.12)
    assert (good["ess"] > 1000).all() and (good["warnings"] == "").all()
    assert table.loc[4, "mean"].isna().all() and "NaN" in table.loc[(4, "x[0]"), "warnings"]
    assert "far outside the prior" in table.loc[(5, "x[0]"), "warnings"]


def test_a_second_mode_sends_a_data_set_to_the_whole_search():
    def simulate(theta, z):
        return jnp.stack([jnp.abs(theta["x"][0] - 4), theta["x"][1]]) + 0.2 * z

    model = jaxsl.Model({"x": dist.Normal(0, 10).expand([2])}, simulate, noise=normal_pair)
    gaps = [3.0, 8.0, 12.0]
    for gap, result in zip(
        gaps, fit(model, [[x, 0] for x in gaps], jaxsl.sample_many), strict=True
    ):
        share = 1 / (1 + np.exp(8 * gap / 100))
        above = (result.posterior["x"].values[..., 0] > 4).mean()
        assert above == pytest.approx(share, abs=4 * 0.5 / np.sqrt(1000))


def test_data_sets_with_their_own_inputs_share_no_simulations():
    model = TOY.replace(simulate=lambda theta, z, inputs: theta["x"] + z + inputs, inputs=0.0)
    offsets = [0.0, 5.0, -9.0]
    results = fit(model, np.zeros((3, 2)), jaxsl.sample_many, inputs=offsets)
    for offset, result in zip(offsets, results, strict=True):
        assert_toy(result, [-offset, -offset])


def test_a_batch_resumes_without_refitting_what_was_done(tmp_path, monkeypatch):
    options = {"method": jaxsl.sample_many, "checkpoint": tmp_path / "run"}
    whole = fit(TOY, DATASETS, **options)
    (tmp_path / "run.2").unlink()  # as if the batch had been killed before this one began
    begun = calls_of(monkeypatch, _shared, "_nearest_island")
    for before, after in zip(whole, fit(TOY, DATASETS, **options), strict=True):
        assert_same(before, after)
    assert len(begun) == 1


def test_each_budget_holds_with_its_share_of_the_survey():
    results, _ = fit_warned(TOY, DATASETS, jaxsl.sample_many, max_simulations=60_000)
    assert all(55_000 < result.attrs["simulations_total"] <= 60_000 for result in results)


def test_on_an_accelerator_data_sets_are_an_axis_of_one_program(monkeypatch):
    monkeypatch.setenv("JAXSL_LAYOUT", "accelerator")
    launches = calls_of(monkeypatch, together, "_serve")
    options = {"method": jaxsl.sample_many, "simulations_per_step": 32}
    results = fit(TOY, DATASETS, **options)
    assert max(len(requests) for requests, *_ in launches) > 1
    for result, data in zip(results, DATASETS, strict=True):
        assert_toy(result, data)
    assert_same(results[0], fit(TOY, [DATASETS[0], *-DATASETS[1:]], **options)[0])


def test_the_command_fits_each_group(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("from tests.helpers import TOY as toy")
    rows = ["=A1,1,1", "007,1,5", "=A1,2,-2", "007,2,6", "short,1,3", "12,1,0", "12,2,NA"]
    (tmp_path / "data.csv").write_text("\n".join(["site,day,y", *rows]))
    command = ["sample", "mine.py:toy", "data.csv", "--group", "site", "--no-cache", "--out"]
    assert main([*command, "fit.nc"]) == 2 and ".csv" in capsys.readouterr().err
    assert main([*command, "fits.csv", "--results", "fits", "--json"]) == 3
    printed, said = capsys.readouterr()
    assert "Not converged: ['short', '12']" in said and "dropped 'day'" in said
    assert [x["dataset"] for x in json.loads(printed)[::2]] == ["=A1", "007", "short", "12"]
    table = pd.read_csv("fits.csv", dtype={"dataset": str})
    assert table["dataset"].tolist()[::2] == ["'=A1", "'007", "short", "12"]
    np.testing.assert_allclose(table["mean"][:4], SHRINK * np.array([1, -2, 5, 6]), atol=0.15)
    assert "shape" in table["warnings"][4] and "NaN" in table["warnings"][6]
    second = jaxsl.load("fits/1.nc")
    assert second.attrs["dataset"] == "007"
    assert_toy(second, [5, 6])


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(["a", "B", "7"]), st.integers(0, 99)), min_size=1))
def test_every_row_goes_to_its_group_in_order(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "groups.csv"
    path.write_text("\n".join(["y;site", *(f"{y},5;{site}" for site, y in rows)]))
    groups, _ = read_groups(path, "site", keep=range(len(rows) + 2), separator="semicolon")
    assert list(groups) == list(dict.fromkeys(site for site, _ in rows))
    for label, read in groups.items():
        assert read.data.tolist() == [y + 0.5 for site, y in rows if site == label]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("site,y\nnorth,1.5\n,2.5\nsouth,7", {}, "line 3 has no label"),
        ("site,y\nnorth,1.5\nNorth,2.5\nsouth,7", {}, "differ only in case"),
        ("site,y\nnorth,1.5\nnorth.,2.5\nsouth,7", {}, "differ only in case"),
        ("site,y\nvallée,1.5\nvalle\u0301e,2.5\nsouth,7", {}, "differ only in case"),
        ("site\n4\n4\n7", {}, "only the grouping column"),
        ("site,y\n4,1.5\n4,2.5\n7,9", {"column": ["site"]}, "both the groups and the data"),
        ("plot,y\n4,1.5\n4,2.5\n7,9", {}, "no column 'site'"),
    ],
)
def test_doubtful_groups_are_refused(text, flags, message, tmp_path):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        read_groups(tmp_path / "data.csv", "site", **flags)
