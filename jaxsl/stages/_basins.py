"""Places in a survey that look better than all around them, and that no known peak accounts for.

This is nearest-better clustering (Preuss 2010). The best point of a basin is far from any better
point, while every other point has a better one close by. A basin is the region from which a search
ends at one peak, and its best point is its head. Cells are equally full boxes of the survey.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxsl._estimation.black_box import BlackBox
from jaxsl._statistics.clouds import spread
from jaxsl._statistics.simulations import Simulations

_BEST_SHARE, _MOST_RANKED = 0.1, 512  # of the candidates, that may head a basin
_MOST_TESTED = 40  # heads, for a valley
_ON_THE_WAY = np.array([0, 0.15, 0.4, 0.7, 1])  # from a head to the nearest better point
_REPEATS, _CLEARLY = 8, 3.0  # simulations at each of those; standard errors
# A head is isolated if its empty volume is this many medians, as 1 in 4,000 is by chance.
_ISOLATED = 12.0
_LEAST_IN_CELL = 12  # simulations, for a mean and an sd
_DEGREES = 8  # of a cell's predictive density
_FAR_BELOW = 12.0  # nats under the best cell


class Heads(NamedTuple):
    """The best points of a survey, those furthest from any better point first."""

    index: np.ndarray
    better: np.ndarray  # the nearest better point, counting the known peaks after the rest
    volume: np.ndarray  # around each that holds no better point, adjusted for its rank


class Ranked(NamedTuple):
    """A survey's positions in coordinates that are about uniform, from 0 to 1."""

    ordered: np.ndarray  # each parameter's positions
    ranks: np.ndarray
    cells: np.ndarray

    def place(self, points: np.ndarray) -> np.ndarray:
        return _ranks(self.ordered, points)


def ranked(positions: np.ndarray) -> Ranked:
    ranks = _ranks(ordered := np.sort(positions, axis=0), positions)
    return Ranked(ordered, ranks, _cells(ranks))


def distances(rows: np.ndarray, observed: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.square(np.arcsinh((rows - observed) / np.where(scale > 0, scale, 1))).sum(-1)


def nearest_basins(
    rng: np.random.Generator,
    box: BlackBox,
    survey: Simulations,
    ranked: Ranked,
    centres: np.ndarray,
) -> list[np.ndarray]:
    """Basins whose head simulated close to the data, each as the head and then its neighbours."""
    positions, ranks = survey.points, ranked.ranks
    distance = partial(distances, observed=box.observed, scale=spread(survey.summaries))
    heads = _heads(ranks, -distance(survey.summaries), ranked.place(centres))
    index, better = heads.index[:_MOST_TESTED], heads.better[:_MOST_TESTED]
    starts, ends = positions[index, None], np.concatenate([positions, centres])[better, None]
    paths = starts + _ON_THE_WAY[:, None] * (ends - starts)
    rows = box.simulate(rng, paths.reshape(-1, box.size), _REPEATS, common=True)
    apart = _stands_apart(distance(rows).reshape(*paths.shape[:2], -1), better >= len(positions))
    gaps = cdist(ranks[index[apart]], ranks)
    return list(positions[np.argsort(gaps, axis=1)[:, : 8 + 4 * box.size]])


def _stands_apart(distances: np.ndarray, to_peak: np.ndarray) -> np.ndarray:
    """Whether each path [n, places, repeats] fits worse somewhere than at both of its ends.

    A point that was merely lucky lies on a slope, and has no such valley. A path that leads
    `to_peak` counts too if it only gets worse, as it does from a dip within a wide mode.
    """
    finite = np.isfinite(distances)
    distances = np.where(finite, distances, distances.max(where=finite, initial=0) + 1)
    rises = distances[:, 1:, None] - distances[:, None, [0, -1]]
    clear = rises.mean(-1) > _CLEARLY * rises.std(-1, ddof=1) / np.sqrt(_REPEATS)
    return clear.all(2).any(1) | (to_peak & clear[:, -1, 0])


def likeliest_basins(
    survey: Simulations,
    ranked: Ranked,
    observed: np.ndarray,
    centres: np.ndarray,
    log_weights: np.ndarray,
) -> list[np.ndarray]:
    """The points of each isolated cell whose summaries' spread covers the data, as noise can.

    `log_weights` are the log ratios of the prior to the density that the survey was drawn from.
    """
    _, ranks, cells = ranked
    with np.errstate(over="ignore", invalid="ignore"):
        centre, sd = survey.summaries[cells].mean(1), survey.summaries[cells].std(1)
        sd = np.maximum(sd, 1e-3 * np.median(sd, axis=0) + 1e-150)
        misses = (_DEGREES + 1) / 2 * np.log1p(np.square((observed - centre) / sd) / _DEGREES)
    log_mass = np.nan_to_num(log_weights[cells].mean(1) - (misses + np.log(sd)).sum(1), nan=-1e300)
    heads = _heads(ranks[cells].mean(1), log_mass, ranked.place(centres))
    isolated = heads.index[heads.volume > _ISOLATED * np.median(heads.volume)]
    return list(survey.points[cells[isolated[log_mass[isolated] > log_mass.max() - _FAR_BELOW]]])


def _ranks(ordered: np.ndarray, points: np.ndarray) -> np.ndarray:
    pairs = zip(ordered.T, points.T, strict=True)
    return np.transpose([np.searchsorted(known, x) for known, x in pairs]) / len(ordered)


def _cells(ranks: np.ndarray) -> np.ndarray:
    """Indices [cells, n] of equally full boxes, each halved in turn across its longest side."""
    halvings = max(int(np.log2(len(ranks) / _LEAST_IN_CELL)), 0)
    cells = np.arange(len(ranks) >> halvings << halvings)[None]
    for _ in range(halvings):
        own = ranks[cells]
        longest = np.take_along_axis(own, own.std(1).argmax(1)[:, None, None], axis=2)[..., 0]
        cells = np.take_along_axis(cells, longest.argsort(1), axis=1).reshape(2 * len(cells), -1)
    return cells


def _heads(points: np.ndarray, merit: np.ndarray, known: np.ndarray) -> Heads:
    """The points of highest merit, each with its nearest better one. `known` points beat all."""
    best = np.argsort(-merit)[: int(np.clip(_BEST_SHARE * len(points), 2, _MOST_RANKED))]
    among = np.where(np.tri(len(best), k=-1), cdist(points[best], points[best]), np.inf)
    gaps = np.hstack([among, cdist(points[best], known)])
    better = np.append(best, len(points) + np.arange(len(known)))[gaps.argmin(1)]
    # Better points grow more numerous down the ranking, and so lie closer.
    volume = gaps.min(1) ** points.shape[1] * (np.arange(len(best)) + len(best) / 8)
    order = np.argsort(-gaps.min(1))
    return Heads(best[order], better[order], volume[order])
