"""Bayesian inference for simulators in JAX, with no likelihood and no tuning."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsl import (
        covariance,
        likelihoods,
        mcmc,
        models,
        ops,
        proposals,
        random,
        refresh,
        stages,
        summaries,
    )
    from jaxsl._analysis.calibration import calibrate
    from jaxsl._analysis.checking import check
    from jaxsl._analysis.evidence import log_evidence
    from jaxsl._analysis.plots.results import plot
    from jaxsl._analysis.predict import predict, simulate
    from jaxsl._analysis.profiling import profile
    from jaxsl._analysis.screening import screen
    from jaxsl._analysis.slices import likelihood_function, log_likelihood
    from jaxsl._inference.abc import abc_pmc
    from jaxsl._inference.amortize.fitting import Amortized
    from jaxsl._inference.amortize.training import amortize
    from jaxsl._inference.bolfi import bolfi
    from jaxsl._inference.compress import compress
    from jaxsl._inference.emulate.calls import emulate, suggest
    from jaxsl._inference.many import sample_many
    from jaxsl._inference.mode import optimize
    from jaxsl._inference.sample import sample
    from jaxsl._inference.variational import variational
    from jaxsl._messages.exceptions import (
        ConvergenceWarning,
        MisfitWarning,
        NormalityWarning,
        SamplingWarning,
    )
    from jaxsl._model.model import Model, Shortcut
    from jaxsl._results.netcdf import load, save

__version__ = "0.1.0"

__all__ = [
    "Amortized",
    "ConvergenceWarning",
    "MisfitWarning",
    "Model",
    "NormalityWarning",
    "SamplingWarning",
    "Shortcut",
    "abc_pmc",
    "amortize",
    "bolfi",
    "calibrate",
    "check",
    "compress",
    "covariance",
    "emulate",
    "likelihood_function",
    "likelihoods",
    "load",
    "log_evidence",
    "log_likelihood",
    "mcmc",
    "models",
    "ops",
    "optimize",
    "plot",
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
    "summaries",
    "variational",
]

# Names are imported on first use, so that `jaxsl --help` and worker processes never load JAX.
_HOMES = {
    "_analysis.calibration": "calibrate",
    "_analysis.checking": "check",
    "_analysis.evidence": "log_evidence",
    "_analysis.plots.results": "plot",
    "_analysis.predict": "predict simulate",
    "_analysis.profiling": "profile",
    "_analysis.screening": "screen",
    "_analysis.slices": "likelihood_function log_likelihood",
    "_inference.abc": "abc_pmc",
    "_inference.amortize.fitting": "Amortized",
    "_inference.amortize.training": "amortize",
    "_inference.bolfi": "bolfi",
    "_inference.compress": "compress",
    "_inference.emulate.calls": "emulate suggest",
    "_inference.many": "sample_many",
    "_inference.mode": "optimize",
    "_inference.sample": "sample",
    "_inference.variational": "variational",
    "_messages.exceptions": "ConvergenceWarning MisfitWarning NormalityWarning SamplingWarning",
    "_model.model": "Model Shortcut",
    "_results.netcdf": "load save",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"jaxsl.{home}"), name)
    if name in __all__:
        return importlib.import_module(f"jaxsl.{name}")
    raise AttributeError(f"module 'jaxsl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
