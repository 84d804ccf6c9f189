"""Rounds of choosing θ and simulating there."""

import contextlib
import math
import time
from collections.abc import Generator
from typing import Any

import numpy as np

from jaxsl._emulation.design import design
from jaxsl._emulation.features import values_in
from jaxsl._inference.emulate.coverage import unsimulated
from jaxsl._inference.emulate.runs import Runs, as_table, as_task, free_values, joined, least_rows
from jaxsl._messages.exceptions import Stopped
from jaxsl._messages.text import duration
from jaxsl._model.host import HostSimulator
from jaxsl._results.rounds import Round, RoundLog
from jaxsl._results.verdict import failure_cause
from jaxsl._runner import devices
from jaxsl._runner.positions import prior_positions
from jaxsl._runner.runner import Runner
from jaxsl.random._keys import generator, random_keys

# Shares of the simulations: from the prior at first, and from the posterior at last, as a test.
_FIRST_SHARE, _LAST_SHARE = 0.14, 0.08
# The search needs many rounds, and accuracy needs most rows late, when the design is good.
_MIDDLE_ROUNDS, _GROWTH = 9, 1.2
_LEAST_ROUND, _CALLS_PER_WORKER = 32, 4
_TILE = 32  # of a JAX simulator. A part-filled tile is wasted work, and simulations may be costly
_FINAL_FIT = 6  # the final fit is taken to last this many times as long as planning a round
_BATCH_SECONDS = 0.25  # of work sent to a process at a time


def covering_positions(
    runner: Runner, runs: Runs, count: int, seed: Any, at_posterior: bool = False
) -> np.ndarray:
    """`next_positions`, once any part of the prior that a user's table misses has its share."""
    if (gap := unsimulated(runner, runs, count, seed)) is None:
        return next_positions(runner, runs, count, seed, at_posterior)
    filling = gap.positions[: math.ceil(gap.share * count)]
    if len(filling) == count:
        return filling
    rest = next_positions(runner, runs, count - len(filling), seed, at_posterior)
    return generator(seed, "order").permutation(np.vstack([filling, rest]))


def next_positions(
    runner: Runner, runs: Runs, count: int, seed: Any, at_posterior: bool = False
) -> np.ndarray:
    """The next θ to simulate. They depend only on the table and the seed."""
    rng = generator(seed, f"design after {runs.size}")
    if runs.worked.sum() >= least_rows(runner):
        table = as_table(rng, runner, runs)
        enough = table.worked.sum() >= least_rows(runner)
        if enough and np.ptp(values_in(table.points), axis=0).all():
            return design(rng, as_task(runner), table, count, at_posterior)
    if not runner.simulator.prior.improper:
        return prior_positions(rng, runner, count)
    # There is nothing to draw from, so begin near zero. The design moves outward from there.
    positions = runner.black_box().inside(runner.draw_prior(rng, 64 * count))[:count]
    if len(positions) < count:
        raise ValueError("The prior is improper, and excludes θ near zero. Give a first table=.")
    return positions


