"""Imports point down the layers of docs/architecture.md."""

import re

from tests.helpers import ROOT

LAYERS = [
    "__main__",
    "_cli",
    "_methods",
    "_inference",
    "_fit _plots",
    "_progress _storage _tables",
    "stages",
    "_warmup",
    "_runner",
    "_kernel models",
    "proposals refresh likelihoods",
    "covariance",
    "_emulation _model",
    "_external ops",
    "random _statistics",
    "_arguments _batch _calling _diagnostics _fusion _keys _mixture _stopping _text _warnings",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def test_imports_point_down():
    for path in (ROOT / "jaxsl").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxsl").parts[0].removesuffix(".py")
        text = path.read_text(encoding="utf-8")
        imported = re.findall(r"^ *from jaxsl\.(\w+)", text, re.MULTILINE)
        for names in re.findall(r"^ *from jaxsl import (.*)", text, re.MULTILINE):
            imported += names.split(", ")
        for name in set(imported) - {own} if own != "__init__" else ():
            assert DEPTH[name] > DEPTH[own], f"{path.relative_to(ROOT)} imports {name}"
