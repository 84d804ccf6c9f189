"""Runs many chains, a chunk of steps at a time."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._runner import devices
from jaxsl._runner.compiler import execute, memory_of
from jaxsl._runner.runner import Runner, digest
from jaxsl._runner.scans import SCAN_LENGTH, Schedule, in_scans, padded, run_tile, unpacked
from jaxsl._runner.together import run_tiles, stacked
from jaxsl.mcmc._step import ChainState, Settings, StepInfo, Transition
from jaxsl.random._keys import keys_at

_SECONDS_PER_TILE = 0.4  # short enough for Ctrl-C, long enough to repay filling the noise cache
_LONGEST_CHUNK_SECONDS = 10.0
_MOST_VALUES = 2**19  # in one tile's trace of a chunk, so that it stays in a core's cache
_MOST_VALUES_ON_DEVICE = 2**23


class Chains(NamedTuple):
    """The keys and states of all chains, as NumPy arrays with a leading axis of chains."""

    keys: np.ndarray  # fixed: a step's randomness comes from these and the step's number alone
    states: ChainState


class Run(NamedTuple):
    """Chains, and all that their next step depends on."""

    transition: Transition
    group: int  # chains per tile
    settings: Settings
    chains: Chains
    step: int = 0
    started: bool = False  # whether the chains hold a likelihood estimate

    @property
    def positions(self) -> np.ndarray:
        return self.chains.states.position

    @property
    def accelerated(self) -> bool:
        return self.transition.estimator.simulator.accelerated


def taken(tree: Any, indices: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[indices], tree)


def joined(traces: list[Any], axis: int = 1) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *traces)


def stored_as(template: Chains, stored: Chains) -> Chains:
    """Give `stored` the structure of `template`, as a checkpoint keeps arrays but no classes."""
    chains = jax.tree.structure(template).unflatten(jax.tree.leaves(stored))
    noise = jax.tree.map(_retiled, chains.states.noise, template.states.noise)
    return chains._replace(states=chains.states._replace(noise=noise))


def _retiled(noise: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Regroup stored noise [chains, tiles, tile, ...] into the tiles of `like`."""
    if noise.shape == like.shape:
        return noise
    flat = noise.reshape(len(noise), -1, *noise.shape[3:])
    return flat[:, np.arange(like.shape[1] * like.shape[2]) % flat.shape[1]].reshape(like.shape)


def advance(
    runner: Runner, run: Run, steps: int, mcwm: bool = False, timed: bool = True
) -> Iterator[tuple[Run, StepInfo]]:
    """Take `steps` steps. Yields the chains after each chunk, and its trace [chains, steps]."""
    end, per_call = run.step + steps, len(run.positions) * int(run.settings.simulations)
    while run.step < end:
        extra = not (run.started or mcwm)
        least = per_call * (1 + mcwm + extra)
        runner.budget.check(least, timed, least * runner.log.forecast.pace)
        request = digest(run.chains.keys, run.positions, run.step, per_call)
        result = runner.journal.recall(
            request, lambda found, run=run: run._replace(chains=stored_as(run.chains, found[0]))
        )
        if result is None:
            affordable = (runner.budget.simulations_left / per_call - extra) / (1 + mcwm)
            length = int(min(end - run.step, affordable, _chunk_length(runner, run, mcwm)))
            result = _run_chunk(runner, run, length, mcwm)
            runner.journal.remember(request, result)
        chains, trace, simulated = result
        length, chains = trace.accepted.shape[1], stored_as(run.chains, chains)
        runner.log.spend(per_call * (length * (1 + mcwm) + extra), length)
        if simulated is not None:
            runner.log.keep(*simulated)
        run, timed = run._replace(chains=chains, step=run.step + length, started=True), True
        yield run, trace


