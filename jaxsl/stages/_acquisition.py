"""BOLFI: choosing where to simulate next, from a Gaussian process on the log distance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, softmax

from jaxsl._estimation.black_box import BlackBox
from jaxsl._statistics import mixture
from jaxsl._statistics.clouds import Shape, shape_of
from jaxsl._statistics.distances import distances_to, scale_of
from jaxsl._statistics.gaussian_process import Process, fit_process
from jaxsl._statistics.simulations import Simulations

RULES = ("variance", "lcb")
_CANDIDATES, _NODES = 500, 100  # points to choose among; those that a variance is summed over
_MOST_SURVEYED, _MOST_POINTS = 256, 1200  # points that the process fits: of the survey, and in all
_BATCH, _MOST_ROUNDS = 16, 60
_BEYOND_PRIOR = 12.0  # nats below the least likely of the survey's draws
# The sds in the lower bound. The published schedule's 6 or so wastes a small budget far out.
_CONFIDENCE = 1.0
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # the two Gauss-Legendre nodes on [0, 1]


class Landscape(NamedTuple):
    """The simulations so far, and the model of their log distance."""

    positions: np.ndarray
    rows: np.ndarray  # not finite for those that failed
    best: np.ndarray  # the indices of the closest, in order
    process: Process
    threshold: float  # the least mean log distance

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """The log chance that a simulation falls within the threshold."""
        mean, variance = self.process.predict(points)
        return log_ndtr((self.threshold - mean) / np.sqrt(variance + self.process.noise))


def explore(
    rng: np.random.Generator, box: BlackBox, survey: Simulations, simulations: int, rule: str
) -> Iterator[Landscape]:
    """Simulate in small batches. Yields the process as it is at first, and after each."""
    positions, rows = survey.points, box.usable(survey.summaries)
    if np.isfinite(rows).all(1).sum() < 8:
        raise ValueError("Too few simulations from the prior succeed for BOLFI. Narrow the prior.")
    scale = scale_of(rows)
    if len(rows) > _MOST_SURVEYED:  # a larger survey gives its closest, and a few of the rest
        order = np.argsort(distances_to(box.observed, rows, scale))
        kept = np.union1d(order[: _MOST_SURVEYED // 2], np.arange(_MOST_SURVEYED // 2))
        positions, rows = positions[kept], rows[kept]
    wide, floor = shape_of(survey.points), box.log_prior(survey.points).min() - _BEYOND_PRIOR
    batch = max(_BATCH, -(-simulations // _MOST_ROUNDS))
    for done in range(0, simulations, batch):
        yield (landscape := _landscape(box.observed, positions, rows, scale))
        chosen = _acquire(rng, box, landscape, wide, floor, min(batch, simulations - done), rule)
        positions = np.concatenate([positions, chosen])
        rows = np.concatenate([rows, box.simulate(rng, chosen)[:, 0]])
        # Across a vague prior a summary can vary so much that, so scaled, it would never count.
        scale = scale_of(rows[-6 * batch :], scale)
    yield _landscape(box.observed, positions, rows, scale)


def around(landscape: Landscape, wide: Shape) -> mixture.Mixture:
    """A density near the closest points at several scales, with a share for the whole prior."""
    frame, leaders = landscape.process.frame, landscape.positions[landscape.best[:8]]
    means = [frame.mean, frame.mean, wide.mean, *leaders]
    scales = [frame.covariance, 6 * frame.covariance, wide.covariance]
    scales += [0.5 * frame.covariance] * len(leaders)
    return mixture.student_mixture([4, 5, 1] + [1] * len(leaders), means, scales, 5)


def _landscape(
    observed: np.ndarray, positions: np.ndarray, rows: np.ndarray, scale: np.ndarray
) -> Landscape:
    # The offset keeps an exact match, as of discrete summaries, from being an outlier.
    values = np.log(distances_to(observed, rows, scale) + 0.1)
    failed = ~np.isfinite(values)
    best = np.argsort(values)[: min(16 + 4 * positions.shape[1], (~failed).sum())]
    frame = shape_of(positions[best])
    # A region that fails counts as far. A stray failure says nothing about the distance.
    gaps = cdist(frame.whiten(positions[failed]), frame.whiten(positions))
    used = ~failed
    used[failed] = failed[gaps.argsort(1)[:, :5]].mean(1) > 0.7
    used[_MOST_SURVEYED : max(len(used) - _MOST_POINTS + _MOST_SURVEYED, 0)] = False
    values = np.where(failed, np.quantile(values[~failed], 0.75), values)
    process = fit_process(frame, positions[used], values[used])
    threshold = float(process.predict(positions[best])[0].min())
    return Landscape(positions, rows, best, process, threshold)


def _acquire(
    rng: np.random.Generator,
    box: BlackBox,
    landscape: Landscape,
    wide: Shape,
    floor: float,
    count: int,
    rule: str,
) -> np.ndarray:
    """Choose among random candidates. Each choice lowers the variance that the next one sees."""
    density, noise = around(landscape, wide), landscape.process.noise
    points = mixture.draw(density, rng, 4 * max(_CANDIDATES, 4 * count))
    log_prior = box.log_prior(points)
    allowed = np.flatnonzero(log_prior > floor)[: max(_CANDIDATES, 4 * count)]
    if len(allowed) < count:
        return np.resize(landscape.positions[landscape.best], (count, box.size))
    points, log_prior = points[allowed], log_prior[allowed]
    mean, covariance = landscape.process.joint(points)
    excess = mean - landscape.threshold
    # The variance of the posterior density is integrated over the candidates that hold most.
    log_weights = 2 * log_prior - mixture.log_density(density, points)
    nodes = np.argsort(excess**2 / (np.diag(covariance) + noise) - log_weights)[:_NODES]
    chosen: list[int] = []
    for _ in range(count):
        variance = np.diag(covariance).clip(0)
        if rule == "lcb":
            # Without acquisition noise, a batch would pile up on one spot.
            jitter = np.sqrt(noise) * rng.gumbel(size=len(mean))
            merit = _CONFIDENCE * np.sqrt(variance) - mean + jitter
        else:
            drop = variance_drop(excess[nodes], variance[nodes], covariance[nodes], variance, noise)
            merit = softmax(log_weights[nodes]) @ drop
        merit[chosen] = -np.inf
        chosen.append(int(np.argmax(merit)))
        column = covariance[chosen[-1]] / np.sqrt(variance[chosen[-1]] + noise)
        covariance -= np.outer(column, column)
    return points[chosen]


def variance_drop(
    excess: np.ndarray, variance: np.ndarray, cross: np.ndarray, own: np.ndarray, noise: float
) -> np.ndarray:
    """The expected fall in the likelihood's variance at n nodes, for m candidates: [n, m].

    It is 2 (T(a, 1) − T(a, b)) with Owen's T (Järvenpää et al. 2019), here by Gauss's rule.
    """
    total, learned = (variance + noise)[:, None], cross**2 / (own + noise)
    width = 1 - np.sqrt(np.maximum(total - learned, 0) / (total + learned))
    heights = 1 + (1 - _GAUSS[:, None, None] * width) ** 2
    integrand = np.exp(-(excess[:, None] ** 2) / total * heights / 2) / heights
    return width * integrand.mean(0) / np.pi
