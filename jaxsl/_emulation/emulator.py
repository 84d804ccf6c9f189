"""The density of the summaries given θ, in one region.

A hurdle is a logistic regression for the chance that a simulation succeeds, or is comparable.
`roles` explains that term, and `normal` explains innovations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsl._emulation import normal
from jaxsl._emulation.events import Events, fit_events, log_chance, log_probability
from jaxsl._emulation.features import Basis, features, make_basis
from jaxsl._emulation.regression import logistic, terms_of
from jaxsl._emulation.roles import Roles, comparable, jittered, matches
from jaxsl._emulation.warps import Warps, choose_warps, log_slope, no_warps, warped
from jaxsl._statistics.simulations import Simulations

LEAST_ROWS = 12  # comparable ones, below which only the chance of being comparable is modelled
_MOST_WARP_ROWS = 2000

# The log density of innovations [m, t, d] at points [m, 2p]: [m, t].
Noise = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Task(NamedTuple):
    """`place` maps unconstrained positions [n, p] to their points and their log prior densities."""

    place: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    observed: np.ndarray  # [d]
    penalize_failures: bool


class Detail(NamedTuple):
    rows: int
    features: int
    sweeps: int  # alternations between fitting the mean and the variance


QUICK, THOROUGH = Detail(1500, 110, 2), Detail(200_000, 260, 4)


def standard_normal(points: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    return -0.5 * (np.square(innovations).sum(-1) + innovations.shape[-1] * np.log(2 * np.pi))


class Emulator(NamedTuple):
    roles: Roles
    observed: np.ndarray
    basis: Basis
    hurdles: np.ndarray  # [F, up to 2]: log odds of succeeding, and then of being comparable
    warps: Warps
    normal: normal.Normal
    events: Events
    noise: Noise = standard_normal
    blur: np.ndarray | None = None  # [d], an sd added to each warped summary's own


def fit_emulator(
    rng: np.random.Generator,
    task: Task,
    roles: Roles,
    table: Simulations,
    detail: Detail,
    warp: bool = True,
) -> Emulator:
    """Fit to rows in random order, whose θ were chosen without regard to their own summaries."""
    points, rows = table.points[: detail.rows], table.summaries[: detail.rows]
    worked, kept = np.isfinite(rows).all(1), comparable(roles, rows, task.observed)
    enough = kept.sum() >= LEAST_ROWS
    basis = make_basis(rng, points, min(detail.features, kept.sum() // 3 if enough else len(rows)))
    values, steps = features(basis, points), 2 * detail.sweeps + 1

    stages = [(np.ones(len(rows), bool), worked)] * task.penalize_failures + [(worked, kept)]
    hurdles = [
        logistic(terms_of(values[tried], basis.groups), passed[tried], steps + 2)
        for tried, passed in stages
        if not passed[tried].all()
    ]
    if not enough:
        roles = roles._replace(
            continuous=roles.continuous[:0], steps=roles.steps[:0], events=roles.events[:0]
        )
        kept = np.ones(len(rows), bool)
    terms = terms_of(np.asfortranarray(values[kept]), basis.groups)
    continuous, observed = jittered(rng, roles, rows[kept]), task.observed[roles.continuous]
    warps = no_warps(continuous)
    if warp and continuous.size:
        some = slice(min(_MOST_WARP_ROWS, detail.rows // 3))
        few = terms._replace(values=terms.values[some])
        warps = choose_warps(few, continuous[some], observed, basis.size)
    y = warped(warps, continuous)
    fitted = normal.fit_normal(terms, basis.smooth, y, detail.sweeps)
    innovations = normal.residuals(fitted, terms.values, y[:, None]).innovations[:, 0]
    outcomes = matches(rows[kept], task.observed)[:, roles.events]
    events = fit_events(terms, outcomes, innovations.clip(-5, 5), steps - 1)
    hurdles = np.reshape(hurdles, (-1, len(basis.groups))).T
    return Emulator(roles, task.observed, basis, hurdles, warps, fitted, events)


def log_likelihood(emulator: Emulator, points: np.ndarray) -> np.ndarray:
    """The log density of the observed summaries at each point."""
    return log_densities(emulator, points, emulator.observed[None])[:, 0]


def log_densities(emulator: Emulator, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Log densities [m, t or 1] at m points, of comparable summaries [t, d] or [m, 1, d]."""
    values, continuous = features(emulator.basis, points), rows[..., emulator.roles.continuous]
    y = warped(emulator.warps, continuous)
    found = normal.residuals(emulator.normal, values, y)
    log_sd = _blurred_log_sd(emulator, found.log_sd)
    innovations = found.innovations * np.exp(found.log_sd - log_sd)
    outcomes = matches(rows, emulator.observed)[..., emulator.roles.events]
    total = (
        emulator.noise(points, innovations)
        - log_sd.sum(-1)
        + log_slope(emulator.warps, continuous)
        + log_chance(values @ emulator.hurdles).sum(1, keepdims=True)
        + log_probability(emulator.events, values, outcomes, innovations)
    )
    return np.where(np.isnan(total), -np.inf, total)


def blurred(emulator: Emulator, points: np.ndarray, share: float) -> Emulator:
    """The emulator with extra noise, as in ABC: a share of its misfit's spread over `points`."""
    found = observed_residuals(emulator, points)
    gaps = found.innovations * np.exp(found.log_sd)
    gaps = np.abs(gaps - np.median(gaps, axis=0))
    return emulator._replace(blur=share * np.quantile(gaps, 0.9, axis=0))


def blur_cost(emulator: Emulator, points: np.ndarray) -> float:
    """The nats by which the blur lowers the density's peak, as a median over these points."""
    log_sd = observed_residuals(emulator, points).log_sd
    return float(np.median((_blurred_log_sd(emulator, log_sd) - log_sd).sum(1)))


def _blurred_log_sd(emulator: Emulator, log_sd: np.ndarray) -> np.ndarray:
    return log_sd if emulator.blur is None else np.log(np.hypot(np.exp(log_sd), emulator.blur))


def observed_residuals(emulator: Emulator, points: np.ndarray) -> normal.Residuals:
    observed = emulator.observed[emulator.roles.continuous]
    return residuals(emulator, points, np.tile(observed, (len(points), 1)))


def given_comparable(emulator: Emulator) -> Emulator:
    """The density of the summaries, given that a simulation succeeded and is comparable."""
    return emulator._replace(hurdles=emulator.hurdles[:, :0])


def own_log_densities(emulator: Emulator, table: Simulations) -> np.ndarray:
    """The log density of each comparable row, at the point where it was simulated."""
    return log_densities(given_comparable(emulator), table.points, table.summaries[:, None])[:, 0]


def residuals(emulator: Emulator, points: np.ndarray, continuous: np.ndarray) -> normal.Residuals:
    """The residuals of each row of continuous summaries, at the point where it was simulated."""
    y = warped(emulator.warps, continuous)[:, None]
    found = normal.residuals(emulator.normal, features(emulator.basis, points), y)
    return normal.Residuals(*(part[:, 0] for part in found))
