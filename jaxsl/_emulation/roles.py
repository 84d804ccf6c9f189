"""What to do with each summary: give it a density, treat it as an event, or leave it out.

An event is that a summary equals its observed value. A simulation is comparable if it succeeded,
matches the `required` summaries and takes no `forbidden` value. Only those get a density.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri
from scipy.stats import rankdata

from jaxsl._emulation.features import features, make_basis
from jaxsl._emulation.normal import score_squares
from jaxsl._statistics.redundancy import linear_sources

_COMMON = 0.1  # a value that this share of the rows takes has a probability, and no density
_ROUNDING = 1e-6  # relative, as after a few float32 operations
_MOST_ROUNDING = 0.1  # so that large counts and dates keep apart
_RESOLUTION = 1e-5  # of a summary, beside its spread. A table from a file may hold few digits
_FEW_VALUES, _MOST_ROWS = 8, 4000


class Roles(NamedTuple):
    """Only the likelihood of the observed summaries is wanted, and that allows two exact savings.

    A summary that often equals its observed value is reduced to whether it does. And simulations
    that sit on some other common value, as extinct populations do, are set aside and counted.
    """

    continuous: np.ndarray  # indices
    steps: np.ndarray  # for each of those, the gap between its values near the observed one, or 0
    events: np.ndarray  # indices
    required: np.ndarray  # indices of those that a simulation must match to be comparable
    useless: np.ndarray  # indices of those that vary, but say nothing of θ
    forbidden: np.ndarray  # [d], a value that a comparable simulation does not take, or NaN


def matches(rows: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return np.abs(rows - observed) <= np.minimum(_ROUNDING * np.abs(observed), _MOST_ROUNDING)


def comparable(roles: Roles, rows: np.ndarray, observed: np.ndarray) -> np.ndarray:
    allowed = np.isfinite(rows).all(1) & ~(rows == roles.forbidden).any(1)
    return allowed & matches(rows, observed)[:, roles.required].all(1)


def jittered(rng: np.random.Generator, roles: Roles, rows: np.ndarray) -> np.ndarray:
    """The continuous summaries, with those on a lattice spread evenly over their cells."""
    values = rows[:, roles.continuous]
    return values + roles.steps * rng.uniform(-0.5, 0.5, values.shape)


def assign_roles(
    rng: np.random.Generator,
    points: np.ndarray,
    rows: np.ndarray,
    observed: np.ndarray,
    searching: bool = False,
) -> Roles:
    finite = np.flatnonzero(np.isfinite(rows).all(1))[:_MOST_ROWS]
    points, rows = points[finite], rows[finite]
    nothing = np.zeros(0, int)
    roles = Roles(nothing, np.zeros(0), nothing, nothing, nothing, np.full(len(observed), np.nan))
    if not len(rows):
        return roles
    values, shares, steps = np.transpose(
        [_ties(x, at) for x, at in zip(rows.T, observed, strict=True)]
    )
    equal = matches(rows, observed)
    binary = ((rows == values) | equal).all(0) & equal.any(0)
    is_event = ((equal.mean(0) > _COMMON) | binary) & (shares > _COMMON)
    is_event &= [
        not _is_long_lattice(*x, searching) for x in zip(rows.T, observed, steps, strict=True)
    ]
    lumps = (shares > _COMMON) & (steps == 0) & ~is_event
    without_lumps = roles._replace(forbidden=np.where(lumps, values, np.nan))
    roles = without_lumps if comparable(without_lumps, rows, observed).sum() > 2 else roles
    # Setting aside the rows that miss an event is exact, but only worth it if most are left.
    matching = roles._replace(required=np.flatnonzero(is_event))
    roles = matching if comparable(matching, rows, observed).mean() >= 0.5 else roles
    kept = comparable(roles, rows, observed)
    points, rows, equal = points[kept], rows[kept], equal[kept]
    events = np.flatnonzero(is_event & ~equal.all(0))
    events = events[np.sort(np.unique(equal[:, events], axis=1, return_index=True)[1])]
    continuous = np.flatnonzero(~is_event & (np.ptp(rows, axis=0) > 0))
    continuous = continuous[_independent(rows[:, continuous])]
    if len(continuous) > points.shape[1] and len(rows) >= 50:
        informative = _informative(rng, points, rows[:, continuous])
        roles, continuous = (
            roles._replace(useless=continuous[~informative]),
            continuous[informative],
        )
    return roles._replace(continuous=continuous, steps=steps[continuous], events=events)


def _is_long_lattice(values: np.ndarray, observed: float, step: float, searching: bool) -> bool:
    """Whether how far a count lies from the observed one says much more than that it differs.

    A search needs that most, to rule out far regions. At a lattice's end, as with a count of zero,
    values pile up, and the event does better.
    """
    inside = min(np.mean(values < observed), np.mean(values > observed)) >= _COMMON / 2
    few = _FEW_VALUES // 2 if searching else _FEW_VALUES
    return bool(step and inside and len(np.unique(values)) > few)


def _ties(values: np.ndarray, observed: float) -> tuple[float, float, float]:
    """The commonest value, its share, and the lattice's step near the observed value, if any."""
    distinct, counts = np.unique(values, return_counts=True)
    near = np.sort(np.argsort(np.abs(distinct - observed))[:9])
    whole = (distinct == np.round(distinct)).all() and np.abs(distinct).max() < 1e6
    tied = len(near) > 1 and np.median(counts[near]) > 1
    step = np.median(np.diff(distinct[near])) if tied else float(whole)
    # A common value at the end of a long lattice is a lump all the same.
    top = int(np.argmax(counts))
    share = int(counts[top]) / len(values) if counts[top] > 1 else 0.0
    lump = len(counts) > 2 and counts[top] > 10 * np.sort(counts)[-2]
    return distinct[top], share, 0.0 if lump and share > _COMMON else step


