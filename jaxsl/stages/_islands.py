"""The search: separate populations that each move toward the observed summaries.

Each population, or island, evolves by keeping the points whose simulations come closest. Islands
never compete: distance favours regions of little noise and ignores the prior, so it can say where
to look but not which place is best.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxsl._estimation.black_box import BlackBox
from jaxsl._statistics.clouds import k_means, regress, shape_of, spread, with_intercept
from jaxsl._statistics.simulations import Simulations

ISLANDS = 16  # each starts in its own share of the prior, so a basin that large is seldom missed
_MOST_ROUNDS = 15  # an island halves in each, and the climb does the rest
_IDLE_ROUNDS = 2  # without a gain, before an island stops; one could be chance
_LEAST_ROWS = 4  # successful simulations, without which an island has no shape
_ROWS_PER_ISLAND = 16  # rows of the survey that are needed for each island cut from it
_START_SCALES = -3.5, -0.5  # powers of ten, in prior sds: the posterior's width is not yet known
_BASIN_SCALES = -1.0, 0.0  # the same in the sds of a point's neighbours in the survey
_STEP_SCALES = -1.5, 0.5  # the same in the island's sds, to refine and to escape
_INFLATION = 1.3  # of the regression's residuals, so that an island does not collapse early
_FURTHEST = 4  # in the island's sds: the longest move that the regression may propose


class Island(NamedTuple):
    """The better half of the last round, best first."""

    positions: np.ndarray
    rows: np.ndarray
    penalty: np.ndarray  # for straying far beyond the prior

    @property
    def survivors(self) -> np.ndarray:
        return self.positions[: max(len(self.positions) // 2, 2)]


def across_prior(
    rng: np.random.Generator, box: BlackBox, survey: Simulations, count: int
) -> list[Island]:
    """Cut the survey into cells of about equal prior mass."""
    if survey.size < _LEAST_ROWS:
        return []
    ranks = np.argsort(np.argsort(survey.points, axis=0), axis=0)
    count = min(count, max(len(ranks) // _ROWS_PER_ISLAND, 1))
    labels = k_means(rng, ndtri((ranks + 0.5) / len(ranks)), count)
    rows = box.usable(survey.summaries)
    cells = [(labels == label) & np.isfinite(rows).all(1) for label in range(count)]
    cells = [cell for cell in cells if cell.sum() >= _LEAST_ROWS]
    return [Island(survey.points[cell], rows[cell], np.zeros(cell.sum())) for cell in cells]


def around_starts(
    rng: np.random.Generator, box: BlackBox, survey: Simulations, starts: np.ndarray
) -> list[Island]:
    """One island for each distinct start, at scales from a thousandth of the prior's up."""
    starts, widths = rng.permutation(np.unique(starts, axis=0)), spread(survey.points)
    return _around(rng, box, [(start, widths) for start in starts], _START_SCALES)


def in_basins(rng: np.random.Generator, box: BlackBox, basins: list[np.ndarray]) -> list[Island]:
    """One island at each basin's first point, no wider than the basin so that it stays inside."""
    return _around(rng, box, [(points[0], points.std(0)) for points in basins], _BASIN_SCALES)


def _around(
    rng: np.random.Generator,
    box: BlackBox,
    places: list[tuple[np.ndarray, np.ndarray]],
    powers: tuple[float, float],
) -> list[Island]:
    size, islands = round_size(box), []
    for centre, widths in places:
        scales = widths * 10 ** rng.uniform(*powers, (size, 1))
        positions = centre + scales * rng.standard_normal((size, box.size))
        rows = box.simulate(rng, positions)[:, 0]
        valid = np.isfinite(rows).all(1)
        if valid.sum() >= _LEAST_ROWS:
            islands.append(Island(positions[valid], rows[valid], np.zeros(valid.sum())))
    return islands


def round_size(box: BlackBox) -> int:
    """An island's simulations a round: enough for the better half to regress θ on the summaries."""
    return max(96, 8 * (box.size + len(box.observed)))


