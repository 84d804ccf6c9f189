"""Learning summaries from the rows of the data, to add to the ready-made ones in `sample`.

`emulate` does without them: it has too few simulations to spare any, and its fits got worse.
"""

from dataclasses import replace

import jax
import numpy as np
from numpy.random import Generator

from jaxsl._learning.ensemble import Threads
from jaxsl._learning.rows.fixed import described, make_form, prepared
from jaxsl._learning.rows.regression import STRETCH, as_sheets, regressed, share_in_a_stretch
from jaxsl._learning.rows.summarize import NO_CONTEXT, LocalScore, RowDesign, WithRows, side_by_side
from jaxsl._model.gaps import arrays_of
from jaxsl._model.missing import ready_made, timing_out, with_summarize
from jaxsl._runner.runner import Runner, digest
from jaxsl._statistics.clouds import Shape, shape_of, spread
from jaxsl._statistics.simulations import Simulations
from jaxsl.summaries import series
from jaxsl.summaries._covariates import covariates_in

_ROWS = 4e6  # that are simulated to learn from, in all
_LEAST_SIMULATIONS, _MOST_SIMULATIONS = 256, 40_000
_BUDGET_SHARE, _MEMORY_SHARE = 0.25, 0.03
_MOST_PASSES = 6e5  # stretches (runs of consecutive rows) that are trained on, in all
_MOST_EPOCHS = 12  # times that each row is trained on
_SHOWING_SCALES = 256  # simulations


def learns_from_rows(runner: Runner) -> bool:
    """Whether to learn from rows. Not if a summary was dropped, as the rows would bring it back."""
    model = runner.simulator.model
    return ready_made(model.summarize) is not None and not model._dropped


def _with_rows(runner: Runner, score: LocalScore | None) -> Runner:
    """A runner whose summaries are followed by this `score` or, with none, by the data's values."""
    simulator, conditions, _, _ = runner.problem
    assert simulator.model.summarize is not None
    simulator = with_summarize(simulator, WithRows(simulator.model.summarize, score), conditions)
    observed = simulator.summarize_observed(conditions.data, conditions)
    problem = runner.problem._replace(simulator=simulator, observed=observed)
    return replace(runner, problem=problem, variant=digest(*jax.tree.leaves(score)))


def with_learned_score(rng: Generator, runner: Runner, peak: Shape, threads: Threads) -> Runner:
    """The runner with summaries learned from simulations around `peak`, if the budget allows."""
    wanted = np.clip(
        _ROWS / len(_row_design(runner).missing), _LEAST_SIMULATIONS, _MOST_SIMULATIONS
    )
    count = int(min(wanted, _BUDGET_SHARE * runner.budget.simulations_left))
    room = _MEMORY_SHARE * runner.budget.max_memory / (8 * _row_design(runner).missing.size)
    count = int(min(count, max(room, _LEAST_SIMULATIONS)))
    wide = _as_if_short(rng, runner, peak)
    if count < _LEAST_SIMULATIONS:
        return runner
    positions = wide.mean + wide.noise(rng, count)
    rows = _with_rows(runner, None).simulate(rng, positions)[:, 0]
    score = _learned_score(rng, runner, Simulations(positions, rows), threads)
    return runner if score is None else _with_rows(runner, score)


def _as_if_short(rng: Generator, runner: Runner, posterior: Shape) -> Shape:
    """The posterior, widened to what it would be if the data were only one stretch of rows."""
    share = share_in_a_stretch(_is_in_time(runner), len(_row_design(runner).missing))
    own = np.linalg.norm(posterior.factor, axis=1)
    prior = np.maximum(spread(runner.draw_prior(rng, 1024, posterior.mean[None])), own)
    whitening = np.linalg.inv(posterior.factor / own[:, None])
    precision = share * whitening.T @ whitening + (1 - share) * np.diag(np.square(own / prior))
    return Shape(posterior.mean, own[:, None] * np.linalg.cholesky(np.linalg.inv(precision)))


def _learned_score(
    rng: Generator, runner: Runner, table: Simulations, threads: Threads
) -> LocalScore | None:
    """A score learned from simulated data near the posterior. None if too few of them worked."""
    design = _row_design(runner)
    values = table.summaries[:, len(runner.problem.observed) :].reshape(-1, *design.missing.shape)
    worked = np.isfinite(values).any((1, 2))
    if worked.sum() < _LEAST_SIMULATIONS / 4:
        return None
    block, positions = design.block(values[worked]), table.points[worked]
    if not _is_in_time(runner):
        # The network learns from consecutive rows, and a file is often sorted by a covariate.
        order = rng.random(block.shape[:2], np.float32).argsort(1)
        block = np.take_along_axis(block, order[..., None], axis=1)
    form = make_form([block[:_SHOWING_SCALES]], _is_in_time(runner), design.covariates.shape[1])
    scales = described(form, prepared(form, design.block(_observed_values(runner))))[1]
    sheets = as_sheets(prepared(form, block), np.repeat(scales, len(block), axis=0))
    passes = min(_MOST_PASSES, _MOST_EPOCHS * len(sheets.cells) / min(STRETCH, block.shape[1]))
    steps = shape_of(positions).whiten(positions)
    weights = regressed(rng, form, sheets, NO_CONTEXT, steps, passes, threads)
    return LocalScore(design, form, scales, weights)


def _row_design(runner: Runner) -> RowDesign:
    outcomes = timing_out(runner.simulator.model.summarize)
    gaps = [np.isnan(x)[None] * (k not in outcomes) for k, x in _observed_arrays(runner).items()]
    missing = side_by_side(gaps, float)[0] != 0
    return RowDesign(missing, covariates_in(runner.problem.conditions.inputs, len(missing), np).T)


def _observed_arrays(runner: Runner) -> dict[object, np.ndarray]:
    arrays = arrays_of(runner.problem.conditions.data)
    return {name: np.asarray(arrays[name], float) for name in sorted(arrays, key=str)}


def _observed_values(runner: Runner) -> np.ndarray:
    return side_by_side([x[None] for x in _observed_arrays(runner).values()], float)


def _is_in_time(runner: Runner) -> bool:
    return ready_made(runner.simulator.model.summarize) is series
