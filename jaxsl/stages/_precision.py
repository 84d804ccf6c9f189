"""Checks that float32 is enough for the summaries, the inputs and the posterior."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsl._model.calling import entry_names
from jaxsl._model.inspection import as_arrays, traced
from jaxsl._model.problem import Problem
from jaxsl._model.simulator import observed_vector
from jaxsl._runner.compiler import execute, seldom_run
from jaxsl._runner.devices import agreed
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import spread
from jaxsl._statistics.distances import rank_distances
from jaxsl._statistics.redundancy import constant_columns
from jaxsl._statistics.simulations import Simulations

_WIDE = np.dtype(np.float64)
_REMEDY = 'Use Model(dtype="float64"), or subtract a constant so that the values lie near zero.'
_REPEATS = 32  # simulations at one θ, to measure the summaries' noise
_FAR_FROM_ZERO = 1e3  # a summary is tested if it exceeds this, or this many times its spread
# Noise under this many rounding errors counts as none, much as it does in the likelihood.
_LEAST_NOISE = 2.5
# A grid this fine, in posterior sds, adds 1% to the sd. For inputs it is a share of their range.
_COARSE_FOR_THETA, _COARSE_FOR_INPUTS = 0.5, 1e-3


class Unresolved(ValueError):
    """Something that matters is lost in float32's rounding."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} {_REMEDY}")
        self.cause = cause


def require_resolved_noise(runner: Runner, survey: Simulations) -> None:
    # The test costs simulations, so it is only for a summary that is large, or hardly varies.
    far = np.abs(runner.problem.observed) > _FAR_FROM_ZERO * np.minimum(spread(survey.summaries), 1)
    if not _in_float32(runner) or not far.any():
        return
    point, resolution = _closest(runner, survey), runner.simulator.resolution
    rng, aside = np.random.default_rng(0), runner.unjournalled()
    rows = _finite_rows(rng, aside, point)
    if len(rows) < 4:
        return
    size, constant = np.abs(rows.mean(0)), constant_columns(survey.summaries, resolution)
    # One that often has this very value has reached a bound, and is not merely rounded.
    bounded = ((survey.summaries == rows[0]).mean(0) > 0.01) & (
        np.ptp(survey.summaries, 0) > 1e-4 * size
    )
    lost = (rows.std(0) < _LEAST_NOISE * resolution * size) & ~bounded
    if not (lost := lost & (~constant | (size > _FAR_FROM_ZERO))).any():
        return
    try:
        noise = _finite_rows(rng, replace(aside, problem=_widened(runner.problem)), point).std(0)
    except TypeError:  # the code insists on float32
        return
    lost &= (noise > 1e-12 * size) & (noise < 2 * _LEAST_NOISE * resolution * size)
    for index in np.flatnonzero(lost):
        raise Unresolved(
            f"float32 cannot resolve the summary {runner.simulator.names[index]}, whose noise is "
            f"{noise[index]:.2g} around {rows[0, index]:.7g}."
        )


def warn_of_rounded_inputs(runner: Runner, given: Any) -> None:
    """Warn of inputs, such as dates, whose differences are too small for float32 at their size."""
    if runner.simulator.dtype == _WIDE:
        return
    given = runner.simulator.model.inputs if given is None else given
    for leaf in jax.tree.leaves(as_arrays(given, _WIDE, "inputs")):
        values = leaf[np.isfinite(leaf)] if leaf.dtype == _WIDE else np.zeros(0)
        error = np.max(np.abs(values.astype(np.float32) - values), initial=0)
        # Values that are meant to be equal may differ by float64's own rounding.
        if error and 1e-6 * error < np.ptp(values) < error / _COARSE_FOR_INPUTS:
            what = f"some inputs, which span {np.ptp(values):.2g},"
            return _warn_coarse(runner, what, np.spacing(np.float32(np.max(np.abs(values)))))


