"""Names in files and tables reach the model as they were meant."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxsl
from jaxsl._cli import commands, observations
from jaxsl._cli.tables import read_table
from jaxsl._inference.emulate.table import read_runs
from jaxsl._messages.names import renamed
from jaxsl._model.inspection import inspect_model
from jaxsl._model.problem import bind, bind_without_simulating
from jaxsl._runner.budget import make_budget
from jaxsl._runner.log import Log
from jaxsl._runner.runner import Runner

PRIOR = {"rate": dist.Uniform(0, 9)}
NAMED = jaxsl.Model(
    PRIOR,
    lambda theta, key: theta["rate"] + jax.random.normal(key, (2,)),
    summarize=lambda x: {"level": x[0], "gap": x[1]},
)
NETLOGO = """"BehaviorSpace results (NetLogo 6.3.0)"
"model.nlogo"
"experiment"
"01/02/2024 12:00:00:000 +0000"
"min-pxcor","max-pxcor","min-pycor","max-pycor"
"-16","16","-16","16"
"[run number]","RATE","Level","gap"
"1","0.5","10","33"
"2","0.7","12","35"
"3","{}","11","12"
"""


@pytest.fixture
def file(tmp_path):
    def written(text):
        (path := tmp_path / "file.csv").write_bytes(text.encode())
        return str(path)

    return written


def observed(model, path, are_summaries=True):
    given = observations.observation(are_summaries, inspect_model(model)[0], read_table(path))
    return bind(model, **given).observed.tolist()


def runs_in(table):
    problem = bind_without_simulating(NAMED, None, [1.0, 2.0], None, [])
    return read_runs(Runner(problem, Log(make_budget(None, None), quiet=True)), table)


@pytest.mark.parametrize(
    "text", ["Gap,Level\n2.5,1.5\n", "name,value\nGAP,2.5\nlevel,1.5\n", "1.5\n2.5\n"]
)
def test_summaries_go_by_name_in_any_case(file, text):
    assert observed(NAMED, file(text)) == [1.5, 2.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("spread,centre\n2.5,1.5\n", "no summary named 'spread'"),
        ("name,value\nspread,2.5\ncentre,1.5\n", "no summary named 'spread'"),
        ("gap,level,gap\n2.5,1.5,7.5\n", "'gap' more than once"),
        ("GAP,level,Gap\n2.5,1.5,7.5\n", "Both 'GAP' and 'Gap'"),
    ],
)
def test_a_name_in_doubt_is_refused(file, text, message):
    with pytest.raises(ValueError, match=message):
        observed(NAMED, file(text))


def test_a_bare_vector_has_no_names_to_match(file):
    assert observed(NAMED.replace(summarize=None), file("a,b\n2.5,1.5\n")) == [2.5, 1.5]


def test_an_exact_name_comes_before_another_case():
    assert renamed(["n", "N", "RATE", "μ"], ["N", "n", "rate", "µ"]) == ["n", "N", "rate", "µ"]
    assert renamed(["n", "N"], ["n"]) == ["n", "N"]
    with pytest.raises(ValueError, match="could be any of"):
        renamed(["AB"], ["ab", "Ab"])


@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_data_go_by_name_in_any_case(file, kind):
    model = jaxsl.Model.from_numpy(
        PRIOR,
        lambda theta, rng: kind({"prey": rng.normal(size=2), "hunters": rng.normal(size=2)}),
        summarize=lambda x: np.array([x["prey"].sum(), x["hunters"].sum()]),
    )
    assert observed(model, file("Hunters,PREY\n1.5,10\n2,30\n"), False) == [40, 3.5]
    with pytest.raises(ValueError, match="lynx"):
        observed(model, file("lynx,hare\n1.5,10\n2,30\n"), False)


def test_a_netlogo_table_of_four_columns(file):
    runs = runs_in(commands._simulations(file(NETLOGO.format(0.2))))
    assert runs.theta["rate"].tolist() == [0.5, 0.7, 0.2]
    assert runs.summaries.tolist() == [[10, 33], [12, 35], [11, 12]]


@pytest.mark.parametrize("cell", ["", "NaN", "Inf", "oops"])
def test_a_bad_parameter_is_given_with_its_line(file, cell):
    with pytest.raises(ValueError, match="line 10"):
        runs_in(commands._simulations(file(NETLOGO.format(cell))))


@pytest.mark.parametrize("body", ["7\n", "1.5\n2.5\n", "2,5\n3,1\n"])
@pytest.mark.parametrize("name", ["θ", "µg*b", "dose * 100", "a / b", "1/rate", "2*x", "2 / b"])
def test_the_name_of_one_column_is_kept(file, name, body):
    table = read_table(file(f"{name}\n{body}"))
    assert table.names == (name,)
    assert table.data.tolist() == [float(x) for x in body.replace(",", ".").split()]


def test_a_column_is_chosen_in_any_case(file):
    assert read_table(file("a,Count\n1.5,4\n2,7\n"), column=["count"]).data.tolist() == [4, 7]
