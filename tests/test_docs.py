"""Every example in the README, the docs and the notebooks runs."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsl
from jaxsl._cli import main
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
BLOCK = re.compile(r"^```(python|sh)(?: title=\"(\S+)\")?\n(.*?)^```", re.MULTILINE | re.DOTALL)
# `.ci/run` runs the installs and the tests. The benchmarks and the site have tests of their own.
ELSEWHERE = ("python -m venv", "python -m benchmarks", ".venv/bin/", "pip install", "ruff", "ty ")


@pytest.mark.optimized
@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(x, marks=pytest.mark.slow) for x in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's blocks share a namespace. One with a title is also saved under that name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("jaxsl._cli.commands._use_cache", lambda options: None)
    namespace, text = {"__name__": "__main__"}, page.read_text(encoding="utf-8")
    for language, title, code in BLOCK.findall(text):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif title:
            subprocess.run(["bash", "-n", title], check=True)
        else:
            for line in code.replace("\\\n", "").splitlines():
                if not line.startswith(ELSEWHERE):
                    program, *arguments = shlex.split(line, comments=True)
                    assert program == "jaxsl" and main(arguments) == 0, line
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def build_site(source, site):
    """The documented command."""
    command = [sys.executable, "-m", "sphinx", "-W", "--keep-going", "-q", source, site]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_the_site_builds_with_every_public_name_and_figure(tmp_path):
    built = build_site(ROOT / "docs", tmp_path / "site")
    assert not built.returncode, built.stderr
    reference = (tmp_path / "site" / "api.html").read_text(encoding="utf-8")
    for name in jaxsl.__all__:
        members = getattr(getattr(jaxsl, name), "__all__", [])
        for full in [f"{name}.{member}" for member in members] or [name]:
            assert f'id="jaxsl.{full}"' in reference, full
    for notebook in NOTEBOOKS:
        page = tmp_path / "site" / "notebooks" / f"{notebook.stem}.html"
        assert "_images/" in page.read_text(encoding="utf-8")
    assert "covari" in (tmp_path / "site" / "searchindex.js").read_text(encoding="utf-8")
    assert 'class="math' in (tmp_path / "site" / "sampler.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("link", ["gone.md", "index.md#gone", "gone.png"])
def test_a_broken_link_fails_the_build(link, tmp_path):
    shutil.copy(ROOT / "docs" / "conf.py", tmp_path)
    (tmp_path / "index.md").write_text(f"# Title\n\n[A link]({link})\n", encoding="utf-8")
    built = build_site(tmp_path, tmp_path / "site")
    assert built.returncode and "gone" in built.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.stem)
def test_notebooks_run_at_a_reduced_size(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("JAXSL_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=900).execute(cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
