"""The bundled models by the names that the command line uses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsl import models
from jaxsl._model.model import Model
from jaxsl.models._gaussian_mixture import TRUTH as MIXTURE_TRUTH


class Entry(NamedTuple):
    description: str
    factory: Callable[..., Model]
    truth: dict[str, float]  # the values behind the published simulated data
    # The factory's arguments for a data set.
    size: Callable[[np.ndarray], dict[str, Any]] = lambda data: {"n": len(data)}

    def build(self, data: np.ndarray | None = None, **options: Any) -> Model:
        """The model sized for the data, or at its published size."""
        sizes = {} if data is None else self.size(np.atleast_1d(np.asarray(data, float)))
        return self.factory(**(sizes | options))


CATALOG = {
    "g-and-k": Entry(
        "Skewed, heavy-tailed independent values, summarised by their octiles",
        models.g_and_k,
        {"A": 3.0, "B": 1.0, "g": 2.0, "k": 0.5},
    ),
    "ma2": Entry(
        "A moving average of order two, summarised by the series itself",
        models.ma2,
        {"theta1": 0.6, "theta2": 0.2},
    ),
    "supernova": Entry(
        "Twenty distance moduli in a flat universe; needs a shrunk covariance",
        models.supernova,
        {"Omega_m": 0.3, "w0": -1.0},
        lambda data: {},
    ),
    "boom-bust": Entry(
        "Counts of a population that grows and crashes",
        models.boom_bust,
        {"r": 0.4, "kappa": 50.0, "alpha": 0.09, "beta": 0.05},
    ),
    "gaussian-mixture": Entry(
        "Points (x, y) from two clusters, summarised by an EM fit",
        models.gaussian_mixture,
        MIXTURE_TRUTH,
    ),
    "alpha-stable": Entry(
        "Independent stable values, summarised by percentiles and the mean",
        models.alpha_stable,
        {"alpha": 1.01, "beta": 0.5, "gamma": 1.0, "delta": 0.0},
    ),
    "ricker": Entry(
        "Poisson counts of a chaotic population",
        models.ricker,
        {"log_r": 3.8, "log_sigma": float(np.log(0.3)), "log_phi": float(np.log(10))},
    ),
    "blowfly": Entry(
        "Counts of flies, which cycle because eggs take days to become adults",
        models.blowfly,
        {"P": 6.5, "N0": 400.0, "delta": 0.16, "tau": 14, "sigma_p": 0.3, "sigma_d": 0.3},
    ),
    "toad": Entry(
        "Positions of toads, with a row for each day and NaN for gaps",
        models.toad,
        {"alpha": 1.7, "gamma": 35.0, "p0": 0.6},
        lambda data: {"missing": np.isnan(data)},
    ),
}
