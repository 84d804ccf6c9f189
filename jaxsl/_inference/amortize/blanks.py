"""Templates of results. Adding xarray's labels takes longer than a fit, so it is done once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxsl._results.groups import DRAWS, data_group, parameter_group, summaries_array
from jaxsl._results.netcdf import as_result, copier
from jaxsl._runner.runner import Runner


@dataclass
class Blanks:
    runner: Runner
    draws: int
    _by_shape: dict[Any, tuple[Callable[[], Any], list[Any]]] = field(default_factory=dict)

    def filled(self, theta: Any, data: Any, summaries: Any, attrs: dict[str, Any]) -> Any:
        """A result with these draws. Any `summaries` hold the design's first, which are dropped."""
        observed = jax.tree.leaves(data)
        if summaries is not None:
            observed.append(summaries[-len(self.runner.simulator.used) :])
        if (shape := tuple(x.shape for x in observed)) not in self._by_shape:
            group = self._observed_group(data, None if summaries is None else observed[-1])
            blank = as_result({"posterior": self._posterior, "observed_data": group}, {})
            self._by_shape[shape] = copier(blank), list(group.data_vars)
        new, names = self._by_shape[shape]
        result = new()
        drawn = result.posterior.variables
        for name, values in theta.items():
            drawn[name].data = values[None]
        for name, values in zip(names, observed, strict=True):
            result.observed_data.variables[name].data = values
        result.attrs.update(attrs)
        return result

    @cached_property
    def _posterior(self) -> xr.Dataset:
        return parameter_group(self.runner, np.zeros((1, self.draws, self.runner.size)), DRAWS)

    def _observed_group(self, data: Any, summaries: Any) -> xr.Dataset:
        simulator, group = self.runner.simulator, xr.Dataset()
        if jax.tree.leaves(data):  # mapping puts the names in the order of the leaves
            group = data_group(simulator.model, jax.tree.map(np.asarray, data), ())
        if summaries is not None:
            group["summaries"] = summaries_array(simulator, summaries, ())
        return group
