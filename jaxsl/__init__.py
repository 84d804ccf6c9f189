"""Bayesian synthetic likelihood in JAX, with no start and no tuning."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsl import covariance, likelihoods, models, ops, proposals, random, refresh, stages
    from jaxsl._fit.sample import sample
    from jaxsl._inference.emulate import emulate, suggest
    from jaxsl._methods.abc import abc_pmc
    from jaxsl._methods.bolfi import bolfi
    from jaxsl._methods.calibration import calibrate
    from jaxsl._methods.checking import check
    from jaxsl._methods.evidence import log_evidence
    from jaxsl._methods.many import sample_many
    from jaxsl._methods.mode import optimize
    from jaxsl._methods.predict import predict, simulate
    from jaxsl._methods.profiling import profile
    from jaxsl._methods.screening import screen
    from jaxsl._methods.slices import likelihood_function, log_likelihood
    from jaxsl._methods.variational import variational
    from jaxsl._model import Model, Shortcut
    from jaxsl._storage.results import load, save
    from jaxsl._warnings import ConvergenceWarning, MisfitWarning, SamplingWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "MisfitWarning",
    "Model",
    "SamplingWarning",
    "Shortcut",
    "abc_pmc",
    "bolfi",
    "calibrate",
    "check",
    "covariance",
    "emulate",
    "likelihood_function",
    "likelihoods",
    "load",
    "log_evidence",
    "log_likelihood",
    "models",
    "ops",
    "optimize",
    "predict",
    "profile",
    "proposals",
    "random",
    "refresh",
    "sample",
    "sample_many",
    "save",
    "screen",
    "simulate",
    "stages",
    "suggest",
    "variational",
]

# Names are imported on first use, so that `jaxsl --help` and worker processes never load JAX.
_HOMES = {
    "ConvergenceWarning": "_warnings",
    "MisfitWarning": "_warnings",
    "Model": "_model",
    "SamplingWarning": "_warnings",
    "Shortcut": "_model",
    "abc_pmc": "_methods.abc",
    "bolfi": "_methods.bolfi",
    "calibrate": "_methods.calibration",
    "check": "_methods.checking",
    "emulate": "_inference.emulate",
    "likelihood_function": "_methods.slices",
    "load": "_storage.results",
    "log_evidence": "_methods.evidence",
    "log_likelihood": "_methods.slices",
    "optimize": "_methods.mode",
    "predict": "_methods.predict",
    "profile": "_methods.profiling",
    "sample": "_fit.sample",
    "sample_many": "_methods.many",
    "save": "_storage.results",
    "screen": "_methods.screening",
    "simulate": "_methods.predict",
    "suggest": "_inference.emulate",
    "variational": "_methods.variational",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxsl.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"jaxsl.{name}")
    raise AttributeError(f"module 'jaxsl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
