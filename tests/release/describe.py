"""Plain descriptions of the API, the command and results, which JSON can hold."""

import argparse
import contextlib
import dataclasses
import hashlib
import importlib
import inspect
import io
import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import jaxsl
from jaxsl._cli import main

from . import runs

# Enough to build every public class, as some fields exist only on an instance.
_REQUIRED = {
    "prior": runs.PRIOR,
    "simulate": runs.named_shift,
    "steps": 10,
    "count": 2,
    **dict.fromkeys(("gamma", "penalty", "rho", "tolerance"), 0.5),
}
_MODEL_FILE = f"""
from {runs.__name__} import MODEL as model

def broken():
    raise ValueError("a fault in the user's own file")

def interrupted():
    raise KeyboardInterrupt
"""


def lookup(name):
    module, _, member = name.rpartition(".")
    return getattr(importlib.import_module(module), member)


def public(name):
    value = lookup(name)
    if inspect.ismodule(value):
        return {"exports": dict.fromkeys(value.__all__, True)}
    if not inspect.isclass(value):
        return {"parameters": parameters(value)}
    bases = [x for x in value.__mro__[1:] if x.__module__ == "builtins" or _is_exported(x)]
    found = {"bases": {base.__name__: True for base in bases}}
    if issubclass(value, Warning) or value.__name__ in ("Likelihood", "Covariance"):
        return found
    needed = [name for name, x in parameters(value).items() if "default" not in x]
    arguments = {name: _REQUIRED[name] for name in needed}
    return found | {"parameters": parameters(value), "members": members(value(**arguments))}


def _is_exported(kind):
    homes = jaxsl, jaxsl.likelihoods, jaxsl.covariance
    return any(getattr(home, kind.__name__, None) is kind for home in homes)


def parameters(function):
    fields = dataclasses.fields(function) if dataclasses.is_dataclass(function) else ()
    made = {x.name: x.default_factory() for x in fields if callable(x.default_factory)}
    found = {}
    for position, x in enumerate(inspect.signature(function).parameters.values()):
        if x.name.startswith("_"):
            continue
        found[x.name] = {"kind": x.kind.name}
        if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD):
            found[x.name]["position"] = position
        if x.kind in (x.VAR_POSITIONAL, x.VAR_KEYWORD):
            found[x.name]["default"] = "empty"
        elif x.default is not x.empty:
            found[x.name]["default"] = repr(made.get(x.name, x.default))
    return found


def members(instance):
    names = [name for name in dir(instance) if not name.startswith("_")]
    if isinstance(instance, tuple):
        names = [name for name in names if name not in dir(tuple)]
    values = {name: getattr(instance, name) for name in names + ["__call__"] * callable(instance)}
    return {
        name: {"parameters": parameters(x)} if inspect.ismethod(x) else {}
        for name, x in values.items()
    }


def command(parser):
    found = {"parameters": {}, "commands": {}}
    positions = iter(range(len(parser._actions)))
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            found["commands"] = {name: command(x) for name, x in action.choices.items()}
            continue
        facts = {
            "action": type(action).__name__.strip("_"),
            "values": action.nargs,
            "alone": action.const,
            "type": getattr(action.type, "__name__", None),
            "choices": action.choices and sorted(action.choices),
        } | ({} if action.required else {"default": repr(action.default)})
        # A positional argument is known by its place, since nobody types its name.
        for name in action.option_strings or [f"argument {next(positions)}"]:
            found["parameters"][name] = facts
    # The order of flags means nothing.
    return found | {"parameters": dict(sorted(found["parameters"].items()))}


def run_command(line, folder):
    """The exit status and stdout of a command, run beside `mine.py` and `data.csv`."""
    (Path(folder) / "mine.py").write_text(_MODEL_FILE)
    (Path(folder) / "data.csv").write_text("y\n" + "".join(f"{x}\n" for x in runs.DATA))
    with (
        contextlib.chdir(folder),
        mock.patch.object(sys, "path", list(sys.path)),
        contextlib.redirect_stdout(io.StringIO()) as out,
    ):
        try:
            status = main(line.split())
        except SystemExit as error:
            status = error.code
    return status, out.getvalue()


