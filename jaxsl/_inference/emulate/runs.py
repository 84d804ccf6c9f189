"""Simulations on the user's scale, and as the points that the emulator works with."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxsl._emulation.emulator import Task
from jaxsl._model.calling import entry_names
from jaxsl._model.prior import Parameter, Prior
from jaxsl._results.groups import labelled, with_summaries
from jaxsl._runner.positions import locate
from jaxsl._runner.runner import Runner
from jaxsl._statistics.simulations import Simulations


class Runs(NamedTuple):
    """One row for each simulation."""

    theta: dict[str, np.ndarray]  # each free parameter, [n, ...]
    summaries: np.ndarray  # [n, d], NaN for a simulation that failed

    @property
    def size(self) -> int:
        return len(self.summaries)

    @property
    def worked(self) -> np.ndarray:
        return np.isfinite(self.summaries).all(1)

    def take(self, rows: Any) -> "Runs":
        return Runs({name: value[rows] for name, value in self.theta.items()}, self.summaries[rows])


def joined(parts: list[Runs]) -> Runs:
    theta = {name: np.concatenate([part.theta[name] for part in parts]) for name in parts[0].theta}
    return Runs(theta, np.concatenate([part.summaries for part in parts]))


def no_runs(runner: Runner) -> Runs:
    free = runner.simulator.prior.free
    theta = {item.name: np.zeros((0, *item.shape), int if item.integer else float) for item in free}
    return Runs(theta, np.zeros((0, len(runner.problem.observed))))


def free_values(runner: Runner, positions: np.ndarray) -> dict[str, np.ndarray]:
    theta = runner.prior(positions).theta
    return {item.name: theta[item.name] for item in runner.simulator.prior.free}


def flat(theta: dict[str, np.ndarray]) -> np.ndarray:
    return np.hstack([np.reshape(x, (len(x), int(np.prod(x.shape[1:])))) for x in theta.values()])


def least_rows(runner: Runner) -> int:
    """The fewest simulations that worked from which anything can be learned."""
    return 20 + 5 * runner.size


def runs_group(runner: Runner, runs: Runs) -> xr.Dataset:
    plates = {item.name: dict(item.plates) for item in runner.simulator.prior.free}
    group = labelled(runner.simulator.model, runs.theta, ("simulation",), plates)
    return with_summaries(runner.simulator, group, runs.summaries)


def value_names(prior: Prior) -> list[str]:
    """The names of the p values in a point."""
    return [entry for item in prior.free for entry in entry_names(item.name, item.free_shape or ())]


def as_task(runner: Runner) -> Task:
    prior = runner.simulator.prior

    def place(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point, pieces = runner.prior(positions), []
        sizes = [int(np.prod(item.free_shape or ())) for item in prior.free]
        for item, own in zip(
            prior.free, np.split(positions, np.cumsum(sizes)[:-1], 1), strict=True
        ):
            pieces.append(_free_entries(item, point.theta[item.name], own))
        return np.hstack([positions, *pieces]), point.log_density

    return Task(place, runner.problem.observed, prior.model.failures == "penalize")


def _free_entries(item: Parameter, value: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """As many values as there are coordinates. A correlation matrix stays as its coordinates."""
    free_shape = item.free_shape or ()
    if len(item.shape) != len(free_shape):
        return positions
    # A simplex has one entry too many.
    return value[:, *map(slice, free_shape)].reshape(positions.shape)


def as_table(rng: np.random.Generator, runner: Runner, runs: Runs) -> Simulations:
    """The rows that lie inside the prior."""
    within = rng.uniform(0.01, 0.99, (runs.size, runner.size))
    positions, culprits = locate(runner, runs.theta, within)
    inside = culprits == ""
    return Simulations(as_task(runner).place(positions[inside])[0], runs.summaries[inside])
