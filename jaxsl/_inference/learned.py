"""The rest of a fit whose summaries are not normal: learn, draw, check."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.black_box import BlackBox
from jaxsl._estimation.selection import Selection
from jaxsl._inference.learning import error_of, learning
from jaxsl._inference.options import Request
from jaxsl._learning.learner import LearnedPosterior
from jaxsl._messages.exceptions import MisfitWarning, SamplingWarning, Stopped
from jaxsl._results.conflict import conflict
from jaxsl._results.convergence import examine
from jaxsl._results.fit import Fit
from jaxsl._results.groups import DRAWS, parameter_group, statistics_group
from jaxsl._results.learned import imprecision
from jaxsl._results.verdict import NOTABLE, failure_warning
from jaxsl._runner.clock import Clock
from jaxsl._runner.driver import attempt, drive
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import thinned
from jaxsl._statistics.em import Parts, parts_of
from jaxsl._statistics.misfit import unreached
from jaxsl._statistics.mixture import Mixture
from jaxsl._statistics.normal_mixtures import best_mixture, blended
from jaxsl.stages._base import Population

_KEPT = 0.1, 0.4  # the least and most of a budget that is kept for the draws and their predictions
_USUAL_DRAWS = 4000  # in all. They are cheap, and fewer would add to the error
_MOST_COVERED = 3000  # draws of chains that a mixture is fitted to; more only cost time
_METHOD = "learned posterior"


def learned_fit(
    rng: Generator,
    runner: Runner,
    request: Request,
    seed: str,
    clock: Clock,
    population: Population,
    set_aside: np.ndarray | None = None,
) -> Fit:
    """Learn the posterior around the search's peaks, and any chains that were `set_aside`."""
    (goal, chains), selection = (request.goal, request.plan.chains), population.selection
    draws = goal.draws or math.ceil(max(_USUAL_DRAWS, 1.5 * goal.ess) / chains)
    # Keep enough of a budget to simulate once at each draw.
    budget = runner.budget
    kept = np.clip(chains * draws / max(budget.simulations_left, 1), *_KEPT)
    budget.allow(1 - kept, budget.simulations, budget.seconds)
    peaks, misfits = (
        _peaks(population.modes.peaks, set_aside),
        partial(_misfits, runner.black_box(), selection),
    )
    learned, stopped = drive(learning(rng, runner, peaks, request.init is None, misfits))
    budget.allow(1.0)
    if stopped == "interrupt" and learned is None and set_aside is None:
        raise Stopped(stopped)

    clock.read(next_phase="sampling")
    runner, before = runner.unjournalled(), budget.simulations
    doubts = imprecision(learned and error_of(learned), stopped, before)
    fit = Fit(_METHOD, np.zeros((chains, 0, runner.size)), selection=selection)
    if learned is not None:
        fit = _drawn(rng, runner, learned, (chains, draws), goal.ess, selection)
    attrs = fit.attrs | {"seed": seed, "chains": chains, "normality_checked": 1}
    groups = {}
    if set_aside is not None:
        groups["synthetic_posterior"] = parameter_group(runner, set_aside, DRAWS)
    return replace(
        fit,
        doubts=[*doubts, *fit.doubts],
        stopped=stopped if doubts else "",
        groups=groups,
        attrs=attrs | clock.attrs(budget.simulations - before),
    )


def _peaks(found: Mixture | None, draws: np.ndarray | None) -> Parts:
    """The search's peaks, and a mixture over any draws of chains, which may have gone further."""
    mixtures = [] if found is None else [(0.5, parts_of(found))]
    if draws is not None:
        draws = draws.reshape(-1, draws.shape[-1])
        mixtures.insert(0, (0.5, best_mixture(thinned(draws, _MOST_COVERED), 4)))
    return blended(mixtures)


def _drawn(
    rng: Generator,
    runner: Runner,
    learned: LearnedPosterior,
    shape: tuple[int, int],
    ess: float,
    selection: Selection,
) -> Fit:
    """Independent draws, arranged in this `shape` of chains, with a simulation at each."""
    points, log_density = learned.draws(rng, math.prod(shape))
    rows = attempt(lambda: runner.simulate(rng, points)[:, 0]).latest
    doubts, positions = _checked(rng, runner, points, rows, selection), points.reshape(*shape, -1)
    health = examine(runner.black_box(), positions, False, ess)
    attrs = {f"error_{name}": value for name, value in error_of(learned)._asdict().items()}
    attrs |= {"ess": health.ess, "r_hat": health.r_hat}
    attrs |= {"failed_share": np.nan if rows is None else _failed_share(rows)}
    statistics = statistics_group({"lp": log_density.reshape(shape)})
    predicted = None if rows is None else rows.reshape(*shape, -1)
    return Fit(
        _METHOD, positions, statistics, predicted, selection, learned.shape, doubts, attrs=attrs
    )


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
    misfits = _misfits(runner.black_box(), selection, rows)
    found: list[SamplingWarning] = [*(misfits or conflict(rng, runner.black_box(), positions))]
    if (share := _failed_share(rows)) >= NOTABLE:
        which = f"{share:.1%} of the simulations at the posterior"
        found.append(failure_warning(runner.simulator.model, which))
    return found


def _misfits(box: BlackBox, selection: Selection, rows: np.ndarray) -> list[MisfitWarning]:
    kept = list(selection.kept)
    return unreached(rows[:, kept], box.observed[kept], [box.names[index] for index in kept])


def _failed_share(rows: np.ndarray) -> float:
    return float(np.mean(~np.isfinite(rows).all(1)))