SAMPLE = "sample mine.py:model data.csv --out fit.nc --no-cache --no-progress"
JSON_COMMANDS = {
    "sample": f"{SAMPLE} --json",
    "summary": "summary fit.nc --json",
    "check": "check mine.py:model fit.nc --json",
    "models": "models --json",
}


def meaning(words, attribute, folder):
    """What a result says of these flags. Its budget allows no step, so no kernel is compiled."""
    (Path(folder) / "fit.nc").unlink(missing_ok=True)
    cheap = "--warmup 0 --simulations-per-step 50 --max-simulations 100"
    run_command(f"{SAMPLE} {cheap} {words}", folder)
    return jaxsl.load(Path(folder) / "fit.nc").attrs[attribute]


def rebuilt(setting):
    """The objects that an attribute such as "Blocks(count=4)" names. A class may gain a field, so
    these compare equal where the text would not."""
    modules = jaxsl.covariance, jaxsl.likelihoods, jaxsl.proposals, jaxsl.refresh, jaxsl.stages
    classes = {name: getattr(module, name) for module in modules for name in module.__all__}
    named = str(setting).lstrip("[").partition("(")[0]
    return eval(setting, classes) if named in classes else setting


def bundled_parameters(text):
    return {name: facts["parameters"] for name, facts in json.loads(text).items()}


def json_keys(text):
    def keys(value):
        # The keys of this one are values of M, which the sampler chooses.
        items = value.items() if isinstance(value, dict) else ()
        return {key: {} if key == "log_likelihood_sd" else keys(item) for key, item in items}

    return keys(json.loads(text))


def groups(result):
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    return {name: result[name] for name in result.groups()}


def layout(result):
    """The names, dimensions and kinds of value in a result."""
    # An attribute such as `ess` is an int in some runs and a float in others.
    return {
        "attrs": {k: "text" if isinstance(x, str) else "number" for k, x in result.attrs.items()},
        "groups": {
            name: {k: f"{_kind(x.values)}({', '.join(x.dims)})" for k, x in part.variables.items()}
            for name, part in groups(result).items()
        },
    }


def contents(result):
    """Every value in a result. Attributes are JSON text, in which NaN equals itself."""
    return {"attrs": _attrs(result), "groups": {k: group(x) for k, x in groups(result).items()}}


def group(dataset):
    return {
        "attrs": _attrs(dataset),
        "variables": {name: variable(x.variable) for name, x in dataset.data_vars.items()},
        "coords": {name: variable(x.variable) for name, x in dataset.coords.items()},
    }


def variable(x):
    values = x.values
    if _kind(values) == "text":
        dtype, raw = "text", json.dumps(values.tolist()).encode()
    else:
        dtype, raw = values.dtype.name, values.astype(values.dtype.newbyteorder("<")).tobytes()
    sizes = ", ".join(f"{dim}={size}" for dim, size in x.sizes.items())
    return f"{dtype}({sizes}) {hashlib.sha256(raw).hexdigest()[:16]}"


def _attrs(holder):
    return {name: json.dumps(np.asarray(x).tolist()) for name, x in holder.attrs.items()}


def _kind(value):
    kinds = {"b": "bool", "i": "int", "u": "int", "f": "float"}
    return kinds.get(np.asarray(value).dtype.kind, "text")


def breaks(released, now, path=""):
    """Each way in which `now` does not keep what `released` describes. It may have more."""
    if not (isinstance(released, dict) and isinstance(now, dict)):
        return [] if released == now else [f"{path} was {released!r}, and is {now!r}"]
    found = []
    for name, value in released.items():
        where = f"{path}/{name}"
        found += breaks(value, now[name], where) if name in now else [f"{where} is gone"]
    if path.endswith("/parameters"):
        if [x for x in now if x in released] != [x for x in released if x in now]:
            found.append(f"{path} are in another order")
        required = [x for x in now if x not in released and "default" not in now[x]]
        found += [f"{path}/{name} is new, and required" for name in required]
    return found
