"""The result of `emulate`."""

import json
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
from jaxsl._messages.exceptions import ConvergenceWarning, SamplingWarning, Stopped
from jaxsl._model.calling import entry_names
from jaxsl._results.conflict import conflict
from jaxsl._results.groups import (
    DRAWS,
    common_attrs,
    draw_groups,
    fit_attrs,
    statistics_group,
    summaries_array,
)
from jaxsl._results.learned import peaks_of
from jaxsl._results.netcdf import as_result
from jaxsl._results.verdict import failure_warning
from jaxsl._runner.devices import agreed
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import shape_of
from jaxsl._statistics.simulations import Simulations
from jaxsl.random._keys import generator
from jaxsl.stages._precision import warn_of_rounding
from jaxsl.summaries import exchangeable, series

_NOTABLE_FAILURES = 0.01
_QUICK_ROWS = 10_000  # that take seconds to fit, and show how long more would take
_FITS_IN_ALL = 3  # with its checks, a fit takes this many times as long
_COMPARED = 3000  # draws from the emulator, that guide the network and are compared with it


def fitted(
    runner: Runner, runs: Runs, draws: int, seed: Any
) -> tuple[np.ndarray, xr.Dataset, dict[str, Any]]:
    """Posterior positions, their statistics, and what was chosen and measured. It warns."""
    hurried = runner.budget.interrupted.is_set()  # by the signal that ended the rounds
    rng, task = generator(seed, "emulated posterior"), as_task(runner)
    table, posterior = _in_time(rng, runner, task, as_table(rng, runner, runs))
    roles, names = posterior.selected.best.recipe.roles, runner.simulator.names
    whole, compressed = (task, posterior), ""
    labels = checks.Names(value_names(runner.simulator.prior), names)
    redundant = runner.simulator.model.summarize in (exchangeable, series)
    if fewer := reduced(generator(seed, "reduced posterior"), task, posterior, redundant):
        task, posterior = fewer
        labels = labels._replace(summaries=entry_names("combination", task.observed.shape))
        compressed = f", compressed to {len(posterior.emulators[0].roles.continuous)}"
    error, failed = checks.estimation_error(rng, task, posterior), _failed_share(posterior)
    misfits, doubts = misfit(rng, *whole, names), checks.doubts(task, posterior, error, labels)
    positions, modes = draw(rng, task, posterior, draws)
    columns = _statistics(task, posterior, positions, modes)
    description, peaks = posterior.selected.best.recipe.description + compressed, _peaks(posterior)

    learning, rival = generator(seed, "learning"), None
    if not (misfits or hurried):
        rival = _challenged(learning, runner, whole[0], table, (task, posterior))
    if rival and rival.won:
        positions, log_density = rival.learned.draws(learning, draws)
        log_prior = runner.prior(positions).log_density
        columns = {"lp": log_density, "emulated_log_likelihood": log_density - log_prior}
        description, error, doubts = "learned posterior", error_of(rival.learned), []
        peaks = peaks_of(rival.learned.shape)
    doubts = doubts or (challenge.doubts(rival) if rival else [])

    found = [*misfits, *doubts, *_failures(runner, failed)]
    if not misfits:
        found += conflict(rng, runner, positions)
    runner.log.watcher.close()
    warn_of_rounding(runner, positions)
    for warning in found:
        runner.log.warn(warning)

    kept = sorted(np.concatenate([roles.continuous, roles.events, roles.useless]).tolist())
    selection = Selection(tuple(kept), tuple(roles.required.tolist())) if kept else None
    attrs = fit_attrs(runner, selection) | {
        "emulator": description,
        "summaries_uninformative": json.dumps([names[j] for j in roles.useless]),
        "emulator_error": error.mean,
        "failed_share": failed,
        "peaks": json.dumps(peaks),
    }
    return positions, statistics_group({name: x[None] for name, x in columns.items()}), attrs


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
    fit: tuple[Task, Posterior],
) -> challenge.Challenge | None:
    """The emulator's `fit` has a task of its own, if it has compressed the summaries."""
    runner.budget.allow(1.0)
    try:
        return challenge.challenge(rng, runner, task, table, fit[1], draw(rng, *fit, _COMPARED)[0])
    except Stopped as stop:
        if stop.reason == "interrupt":
            raise
        runner.log.warn(
            "max_seconds left no time to check the emulator against a network for θ. "
            "emulate(..., table=result) does so.",
            ConvergenceWarning,
        )
    return None


def emulated_result(
    runner: Runner,
    runs: Runs,
    attrs: dict[str, Any],
    positions: np.ndarray | None = None,
    statistics: xr.Dataset | None = None,
) -> Any:
    """With no draws, unless they are given."""
    positions = np.zeros((0, runner.size)) if positions is None else positions
    groups = draw_groups(runner, positions[None], statistics)
    groups |= _predictive_group(runner, runs, positions) | {"simulations": runs_group(runner, runs)}
    attrs = common_attrs(runner, "emulate") | fit_attrs(runner) | attrs
    counts = {"simulations_total": runs.size, "simulations_new": runner.budget.simulations}
    return as_result(groups, attrs | counts | ({"converged": 0} if attrs["stopped"] else {}))


def _predictive_group(runner: Runner, runs: Runs, positions: np.ndarray) -> dict[str, xr.Dataset]:
    if not len(positions):
        return {}
    draws, runs = flat(free_values(runner, positions)), runs.take(runs.worked)
    if (rows := nearest_predictions(draws, flat(runs.theta), runs.summaries)) is None:
        return {}
    summaries = summaries_array(runner.simulator, rows[None], DRAWS)
    return {"posterior_predictive": xr.Dataset({"summaries": summaries}, attrs={"note": NOTE})}


def _statistics(
    task: Task, posterior: Posterior, positions: np.ndarray, modes: np.ndarray
) -> dict[str, np.ndarray]:
    (points, log_prior), values = task.place(positions), np.empty(len(positions))
    for index, emulator in enumerate(posterior.emulators):
        values[modes == index] = log_likelihood(emulator, points[modes == index])
    return {"lp": log_prior + values, "emulated_log_likelihood": values}


def _peaks(posterior: Posterior) -> dict[str, list[Any]]:
    """The modes that `sample(init=result)` keeps in view."""
    pairs = zip(posterior.particles, weights_of(posterior), strict=True)
    shapes = [shape_of(particles.positions) for particles, weight in pairs if weight]
    return {
        "mean": [shape.mean.tolist() for shape in shapes],
        "scale": [shape.covariance.tolist() for shape in shapes],
    }


def _failed_share(posterior: Posterior) -> float:
    """Among the simulations around the posterior."""
    shares = [np.mean(~np.isfinite(table.summaries).all(1)) for table in posterior.tables]
    return float(weights_of(posterior) @ shares)


def _failures(runner: Runner, share: float) -> list[SamplingWarning]:
    if share < _NOTABLE_FAILURES:
        return []
    return [
        failure_warning(
            runner.simulator.model, f"{share:.1%} of the simulations around the posterior"
        )
    ]
