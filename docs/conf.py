"""Sphinx's settings. `sphinx-build -W docs site` builds the manual, and fails on a broken link."""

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
