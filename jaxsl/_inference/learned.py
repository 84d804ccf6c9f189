"""The rest of a fit whose summaries are not normal: learn, draw, check."""

import contextlib
import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from jaxsl._estimation.selection import Selection
from jaxsl._inference.learning import Ending, learn_posterior
from jaxsl._messages.exceptions import MisfitWarning, SamplingWarning, Stopped
from jaxsl._results.conflict import conflict
from jaxsl._results.convergence import Goal, examine
from jaxsl._results.groups import draw_groups, fit_attrs, simulations_group, statistics_group
from jaxsl._results.learned import imprecision, learned_attrs, unreached
from jaxsl._results.verdict import failure_warning
from jaxsl._runner.runner import Runner
from jaxsl._statistics.em import Parts
from jaxsl._statistics.mixture import Mixture
from jaxsl.stages._precision import warn_of_rounding

_KEPT = 0.1, 0.4  # the least and most of a budget that is kept for the draws and their predictions
_USUAL_DRAWS = 4000  # in all. They are cheap, and fewer would add to the error
_NOTABLE_FAILURES = 0.01


def draws_wanted(goal: Goal, chains: int) -> int:
    """Of each chain."""
    return goal.draws or math.ceil(max(_USUAL_DRAWS, 1.5 * goal.ess) / chains)


def learned_from(
    rng: Generator,
    runner: Runner,
    peaks: Mixture,
    selection: Selection,
    from_prior: bool,
    draws: int,
) -> Ending:
    """It leaves enough of a budget to simulate once at each of the `draws`, if it can."""
    budget, kept = runner.budget, np.clip(draws / max(runner.budget.simulations_left, 1), *_KEPT)
    budget.allow(1 - kept, budget.simulations, budget.seconds)
    guess = Parts(peaks.weight, peaks.mean, peaks.factor @ peaks.factor.mT)
    try:
        return learn_posterior(
            rng, runner, guess, from_prior, lambda rows: bool(_misfits(runner, selection, rows))
        )
    finally:
        budget.allow(1.0)


def learned_result(
    rng: Generator, runner: Runner, ending: Ending, goal: Goal, chains: int, selection: Selection
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The groups and the attributes. It warns. The `selection` leaves out what repeats others."""
    (learned, stopped), size = ending, runner.size
    doubts: list[SamplingWarning] = [
        *imprecision(ending.error if learned else None, stopped, runner.budget.simulations)
    ]
    attrs: dict[str, Any] = {"stopped": stopped if doubts else ""}
    if learned is None:
        groups = draw_groups(runner, np.zeros((chains, 0, size)))
    else:
        draws = draws_wanted(goal, chains)
        positions, log_density = learned.draws(rng, chains * draws)
        rows = _predictions(rng, runner, positions)
        doubts += _checked(rng, runner, positions, rows, selection)
        warn_of_rounding(runner, positions)
        positions = positions.reshape(chains, draws, size)
        statistics = statistics_group({"lp": log_density.reshape(chains, draws)})
        predicted = None if rows is None else rows.reshape(chains, draws, -1)
        groups = draw_groups(runner, positions, statistics, predicted)
        health = examine(runner, positions, False, goal.ess)
        attrs |= learned_attrs(ending.error, learned.shape)
        attrs |= {"ess": health.ess, "r_hat": health.r_hat}
        attrs |= {"failed_share": np.nan if rows is None else _failed_share(rows)}
    runner.log.watcher.close()
    for warning in doubts:
        runner.log.warn(warning)
    if runner.log.kept:
        groups["simulations"] = simulations_group(runner)
    return groups, fit_attrs(runner, selection) | attrs


def _predictions(rng: Generator, runner: Runner, positions: np.ndarray) -> np.ndarray | None:
    with contextlib.suppress(Stopped):
        return runner.simulate(rng, positions)[:, 0]
    return None


def _checked(
    rng: Generator,
    runner: Runner,
    positions: np.ndarray,
    rows: np.ndarray | None,
    selection: Selection,
) -> list[SamplingWarning]:
    if rows is None:
        return [
            SamplingWarning(
                "The run ended before summaries could be simulated at the draws, so the result has "
                "no posterior_predictive and its fit is unchecked. Use jaxsl.predict and "
                "jaxsl.check."
            )
        ]
    misfits = _misfits(runner, selection, rows)
    found: list[SamplingWarning] = [*(misfits or conflict(rng, runner, positions))]
    if (share := _failed_share(rows)) >= _NOTABLE_FAILURES:
        which = f"{share:.1%} of the simulations at the posterior"
        found.append(failure_warning(runner.simulator.model, which))
    return found


def _misfits(runner: Runner, selection: Selection, rows: np.ndarray) -> list[MisfitWarning]:
    box = runner.black_box(selection)
    return unreached(rows[:, list(selection.kept)], box.observed, box.names)


def _failed_share(rows: np.ndarray) -> float:
    return float(np.mean(~np.isfinite(rows).all(1)))
