"""Putting a transition together, and running the population with it."""

from collections.abc import Generator as Steps
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

from jaxsl._estimation.estimator import Estimator
from jaxsl._model.inspection import size_in_bytes
from jaxsl._model.lifted import has_costly_noise, with_noise_lifted
from jaxsl._model.simulator import Simulator
from jaxsl._runner import devices, layout
from jaxsl._runner.chains import Chains, Run, advance, joined, taken
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import spread
from jaxsl.mcmc._parts import modest_simulations
from jaxsl.mcmc._step import Settings, StepInfo, Transition
from jaxsl.proposals import History, Proposal
from jaxsl.random._keys import random_keys
from jaxsl.refresh import Blocks, Fresh
from jaxsl.stages._base import Plan, Population
from jaxsl.stages._efficiency import MOST_BLOCKS

_STEPS_IN_PRIOR_SD = 40  # with nothing else known, a walk takes short steps, which are accepted
_TYPICAL_BLOCKS = 8  # that warm-up chooses, for sizing a tile before it has


def start_run(
    rng: Generator, runner: Runner, plan: Plan, population: Population, repair: bool = False
) -> Run:
    """Chains at the population's positions, with no estimate yet."""
    (simulator, conditions, observed, _), count = runner.problem, len(population.positions)
    size, effort = len(population.selection.kept), population.effort
    simulations = plan.simulations or effort.simulations or provisional(simulator, plan, size)
    group, estimator = _laid_out(runner, plan, population, simulations)
    likelihood = plan.likelihood._traced(simulations, size)
    transition = Transition(estimator, likelihood, plan.proposal._rule())

    state = effort.likelihood_state
    blank = transition.blank(None, None, plan.likelihood.init(size) if state is None else state)
    in_flight = min(count, group * devices.workers()) * estimator.tile * simulator.width
    needed = 3 * count * size_in_bytes(estimator.blank()) + 8 * in_flight
    runner.budget.require_memory(needed, "The chains", "chains or simulations_per_step")
    states = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), blank)
    pooled = plan.proposal._is_pooled
    adaptation = np.zeros(count) if pooled else adaptations(plan.proposal, population)
    states = states._replace(position=population.positions, adaptation=adaptation)

    blocks = effort.blocks if plan.refresh is None else plan.refresh.blocks
    counts = np.int64(simulations), np.int64(min(blocks, simulations, estimator.refresh.blocks))
    tuning = population.modes.tuning if pooled else ()
    settings = Settings(*counts, np.bool_(repair), tuning, observed, conditions)
    return Run(transition, group, settings, Chains(random_keys(rng, count), states))


def run_stage(
    runner: Runner, population: Population, run: Run, steps: int, label: str, mcwm: bool = False
) -> Steps[Population, None, tuple[Run, StepInfo]]:
    """Returns the chains after these steps, and their trace. Yields where they are on the way."""
    runner.log.watcher.stage(label, steps)
    yield population
    chunks, traces = advance(runner, run, steps, mcwm), []
    for run, trace in chunks:
        traces.append(trace._replace(example=None))
        runner.log.traces.append((label, trace._replace(example=None, for_warmup=None)))
        yield population._replace(positions=run.positions)
    return run, joined(traces)


def history_of(trace: StepInfo) -> History:
    return History(trace.position, trace.for_warmup.mean_summaries)


def provisional(simulator: Simulator, plan: Plan, summaries: int) -> int:
    unit = layout.auto_tile(simulator)
    return unit * -(-modest_simulations(plan.likelihood, plan.refresh, summaries) // unit)


def step_covariance(population: Population) -> np.ndarray:
    """A walk's covariance [chains, p, p]: the one learned, or else a share of the prior's width."""
    (count, size), covariance = population.positions.shape, population.walks.step_covariance
    if covariance is None:
        scale = spread(population.survey.points)
        covariance = np.diag((np.where(scale > 0, scale, 1) / _STEPS_IN_PRIOR_SD) ** 2)
    return np.broadcast_to(covariance, (count, size, size))


def adaptations(proposal: Proposal, population: Population) -> Any:
    """The proposal's adaptation state for each chain, stacked."""
    if population.walks.adaptation is not None:
        return population.walks.adaptation
    (count, size), summaries = population.positions.shape, len(population.selection.kept)
    empty = History(*(np.zeros((count, 0, n)) for n in (size, summaries)))
    history = population.walks.history or empty
    starts = population.positions, step_covariance(population), *history
    with jax.enable_x64(True):
        each = [
            proposal.init(x, cov, History(*past)) for x, cov, *past in zip(*starts, strict=True)
        ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def copied(population: Population, sources: np.ndarray) -> Population:
    """The population with one chain for each index in `sources`, copied from that chain."""
    walks = population.walks._replace(step_covariance=step_covariance(population), pairs=None)
    return population._replace(positions=population.positions[sources], walks=taken(walks, sources))


def fixes_simulations(simulator: Simulator, plan: Plan) -> bool:
    """Whether M is part of the compiled program."""
    rows = plan.keep_simulations or plan.likelihood.needs_rows or plan.proposal.needs_rows
    noise = plan.refresh is not None and plan.refresh._stores_noise
    unlooped = simulator.on_host or simulator.accelerated
    return plan.simulations is not None or rows or noise or unlooped


def _laid_out(
    runner: Runner, plan: Plan, population: Population, simulations: int
) -> tuple[int, Estimator]:
    """The chains in a tile, and an estimator with tiles to match."""
    simulator, count, room = runner.simulator, len(population.positions), runner.room
    # Room for the most blocks lets warm-up choose G, with 1 for fresh noise, in one program.
    refresh = plan.refresh or (Blocks(MOST_BLOCKS) if plan.proposal._is_pooled else Fresh())
    rows = plan.likelihood.needs_rows or plan.proposal.needs_rows, plan.keep_simulations
    if simulator.accelerated:  # it draws noise faster than it could keep track of a cache
        group, tile = layout.accelerator_tile(room, count, simulations)
        estimator = Estimator(
            simulator, population.selection, refresh._cached(0), tile, simulations, *rows
        )
        return group, estimator

    group = layout.chains_per_tile(simulator, room, count if simulator.on_host else plan.chains)
    capacity, tile = None, min(layout.auto_tile(simulator), room)
    if fixes_simulations(simulator, plan):
        blocks = refresh.blocks if plan.refresh else min(refresh.blocks, _TYPICAL_BLOCKS)
        capacity, tile = simulations, layout.fixed_tile(simulator, room, group, simulations, blocks)
    if refresh.blocks > 1 and not refresh._stores_noise:
        simulator = with_noise_lifted(simulator, runner.problem.conditions)
    memory = min(runner.budget.max_memory / 4, layout.CACHE_BYTES) / devices.workers()
    stores = refresh.blocks > 1 and has_costly_noise(simulator, runner.problem.conditions)
    refresh = refresh._cached(
        layout.cached_tiles(simulator, group, tile, capacity, memory) * stores
    )
    return group, Estimator(simulator, population.selection, refresh, tile, capacity, *rows)
