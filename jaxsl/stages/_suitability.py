"""Whether the summaries are normal enough for a synthetic likelihood to give their posterior."""

import numpy as np

from jaxsl._estimation.black_box import BlackBox
from jaxsl._statistics.departures import departure
from jaxsl._statistics.replicates import complete

_POINTS, _FIRST_POINTS = 32, 8  # gross departures show at the first few
_LEAST_REPEATS, _REPEATS_PER_SUMMARY = 256, 8
_MOST_SHARE = 0.5  # of the simulations that are left
_MOST_HARM = 0.13  # the greatest error, in posterior sds, that assuming normality may cause
_LEAST_EXPOSED = 0.35  # a skewed summary skews the posterior, even if there are none to spare


def normal_enough(
    rng: np.random.Generator,
    box: BlackBox,
    draws: np.ndarray,
    simulations_left: float,
    most_harm: float = _MOST_HARM,
) -> bool | None:
    """Whether assuming normality does little harm at these draws. None if a test costs too much.

    The harm is roughly how far a normal density would move the posterior, in its sds. With as many
    summaries as parameters, any density puts θ where their means match the data. The spare ones are
    weighed against each other, and that is where a wrong shape does most harm.
    """
    repeats = max(_LEAST_REPEATS, _REPEATS_PER_SUMMARY * len(box.observed))
    exposure = max(np.sqrt(max(1 - box.size / len(box.observed), 0)), _LEAST_EXPOSED)
    # Where only a large departure does harm, fewer simulations can show it.
    wanted = _POINTS * np.clip((exposure * _MOST_HARM / most_harm) ** 2, 0.5, 1)
    count = int(min(wanted, _MOST_SHARE * simulations_left // repeats))
    if count < _FIRST_POINTS:
        return None
    points = np.resize(rng.permutation(draws), (count, box.size))
    rows = box.simulate(rng, points[:_FIRST_POINTS], repeats)
    if exposure * _departure(rows, untold=0) > 3 * most_harm:
        return False
    if count > _FIRST_POINTS:
        rows = np.concatenate([rows, box.simulate(rng, points[_FIRST_POINTS:], repeats)])
    return bool(exposure * _departure(rows, untold=np.inf) <= most_harm)  # learning assumes nothing


def _departure(rows: np.ndarray, untold: float) -> float:
    """The departure from normality of rows [K, R, d], or `untold` if too many of them failed."""
    size, finite = rows.shape[2], np.isfinite(rows)
    highest, lowest = np.where(finite, rows, -np.inf).max(1), np.where(finite, rows, np.inf).min(1)
    constant, varies = highest == lowest, highest > lowest
    if (constant & (finite.sum(1) >= _LEAST_REPEATS / 4) & varies.any(0)).any():
        return np.inf  # it is a count or a bound, that nearly always takes one value
    # A point beyond the edge of where the simulator works says nothing of the noise.
    rows = rows[finite.all(2).sum(1) >= 16 + 2 * size]
    if len(rows) < _FIRST_POINTS / 2 or len(rows := complete(rows)[1]) < _FIRST_POINTS / 2:
        return untold
    return departure(rows)
