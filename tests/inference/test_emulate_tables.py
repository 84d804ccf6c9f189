"""Tables of simulations from elsewhere, in Python and through the command's CSV files."""

import csv
import json

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr

import jaxsl
from jaxsl._cli import main
from jaxsl._messages.text import spreadsheet_text
from tests.helpers import (
    TOY,
    assert_moments,
    assert_same,
    assert_toy,
    emulated,
    emulated_warned,
    fit,
)

MODEL = jaxsl.Model({"a": dist.Uniform(-10, 10), "b": dist.Normal(0, 10).expand([2])})
OBSERVED = {"mean": 1.0, "pair": [2.0, -3.0]}
MEAN, SD = [1, 2 / 1.01, -3 / 1.01], [1, 0.995, 0.995]


def runs(count=600):
    rng = np.random.default_rng(0)
    theta = MEAN + rng.uniform(-4.5, 4.5, (count, 3))
    values = np.hstack([theta, theta + rng.standard_normal(theta.shape)])
    return pd.DataFrame(values, columns=["a", "b[0]", "b[1]", "mean", "pair[0]", "pair[1]"])


def changed(row, column, value):
    table = runs().astype({column: object})
    table.loc[row, column] = value
    return table


def from_table(table, model=MODEL):
    """It lies around the posterior, which is all that it may be warned of."""
    result, text = emulated_warned(model, summaries=OBSERVED, table=table, draws=1000)
    assert "never simulated" in text and "\n" not in text
    return result


@pytest.fixture(scope="module")
def result():
    return from_table(runs())


def test_every_form_of_a_table_gives_the_same_right_posterior(result):
    assert_moments(result, MEAN, SD, 0.1)
    table = runs()
    arrays = {"pair": table.values[:, 4:], "mean": list(table["mean"])}
    arrays |= {"b": table.values[:, 1:3], "a": table["a"].values}
    dataset = xr.Dataset({k: (("run", k + "_entry")[: np.ndim(v)], v) for k, v in arrays.items()})
    halves = [table[:100], table[100:].astype("Float64")]
    for form in (table[table.columns[::-1]], arrays, dataset, result, halves):
        assert_same(from_table(form), result, ("posterior", "simulations"))


