"""Whether a user's table covers the prior, and whether its rows were chosen by their summaries."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxsl._emulation.features import positions_in, values_in
from jaxsl._inference.emulate.runs import Runs, as_table, as_task, flat, value_names
from jaxsl._messages.exceptions import ConvergenceWarning
from jaxsl._runner.positions import prior_positions
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import regress, with_intercept
from jaxsl.random._keys import generator

_PRIOR_DRAWS, _MOST_ROWS = 1000, 10_000
# A table covers the prior if it leaves no wider gap than so many draws from the prior would. Rounds
# of simulation take about a seventh of their rows from the prior, so a short table needs fewer.
_FAIR_ROWS, _FAIR_SHARE = 25, 0.1  # how many such draws: at most, and as a share of the rows
_SLACK = 1.5  # how many times wider than theirs a gap must be to count
_NOTABLE = 0.05  # of the prior
_LEAST_TO_JUDGE = 300  # rows, to show an edge in the summaries
# The range of the distances' top tenth, over that from their median to 90%. It is about 0.2 if they
# were cut off, and above 1 for a normal tail.
_ABRUPT = 0.35
_OFF_CENTRE = 0.15  # rows that were selected have a range centred on the observation, within this
_EXPLAINED = 0.6  # and θ explains less than this share of their summaries' variance


class Unsimulated(NamedTuple):
    share: float  # of the prior
    where: str  # in words
    positions: np.ndarray  # draws from that part


def unsimulated(runner: Runner, runs: Runs, count: int = 0, seed: Any = 0) -> Unsimulated | None:
    """The part of the prior that no row is near, with enough draws for its share of `count`."""
    rng, drawn = generator(seed, f"gaps after {runs.size}"), None
    fair = int(min(_FAIR_ROWS, _FAIR_SHARE * runs.size))
    with contextlib.suppress(ValueError):  # the prior cannot be drawn from
        drawn = prior_positions(rng, runner, max(_PRIOR_DRAWS, count) + fair) if fair > 2 else None
    if drawn is None or not len((table := as_table(rng, runner, runs)).points):
        return None
    prior, rows = _levels(drawn, drawn), _thinned(_levels(drawn, positions_in(table.points)))
    views = [np.s_[:, [axis]] for axis in range(runner.size)] + [np.s_[:]] * (runner.size > 1)
    gaps = [_far_from(rows[view], prior[view][fair:], prior[view][:fair]) for view in views]
    margin = 3 / (_FAIR_SHARE * runs.size)  # beyond the table's range, a narrower gap is plain
    gaps += list(((prior < rows.min(0) - margin) | (prior > rows.max(0) + margin))[fair:].T)
    if (far := max(gaps, key=np.sum)).mean() < _NOTABLE:
        return None
    drawn, prior = drawn[fair:][far], prior[fair:][far]
    values = as_task(runner).place(drawn)[0][:, runner.size :]
    names = value_names(runner.simulator.prior)
    axis = int(np.argmax(np.abs(prior.var(0) - 1 / 12)))
    own = values_in(table.points)[:, axis]
    where = (
        f"The gap shows most in {names[axis]}: it lies between {values[:, axis].min():.3g} and "
        f"{values[:, axis].max():.3g}, and the table's values run from {own.min():.3g} to "
        f"{own.max():.3g}"
    )
    return Unsimulated(float(far.mean()), where, drawn)


def _levels(prior: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The prior's CDF, coordinate by coordinate."""
    pairs = zip(np.sort(prior, axis=0).T, positions.T, strict=True)
    return np.column_stack([np.searchsorted(*pair) for pair in pairs]) / len(prior)


def _thinned(rows: np.ndarray) -> np.ndarray:
    """Fewer rows, but with all the outermost, since those may be all that covers the prior."""
    ordered = rows[np.argsort(-np.square(rows - np.median(rows, axis=0)).sum(1))]
    return np.vstack([ordered[:_MOST_ROWS], ordered[_MOST_ROWS :: len(rows) // _MOST_ROWS + 1]])


def _far_from(rows: np.ndarray, prior: np.ndarray, fair: np.ndarray) -> np.ndarray:
    usual = np.quantile(KDTree(fair).query(prior)[0], 0.99)
    return KDTree(rows).query(prior)[0] > _SLACK * usual


def warn_of_gaps(runner: Runner, runs: Runs) -> None:
    if gap := unsimulated(runner, runs):
        runner.log.warn(
            f"About {gap.share:.0%} of the prior was never simulated, so any of the posterior "
            f"that lies there is missing. {gap.where}. Add rows from jaxsl.suggest, which goes "
            "there, or narrow the prior.",
            ConvergenceWarning,
        )


def require_unselected(runner: Runner, runs: Runs, label: str) -> None:
    """Refuse rows chosen for being near the data: their summaries would seem to ignore θ."""
    worked = runs.take(runs.worked)
    if worked.size < _LEAST_TO_JUDGE:
        return
    worked = worked.take(np.s_[:: worked.size // (10 * _MOST_ROWS) + 1])
    gaps = worked.summaries - runner.problem.observed
    if _are_cut_off(gaps[:, gaps.any(0)], flat(worked.theta)) and unsimulated(runner, runs):
        raise ValueError(
            f"{label} seems to hold only rows that were chosen for being near the observation, as "
            "ABC keeps them: its summaries end abruptly, at one distance on every side. That "
            "would give a wrong posterior. Give all the simulations, accepted or not."
        )


def _are_cut_off(gaps: np.ndarray, theta: np.ndarray) -> bool:
    """Whether these gaps from the observation fill a ball or a box, and θ does not explain that."""
    if not gaps.size:
        return True
    low, high = gaps.min(0), gaps.max(0)
    if np.median(np.abs(high + low) / (high - low + 1e-300)) > _OFF_CENTRE:
        return False
    x = (theta - theta.mean(0)) / (theta.std(0) + 1e-300)
    terms = with_intercept(np.hstack([x, x**2, x**3]))
    left = (gaps - terms @ regress(terms, gaps)).var(0) / (gaps.var(0) + 1e-300)
    scaled = gaps / np.sqrt(np.square(gaps).mean(0))
    distances = [np.linalg.norm(x, order, axis=1) for x in (gaps, scaled) for order in (2, np.inf)]
    middle, most, greatest = np.quantile(distances, [0.5, 0.9, 1], axis=1)
    return 1 - left.mean() < _EXPLAINED and bool(
        (greatest - most < _ABRUPT * (most - middle)).any()
    )
