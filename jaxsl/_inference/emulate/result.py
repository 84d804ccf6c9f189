"""From the table of `emulate` to its `Fit`."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from jaxsl._emulation import checks
from jaxsl._emulation.emulator import Task, log_likelihood
from jaxsl._emulation.misfit import misfit
from jaxsl._emulation.posterior import Posterior, draw, fit_posterior, weights_of
from jaxsl._emulation.reduction import reduced
from jaxsl._estimation.selection import Selection
from jaxsl._inference.emulate import challenge
from jaxsl._inference.emulate.predictions import NOTE, nearest_predictions
from jaxsl._inference.emulate.runs import (
    Runs,
    as_table,
    as_task,
    flat,
    free_values,
    runs_group,
    value_names,
)
from jaxsl._inference.learning import error_of
from jaxsl._messages.exceptions import ConvergenceWarning
from jaxsl._model.calling import entry_names
from jaxsl._model.missing import ready_made
from jaxsl._results.conflict import conflict
from jaxsl._results.fit import Fit
from jaxsl._results.groups import (
    DRAWS,
    statistics_group,
    summaries_array,
)
from jaxsl._results.verdict import NOTABLE, failure_warning
from jaxsl._runner.devices import agreed
from jaxsl._runner.driver import attempt
from jaxsl._runner.runner import Runner
from jaxsl._runner.signals import stopping_at_once
from jaxsl._statistics.changes import Change
from jaxsl._statistics.clouds import shape_of
from jaxsl._statistics.em import Parts
from jaxsl._statistics.simulations import Simulations
from jaxsl.random._keys import generator

_QUICK_ROWS = 10_000  # that take seconds to fit, and show how long more would take
_FITS_IN_ALL = 3  # with its checks, a fit takes this many times as long
_COMPARED = 3000  # draws from the emulator, that guide the network and are compared with it


@stopping_at_once()
def fitted(runner: Runner, runs: Runs, draws: int, seed: Any) -> Fit:
    """The posterior from a table: by the emulator or, if that does better, by a network for θ."""
    hurried = runner.budget.interrupted.is_set()  # by the signal that ended the rounds
    runner.log.watcher.stage("fit")
    runner.log.watcher.update(0, runs.size)
    rng, task = generator(seed, "emulated posterior"), as_task(runner)
    table, whole = _in_time(rng, runner, task, as_table(rng, runner, runs))
    redundant = ready_made(runner.simulator.model.summarize) is not None
    fewer = reduced(generator(seed, "reduced posterior"), task, whole, redundant)
    best = fewer or (task, whole)
    error = checks.estimation_error(rng, *best)
    misfits = misfit(rng, task, whole, runner.simulator.names)
    fit = _emulated(rng, runner, *best, error, draws, compressed=fewer is not None)
    if not (misfits or hurried):
        fit = _challenged(generator(seed, "learning"), runner, task, table, best, fit)

    doubts = [*misfits, *fit.doubts]
    if (failed := _failed_share(best[1])) >= NOTABLE:
        which = f"{failed:.1%} of the simulations around the posterior"
        doubts.append(failure_warning(runner.simulator.model, which))
    if not misfits:
        doubts += conflict(rng, runner.black_box(), fit.positions[0])
    roles = whole.selected.best.recipe.roles
    kept = sorted(np.concatenate([roles.continuous, roles.events, roles.useless]).tolist())
    selection = Selection(tuple(kept), tuple(roles.required.tolist())) if kept else None
    useless = json.dumps([runner.simulator.names[j] for j in roles.useless])
    attrs = fit.attrs | {"summaries_uninformative": useless, "failed_share": failed}
    return replace(fit, selection=selection, doubts=doubts, attrs=attrs)


def _emulated(
    rng: np.random.Generator,
    runner: Runner,
    task: Task,
    posterior: Posterior,
    error: Change,
    draws: int,
    compressed: bool,
) -> Fit:
    """The emulator's own draws, with its estimated error and its doubts."""
    names, description = runner.simulator.names, posterior.selected.best.recipe.description
    if compressed:
        names = entry_names("combination", task.observed.shape)
        description += f", compressed to {len(posterior.emulators[0].roles.continuous)}"
    labels = checks.Names(value_names(runner.simulator.prior), names)
    doubts = checks.doubts(task, posterior, error, labels)
    positions, modes = draw(rng, task, posterior, draws)
    (points, log_prior), values = task.place(positions), np.empty(len(positions))
    for index, emulator in enumerate(posterior.emulators):
        values[modes == index] = log_likelihood(emulator, points[modes == index])
    return _fit_of(positions, log_prior, values, _peaks(posterior), doubts, description, error)


