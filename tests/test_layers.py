"""The folders of docs/architecture.md: imports point down them, and never in a circle."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

from jaxsl import covariance, likelihoods, proposals, refresh
from tests.helpers import ROOT

LAYERS = [
    "_cli",
    "_analysis",
    "_inference",
    "_results",
    "stages",
    "_runner",
    "mcmc",
    "_estimation",
    "proposals refresh likelihoods",
    "covariance",
    "_emulation models",
    "_learning",
    "_model",
    "summaries",
    "ops",
    "random _statistics",
    "_messages _xla",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in (ROOT / "jaxsl").glob("*/**/*.py")
}


def imports(module):
    """Ours, wherever in the module they stand."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom):
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield from [x for x in (name, node.module) if x in MODULES][:1]


def test_every_module_is_in_a_layer():
    assert {module.split(".")[1] for module in MODULES} == set(DEPTH)
    assert {path.name for path in (ROOT / "jaxsl").glob("*.py")} == {"__init__.py", "__main__.py"}


def test_imports_point_down():
    for module in MODULES:
        own = module.split(".")[1]
        for folder in {name.split(".")[1] for name in imports(module)} - {own}:
            assert DEPTH[folder] > DEPTH[own], f"{module} imports {folder}"


def test_no_imports_form_a_cycle():
    assert len(list(TopologicalSorter({x: imports(x) for x in MODULES}).static_order())) > 100


def test_only_the_driver_catches_a_stop():
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            caught = node.type if isinstance(node, ast.ExceptHandler) else None
            if caught and "Stopped" in ast.unparse(caught):
                assert module == "jaxsl._runner.driver"
            assert not (isinstance(node, ast.withitem) and "Stopped" in ast.unparse(node))


def test_no_two_classes_share_a_name():
    nodes = [node for tree in MODULES.values() for node in tree.body]
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_nothing_tests_a_parts_type_to_go_around_its_interface():
    homes = covariance, likelihoods, proposals, refresh
    bases = {"Covariance", "Likelihood", "Proposal", "Refresh"}
    parts = {"Custom", "Walk", *(name for home in homes for name in home.__all__)} - bases
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            called = getattr(getattr(node, "func", None), "id", None)
            if isinstance(node, ast.Compare) or called == "isinstance":
                used = {x.id for x in ast.walk(node) if isinstance(x, ast.Name)}
                assert not used & parts, f"{module}: {ast.unparse(node)}"