def round_ends(simulations: int, workers: int) -> list[int]:
    """How many simulations have been run by the end of each round."""
    middle = _GROWTH ** np.arange(_MIDDLE_ROUNDS)
    shares = [_FIRST_SHARE, *(middle / middle.sum() * (1 - _FIRST_SHARE - _LAST_SHARE))]
    least = max(_LEAST_ROUND, min(_CALLS_PER_WORKER * workers, simulations // 4), workers)
    ends = [0]
    for end in np.round(simulations * np.cumsum(shares)).astype(int).tolist():
        if max(end, ends[-1] + least) <= simulations - least:
            ends.append(max(end, ends[-1] + least))
    return [*ends[1:], simulations]


class Rounds:
    """The simulations of one call of `emulate`, some of which a checkpoint may already hold."""

    def __init__(self, runner: Runner, given: Runs, log: RoundLog, seed: Any) -> None:
        self.runner, self.given, self.log, self.seed = runner, given, log, seed
        self.seconds_simulating, self.simulated = 0.0, 0  # in this call
        self.left, self.note = 0, ""

    @property
    def has_table(self) -> bool:
        """Whether the user gave simulations, which may not cover the prior."""
        return self.given.size > self.runner.simulator.probes

    @property
    def runs(self) -> Runs:
        done = [Runs(x.theta, x.summaries).take(x.finished) for x in self.log.rounds]
        return joined([self.given, *done])

    def run(self, simulations: int) -> None:
        """Run this many in all, with those that showed the model's shapes."""
        if not simulations:
            return
        runner, workers = self.runner, self.runner.simulator.model._workers
        simulations -= runner.simulator.probes
        runner.log.watcher.stage("simulate", simulations)
        ends = round_ends(simulations, workers.count if workers else 1)
        self.left = simulations - (self.runs.size - self.given.size)
        runner.log.spend(simulations - self.left, simulations - self.left)
        while self.left > 0:
            done = simulations - self.left
            number, end = next((i, end) for i, end in enumerate(ends, 1) if end > done)
            self.note = f", round {number} of {len(ends)}"
            if not self.log.rounds or self.log.rounds[-1].finished.all():
                self._plan(end - done, at_posterior=number == len(ends) > 2)
            self._simulate(self.log.rounds[-1])

    def _plan(self, count: int, at_posterior: bool) -> None:
        runner, budget, runs = self.runner, self.runner.budget, self.runs
        budget.check()
        if runs.size >= 1000 and not runs.worked.any():
            raise ValueError(all_failed(runner, runs))
        started, compiling = time.perf_counter(), runner.compiler.seconds
        choose = covering_positions if self.has_table else next_positions
        positions = choose(runner, runs, count, self.seed, at_posterior)
        seconds = time.perf_counter() - started - (runner.compiler.seconds - compiling)
        budget.allow(max(1 - _FINAL_FIT * seconds / budget.max_seconds, 0.5))
        keys = random_keys(generator(self.seed, f"noise after {runs.size}"), count)
        self.log.begin(free_values(runner, positions), positions, keys, runs.summaries.shape[1])

    def _simulate(self, current: Round) -> None:
        runner, rows = self.runner, np.flatnonzero(~current.finished)[: self.left]
        source = self._on_host if runner.simulator.on_host else self._in_jax
        mark, compiling = time.perf_counter(), runner.compiler.seconds
        before = self.seconds_simulating
        with contextlib.closing(source(current.positions[rows], current.keys[rows])) as batches:
            for finished, summaries in batches:
                self.log.finish(rows[finished], summaries)
                elapsed = time.perf_counter() - mark - (runner.compiler.seconds - compiling)
                self.seconds_simulating = before + elapsed
                self._count(len(finished))
                if runner.simulator.on_host and runner.budget.seconds_left <= 0:
                    raise Stopped("max_seconds")
        self.log.flush()

    def _count(self, finished: int) -> None:
        budget = self.runner.budget
        self.left, self.simulated = self.left - finished, self.simulated + finished
        budget.simulations += finished
        seconds = self.left * self.seconds_simulating / max(self.simulated, 1)
        remaining = f", about {duration(seconds)} to go" if self.simulated and seconds > 5 else ""
        self.runner.log.watcher.update(finished, budget.simulations, self.note + remaining)

    def _on_host(
        self, positions: np.ndarray, keys: np.ndarray
    ) -> Generator[tuple[np.ndarray, np.ndarray]]:
        runner, simulator = self.runner, self.runner.simulator
        assert isinstance(simulator, HostSimulator)
        workers = simulator.workers
        each = (
            workers.count * self.seconds_simulating / self.simulated if self.simulated else np.inf
        )
        lot = max(int(_BATCH_SECONDS / each), 1)
        theta = runner.prior(positions).theta
        return simulator.stream_on_host(theta, keys, runner.problem.conditions, lot)

    def _in_jax(
        self, positions: np.ndarray, keys: np.ndarray
    ) -> Generator[tuple[np.ndarray, np.ndarray]]:
        runner, tile = self.runner, jax_tile(self.runner)
        lot = tile * int(devices.agreed(devices.workers()))
        for start in range(0, len(keys), lot):
            runner.budget.check()
            rows = np.arange(start, min(start + lot, len(keys)))
            yield rows, runner.simulate_lot(positions[rows], keys[rows], tile)


def jax_tile(runner: Runner) -> int:
    return min(runner.room, 8 * _TILE if runner.simulator.accelerated else _TILE)


def all_failed(runner: Runner, runs: Runs) -> str:
    cause = failure_cause(runner.simulator.model)
    return (
        f"Only {runs.worked.sum()} of {runs.size} simulations worked, and at least "
        f"{least_rows(runner)} must. {cause} Try jaxsl.simulate at a plausible θ, and mend the "
        "simulator or narrow the prior."
    )
