"""Simulating across a model's prior, designs and lengths, in batches ("lots") of one design."""

import threading
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from jaxsl._inference.amortize.designs import Designs, drawn_design
from jaxsl._inference.amortize.reading import Outline, named_arrays
from jaxsl._learning.rows.summarize import side_by_side
from jaxsl._messages.exceptions import Stopped
from jaxsl._model.host import HostSimulator
from jaxsl._model.inspection import traced
from jaxsl._model.missing import ready_made
from jaxsl._model.model import Model
from jaxsl._model.shortened import shortened
from jaxsl._model.simulator import Conditions
from jaxsl._runner.driver import drive
from jaxsl._runner.positions import locate_inside, prior_positions
from jaxsl._runner.runner import Runner, data_at, summaries_at
from jaxsl.random._keys import random_keys
from jaxsl.summaries import exchangeable

_TILE = 64
_LENGTHS = 12  # a model's own summaries are trained at only this many lengths, as each is compiled
_FURTHER_CUT = 0.6  # the chance that the rows left in a simulation make one more data set
_BEYOND = 0.1  # how far, in logs, lengths are drawn past each end, to give the ends more examples
_MOST_RETRIES = 20


class Simulated(NamedTuple):
    """Simulations under one design."""

    positions: np.ndarray  # [n, p]
    values: np.ndarray  # the data [n, rows, k], or the model's own summaries [n, d]
    covariates: np.ndarray  # [rows, c]
    lengths: np.ndarray  # each simulation is cut into consecutive data sets of these lengths
    cost: int  # the number of simulations run, retries included


def has_rows(model: Model) -> bool:
    """Whether its summaries are to be learned from the rows of its data."""
    return ready_made(model.summarize) is not None