def _normal_scores(rows: np.ndarray) -> np.ndarray:
    return _standardized(ndtri(rankdata(rows, axis=0) / (len(rows) + 1)))


def _standardized(values: np.ndarray) -> np.ndarray:
    values = values / (np.abs(values).max(0) + 1e-300)
    return (values - values.mean(0)) / (values.std(0) + 1e-300)


def _independent(rows: np.ndarray) -> np.ndarray:
    """Which summaries are not sums, products or monotone functions of earlier ones."""
    keep = np.ones(rows.shape[1], bool)
    if not rows.shape[1] or len(rows) < rows.shape[1] + 10:
        return keep
    for form in (rows, np.log(np.abs(rows) + 1e-300)):
        centred, kept = form - np.median(form, axis=0), np.flatnonzero(keep)
        keep[kept[list(linear_sources(centred[:, kept], _RESOLUTION))]] = False
    scores = _normal_scores(rows)
    return keep & ~np.triu(np.abs(scores.T @ scores) > (1 - 1e-9) * len(rows), 1)[keep].any(0)


def _informative(rng: np.random.Generator, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Which summaries respond to θ, or share noise with one that clearly does."""
    (count, size), parameters = rows.shape, points.shape[1] // 2
    terms = features(make_basis(rng, points, 100), points)[:, 1:]
    scores, linear = _normal_scores(rows), np.linalg.qr(terms[:, :parameters])[0]
    forms = scores, _standardized(np.abs(scores))
    single = np.max([score_squares(terms, x, np.ones(count)).max(0) for x in forms], axis=0)
    joint = np.max([np.square(linear.T @ x).sum(0) for x in forms], axis=0)
    # A correlation can carry information that neither summary shows alone.
    pairs = np.max([score_squares(scores, scores, x) for x in terms[:, :parameters].T], axis=0)

    def responds(level: float) -> np.ndarray:
        return (
            (single > chdtri(1, level / (size * terms.shape[1])))
            | (joint > chdtri(parameters, level / size))
            | (pairs.max(0) > chdtri(1, level / (size**2 * parameters)))
        )

    clear = responds(1e-5)
    basis = np.linalg.qr(terms[:, : count // 4])[0]
    noise = _standardized(scores - basis @ (basis.T @ scores))
    tied = score_squares(noise[:, clear], noise, np.ones(count)) > chdtri(1, 1e-3 / size**2)
    return responds(0.02) | tied.any(0)