def evolving(
    rng: np.random.Generator, box: BlackBox, islands: list[Island], scale: np.ndarray, floor: float
) -> Iterator[list[np.ndarray]]:
    """Evolve each island until it stops gaining. Yields their survivors after each round.

    The island that is closest to the data comes first. `scale` is the summaries' spread across the
    prior, and `floor` is the least log prior density in the survey.
    """
    size, scale = round_size(box), np.where(scale > 0, scale, 1)
    islands = [_select(box.observed, island, scale, size)[0] for island in islands]
    idle = np.zeros(len(islands), int)
    yield _closest_first(box.observed, islands, scale)
    for _ in range(_MOST_ROUNDS):
        active = np.flatnonzero(idle < _IDLE_ROUNDS)
        if not len(active):
            break
        positions = np.concatenate(
            [_offspring(rng, box.observed, islands[i], scale, size) for i in active]
        )
        rows = box.simulate(rng, positions)[:, 0]
        penalty = 2 * np.log1p(np.maximum(floor - box.log_prior(positions), 0))
        for number, index in enumerate(active):
            own = np.arange(number * size, (number + 1) * size)
            own = own[np.isfinite(rows[own]).all(1)]
            pairs = zip(islands[index], (positions[own], rows[own], penalty[own]), strict=True)
            pool = Island(*map(np.concatenate, pairs))
            old = len(islands[index].positions)
            islands[index], gained = _select(box.observed, pool, scale, size, old)
            idle[index] = 0 if gained else idle[index] + 1
        yield _closest_first(box.observed, islands, scale)


def _closest_first(
    observed: np.ndarray, islands: list[Island], scale: np.ndarray
) -> list[np.ndarray]:
    def distance(island: Island) -> float:
        return float(np.median(np.square(np.arcsinh((island.rows - observed) / scale)).sum(1)))

    return [island.survivors for island in sorted(islands, key=distance)]


def _deviations(observed: np.ndarray, rows: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    scale = spread(rows)
    return np.arcsinh((rows - observed) / np.where(scale > 0, scale, fallback))


def _select(
    observed: np.ndarray, pool: Island, scale: np.ndarray, size: int, old: int = 0
) -> tuple[Island, bool]:
    """The island of the pool's closest points, and whether new points make up most of its best.

    The first `old` points of the pool are those of the last round.
    """
    distance = np.square(_deviations(observed, pool.rows, scale)).sum(1) + pool.penalty
    order = np.argsort(distance, kind="stable")[: size // 2]
    best = order[: max(len(order) // 2, 1)]
    return Island(*(field[order] for field in pool)), bool(np.mean(best >= old) > 0.5)


def _offspring(
    rng: np.random.Generator, observed: np.ndarray, island: Island, scale: np.ndarray, size: int
) -> np.ndarray:
    """New positions: half from regressing θ on the summaries, half from perturbing survivors."""
    survivors, parameters = island.survivors, island.positions.shape[1]
    shape = shape_of(island.positions)
    reach = 10 ** rng.uniform(*_STEP_SCALES, (size, 1))
    children = rng.choice(survivors, size) + reach * shape.noise(rng, size)
    features = with_intercept(_deviations(observed, island.rows, scale))
    spare = len(features) - features.shape[1]
    if spare > parameters:
        slopes = regress(features, island.positions - shape.mean, 1e-4)
        residuals = island.positions - shape.mean - features @ slopes
        noise = shape_of(residuals).noise(rng, size // 2) * _INFLATION
        noise *= np.sqrt(len(features) / spare)
        # The intercept is the prediction at the observed summaries. Do not trust it too far out.
        length = np.linalg.norm(shape.whiten(shape.mean + slopes[0])) / np.sqrt(parameters)
        children[: size // 2] = shape.mean + slopes[0] / max(length / _FURTHEST, 1) + noise
    return children
