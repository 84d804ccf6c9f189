"""The compiled programs that take a tile of chains through some steps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl.mcmc._step import ChainState, Settings, StepInfo, Transition
from jaxsl.random._keys import as_key
from jaxsl.refresh._base import select

# Steps in one scan on an accelerator. Padded steps are simulated too, so scans are kept short.
SCAN_LENGTH = 8


class Schedule(NamedTuple):
    """Calls of the step, padded to one length so that one program serves every chunk."""

    keys: Any  # [calls, chains, 2]
    number: Any
    restart: Any
    wanted: Any  # 0 for padding


def padded(schedule: Schedule, calls: int) -> Schedule:
    extra = calls - len(schedule.wanted)
    return Schedule(
        *(np.concatenate([x, np.zeros((extra, *x.shape[1:]), x.dtype)]) for x in schedule)
    )


def run_tile(
    transition: Transition, states: ChainState, schedule: Schedule, settings: Settings
) -> tuple[ChainState, Array, StepInfo]:
    """Advance a tile of chains. Return the states, the packed trace and a template to unpack it."""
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

    def skipping_padding(states: ChainState, call: Schedule) -> tuple[ChainState, Array]:
        # A loop of one trip or none works in place, where `cond` would copy the noise.
        start = states, jnp.zeros((len(states.position), width))
        return lax.fori_loop(0, call.wanted, lambda _, last: packed(call, last[0]), start)

    def undoing_padding(states: ChainState, call: Schedule) -> tuple[ChainState, Array]:
        # Padded steps are run and discarded: a branch would make an accelerator wait for its host.
        moved, trace = packed(call, states)
        return select(call.wanted > 0, moved, states), trace

    shapes = estimator.simulator.noise_shapes
    opened = jax.vmap(lambda held: refresh._open(held, shapes, estimator.tile), 0, refresh._axes)
    states = states._replace(noise=opened(states.noise))
    info = jax.eval_shape(take, Schedule(*(x[0] for x in schedule)), states)[1]
    width = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(info))
    body = undoing_padding if estimator.simulator.accelerated else skipping_padding
    states, trace = lax.scan(body, states, schedule)
    empty = jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]), x.dtype), info)
    return states._replace(noise=refresh._close(states.noise)), trace, empty


def in_scans(
    scan: Callable[..., Any], states: ChainState, schedule: Schedule, settings: Settings
) -> tuple[ChainState, np.ndarray, StepInfo]:
    """Run a long schedule in scans of `SCAN_LENGTH`, keeping the states on the device meanwhile."""
    traces, empty = [], None
    for start in range(0, len(schedule.wanted), SCAN_LENGTH):
        part = Schedule(*(x[start : start + SCAN_LENGTH] for x in schedule))
        states, trace, empty = scan(states, part, settings)
        traces.append(trace)
    states, traces, empty = jax.device_get((states, traces, empty))
    return states, np.concatenate(traces), empty


def unpacked(packed: np.ndarray, empty: StepInfo) -> StepInfo:
    """Unpack a trace [calls, chains, width] into a `StepInfo` with leaves [chains, calls, ...]."""
    fields, structure = jax.tree.flatten(empty)
    edges = np.cumsum([math.prod(field.shape[1:]) for field in fields])[:-1]
    parts = zip(np.split(packed.swapaxes(0, 1), edges, axis=2), fields, strict=True)
    return structure.unflatten(
        x.reshape(x.shape[:2] + f.shape[1:]).astype(f.dtype) for x, f in parts
    )
