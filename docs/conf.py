"""Sphinx's settings. `sphinx-build -W docs site` builds the manual, and fails on a broken link."""

import shutil
from pathlib import Path
from typing import Any

import jaxsl

project, release = "jaxsl", jaxsl.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["**/.ipynb_checkpoints"]
html_theme, html_title = "furo", "jaxsl"
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their figures, and the tests run them

default_role = "literal"  # docstrings quote code in single backticks
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True


def setup(app: Any) -> None:
    """Sphinx reads only this folder, so it gets copies of the notebooks, and links to those."""

    def relink(app: Any, page: str, source: list[str]) -> None:
        source[0] = source[0].replace("](../notebooks/", "](notebooks/")

    copies = Path(app.srcdir) / "notebooks"
    copies.mkdir(exist_ok=True)
    for notebook in Path(app.srcdir).parent.glob("notebooks/*.ipynb"):
        shutil.copy2(notebook, copies)
    app.connect("source-read", relink)
