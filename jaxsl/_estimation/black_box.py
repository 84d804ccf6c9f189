"""A model as numerical code sees it: functions from arrays to arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsl._model.prior import Parameter


class BlackBox(NamedTuple):
    """All summaries here are those that the likelihood uses, as `Selection.usable` gives them."""

    size: int  # p
    observed: np.ndarray  # [d]
    names: list[str]
    resolution: float  # the relative rounding error of a summary
    prior: Callable[[np.ndarray], Any]  # the prior's `Point` at positions [n, p]
    free_values: Callable[[Any], np.ndarray]  # those points' free parameters, on the user's scale
    usable: Callable[[Any], Any]  # `Selection.usable`, for rows of all the model's summaries
    # `simulate(rng, positions, repeats=1, common=False)` returns summaries [n, repeats, d].
    simulate: Callable[..., np.ndarray]
    log_likelihoods: Callable[[Any, Any, np.ndarray], np.ndarray]  # (likelihood, state, [n, M, d])
    draw_prior: Callable[..., np.ndarray]  # `draw_prior(rng, count)` returns positions [count, p]
    free: Sequence[Parameter]  # the names and shapes of the parameters that a position holds

    def inside(self, positions: np.ndarray) -> np.ndarray:
        """Those that the prior allows."""
        return positions[np.isfinite(self.log_prior(positions))]

    def log_prior(self, positions: np.ndarray) -> np.ndarray:
        return self.prior(positions).log_density
