import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import jaxsl
from benchmarks import scoring
from benchmarks.problems import references
from jaxsl import covariance, likelihoods, stages
from jaxsl._cli import choices, main
from jaxsl._cli.parser import build_parser
from jaxsl._results.checkpoints import Checkpoint
from tests.helpers import data_file

pytestmark = pytest.mark.filterwarnings("default::jaxsl.SamplingWarning")

MODELS = """
from tests.helpers import TOY as toy

def broken():
    return toy.replace(simulate=lambda theta, z: theta["y"])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(MODELS)
    (tmp_path / "data.csv").write_text("y;other\n1,0;7\n-2,0;3\n")
    return tmp_path


def sample(*arguments, model="mine.py:toy", out="fit.nc"):
    return main(["sample", model, *map(str, arguments), "--out", out, "--no-cache"])


def test_sample_summary_plot_and_check(capsys, folder):
    assert sample("data.csv", "--column", "y", "--json") == 0
    out, err = capsys.readouterr()
    assert "Read 2 rows" in err and "decimal comma" in err and "\r" not in err
    facts = json.loads(out)
    assert facts["converged"] and facts["parameters"]["x[1]"]["mean"] == pytest.approx(
        -1.98, abs=0.15
    )
    assert main(["summary", "fit.nc"]) == 0
    assert capsys.readouterr().out.split()[:6] == ["mean", "sd", "5%", "95%", "ESS", "R-hat"]
    assert main(["plot", "fit.nc"]) == 0 and (folder / "fit.png").read_bytes()[1:4] == b"PNG"
    assert main(["check", "mine.py:toy", "fit.nc", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["unmatched"] == []
    assert main(["check", "fit.nc"]) == 2  # code named by a result file is never run


def test_summaries_are_matched_by_name_and_a_short_run_has_its_own_status(capsys, folder):
    (folder / "observed.csv").write_text("summary[1],summary[0]\n-2.5,1.5\n")
    assert sample("--summaries", "observed.csv", "--draws", 10) == 3
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert jaxsl.load("fit.nc").observed_data["summaries"].values.tolist() == [1.5, -2.5]


def test_an_interrupted_run_does_not_replace_a_result(folder, monkeypatch):
    (folder / "fit.nc").write_text("precious")
    monkeypatch.setattr(Checkpoint, "add_draws", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert sample("data.csv", "--column", "y", "--draws", 10**5, "--checkpoint", "run") == 130
    assert (folder / "fit.nc").read_text() == "precious"
    assert jaxsl.load("fit.partial.nc").posterior.sizes["draw"] > 0


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["data.csv"], {}, "--column"),
        (["absent.csv"], {}, "absent.csv"),
        ([], {}, "Give one file"),
        (["data.csv"], {"out": "absent/fit.nc"}, "folder does not exist"),
        (["data.csv"], {"out": "data.csv"}, "different files"),
        (["data.csv"], {"model": "gk"}, "g-and-k"),
        (["data.csv"], {"model": "mine.py:absent"}, "must define absent"),
        (["data.csv", "--refresh", "blocks"], {}, "blocks:COUNT"),
        (["data.csv", "--likelihood", "normal"], {}, "gaussian, unbiased"),
        (["data.csv", "--init", "x=a"], {}, "needs a number"),
    ],
)
def test_bad_input_gets_one_line(arguments, options, message, capsys):
    assert sample(*arguments, **options) == 2
    err = capsys.readouterr().err
    assert message in err.splitlines()[-1] and "Traceback" not in err


def test_an_error_in_the_users_file_keeps_its_traceback(capsys):
    assert sample("data.csv", "--column", "y", model="mine.py:broken") == 1
    assert 'mine.py", line 5' in capsys.readouterr().err


def test_flags_become_objects():
    flags = "--likelihood misspecified:mean --covariance warton:auto --init a=1,b=[0,2e3]"
    flags += " --warmup burnin:200:0.025:false,guided:300,adapt:500"
    options = choices.sample_options(
        build_parser().parse_args(f"sample m d --out o {flags}".split())
    )
    assert options["likelihood"] == likelihoods.Misspecified(
        "mean", covariance=covariance.Warton("auto")
    )
    assert options["warmup"] == [
        stages.Burnin(200, 0.025, False),
        stages.Guided(300),
        stages.Adapt(500),
    ]
    assert options["init"] == {"a": 1, "b": [0, 2000]}


def test_help_does_not_load_jax():
    script = "import sys\nfrom jaxsl._cli import main\ntry: main(['sample', '--help'])\n"
    script += "finally: assert not {'jax', 'numpy'} & set(sys.modules)"
    assert (
        b"--checkpoint"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    )


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.optimized
def test_g_and_k_file_gives_the_reference_posterior():
    assert sample(data_file("gk.csv"), model="g-and-k") == 0
    moments = np.transpose(list(references.G_AND_K.values()))
    mean_error, sd_error = scoring.errors(scoring.draws_of(jaxsl.load("fit.nc")), *moments)
    assert mean_error < 0.2 and sd_error < 0.15


@pytest.mark.slow
def test_real_exchange_rates(folder):
    (folder / "rates.py").write_text(
        "import jaxsl, numpyro.distributions as dist\n"
        "box = dict(A=(-0.1, 0.1), B=(0, 0.05), g=(-1, 1), k=(-0.2, 0.5))\n"
        "model = jaxsl.models.g_and_k(1651, prior={k: dist.Uniform(*v) for k, v in box.items()})\n"
    )
    assert sample(data_file("mgnk.csv"), "--column", "series1", model="rates.py:model") == 0
    draws = scoring.draws_of(jaxsl.load("fit.nc"))
    # R's BSL package starts its chains at this fit.
    assert scoring.errors(draws, [0.0005, 0.00745, -0.176, 0.103], draws.std((0, 1)))[0] < 2.5
