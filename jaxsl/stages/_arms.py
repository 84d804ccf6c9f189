"""Following a curved ridge beyond the draws, to the arms that the proposal does not reach.

A proposal's components are straight, so the chains advance along a thin curve by about one
component a window, and can agree on a posterior that lacks its ends. A local surrogate bends with
the curve, and a step with it costs a few hundred simulations.

A stretch is a cloud of points that covers one step of such a walk along the ridge.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.black_box import BlackBox
from jaxsl._statistics.clouds import Shape, resample, shape_of
from jaxsl._statistics.mixture import (
    Mixture,
    component_log_densities,
    log_density,
    most_degrees,
    student_mixture,
)
from jaxsl.stages._fitting import Halves
from jaxsl.stages._peaks import Peak, rough_estimate, surrogate_around
from jaxsl.stages._surrogate import explore

_MOST_ENDS, _MOST_STEPS, _MOST_SETBACKS = 8, 24, 3
_ALONG = 0.5  # the correlation of two parameters that change together on a ridge
_MOST_COVERED = 4  # steps in a row where the proposal already reaches
_END_SHARE = 0.04  # of the draws, in the cloud that a walk starts from
_CLEARLY = 3  # standard errors, by which the posterior at an end is above its mean if it rises
_PARTICLES, _AHEAD = 512, 64  # of the local posterior, and the foremost of them, which go on
_REACH = 1.5  # in sds of a surrogate's design: the width of the pull that holds draws near it
_TESTED = 16  # points of a stretch, at which the real likelihood is estimated
# Nats by which the posterior exceeds the proposal. At 2.5, a chain stays for a dozen steps.
_COVERED, _MISSED = 0.5, 2.5
_NEGLIGIBLE = np.log(2e-4)  # a stretch's share of the posterior
_REGAINED = 1.0  # nats of that share, which show that a step back returns to the ridge


class Stretch(NamedTuple):
    points: np.ndarray
    log_share: float  # of the posterior, roughly
    excess: float  # of the posterior's log density over the proposal's


def rising_ends(draws: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The headings in which the log posterior, `heights`, is higher at the furthest draws.

    There it is not the posterior that ends, but the proposal: as at the neck of a funnel.
    """
    finite = np.isfinite(heights)  # a chain can start with an estimate of zero
    draws, first = np.unique(draws[finite], axis=0, return_index=True)
    heights, count, headings = heights[finite][first], _end_size(draws), _headings(draws)
    if len(draws) <= count:
        return headings[:0]
    ends = heights[np.argsort(-draws @ headings.T, axis=0)[:count]]
    rises = ends.mean(0) - heights.mean()
    return headings[rises > _CLEARLY * heights.std() / np.sqrt(count)]


def longest_tails(draws: np.ndarray) -> np.ndarray:
    """Both headings along each parameter, those in which the draws reach furthest first."""
    z, headings = (draws - draws.mean(0)) / draws.std(0), _headings(draws)
    return headings[np.argsort(-(z @ headings.T).max(0))]


