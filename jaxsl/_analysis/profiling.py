"""Where a step's time goes, and which operations are known to be slow."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from numpy.random import Generator

from jaxsl import ops, random
from jaxsl._inference.opening import unobserved
from jaxsl._messages.text import figure, table
from jaxsl._model.calling import call
from jaxsl._model.host import HostSimulator
from jaxsl._model.inspection import TRACING
from jaxsl._model.model import Model
from jaxsl._model.rewriting.interpreter import GAMMA, POWER, REUSED, SORT, rewritten
from jaxsl._model.rewriting.refusals import refusals
from jaxsl._model.rewriting.samplers import draws_in
from jaxsl._model.simulator import Conditions
from jaxsl._model.values import stacked
from jaxsl._runner import devices, layout
from jaxsl._runner.budget import make_budget
from jaxsl._runner.compiler import compiled
from jaxsl._runner.driver import explaining_stops
from jaxsl._runner.forecast import typical_effort
from jaxsl._runner.positions import locate_inside, prior_positions
from jaxsl._runner.runner import Runner
from jaxsl.likelihoods import Gaussian
from jaxsl.random._keys import as_key, generator, random_keys

_SECONDS = 0.1  # spent timing each part
_QUANTILE = "jnp.quantile, jnp.percentile or jnp.median", "jaxsl.ops.quantile"
_SLOW = {
    **dict.fromkeys(("quantile", "percentile", "median"), _QUANTILE),
    **dict.fromkeys(
        ("nanquantile", "nanpercentile", "nanmedian"), ("jnp.nanquantile", "jaxsl.ops.nanquantile")
    ),
    "sort": ("jnp.sort", "jaxsl.ops.sort"),
    "argsort": ("jnp.argsort", "jnp.sort, if the sorted values will do"),
    "random_gamma": ("jax.random.gamma, or a variate built on it", "jaxsl.random.gamma"),
    "_lstsq": ("jnp.linalg.lstsq", "jaxsl.ops.regression"),
    "pow": ("x ** y with a fractional y", "jnp.exp(y * jnp.log(x))"),
}
# The entries above that each kind of rewrite mends.
_MENDED = {SORT: ("quantile", "nanquantile", "sort"), GAMMA: ("random_gamma",), POWER: ("pow",)}
_OURS = tuple(os.path.dirname(str(module.__file__)) + os.sep for module in (ops, random))


@dataclass(frozen=True, repr=False)
class Profile:
    """What `profile` found. It prints briefly.

    Attributes:
        microseconds: One core's time per simulation in each part of a step.
        simulations_per_step: The M that the estimate assumes.
        seconds: A rough length of a default run here, without compilation.
        slow_operations: Each slow operation that runs as written, and its replacement.
        replaced: The kinds of operation that were swapped for faster ones.
    """

    microseconds: dict[str, float]
    simulations_per_step: int
    seconds: float
    slow_operations: dict[str, str]
    replaced: tuple[str, ...] = ()

    def __repr__(self) -> str:
        total = sum(self.microseconds.values())
        rows = [[name, figure(x, 3), f"{x / total:.0%}"] for name, x in self.microseconds.items()]
        return "\n".join(
            [
                table(["", "µs per simulation", "share"], rows),
                f"A default run takes roughly {figure(self.seconds)} s here, plus compilation, "
                f"if M is about {self.simulations_per_step}.",
                *[f"Replaced by faster code: {', '.join(self.replaced)}."] * bool(self.replaced),
                *(f"Slow: {slow}. Use {fast}." for slow, fast in self.slow_operations.items()),
            ]
        )


def profile(
    model: Model,
    theta: Mapping[str, Any] | None = None,
    *,
    inputs: Any = None,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
) -> Profile:
    """Time the noise, the simulator, the summaries and the likelihood, and name slow operations.

    It also says which operations were replaced, as they are in every fit unless `rewrite=False`.
    Where the use of a key prevents that, it names the line, and what to write in its place.

    Args:
        model: The model. If it has a shortcut, that is what is timed.
        theta: Where to time it. By default, at draws from the prior.
        inputs: Replaces the model's.
        max_simulations, max_seconds: Time fewer repeats. It is an error if one is too many.
    """
    rng, budget = generator(0, "profile"), make_budget(max_simulations, max_seconds)
    runner = unobserved(model, inputs, budget)
    simulator, size = runner.simulator, len(runner.problem.observed)
    if theta is None:
        positions = prior_positions(rng, runner, 4)
    else:
        positions = locate_inside(runner, stacked(simulator.prior, theta, "theta")[0], "theta")
    values = runner.prior(np.resize(positions, (4, runner.size))).theta
    simulations, in_all = typical_effort(runner.size, size)
    measure = _time_on_host if simulator.on_host else _time_compiled
    with explaining_stops(runner.budget), runner.watching_workers():
        seconds = measure(rng, runner, values)
    rows = rng.standard_normal((64, simulations, size))
    estimate = _timed(runner, 0, lambda: runner.black_box().log_likelihoods(Gaussian(), (), rows))
    seconds["likelihood"] = estimate / (64 * simulations)
    cores = model._workers.count if model._workers else devices.workers()
    total = sum(seconds.values()) * in_all / cores
    operations = ({}, ()) if simulator.on_host else _operations(runner, values)
    return Profile({name: 1e6 * x for name, x in seconds.items()}, simulations, total, *operations)


def _time_on_host(rng: Generator, runner: Runner, theta: Any) -> dict[str, float]:
    simulator, conditions = runner.simulator, runner.problem.conditions
    assert isinstance(simulator, HostSimulator)
    keys, data = random_keys(rng, 4), simulator.data_on_host
    conditions = conditions._replace(data=simulator.probed.example)
    alone = _timed(runner, 4, lambda: data(theta, keys, conditions.inputs)) / 4
    both = _timed(runner, 4, lambda: simulator.run_on_host(theta, keys, conditions)) / 4
    return {"simulator": alone, "summaries": max(both - alone, 0)}


def _time_compiled(rng: Generator, runner: Runner, theta: Any) -> dict[str, float]:
    """Seconds per simulation in each part, timed as the sampler runs: many at each of a few θ."""
    simulator, conditions = runner.simulator, runner.problem.conditions
    tile = max(layout.lot_tile(simulator, runner.room, 2048) // 4, 1)
    keys = random_keys(rng, 4 * tile).reshape(4, tile, 2)

    def over_tile(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(jax.vmap(function, (None, 0, None)), (0, 0, None))

    def noise(theta: Any, raw_key: Any, conditions: Conditions) -> Any:
        return simulator.noise(raw_key, conditions)

    def output(theta: Any, noise: Any, conditions: Conditions) -> Any:
        return simulator.run(simulator.output, simulator.cast(theta), noise, conditions)

    def summaries(theta: Any, noise: Any, conditions: Conditions) -> Any:
        return simulator.summaries(simulator.cast(theta), noise, conditions)

    def run(function: Any, given: Any) -> tuple[Any, float]:
        name, arguments = (function.__qualname__, simulator), (theta, given, conditions)
        executable = runner.compiler.finish(
            compiled(name, over_tile(function), arguments, devices.device_of(0))
        )
        with jax.enable_x64(True):
            placed = jax.device_put(arguments)
            seconds = _timed(runner, 4 * tile, lambda: jax.block_until_ready(executable(*placed)))
            return jax.device_get(executable(*placed)), seconds / (4 * tile)

    drawn, for_noise = run(noise, keys)
    data, for_output = run(output, drawn)
    if not simulator.model.shortcut:
        conditions = _with_data(conditions, jax.tree.map(lambda x: x[0], data))
    both = run(summaries, drawn)[1]
    return {
        "noise": for_noise,
        "simulator": min(for_output, both),
        "summaries": max(both - for_output, 0),
    }


def _with_data(conditions: Conditions, batch: Any) -> Conditions:
    """Simulated data stand in for the observed, in case the summaries refer to those."""
    return conditions._replace(data=jax.tree.map(lambda x: x[0], batch))


def _operations(runner: Runner, values: Any) -> tuple[dict[str, str], tuple[str, ...]]:
    """The slow operations that remain, each with its remedy, and the kinds that were replaced."""
    simulator, notes = replace(runner.simulator, rewrites=False), set()
    conditions = runner.problem.conditions._replace(data=simulator.data_shapes)

    def whole(key: Any, theta: Any, conditions: Conditions) -> Any:
        noise = (simulator.model.shortcut or simulator.model).noise
        given = call(noise, key, inputs=conditions.inputs) if noise else key
        return simulator.written_summaries(theta, given, conditions)

    with TRACING, simulator.precision():
        theta = simulator.cast(jax.tree.map(lambda x: x[0], values))
        arguments = as_key(jax.numpy.zeros(2, np.uint32)), theta, conditions
        program = jax.make_jaxpr(whole)(*arguments)
        slow = dict(_slow_operations(program.jaxpr))
        if runner.simulator.rewrites:
            jax.eval_shape(lambda *x: rewritten(whole, *x, notes=notes), *arguments)
            slow |= refusals(program)
    mended = notes | {_SLOW[name][0] for note in notes for name in _MENDED.get(note, ())}
    slow = {name: remedy for name, remedy in slow.items() if name not in mended}
    if not (simulator.has_noise or runner.simulator.rewrites):
        slow["drawing random numbers inside simulate"] = "noise=, so that they can be stored"
    return slow, tuple(sorted(notes - {REUSED}))


def _slow_operations(program: Any) -> Iterator[tuple[str, str]]:
    for draw in draws_in(program):
        yield (
            draw.name,
            "jaxsl.random.poisson" if "poisson" in draw.name else "jaxsl.random.binomial",
        )
    for equation in program.eqns:
        if any(folder in str(equation.source_info.traceback) for folder in _OURS):
            continue
        name = equation.params.get("name", equation.primitive.name)
        if name in _SLOW and (name != "pow" or equation.outvars[0].aval.size > 16):
            yield _SLOW[name]
        else:
            for inner in jaxprs_in_params(equation.params):
                yield from _slow_operations(inner)


def _timed(runner: Runner, simulations: int, work: Callable[[], Any]) -> float:
    """The median seconds of a call, after one to warm up. It leaves most of any budget."""
    budget, times = runner.budget, []
    most = max(budget.simulations_left / 4 / max(simulations, 1), 2)
    while len(times) < 2 or (
        sum(times[1:]) < _SECONDS and len(times) < most and budget.seconds_left > 4 * _SECONDS
    ):
        # The likelihood is timed last, and simulates nothing.
        budget.check(simulations, timed=simulations > 0)
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
        runner.log.spend(simulations)
    return float(np.median(times[1:]))