def _fit_of(
    positions: np.ndarray,
    log_prior: np.ndarray,
    log_likelihoods: np.ndarray,
    peaks: Parts,
    doubts: list[ConvergenceWarning],
    description: str,
    error: Change,
) -> Fit:
    columns = {"lp": log_prior + log_likelihoods, "emulated_log_likelihood": log_likelihoods}
    statistics = statistics_group({name: x[None] for name, x in columns.items()})
    attrs = {"emulator": description, "emulator_error": error.mean}
    return Fit("emulate", positions[None], statistics, peaks=peaks, doubts=[*doubts], attrs=attrs)


def _in_time(
    rng: np.random.Generator, runner: Runner, task: Task, table: Simulations
) -> tuple[Simulations, Posterior]:
    """A fit to as many of the rows, chosen at random, as `max_seconds` allows."""
    budget, total = runner.budget, table.size
    if budget.max_seconds == np.inf or total <= 2 * _QUICK_ROWS:
        return table, fit_posterior(rng, task, table)
    table, size = table.shuffled(rng), _QUICK_ROWS
    while True:
        started, part = budget.seconds, table.take(np.s_[:size])
        posterior = fit_posterior(rng, task, part)
        fits_left = (budget.max_seconds - budget.seconds) / (budget.seconds - started)
        affordable = -agreed(-size * fits_left / _FITS_IN_ALL)
        if size == total:
            return part, posterior
        if affordable < min(2 * size, total):
            runner.log.warn(
                f"max_seconds left time to learn from only {size:,} of the {total:,} simulations, "
                "chosen at random. emulate(..., table=result) learns from them all.",
                ConvergenceWarning,
            )
            return part, posterior
        size = int(min(affordable, total))


def _challenged(
    rng: np.random.Generator,
    runner: Runner,
    task: Task,
    table: Simulations,
    emulated: tuple[Task, Posterior],
    fit: Fit,
) -> Fit:
    """The emulator's `fit`, unless a network for θ does better on the same table.

    The emulator has a task of its own, which differs from `task` if it compressed the summaries.
    """
    runner.budget.allow(1.0)
    guide = draw(rng, *emulated, _COMPARED)[0]
    contest = attempt(challenge.challenge, rng, runner, task, table, emulated[1], guide)
    rival, stopped = contest.unless_interrupted()
    if stopped:
        runner.log.warn(
            "max_seconds left no time to check the emulator against a network for θ. "
            "emulate(..., table=result) does so.",
            ConvergenceWarning,
        )
    if rival is None:
        return fit
    if not rival.won:
        return replace(fit, doubts=fit.doubts or [*challenge.doubts(rival)])
    learned, doubts = rival.learned, challenge.doubts(rival)
    positions, log_density = learned.draws(rng, fit.positions.shape[1])
    log_prior = runner.prior(positions).log_density
    found = positions, log_prior, log_density - log_prior, learned.shape
    return _fit_of(*found, doubts, "learned posterior", error_of(learned))


def no_draws(runner: Runner) -> Fit:
    return Fit("emulate", np.zeros((1, 0, runner.size)))


def with_simulations(runner: Runner, runs: Runs, fit: Fit) -> Fit:
    """The fit with its table, and with the posterior predictions that the table gives."""
    groups = _predictive_group(runner, runs, fit.positions[0])
    counts = {"simulations_total": runs.size, "simulations_new": runner.budget.simulations}
    groups["simulations"] = runs_group(runner, runs)
    return replace(fit, groups=groups, attrs=fit.attrs | counts)


def _predictive_group(runner: Runner, runs: Runs, positions: np.ndarray) -> dict[str, xr.Dataset]:
    if not len(positions):
        return {}
    draws, runs = flat(free_values(runner, positions)), runs.take(runs.worked)
    if (rows := nearest_predictions(draws, flat(runs.theta), runs.summaries)) is None:
        return {}
    summaries = summaries_array(runner.simulator, rows[None], DRAWS)
    return {"posterior_predictive": xr.Dataset({"summaries": summaries}, attrs={"note": NOTE})}


def _peaks(posterior: Posterior) -> Parts:
    weights = weights_of(posterior)
    shapes = [shape_of(posterior.particles[index].positions) for index in np.flatnonzero(weights)]
    means, covariances = [x.mean for x in shapes], [x.covariance for x in shapes]
    return Parts(weights[weights > 0], np.array(means), np.array(covariances))


def _failed_share(posterior: Posterior) -> float:
    """The share of the simulations around the posterior that failed."""
    shares = [np.mean(~table.worked) for table in posterior.tables]
    return float(weights_of(posterior) @ shares)