def tile_arguments(run: Run, tile: int = 0, length: int = 1, mcwm: bool = False) -> Any:
    numbers = np.arange(run.step, run.step + length)
    if mcwm:
        numbers, restart = np.repeat(numbers, 2), np.tile([True, False], length)
    else:
        numbers = numbers if run.started else np.append([run.step], numbers)
        restart = np.arange(len(numbers)) < len(numbers) - length
    own = np.minimum(np.arange(tile * run.group, (tile + 1) * run.group), len(run.positions) - 1)
    keys, states = taken(run.chains, own)
    columns = keys_at(keys, (2 * numbers + restart)[:, None]), numbers, restart, 1 + 0 * numbers
    calls = _most_calls(run)
    if run.accelerated:
        calls = SCAN_LENGTH * -(-len(numbers) // SCAN_LENGTH)
    return states, padded(Schedule(*columns), calls), run.settings


def _program(runner: Runner, run: Run, tiles: int) -> Callable[..., Any]:
    """Compile `run_tile`, and return a function of a tile's number and arguments that runs it."""
    example, function, width = tile_arguments(run), run_tile, 1
    if run.accelerated and runner.together and tiles == 1:
        each = run.group * run.transition.estimator.tile
        if (width := min(runner.together.most, runner.room // each)) > 1:
            example, function = stacked([example], width), run_tiles
    ready = runner.compiler.for_tiles(function, run.transition, example, tiles)
    needed = max(map(memory_of, ready.values()), default=0) * min(tiles, devices.workers())
    runner.budget.require_memory(needed, "The chains", "chains or simulations_per_step")

    def launch(tile: int, states: ChainState, schedule: Schedule, settings: Settings) -> Any:
        device = devices.device_of(tile)
        if not run.accelerated:
            return execute(ready[device], states, schedule, settings)
        with runner.on_device(), jax.enable_x64(True):
            return in_scans(ready[device], states, schedule, jax.device_put(settings, device))

    def launch_together(tile: int, *arguments: Any) -> Any:
        assert runner.together is not None
        return runner.together.run(
            ready[devices.device_of(tile)], width, arguments, partial(launch, tile)
        )

    return launch_together if width > 1 else launch


def _run_chunk(runner: Runner, run: Run, length: int, mcwm: bool) -> tuple[Chains, StepInfo, Any]:
    tiles, first = -(-len(run.positions) // run.group), tile_arguments(run, 0, length, mcwm)
    restart, launch = first[1].restart[first[1].wanted > 0], _program(runner, run, tiles)

    def work(tile: int) -> tuple[ChainState, StepInfo]:
        if jax.process_count() == 1:  # hosts must stop together, between chunks
            runner.budget.check(timed=False)
        arguments = tile_arguments(run, tile, length, mcwm) if tile else first
        with runner.simulator.host_errors():
            states, packed, empty = launch(tile, *arguments)
        return states, unpacked(packed[: len(restart)], empty)

    started = time.perf_counter()
    found = list(map(work, range(tiles))) if runner.together else devices.map_tiles(work, tiles)
    states, trace = taken(joined(found, axis=0), slice(len(run.positions)))
    simulations = trace.accepted.size * int(run.settings.simulations)
    runner.log.forecast.latest_pace = (time.perf_counter() - started) / simulations
    simulated = None
    if trace.simulated is not None:
        positions, rows = (x.swapaxes(0, 1) for x in trace.simulated)
        positions = np.repeat(positions.reshape(-1, runner.size), rows.shape[2], axis=0)
        simulated = positions, rows.reshape(len(positions), -1)
    trace = taken(trace._replace(simulated=None), np.s_[:, ~restart])
    return Chains(run.chains.keys, states), trace, simulated


def _most_calls(run: Run) -> int:
    """The most calls of the step in one chunk, which the size of a tile's trace limits."""
    estimator = run.transition.estimator
    rows = 2 + estimator.returns_rows * (estimator.capacity or 0)
    values = rows * len(estimator.simulator.used) + 5 * estimator.simulator.prior.size + 24
    if run.accelerated:
        scans = _MOST_VALUES_ON_DEVICE // (run.group * values * SCAN_LENGTH)
        return SCAN_LENGTH * int(np.clip(scans, 1, 128)) + 1
    return int(np.clip(_MOST_VALUES // (run.group * values), 4, 512))


def _chunk_length(runner: Runner, run: Run, mcwm: bool) -> int:
    """The steps in the next chunk, from the measured pace. The draws do not depend on it."""
    length, count = 1.0, len(run.positions)
    if (pace := runner.log.forecast.latest_pace) is not None:
        rounds = -(-count // run.group // (devices.workers() * jax.process_count()))
        seconds = min(rounds * _SECONDS_PER_TILE, _LONGEST_CHUNK_SECONDS)
        per_step = pace * count * int(run.settings.simulations) * (1 + mcwm)
        length = max(min(seconds, runner.budget.seconds_left) / per_step, 1)
    if run.accelerated:  # use whole scans; starting the chains takes up one call
        length = SCAN_LENGTH * max(length // SCAN_LENGTH, 1) - (not (run.started or mcwm))
    return int(devices.agreed(min(length, (_most_calls(run) - 1) // (1 + mcwm))))
