"""The benchmarks run. No timing is asserted."""

import json

import pytest

from benchmarks import goodness, goodness_fitted, hands_off, identifiability, studies
from benchmarks.__main__ import BENCHMARKS, main
from benchmarks.automatic_summaries.command import main as automatic_summaries
from benchmarks.emulation.command import main as emulation
from benchmarks.gpu.command import main as gpu
from benchmarks.many_data_sets.command import main as many_data_sets
from benchmarks.normality.command import main as normality
from benchmarks.speed.command import main as speed
from tests.helpers import data_file

pytestmark = pytest.mark.slow


@pytest.mark.ci
@pytest.mark.parametrize("name", BENCHMARKS)
def test_one_command_reaches_every_benchmark(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert "usage" in capsys.readouterr().out


def test_speed(tmp_path):
    assert not speed(["--quick", "--out", str(tmp_path)])
    rows = json.loads((tmp_path / "speed.json").read_text())["rows"]
    assert rows[0]["agrees"] and (tmp_path / "speed.png").exists()


def test_gpu_timings_in_rehearsal(capsys):
    assert not gpu(["--rehearse"])
    assert "'two_modes': True" in capsys.readouterr().out


def test_hands_off(capsys):
    hands_off.main(["wide_prior", "--seeds", "1"])
    assert "Right: 1 of 1" in capsys.readouterr().out


def test_normality(capsys):
    normality(["developed", "--only", "largest_uniform", "--seeds", "1"])
    assert "| largest_uniform | 1/1 | 0/0 | 0 |" in capsys.readouterr().out


@pytest.mark.parametrize("module", [goodness, goodness_fitted, identifiability])
def test_checks(module, capsys):
    name = next(iter(module.CASES))
    module.main([name, "--replicates", "2"])
    assert name in capsys.readouterr().out


def test_studies(capsys):
    studies.main(["supernova", "--only", "published", "--chains", "4", "--iterations", "1500"])
    assert "| supernova | ACSL (G = 10, shortcut, 1500 steps) |" in capsys.readouterr().out


def test_studies_with_a_choice_of_methods(capsys):
    studies.main(["g-and-k", "--only", "published", "--chains", "4", "--methods", "CSL"])
    table = capsys.readouterr().out
    assert "| CSL (G = 50" in table and "BSL" not in table and "ACSL" not in table


@pytest.mark.parametrize("part", ["published", "hands-off", "fresh", "time", "sbibm"])
def test_emulation(part, capsys):
    folder = data_file("sbibm").parent if part == "sbibm" else "."
    emulation([part, "--quick", "--data", str(folder)])
    expected = {"time": "| 2,000 |", "sbibm": "| two_moons | 1,000 | 0.5"}.get(part, "| 1,000 |")
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize("group", ["fresh", "savings"])
def test_automatic_summaries(group, capsys):
    automatic_summaries([group, "--quick"])
    assert f"{group}:" in capsys.readouterr().out


@pytest.mark.parametrize("part", ["networks", "sample", "hierarchy"])
def test_many_data_sets(part, capsys):
    many_data_sets([part, "--seeds", "7:8", "--simulations", "20000", "--groups", "5"])
    assert ("| race | 5 |" if part == "hierarchy" else "| all | 1 |") in capsys.readouterr().out
