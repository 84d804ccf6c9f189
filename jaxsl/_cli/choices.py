"""From the text of flags to models and strategy objects."""

import contextlib
import dataclasses
import inspect
import json
import re
import runpy
import sys
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxsl
from jaxsl import covariance, likelihoods, proposals, refresh, stages
from jaxsl._model.calling import call, declares
from jaxsl._runner.runner import digest
from jaxsl.models._catalog import CATALOG

_LIKELIHOODS = {
    "gaussian": likelihoods.Gaussian,
    "unbiased": likelihoods.GhuryeOlkin,
    "semiparametric": likelihoods.Semiparametric,
    "misspecified": likelihoods.Misspecified,
    "kernel": likelihoods.Kernel,
}
_COVARIANCES = {
    "sample": covariance.Sample,
    "warton": covariance.Warton,
    "glasso": covariance.GraphicalLasso,
    "whitened": covariance.Whitened,
    "rank": covariance.RankCorrelation,
}
_REFRESHES = {
    "fresh": refresh.Fresh,
    "blocks": refresh.Blocks,
    "crank-nicolson": refresh.CrankNicolson,
}
_PROPOSALS = {
    "independent": proposals.Independent,
    "random-walk": proposals.RandomWalk,
    "haario": proposals.Haario,
    "robust-adaptive": proposals.RobustAdaptive,
}
_STAGES = {name.lower(): getattr(stages, name) for name in stages.__all__}


class Maker(NamedTuple):
    make: Callable[[np.ndarray | None], jaxsl.Model]
    kind: Callable[[np.ndarray], Hashable]  # data of one kind get the same model


def load_model(spec: str, data: np.ndarray | None, shortcut: bool = False) -> jaxsl.Model:
    return model_maker(spec, shortcut).make(data)


def model_maker(spec: str, shortcut: bool) -> Maker:
    if spec in CATALOG:
        entry = CATALOG[spec]
        if shortcut and "shortcut" not in inspect.signature(entry.factory).parameters:
            raise ValueError(f"{spec} has no shortcut. Leave out --shortcut.")
        make = partial(entry.build, **{"shortcut": True} if shortcut else {})
        return Maker(make, lambda data: (data.shape, digest(*entry.size(data).values())))
    path, _, name = spec.rpartition(":")
    if not path.endswith(".py"):
        raise ValueError(
            f"Unknown model {spec!r}. Use file.py:name, or one of {', '.join(CATALOG)}."
        )
    if not Path(path).is_file():
        raise ValueError(f"There is no file {path}. Check the path.")
    sys.path.insert(0, str(Path(path).resolve().parent))  # as when Python runs a script
    found = runpy.run_path(path, run_name="jaxsl_model").get(name)

    def made(data: np.ndarray | None) -> jaxsl.Model:
        given = {} if data is None else {"data": data, "n": len(data)}
        if not isinstance(model := call(found, **given) if callable(found) else found, jaxsl.Model):
            raise ValueError(
                f"{path} must define {name} as a jaxsl.Model, or a function that makes one."
            )
        return model

    reads_data = callable(found) and declares(found, "data")
    return Maker(made, lambda data: (data.shape, reads_data and digest(data)))


def stored_name(spec: str) -> str:
    """The model's name as a result stores it, without the folders of its path."""
    return spec if spec in CATALOG else Path(spec).name


def likelihood_of(options: Any) -> Any:
    """The likelihood that the flags ask for, or None to leave the choice to the library."""
    named = None if options.likelihood == "auto" else options.likelihood
    if named is None and options.covariance is None:
        return None
    likelihood = _build("--likelihood", named or "gaussian", _LIKELIHOODS)
    if options.covariance is None:
        return likelihood
    if not hasattr(likelihood, "covariance"):
        raise ValueError(f"--likelihood {options.likelihood} has no covariance. Leave that out.")
    chosen = _build("--covariance", options.covariance, _COVARIANCES)
    return dataclasses.replace(likelihood, covariance=chosen)


def sample_options(options: Any) -> dict[str, Any]:
    warmup = _value(options.warmup)
    if isinstance(warmup, str) and warmup != "auto":
        warmup = [_build("--warmup", part, _STAGES) for part in warmup.split(",")]
    same = "chains draws ess max_simulations max_seconds max_memory checkpoint keep_simulations"
    return {name: getattr(options, name) for name in same.split()} | {
        "simulations_per_step": _value(options.simulations_per_step),
        "likelihood": likelihood_of(options) or "auto",
        "refresh": _unless_auto("--refresh", options.refresh, _REFRESHES),
        "proposal": _unless_auto("--proposal", options.proposal, _PROPOSALS),
        "warmup": warmup,
        "init": options.init and _start(options.init),
    }


def _unless_auto(flag: str, text: str, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    return text if text == "auto" else _build(flag, text, kinds)


def _build(flag: str, text: str, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    """Build an object from `name:first:second`, which gives its arguments in order."""
    name, *arguments = text.strip().split(":")
    if name not in kinds:
        raise ValueError(f"{flag} takes one of {', '.join(kinds)}, not {name!r}.")
    try:
        return kinds[name](*map(_value, arguments))
    except TypeError as error:
        names = ":".join(inspect.signature(kinds[name]).parameters).upper()
        raise ValueError(f"{flag} {text}: {error}. The form is {name}:{names}.") from None


def _value(text: str) -> Any:
    for parse in (json.loads, float):
        with contextlib.suppress(ValueError):
            return parse(text)
    return text


def _start(text: str) -> Any:
    if "=" not in text or Path(text).is_file():
        return jaxsl.load(text)
    pairs = [part.partition("=") for part in re.split(r",(?=[^,\[\]]*=)", text)]
    values = {name.strip(): _value(value) for name, _, value in pairs}
    if bad := [name for name, value in values.items() if isinstance(value, str)]:
        raise ValueError(f"--init needs a number for {bad[0]}, as in a=1.5,b=[0,1].")
    return values
