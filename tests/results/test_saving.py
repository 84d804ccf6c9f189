"""A finished fit reaches the disk, whatever else fails, and nothing worse takes its place."""

import errno
import io
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import h5py
import matplotlib
import numpy as np
import pytest

import jaxsl
from jaxsl._analysis.checking import Check
from jaxsl._analysis.plots import reports
from jaxsl._cli import commands, main, report
from jaxsl._results import netcdf as results
from jaxsl._results.checkpoints import Checkpoint
from jaxsl._results.netcdf import as_result, groups_of
from tests.helpers import ROOT

SAVED = ROOT / "tests" / "fixtures" / "format-1.nc"
MONEY = "cost_$ in_$"


@cache
def saved_result():
    return jaxsl.load(SAVED)


def made(name="a", stopped="", draws=None):
    """A saved result, with its parameter renamed."""
    saved = saved_result()
    posterior = groups_of(saved)["posterior"].isel(draw=slice(draws))
    posterior = posterior.rename({next(iter(posterior.data_vars)): name})
    return as_result({"posterior": posterior}, {"stopped": stopped})


def held(path):
    with h5py.File(path) as file:
        return next(name for name, values in file["posterior"].items() if values.ndim > 1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(monkeypatch):
    """The command, with a fit that returns the given result at once."""

    def command(result, *flags):
        monkeypatch.setattr(jaxsl, "sample", lambda *_, **__: result, raising=False)
        monkeypatch.setattr(jaxsl, "simulate", lambda *_, **__: None, raising=False)
        return main(["demo", "--out", "fit.nc", *(flags or ["--no-cache"])])

    return command


@pytest.fixture
def locked(monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    return lambda: monkeypatch.setattr(os, "replace", refuse)


def test_a_name_that_stdout_cannot_encode_is_escaped(command, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252"))
    assert command(made("θ")) == 0 and held("fit.nc") == "θ"
    assert main(["summary", "fit.nc"]) == 0
    assert raw.getvalue().count(rb"\u03b8[0]") == 2


@pytest.mark.parametrize("name", ["stdout", "stderr"])
def test_a_closed_pipe_changes_nothing(name, command, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, name, pipe)
        assert command(made()) == 0 and held("fit.nc") == "a"


def test_the_fit_is_saved_before_the_report_is_made(command, monkeypatch):
    monkeypatch.setattr(report, "describe", lambda _: 1 / 0)
    assert command(made()) == 1 and held("fit.nc") == "a"


def test_an_unwritable_cache_folder_loses_no_result():
    Path("file").touch()
    script = (
        "import os\nfrom jaxsl._results.netcdf import as_result\nbefore = dict(os.environ)\n"
        "print(type(as_result({}, {})).__name__)\n"
        "assert os.environ['XDG_CACHE_HOME'] == before['XDG_CACHE_HOME']"
    )
    if (kind := type(saved_result()).__name__) != "InferenceData":
        pytest.skip("only ArviZ 0.23 is imported to make a result")
    environment = os.environ | {"XDG_CACHE_HOME": os.path.abspath("file/cache")}
    environment["MPLCONFIGDIR"] = matplotlib.get_cachedir()  # spares a search of fonts
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, cwd=ROOT, capture_output=True
    )
    assert (done.returncode, done.stdout.decode().strip()) == (0, kind), done.stderr


def test_a_broken_arviz_gives_a_tree(monkeypatch):
    monkeypatch.setattr(results, "version", lambda _: "0.23.4")
    monkeypatch.setattr(results, "inference_data", results.inference_data.__wrapped__)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.warns(UserWarning, match="ArviZ could not be imported"):
        assert jaxsl.load(SAVED).posterior.sizes["draw"] > 0


def test_the_command_needs_no_home_and_no_cache_folder(command, monkeypatch):
    def homeless():
        raise RuntimeError("Could not determine home directory.")

    result, changed = made(), []
    monkeypatch.setattr(commands.jax.config, "update", lambda *pair: changed.append(pair))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(Path, "home", homeless)
    assert command(result, "--no-progress") == 0
    monkeypatch.setenv("XDG_CACHE_HOME", "fit.nc/cache")
    assert command(result, "--no-progress") == 0 and not changed


def test_a_result_that_cannot_take_its_place_is_kept(command, locked, capsys):
    jaxsl.save(made("old"), "fit.nc")
    locked()
    with pytest.raises(PermissionError, match="Access is denied") as caught:
        jaxsl.save(made("first"), "fit.nc")
    (first,) = Path().glob("fit.new-*.nc")
    assert first.name in str(caught.value) and caught.value.errno == errno.EACCES
    assert command(made("second")) == 2
    (second,) = set(Path().glob("fit.new-*.nc")) - {first}
    out, err = capsys.readouterr()
    assert second.name in err and "second[0]" in out
    assert [held(x) for x in ("fit.nc", first, second)] == ["old", "first", "second"]


def test_a_checkpoints_retries_leave_one_copy_and_then_none(locked, monkeypatch):
    checkpoint = Checkpoint("run", (warned := []).append)
    locked()
    checkpoint.start({})
    for _ in range(2):
        checkpoint.log.flush()
    assert len(os.listdir()) == 1 and "Access is denied" in str(warned[0])
    monkeypatch.setattr(os, "replace", os.rename)
    checkpoint.log.flush()
    assert os.listdir() == ["run"]


@pytest.mark.parametrize(
    "cut", [{"stopped": "interrupt"}, {"stopped": "max_seconds"}, {"draws": 0}], ids=str
)
def test_a_partial_result_replaces_only_a_partial_one(cut):
    for result in (made("first", **cut), made("second", **cut), made("whole")):
        jaxsl.save(result, "fit.nc")
        assert os.listdir() == ["fit.nc"] and held("fit.nc") in result.posterior
    for name in ("third", "fourth"):
        with pytest.warns(jaxsl.SamplingWarning, match=r"saved as fit\.partial\.nc"):
            assert jaxsl.save(made(name, **cut), "fit.nc") == Path("fit.partial.nc")
    assert (held("fit.nc"), held("fit.partial.nc")) == ("whole", "fourth")


@pytest.mark.filterwarnings("default::jaxsl.SamplingWarning")
def test_the_command_keeps_a_result_when_a_budget_ends_the_next(command, capsys):
    command(made("whole"))
    command(made("cut", "max_simulations"))
    assert "the draws so far in fit.partial.nc" in capsys.readouterr().err
    assert (held("fit.nc"), held("fit.partial.nc")) == ("whole", "cut")


def test_the_command_plots_any_name():
    jaxsl.save(made(MONEY), "fit.nc")
    assert main(["plot", "fit.nc"]) == 0


@pytest.mark.parametrize("kind", ["check", "calibration", "screen"])
def test_names_are_drawn_as_plain_text(kind):
    from matplotlib import pyplot, text

    x = np.random.default_rng(0).random((50, 2))
    figure = {
        "check": Check([MONEY, "_hidden"], x[0], x, x, {10: 1.0}, x).plot,
        "calibration": lambda: reports.calibration({MONEY: x[:, 0]}),
        "screen": lambda: reports.screen({MONEY: x.T}, 5),
    }[kind]()
    figure.draw_without_rendering()
    named = [item for item in figure.findobj(text.Text) if MONEY in item.get_text()]
    assert named and not any(item.get_parse_math() for item in named)
    if kind == "check":
        assert "_hidden" in [item.get_text() for item in figure.axes[1].get_legend().get_texts()]
    pyplot.close(figure)