@pytest.mark.slow
def test_the_simulations_that_sample_kept_are_a_table():
    kept = fit(TOY, [1, -2], keep_simulations=True)
    assert_toy(emulated(TOY, [1, -2], table=kept), [1, -2], 0.1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (runs().drop(columns="b[1]"), r"no column for the parameter 'b\[1\]'"),
        (runs().drop(columns="mean"), "no column for the summary 'mean'"),
        (pd.concat([runs(), runs()["a"]], axis=1), "2 columns named 'a'"),
        (changed(7, "mean", "crashed"), "column 'mean' has 'crashed' in row 7"),
        (changed(8, "a", None), "nan in column 'a', row 8"),
        (runs(20), "Too few rows: 20 .* at least 35"),
        (runs(0), "Too few rows: 0"),
        (runs().assign(mean=np.nan), r"Every row of the table failed.*\['mean'\]"),
        (runs().assign(a=50), "Every row of the table is outside the prior; row 0.* in a"),
        (runs().assign(a=1), r"\['a'\] never varies"),
        ({**runs(), "mean": [1, 2]}, "2 rows in column 'mean', but 600"),
        ({**runs(), "mean": 1}, "column 'mean' is a single value"),
        ("runs.csv", "pandas.read_csv"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_table_is_refused_by_column_and_row(table, message):
    with pytest.raises(ValueError, match=message):
        from_table(table)


def test_a_table_from_other_conditions_is_refused(result, toy_result):
    with pytest.raises(ValueError, match="other values in column 'a'"):
        from_table(runs(), MODEL.fix(a=1.0))
    with pytest.raises(ValueError, match="run with other inputs"):
        from_table(result, MODEL.replace(inputs=[1.0]))
    with pytest.raises(ValueError, match="keep_simulations=True"):
        from_table(toy_result)
    with pytest.raises(ValueError, match="both a parameter and a summary"):
        emulated(MODEL, summaries={"a": 1.0}, table=runs())
    with pytest.raises(ValueError, match=r"'x\.y' could be any of"):
        emulated(MODEL, summaries={"x-y": 1, "x+y": 2}, table=runs().assign(**{"x.y": 0}))
    with pytest.raises(TypeError, match="a DataFrame"):
        from_table(runs().values)


def test_nothing_in_a_table_is_set_aside_in_silence():
    table = pd.concat([runs(), runs()[:40], runs(3).assign(a=11.0)]).assign(job="first")
    result, text = emulated_warned(MODEL, summaries=OBSERVED, table=table)
    assert "40 rows of the table are exact copies" in text and "['job']" in text
    assert "3 of the table's 603 rows are outside the prior" in text
    assert result["simulations"].sizes["simulation"] == 603
    assert_moments(result, MEAN, SD, 0.1)


def test_replicates_of_counts_on_a_grid_are_not_copies():
    rate = np.repeat(np.linspace(0.5, 15, 30), 60)
    table = {"rate": rate, "count": np.random.default_rng(0).poisson(rate)}
    result = emulated(jaxsl.Model({"rate": dist.Gamma(3, 1)}), summaries={"count": 7}, table=table)
    assert_moments(result, 5, np.sqrt(10) / 2, 0.15)


def test_suggest_keeps_no_state_and_starts_from_the_prior():
    def suggest(table, count=2000):
        return jaxsl.suggest(MODEL, summaries=OBSERVED, table=table, count=count)

    first = suggest(None)
    assert_moments(first["a"][None], 0, 20 / np.sqrt(12))
    assert first["b"].shape == (2000, 2) and suggest(runs(5))["b"].std() > 9
    assert suggest(runs())["b"].std() > 7  # most of the prior is still to be simulated
    theta = np.column_stack([first["a"], first["b"]])[:200]
    noisy = theta + np.random.default_rng(1).standard_normal(theta.shape)
    wide = pd.DataFrame(np.hstack([theta, noisy]), columns=runs().columns)
    later = suggest([runs(), wide])
    assert abs(later["a"].mean() - 1) < 0.3 and 1.2 < later["a"].std() < 2.2
    np.testing.assert_array_equal(later["b"], suggest([runs(), wide])["b"])
    assert not np.isin(suggest([runs(599), wide])["a"], later["a"]).any()


PRIOR_FILE = """
import numpyro.distributions as dist, jaxsl
model = jaxsl.Model({"=rate": dist.Normal(0, 100), "θ": dist.Normal(0, 100).expand([1, 1])})
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "prior.py").write_text(PRIOR_FILE, encoding="utf-8")
    (tmp_path / "observed.csv").write_text("second,first\n-30,40\n")
    common = "prior.py:model --summaries observed.csv --no-cache --no-progress"
    return lambda name, rest: main([name, *common.split(), *rest.split()])


def test_rounds_through_csv_files_give_the_known_posterior(command, capsys):
    rng, table = np.random.default_rng(0), ""
    for number in range(3):
        assert command("suggest", f"--count 300 --out next.csv {table}") == 0
        with open("next.csv", encoding="utf-8") as file:
            assert next(csv.reader(file)) == ["'=rate", "θ[0, 0]"]
        theta = pd.read_csv("next.csv")
        theta[["first", "second"]] = theta.values + rng.standard_normal(theta.shape)
        if number == 1:  # as R's read.csv and write.csv leave the names, and a failure
            theta.columns = ["X..rate", "θ.0..0.", "first", "second"]
            theta.iloc[5, 2:] = np.nan
        theta.to_csv(f"runs{number}.csv", na_rep="NA")
        table += f" --table runs{number}.csv"
    assert command("emulate", f"--out fit.nc --json {table}") == 0
    assert json.loads(capsys.readouterr().out)["simulations_total"] == 900
    assert_moments(jaxsl.load("fit.nc"), [40, -30], 1, 0.1)
    assert command("suggest", "--count 3 --out next.csv --table fit.nc") == 0


def test_the_command_names_the_line_and_never_overwrites_a_table(command, capsys):
    with open("runs.csv", "w", encoding="utf-8") as file:
        file.write('=rate,"θ[0, 0]",first,second\n1.5,2,3,4\n2.5,3,oops,5\n3.5,1,2,2\n')
    assert command("emulate", "--out fit.nc --table runs.csv") == 2
    assert "line 3 has 'oops' in column 'first'" in capsys.readouterr().err
    assert command("suggest", "--count 3 --out runs.csv --table runs.csv") == 2
    assert command("emulate", "--out fit.nc") == 2
    assert "no simulator" in capsys.readouterr().err


def test_names_stay_text_in_a_spreadsheet():
    for name in ("=1+1", "+a", "-a", "@a", "\ta", "1e3", "1-2", "TRUE", "Mar1", "sept 2", "'a"):
        assert spreadsheet_text(name) == f"'{name}"
    assert [spreadsheet_text(name) for name in ("rate", "θ[0]", "margin")] == [
        "rate",
        "θ[0]",
        "margin",
    ]
