"""Fitting the independence proposal.

It has four parts. The core is fitted to posterior draws. The halo is fitted to a flattened
posterior, so it follows ridges and skewed tails beyond the draws: without it, chains that never see
a tail agree on a posterior that is too narrow. The peaks guard against losing a mode, and one wide
component covers all else. The code calls these last two the safety.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxsl._statistics.clouds import shape_of, thinned
from jaxsl._statistics.em import Parts, improve, split
from jaxsl._statistics.mixture import (
    SCORES,
    Mixture,
    blend,
    log_density,
    most_degrees,
    student_mixture,
    warp,
)
from jaxsl.proposals._independent import COMPONENTS
from jaxsl.stages._peaks import Peak, halo_of, particles

_SAFE_DEGREES = 4  # tails heavy enough to cover what a fit has missed
_HALO_SHARE = 0.2  # of proposals, few of which are accepted: the price of seeing the tails
_GUARD, _GUARD_OF_MANY = 0.03, 0.1  # the share of the peaks and the wide component
_ANCHOR_VARIANCE, _WIDE_VARIANCE = 1.5, 4  # over the cloud's own, so that they cover it
_COMPONENT_COST = 0.005  # nats a draw, which a split must gain


class Halves(NamedTuple):
    """Points [n, p] in two independent halves, and how many independent draws they are worth."""

    train: np.ndarray
    test: np.ndarray
    information: float

    @property
    def every(self) -> np.ndarray:
        return np.concatenate([self.train, self.test])

    @property
    def worth(self) -> float:
        return min(self.information / (len(self.train) + len(self.test)), 1.0)


class _Scored(NamedTuple):
    score: float
    parts: Parts
    knots: np.ndarray | None


def halves(points: np.ndarray, information: float) -> Halves:
    """Thin and split points, which must be ordered so that the two halves are independent."""
    # More would slow the fit, and hardly improve it.
    points = thinned(points, 2 * particles(points.shape[1]))
    return Halves(points[: len(points) // 2], points[len(points) // 2 :], information)


def anchors(peaks: list[Peak]) -> Mixture:
    """One heavy-tailed component per peak. The lightest peaks get less, but never nothing."""
    shapes = [shape_of(peak.points) for peak in peaks]
    deficits = max(peak.log_mass for peak in peaks) - np.array([peak.log_mass for peak in peaks])
    means, scales = [x.mean for x in shapes], [_ANCHOR_VARIANCE * x.covariance for x in shapes]
    return student_mixture(1 / (1 + (deficits / 5) ** 2), means, scales, _SAFE_DEGREES)


def fit_proposal(
    core: Halves, halo: Halves, peaks: Mixture, rival: Mixture | None = None, plain: bool = False
) -> tuple[Mixture, float]:
    """The proposal, and its gain over `rival` on the test halves, in nats a draw.

    A `plain` one has a single component in its core, and one in its halo.
    """
    size, room = core.train.shape[1], 1 if plain else (COMPONENTS - len(peaks.weight) - 1) // 2
    guard = _GUARD if len(peaks.weight) == 1 else _GUARD_OF_MANY
    safety = _safety(peaks, halo.every)
    starts = {
        False: Parts(peaks.weight, peaks.mean, peaks.factor @ peaks.factor.mT / _ANCHOR_VARIANCE)
    }
    starts[True] = Parts(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    best = _grow(core, starts[False], None, safety, room)
    if len(peaks.weight) == 1 and not plain and (knots := _knots(core.train)) is not None:
        best = max(best, _grow(core, starts[True], knots, safety, room), key=lambda x: x.score)
    outer = _grow(halo, starts[best.knots is not None], best.knots, safety, room)

    assemble = partial(_assembled, safety=safety, guard=guard)
    gain = np.inf
    if rival is not None:
        trial = assemble(best.parts, outer.parts, best.knots)
        gains = [
            np.mean(log_density(trial, x.test) - log_density(rival, x.test)) for x in (core, halo)
        ]
        gain = float(gains[0] + gains[1] / 2)
    knots = best.knots if best.knots is None or (all_ := _knots(core.every)) is None else all_
    final = [
        improve(_placed(sample.every, knots), candidate.parts, sample.worth, 4)
        for sample, candidate in ((core, best), (halo, outer))
    ]
    return assemble(final[0], final[1], knots), gain


def around_normal_peak(peak: Peak) -> Mixture:
    """The proposal for a single peak that needs no fitting."""
    halo = halo_of(peak)
    inner, outer = (
        Parts(np.ones(1), x.mean[None], x.covariance[None])
        for x in map(shape_of, (peak.points, halo))
    )
    return _assembled(inner, outer, None, _safety(anchors([peak]), halo), _GUARD)


def _safety(peaks: Mixture, halo: np.ndarray) -> Mixture:
    overall = shape_of(halo)
    wide = student_mixture(
        [1], [overall.mean], [_WIDE_VARIANCE * overall.covariance], _SAFE_DEGREES
    )
    return blend([(0.75, peaks), (0.25, wide)])


def _assembled(
    inner: Parts, outer: Parts, knots: np.ndarray | None, safety: Mixture, guard: float
) -> Mixture:
    size = inner.mean.shape[1]
    return blend(
        [
            (1 - _HALO_SHARE - guard, student_mixture(*inner, most_degrees(size), knots)),
            (_HALO_SHARE, student_mixture(*outer, _SAFE_DEGREES + size // 2 * 2, knots)),
            (guard, safety),
        ]
    )


def _grow(
    sample: Halves, parts: Parts, knots: np.ndarray | None, safety: Mixture, room: int
) -> _Scored:
    """Split components while that helps on the test half."""
    points, size = _placed(sample.train, knots), sample.train.shape[1]
    safe, found = np.log(0.05) + log_density(safety, sample.test), []
    heavy = np.argsort(-parts.weight)[:room]
    parts = Parts(*(field[heavy] for field in parts))
    # In a few dimensions the first split of a ring can gain nothing, and the next a lot.
    patience = 2 if size <= 3 else 1
    while True:
        parts = improve(points, parts, sample.worth, 15 if len(parts.weight) > 1 else 1)
        fitted = log_density(student_mixture(*parts, most_degrees(size), knots), sample.test)
        # Mixing in 5% of the safety keeps one stray point from deciding the score.
        score = np.logaddexp(np.log(0.95) + fitted, safe).mean()
        score -= _COMPONENT_COST * len(parts.weight)
        found.append(_Scored(float(score), parts, knots))
        best = int(np.argmax([candidate.score for candidate in found]))
        if len(found) - best > patience or len(parts.weight) >= room or len(found) > 5:
            return found[best]
        parts = split(points, parts, room)


def _knots(points: np.ndarray) -> np.ndarray | None:
    """Knots that warp each margin to normal, with extrapolated tails. None if the points tie."""
    knots, widths = np.quantile(points, ndtr(SCORES), axis=0).T, np.diff(SCORES)
    slopes, middle = np.diff(knots, axis=1) / widths, len(SCORES) // 2
    for side in (slopes, slopes[:, ::-1]):
        side[:, 2] = np.maximum(side[:, 2], 0.7 * side[:, 3])
        growth = np.clip(side[:, 2] / np.maximum(side[:, 4], 1e-300), 1, 1.6)
        side[:, 1] = side[:, 2] * growth
        side[:, 0] = side[:, 1] * growth
    if not (slopes > 1e-3 * slopes.max(1, keepdims=True)).all():
        return None
    rises = np.cumsum(np.column_stack([np.zeros(len(knots)), slopes * widths]), axis=1)
    return knots[:, [middle]] + rises - rises[:, [middle]]


def _placed(points: np.ndarray, knots: np.ndarray | None) -> np.ndarray:
    return points if knots is None else warp(points, knots, SCORES)[0]