@dataclass
class Sweep:
    runner: Runner
    designs: Designs
    outline: Outline
    _runners: dict[int, Runner] = field(default_factory=dict)  # by the rows that they simulate
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def model(self) -> Model:
        return self.runner.simulator.model

    @property
    def spacing(self) -> float:
        """The step, in logs, of the grid of lengths that a model's own summaries are trained at."""
        least, most = self.designs.rows or (1, 1)
        return np.log(most / least) / (_LENGTHS - 1)

    def lot(self, rng: Generator, count: int, theta: Any = None) -> tuple[Simulated, Any]:
        """Simulate a batch from the prior, or at `theta`. Returns it and the inputs that it used.

        A NumPy model that is stopped returns the simulations that it has finished.
        """
        lengths, designs = self._lengths(rng), self.designs
        rows = int(designs.rows[1] if designs.rows and has_rows(self.model) else lengths[0])
        inputs = drawn_design(rng, designs, rows, self.model.summarize is exchangeable)
        runner = self._runner(inputs, rows)
        if theta is None:
            positions = prior_positions(rng, runner, count)
        else:
            positions = np.repeat(locate_inside(runner, theta, "theta"), count, axis=0)
        values, done = self._simulate(rng, runner, positions)
        positions, values, cost = positions[done], values[done], int(done.sum())
        failed = np.flatnonzero(has_failed(values))
        for _ in range(_MOST_RETRIES * (self.model.failures == "condition" and done.all())):
            if len(failed):
                values[failed], done = self._simulate(rng, runner, positions[failed])
                failed, cost = failed[has_failed(values[failed])], cost + int(done.sum())
        covariates = designs.covariates(inputs, max(rows, 1))
        if has_rows(self.model):
            values, covariates = values[:, : lengths.sum()].copy(), covariates[: lengths.sum()]
        return Simulated(positions, values, covariates, lengths, cost), inputs

    def _lengths(self, rng: Generator) -> np.ndarray:
        least, most = self.designs.rows or (0, 0)
        if least == most:
            return np.array([most])
        if not has_rows(self.model):
            return rng.choice(np.geomspace(least, most, _LENGTHS).round().astype(int), 1)
        logs = rng.uniform(np.log(least) - _BEYOND, np.log(most) + _BEYOND, 4)
        lengths = np.exp(logs).round().astype(int).clip(least, most)
        may_cut = (
            self.model.summarize is exchangeable and len({x[0] for x in self.outline.values()}) == 1
        )
        wanted = rng.geometric(1 - _FURTHER_CUT) if may_cut else 1
        return lengths[np.cumsum(lengths) <= most][:wanted]

    def _runner(self, inputs: Any, rows: int) -> Runner:
        with self._lock:
            if rows not in self._runners:
                self._runners[rows] = self._new_runner(inputs, rows)
        runner = self._runners[rows]
        return replace(runner, problem=runner.problem._replace(conditions=Conditions(inputs, None)))

    def _new_runner(self, inputs: Any, rows: int) -> Runner:
        model, own = self.model, self.runner.simulator
        if self.designs.rows and not any(self.designs.per_row) and not has_rows(model):
            model = shortened(model, rows) if rows < next(iter(self.outline.values()))[0] else model
        if own.on_host:
            simulator = replace(own, prior=replace(traced(model, inputs)[0].prior, model=model))
        else:
            simulator = traced(model, inputs)[0]
            if simulator.parts != own.parts and not has_rows(model):
                raise ValueError(
                    "The number of summaries changes with the length of the data, so no one "
                    "network can take them. Give summarize=jaxsl.summaries.exchangeable or series, "
                    "or a function that always returns equally many."
                )
        return replace(self.runner, problem=self.runner.problem._replace(simulator=simulator))

    def _simulate(
        self, rng: Generator, runner: Runner, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, which are NaN where a simulation failed, and which simulations were run."""
        (simulator, conditions, *_), keys = runner.problem, random_keys(rng, len(positions))
        if isinstance(simulator, HostSimulator):
            return self._on_host(runner, simulator, runner.prior(positions).theta, keys)
        function, done = data_at if has_rows(self.model) else summaries_at, np.ones(len(keys), bool)
        tile = min(_TILE, self.runner.room)
        found = runner.compiler.map_rows(function, simulator, (positions, keys), conditions, tile)
        if has_rows(self.model):
            found = self._columns(named_arrays(found))
        return found, done

    def _on_host(
        self, runner: Runner, simulator: HostSimulator, theta: Any, keys: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        found, conditions = {}, runner.problem.conditions
        if has_rows(self.model):
            stream = simulator.stream_data_on_host(theta, keys, conditions.inputs)
        else:
            stream = (
                zip(*x, strict=True) for x in simulator.stream_on_host(theta, keys, conditions, 16)
            )
        with closing(stream):
            stopped = drive(found.update(results) for results in stream).stopped
        if stopped and not found:
            raise Stopped(stopped)
        done, shape = np.isin(np.arange(len(keys)), list(found)), (len(simulator.used),)
        if has_rows(self.model):
            found = {k: self._one(x) for k, x in found.items() if x is not None}
            shape = self._shape
        return np.array([found.get(i, np.full(shape, np.nan)) for i in range(len(keys))]), done

    @property
    def _shape(self) -> tuple[int, int]:
        assert self.designs.rows
        return self.designs.rows[1], sum(int(np.prod(x[1:])) for x in self.outline.values())

    def _one(self, data: Any) -> np.ndarray:
        arrays = {k: np.asarray(x, float)[None] for k, x in named_arrays(data).items()}
        return self._columns(arrays)[0]

    def _columns(self, arrays: dict[str, np.ndarray]) -> np.ndarray:
        parts = [arrays[name] for name in self.outline]
        found = side_by_side(parts, np.result_type(np.float32, *parts))
        expected = (
            self._shape[0]
            if any(self.designs.per_row)
            else max(x[0] for x in self.outline.values())
        )
        if found.shape[1:] != (expected, self._shape[1]):
            raise ValueError(
                f"The simulator gave {found.shape[1]} rows and {found.shape[2]} columns, where "
                f"{expected} and {self._shape[1]} were expected. It must always give a row for "
                "each entry of its covariates or, with none, the same number of rows."
            )
        return found[:, : self._shape[0]]


def has_failed(values: np.ndarray) -> np.ndarray:
    """Which simulations failed: those with any summary, or with all their data, not finite."""
    return ~np.isfinite(values).all(1) if values.ndim == 2 else ~np.isfinite(values).any((1, 2))


def glance(runner: Runner, count: int) -> list[Any]:
    """The same few data sets each time, to show their form and to tell one model from another."""
    rng, (simulator, conditions, *_) = np.random.default_rng(0), runner.problem
    positions, keys = prior_positions(rng, runner, count), random_keys(rng, count)
    if isinstance(simulator, HostSimulator):
        found = simulator.data_on_host(runner.prior(positions).theta, keys, conditions.inputs)
        return [x for x in found if x is not None] or [simulator.probed.example]
    tile = min(_TILE, runner.room)
    found = runner.compiler.map_rows(data_at, simulator, (positions, keys), conditions, tile)
    return [
        simulator.in_simulated_order(jax.tree.map(lambda x, i=i: x[i], found)) for i in range(count)
    ]