def missed_stretches(
    rng: Generator,
    box: BlackBox,
    draws: np.ndarray,
    headings: np.ndarray,
    proposal: Mixture,
    shrinkage: float,
) -> list[Stretch]:
    """The stretches beyond draws [n, p] that have real mass but are too seldom proposed."""

    def log_posterior(points: np.ndarray) -> np.ndarray:
        estimate = rough_estimate(rng, box, points, shrinkage, common=False)
        return estimate.log_likelihood + box.log_prior(points)

    bulk, found = rng.choice(draws, 4 * _TESTED), []
    log_evidence = np.median(log_posterior(bulk) - log_density(proposal, bulk))
    if not np.isfinite(log_evidence):
        return []

    def judged(cloud: np.ndarray) -> Stretch:
        points, shape = rng.choice(cloud, _TESTED), shape_of(cloud)
        heights = log_posterior(points) - log_evidence
        own = student_mixture([1], [shape.mean], [shape.covariance], most_degrees(box.size))
        excess = [float(np.median(heights - log_density(x, points))) for x in (own, proposal)]
        return Stretch(cloud, *excess)

    for heading, cloud in _ends(np.unique(draws, axis=0), headings[:_MOST_ENDS], proposal):
        end, log_share, covered, setbacks = Peak(cloud), np.inf, 0, 0
        for _ in range(_MOST_STEPS):
            if (points := _local_posterior(rng, box, end, shrinkage)) is None:
                break
            heading = _turned(heading, points / draws.std(0))
            stretch = judged(points[np.argsort(-points @ heading)[:_AHEAD]])
            stride = stretch.points.mean(0) - end.points.mean(0)
            onward = stride @ heading > 0 or stretch.log_share > log_share + _REGAINED
            if onward and stretch.log_share > _NEGLIGIBLE:
                end, log_share, setbacks = Peak(stretch.points, stride=stride), stretch.log_share, 0
                covered = covered + 1 if stretch.excess < _COVERED else 0
                if stretch.excess > _MISSED:
                    found.append(stretch)
            else:  # it may have left the ridge, where a smaller surrogate would not
                end, setbacks = Peak((end.points + end.points.mean(0)) / 2), setbacks + 1
            if covered == _MOST_COVERED or setbacks == _MOST_SETBACKS:
                break
    return found


def with_stretches(rng: Generator, halo: Halves, stretches: list[Stretch]) -> Halves:
    """The halo's sample, up to half of it now from the stretches, by the roots of their shares."""
    if not stretches:
        return halo
    points = np.concatenate([x.points for x in stretches])
    log_weights = np.array([x.log_share / 2 for x in stretches])
    count = int(min(np.exp(log_weights).sum(), 1) * len(halo.train))
    train, test = (
        np.concatenate([own, points[resample(rng, np.repeat(log_weights, _AHEAD), count)]])
        for own in (halo.train, halo.test)
    )
    return Halves(train, test, halo.information + min(count, len(points) / 2))


def _headings(draws: np.ndarray) -> np.ndarray:
    return np.vstack([np.eye(draws.shape[1]), -np.eye(draws.shape[1])])


def _end_size(draws: np.ndarray) -> int:
    return int(_END_SHARE * len(draws)) + 4 * draws.shape[1]


def _ends(
    draws: np.ndarray, headings: np.ndarray, proposal: Mixture
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields where walks start: a heading along one parameter, and the furthest draws that way."""
    size, homes = draws.shape[1], component_log_densities(proposal, draws).argmax(1)
    count, taken = _end_size(draws), np.zeros(len(draws), bool)
    for heading in headings:
        order = np.argsort(-draws @ heading)
        home = np.argmax(np.bincount(homes[order[:count]]))
        own = order[homes[order] == home][:count]
        if len(own) >= 4 * size and taken[own].mean() < 0.5:
            taken[own] = True
            yield heading, draws[own]


def _local_posterior(
    rng: Generator, box: BlackBox, end: Peak, shrinkage: float
) -> np.ndarray | None:
    """Draws from a surrogate, held to the region that it was fitted in."""
    surrogate, region = surrogate_around(rng, box, end, shrinkage, 1)
    if surrogate is None:
        return None
    near = Shape(region.mean, _REACH * region.factor)

    def held(points: np.ndarray) -> np.ndarray:
        return surrogate(points) - np.square(near.whiten(points)).sum(1) / 2

    return explore(rng, held, near, _PARTICLES, 3)[0]


def _turned(heading: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The new heading: along the parameter that changes fastest on the ridge, in posterior sds."""
    z = (points - points.mean(0)) / points.std(0).clip(1e-300)
    correlation = z.T @ (z @ heading) / len(z)
    index = np.argmax(np.abs(correlation) * (np.abs(correlation) > _ALONG) * points.std(0))
    return np.sign(correlation) * (np.arange(len(heading)) == index)
