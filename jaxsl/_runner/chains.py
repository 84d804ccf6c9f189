"""Runs many chains, a chunk of steps at a time."""

import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl._runner import devices
from jaxsl._runner.compiler import execute
from jaxsl._runner.runner import Runner, digest
from jaxsl.mcmc._step import ChainState, Settings, StepInfo, Transition
from jaxsl.random._keys import as_key, keys_at

_SECONDS_PER_TILE = 0.4  # short enough for Ctrl-C, long enough to repay filling the noise cache
_LONGEST_CHUNK_SECONDS = 10.0
_MOST_VALUES = 2**19  # in one tile's trace of a chunk, so that it stays in a core's cache


class Chains(NamedTuple):
    """Leaves [chains, ...], on the host."""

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


class Schedule(NamedTuple):
    """A chunk's calls of the step, padded to one length so that one program serves every chunk."""

    keys: Any  # [calls, chains, 2]
    number: Any
    restart: Any
    wanted: Any  # 0 for padding


def taken(tree: Any, indices: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[indices], tree)


def joined(traces: list[Any], axis: int = 1) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *traces)


def stored_as(template: Chains, stored: Chains) -> Chains:
    """A file keeps the leaves of a part's own state, but not the classes that held them.

    Chains that were stored with no acceptance level go on without one.
    """
    if jax.tree.leaves(template.states.adaptation) and not jax.tree.leaves(
        stored.states.adaptation
    ):
        template = template._replace(states=template.states._replace(adaptation=()))
    return jax.tree.structure(template).unflatten(jax.tree.leaves(stored))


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


def run_tile(
    transition: Transition, states: ChainState, schedule: Schedule, settings: Settings
) -> tuple[ChainState, Array, StepInfo]:
    """A scan for one tile of chains. Also gives their packed trace, and an empty one."""
    estimator, refresh = transition.estimator, transition.estimator.refresh
    axes = ChainState._make([0] * len(states))._replace(noise=refresh._axes)
    batched = jax.vmap(transition.step, (0, axes, None, None, None), (axes, 0))
    step = jax.jit(batched, inline=True)  # traced once, for its shapes and for the loop

    def take(call: Schedule, states: ChainState) -> tuple[ChainState, StepInfo]:
        return step(as_key(call.keys), states, call.number, call.restart, settings)

    def packed(call: Schedule, states: ChainState) -> tuple[ChainState, Array]:
        states, info = take(call, states)
        # One array is far cheaper to compile and to fill than a dozen.
        fields = [x.reshape(len(x), -1).astype(float) for x in jax.tree.leaves(info)]
        return states, jnp.hstack(fields)

    def body(states: ChainState, call: Schedule) -> tuple[ChainState, Array]:
        # A loop of one trip or none skips the padding in place, where `cond` would copy the noise.
        start = states, jnp.zeros((len(states.position), width))
        return lax.fori_loop(0, call.wanted, lambda _, last: packed(call, last[0]), start)

    shapes = estimator.simulator.noise_shapes
    opened = jax.vmap(lambda held: refresh._open(held, shapes, estimator.tile), 0, refresh._axes)
    states = states._replace(noise=opened(states.noise))
    info = jax.eval_shape(take, taken(schedule, 0), states)[1]
    width = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(info))
    states, trace = lax.scan(body, states, schedule)
    empty = jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]), x.dtype), info)
    return states._replace(noise=refresh._close(states.noise)), trace, empty


def tile_arguments(run: Run, tile: int = 0, length: int = 1, mcwm: bool = False) -> Any:
    numbers = np.arange(run.step, run.step + length)
    if mcwm:
        numbers, restart = np.repeat(numbers, 2), np.tile([True, False], length)
    else:
        numbers = numbers if run.started else np.append(run.step, numbers)
        restart = np.arange(len(numbers)) < len(numbers) - length
    keys, states = taken(run.chains, slice(tile * run.group, (tile + 1) * run.group))
    columns = keys_at(keys, (2 * numbers + restart)[:, None]), numbers, restart, 1 + 0 * numbers
    padding = _most_calls(run) - len(numbers)
    padded = (np.concatenate([x, np.zeros((padding, *x.shape[1:]), x.dtype)]) for x in columns)
    return states, Schedule(*padded), run.settings


def _unpacked(packed: np.ndarray, empty: StepInfo) -> StepInfo:
    """From [calls, chains, width] to a trace of [chains, calls, ...]."""
    fields, structure = jax.tree.flatten(empty)
    edges = np.cumsum([math.prod(field.shape[1:]) for field in fields])[:-1]
    parts = zip(np.split(packed.swapaxes(0, 1), edges, axis=2), fields, strict=True)
    return structure.unflatten(
        x.reshape(x.shape[:2] + f.shape[1:]).astype(f.dtype) for x, f in parts
    )


def _run_chunk(runner: Runner, run: Run, length: int, mcwm: bool) -> tuple[Chains, StepInfo, Any]:
    tiles, first = len(run.positions) // run.group, tile_arguments(run, 0, length, mcwm)
    restart = first[1].restart[first[1].wanted > 0]
    ready = runner.compiler.for_tiles(run_tile, run.transition, first, tiles)

    def work(tile: int) -> tuple[ChainState, StepInfo]:
        if jax.process_count() == 1:  # hosts must stop together, between chunks
            runner.budget.check(timed=False)
        arguments = tile_arguments(run, tile, length, mcwm) if tile else first
        with runner.simulator.host_errors():
            states, packed, empty = execute(ready[devices.device_of(tile)], *arguments)
        return states, _unpacked(packed[: len(restart)], empty)

    started = time.perf_counter()
    states, trace = joined(devices.map_tiles(work, tiles), axis=0)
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
    estimator = run.transition.estimator
    rows = 2 + estimator.returns_rows * (estimator.capacity or 0)
    values = rows * len(estimator.simulator.used) + 5 * estimator.simulator.prior.size + 24
    return int(np.clip(_MOST_VALUES // (run.group * values), 4, 512))


def _chunk_length(runner: Runner, run: Run, mcwm: bool) -> int:
    """Steps that take a moment. The clock sets this, but the draws do not depend on it."""
    length, count = 1.0, len(run.positions)
    if (pace := runner.log.forecast.latest_pace) is not None:
        rounds = -(-count // run.group // (devices.workers() * jax.process_count()))
        seconds = min(rounds * _SECONDS_PER_TILE, _LONGEST_CHUNK_SECONDS)
        per_step = pace * count * int(run.settings.simulations) * (1 + mcwm)
        length = max(min(seconds, runner.budget.seconds_left) / per_step, 1)
    return int(devices.agreed(min(length, (_most_calls(run) - 1) // (1 + mcwm))))
