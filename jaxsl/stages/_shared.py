"""The search for one data set of a batch, from a survey of the prior that they all share.

Many islands are a way to find what a small survey would miss. A large one shows at once whether the
data are near a single place, and then one island will do. Any other data set gets the whole search.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.black_box import BlackBox
from jaxsl._runner.chains import taken
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import Shape, alike, effective_count, shape_of, spread
from jaxsl._statistics.laplace import laplace
from jaxsl._statistics.simulations import Simulations
from jaxsl.stages import _islands as islands
from jaxsl.stages._base import Plan, Population, Progress, Stage
from jaxsl.stages._basins import Ranked, distances, ranked
from jaxsl.stages._fitting import around_normal_peak
from jaxsl.stages._peaks import (
    Peak,
    flattening,
    halo_of,
    is_plain,
    mattering,
    peaks_near,
    rough_estimate,
    surrogate_around,
    weighed,
)
from jaxsl.stages._runs import provisional
from jaxsl.stages._search import placed_in, search, settle
from jaxsl.stages._second_look import second_look
from jaxsl.stages._surrogate import held_near
from jaxsl.stages._survey import USUAL_SURVEY, atoms_at, take_survey

SURVEY = 2**14  # a third more than a single fit sees in all
_MOST_CLIMBS, _STILL = 6, 0.5  # a climb's most steps, and the slack at which it has stopped
_REACH = 3.0  # the longest of those steps, in sds of the surrogate's design
_POINTS = 512  # that stand for a peak
_TESTED = 40  # points of the halo, and four more a parameter, at which normality is tested
_ROUGHLY = 0.35  # the share of them that must stay effective when weighted; about 0.5 at best


@dataclass(frozen=True, eq=False)
class SharedSearch(Stage):
    """A search from a large survey. Given none, as when inputs differ, it takes its own."""

    survey: Simulations | None = field(default=None, repr=False)
    ranks: Ranked | None = field(default=None, repr=False)
    share: int = 0  # of the survey's simulations, that each data set is charged

    _searches = True

    def _run(self, rng: Generator, runner: Runner, plan: Plan, population: Population) -> Progress:
        survey, selection = population.survey, population.selection
        population = population._replace(survey=taken(survey, slice(USUAL_SURVEY)))
        small = survey.size < SURVEY / 2  # for want of budget
        if small or selection.pinned or not plan.likelihood.needs_variation:
            return (yield from search(rng, runner, plan, population, thorough=True))
        runner.log.watcher.stage("search")
        box, shrinkage = runner.black_box(selection), plan.likelihood._pilot_shrinkage
        survey = survey._replace(summaries=box.usable(survey.summaries))
        cloud = _nearest_island(rng, box, survey)
        yield population._replace(positions=cloud)
        normal = _normal_peak(rng, box, cloud, shrinkage)
        peaks = [normal] if normal else peaks_near(rng, box, [cloud], shrinkage)
        plain = is_plain(peaks, len(box.observed)) and not atoms_at(rng, box, cloud).any()
        if plain:
            again = second_look(rng, box, survey, peaks, shrinkage, self.ranks)
            plain = is_plain(mattering(again), len(box.observed))
        if not plain:
            return (yield from search(rng, runner, plan, population, thorough=True))
        if normal is None:
            return (yield from settle(rng, runner, plan, population, peaks))
        # With M set, warm-up ends after one window if that bears the proposal out.
        simulations = provisional(runner.simulator, plan, len(box.observed))
        found = placed_in(box, population, peaks, normal.points, around_normal_peak(normal))
        return found._replace(modes=found.modes._replace(one_normal_peak=True)).with_effort(
            simulations=simulations
        )


def shared_search(rng: Generator, runner: Runner, datasets: int) -> SharedSearch:
    survey = take_survey(rng, runner, SURVEY)
    return SharedSearch(survey, ranked(survey.points), -(-runner.budget.simulations // datasets))


def _nearest_island(rng: Generator, box: BlackBox, survey: Simulations) -> np.ndarray:
    scale = spread(survey.summaries)
    own = np.argsort(distances(survey.summaries, box.observed, scale))[: islands.round_size(box)]
    island = islands.Island(survey.points[own], survey.summaries[own], np.zeros(len(own)))
    *_, clouds = islands.evolving(rng, box, [island], scale, box.log_prior(survey.points).min())
    return clouds[0]


def _normal_peak(rng: Generator, box: BlackBox, cloud: np.ndarray, shrinkage: float) -> Peak | None:
    """The peak near the cloud, if the real posterior is roughly normal well out in its tails."""
    for _ in range(_MOST_CLIMBS):
        surrogate, start = surrogate_around(rng, box, Peak(cloud), shrinkage, 2)
        if surrogate is None or not (found := laplace(held_near(surrogate, start), start, _REACH)):
            return None
        (shape, arrived), before = found, shape_of(cloud)
        cloud = shape.mean + shape.noise(rng, _POINTS)
        if arrived and alike(before, shape, _STILL):
            break
    else:
        return None
    if not _is_normal(rng, box, shape, halo_of(Peak(cloud)), shrinkage):
        return None
    return weighed(rng, box, Peak(cloud, settled=True), shrinkage)


def _is_normal(
    rng: Generator, box: BlackBox, shape: Shape, halo: np.ndarray, shrinkage: float
) -> bool:
    """Whether the posterior over the halo is roughly this normal. The chains can mend the rest."""
    points = halo[: _TESTED + 4 * box.size]
    estimate = rough_estimate(rng, box, points, shrinkage, 16 * (2 + len(box.observed)))
    log_weights = estimate.log_likelihood + box.log_prior(points)
    log_weights += flattening(box.size) * np.square(shape.whiten(points)).sum(1) / 2
    return bool(np.isfinite(log_weights).all()) and effective_count(log_weights) > _ROUGHLY * len(
        points
    )