def warn_of_rounding(runner: Runner, positions: np.ndarray) -> None:
    """Warn if float32 rounds θ coarsely beside the spread of these posterior draws [n, p]."""
    if not _in_float32(runner):
        return
    positions = np.unique(positions[:: max(len(positions) // 2000, 1)], axis=0)
    if len(positions) < 20 * (runner.size + 1) or not np.ptp(positions, axis=0).all():
        return
    # Along a ridge, what matters is how well a parameter is known given the others.
    narrowing = np.diag(np.linalg.pinv(np.atleast_2d(np.corrcoef(positions.T)))) ** -0.5
    theta, start = runner.prior(positions).theta, 0
    for item in runner.simulator.prior.free:
        values = theta[item.name].reshape(len(positions), -1)
        stop = start + int(np.prod(item.free_shape or ()))
        sds = values.std(0) * (narrowing[start:stop] if item.free_shape == item.shape else 1)
        steps, start = np.spacing(np.abs(np.median(values, 0)).astype(np.float32)), stop
        varies = (np.ptp(values, axis=0) > 1e-14 * np.abs(values).max(0)) & (not item.integer)
        for index in np.flatnonzero(varies & (steps > _COARSE_FOR_THETA * sds))[:1]:
            name = entry_names(item.name, item.shape)[index]
            _warn_coarse(runner, f"{name}, whose posterior sd is {sds[index]:.2g},", steps[index])


def _warn_coarse(runner: Runner, what: str, step: float) -> None:
    cause = f"float32 rounds {what} to steps of {step:.2g}."
    _widen_or_warn(runner, cause, f"So the posterior may be wrong. {_REMEDY}")


def _widen_or_warn(runner: Runner, cause: str, advice: str) -> None:
    """Ask for a new start in float64 if under half of the budget is spent, and otherwise warn."""
    budget, model = runner.budget, runner.simulator.model
    spent = max(budget.simulations / budget.max_simulations, budget.seconds / budget.max_seconds)
    if runner.may_widen and agreed(spent + budget.interrupted.is_set()) < 0.5:
        with suppress(TypeError):  # the code insists on float32
            traced(model.replace(dtype=_WIDE), runner.problem.conditions.inputs)
            raise Unresolved(cause)
    runner.log.warn(f"{cause} {advice}")


def begin_precision_check(runner: Runner) -> Callable[[], Any] | None:
    """Start compiling the observed summaries in float64. The function returned gives them."""
    if runner.problem.data is None or not _in_float32(runner):
        return None
    simulator, conditions, _, data = _widened(runner.problem)
    try:
        future = runner.compiler.start(_observed_vector, simulator, (data, conditions))
    except (TypeError, ValueError):  # code that insists on float32 cannot be checked
        return None
    return lambda: execute(runner.compiler.finish(future), data, conditions)


_observed_vector = seldom_run(partial(observed_vector))


def compare_precisions(
    rng: np.random.Generator, runner: Runner, survey: Simulations, exact: Any
) -> None:
    observed = runner.problem.observed
    error = np.abs(observed - exact)
    differs = error > 1e-4 * np.abs(exact)
    if not differs.any():
        return
    # What matters is the error beside each summary's own noise.
    rows = _finite_rows(rng, runner, _closest(runner, survey))
    noise = spread(rows) if len(rows) > 4 else 0
    harmful = np.flatnonzero(differs & (error > 0.05 * noise) & (error > 1e-6))
    if len(harmful):
        names = runner.simulator.names
        listed = [f"{names[i]} ({observed[i]:.5g} against {exact[i]:.5g})" for i in harmful[:6]]
        _widen_or_warn(
            runner,
            f"The observed summaries differ between float32 and float64: {', '.join(listed)}.",
            'Use Model(dtype="float64"), or centre and scale inside summarize, as '
            "jaxsl.ops.regression does.",
        )


def _in_float32(runner: Runner) -> bool:
    return runner.simulator.dtype != _WIDE and runner.simulator.program is not None


def _widened(problem: Problem) -> Problem:
    data, inputs = as_arrays((problem.data, problem.conditions.inputs), _WIDE, "data")
    conditions = problem.conditions._replace(
        inputs=inputs, data=None if problem.conditions.data is None else data
    )
    return Problem(replace(problem.simulator, dtype=_WIDE), conditions, problem.observed, data)


def _closest(runner: Runner, survey: Simulations) -> np.ndarray:
    """The survey's position whose summaries came closest to the observed ones."""
    return survey.points[np.argmin(rank_distances(runner.problem.observed, survey.summaries))]


def _finite_rows(rng: np.random.Generator, runner: Runner, position: np.ndarray) -> np.ndarray:
    rows = runner.simulate(rng, position[None], _REPEATS)[0]
    return rows[np.isfinite(rows).all(1)]
