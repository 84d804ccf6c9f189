"""From clouds of promising points to the peaks of prior × likelihood, and their masses.

A cloud is a set of points [n, p], and a peak is a cloud that stands for one posterior mode. To
climb is to move a cloud, again and again, to the posterior of a surrogate fitted around it. A
peak's halo is a wider cloud, from the posterior raised to a power below one. Slack scales the
tolerance within which two clouds count as one peak (see `clouds.alike`).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, softmax

from jaxsl._estimation.black_box import BlackBox
from jaxsl._estimation.plug_in import PlugIn, plug_in
from jaxsl._statistics import mixture
from jaxsl._statistics.clouds import (
    Shape,
    alike,
    effective_count,
    log_mean,
    lumps,
    safe_factor,
    shape_of,
    tempering,
)
from jaxsl._statistics.laplace import LogDensity
from jaxsl.stages._surrogate import FINE, explore, feature_count, fit_surrogate

MOST_PEAKS = 12  # each takes one of the proposal's components, and the core and halo need the rest
MATTERS = 7.0  # nats below the heaviest peak: a weight of a thousandth
DISTINCT = 2.0  # the slack beyond which two clouds are surely not one peak, mapped twice
_POOR_FIT = 0.003  # a peak fits poorly if its Q has a χ² tail probability below this
_NEGLIGIBLE = 20.0  # nats below the heaviest peak
_MOST_CLIMBS = 20  # a cloud on a long ridge may never settle
_MOST_CLIMBING = 3 * MOST_PEAKS
_PARTICLES = 1536  # in a cloud that shapes the proposal: enough to fit a mixture to
_CLIMBING_PARTICLES = 512  # a climb needs only a mean and a covariance
_MOST_SHARPENINGS, _MOST_WEIGHINGS = 5, 8  # each costs simulations, and most peaks need one or two
_STILL, _HALO_STILL = 0.25, 0.04  # of the slack at which two clouds count as one peak
# Designs and starts are wider than the cloud, so that a surrogate interpolates.
_JITTER = 0.6  # noise added to the design's points, in the cloud's sds
_STRETCH = 0.7  # noise along the cloud's last move, as a share of that move
_MARGIN, _HALO_MARGIN = 1.2, 1.4  # widths of the particles' start: for a peak, and again for a halo
_LONG_MOVE = 1.7  # sds: the cloud has reached the edge of its design, and would have gone further
_ROWS_PER_FEATURE, _ROWS_PER_SUMMARY, _LEAST_ROWS = 8, 12, 256  # for a steady regression
_OUTLYING = 3  # nats, and sds of its noise, by which a weight shows that the shape was missed


class Peak(NamedTuple):
    points: np.ndarray
    islands: float = 1  # how many islands of the search ended here
    log_mass: float = 0.0
    settled: bool = False
    stride: np.ndarray | float = 0.0  # the last move, if it was cut short
    halo: np.ndarray | None = None  # draws from the flattened posterior
    distance: float = 0.0  # its mean Q
    simulations: int = 0  # at each of the points that it was weighed at


def particles(size: int) -> int:
    """How many points shape a proposal: n leave a variance of p²/2n in the log acceptance ratio."""
    return max(_PARTICLES, 4 * size**2)


def flattening(size: int) -> float:
    """The power of the posterior that is much wider, yet still overlaps it in `size` dimensions."""
    return 1 / (1 + 2 / np.sqrt(size))


def peaks_near(
    rng: np.random.Generator, box: BlackBox, clouds: list[np.ndarray], shrinkage: float
) -> list[Peak]:
    """Climb from each cloud, and keep the peaks that have any mass."""
    peaks = climb(rng, box, [Peak(cloud) for cloud in clouds], shrinkage)
    return heaviest([weighed(rng, box, peak, shrinkage) for peak in peaks])


def climb(
    rng: np.random.Generator, box: BlackBox, peaks: list[Peak], shrinkage: float
) -> list[Peak]:
    """Refit the surrogate around each cloud and move to its posterior, until none moves."""
    for _ in range(_MOST_CLIMBS):
        peaks = merged(_separated(peaks) if len(peaks) < _MOST_CLIMBING else peaks)
        if all(peak.settled for peak in peaks):
            break
        peaks = [peak if peak.settled else _step(rng, box, peak, shrinkage) for peak in peaks]
    return merged(peaks)


def sharpened(rng: np.random.Generator, box: BlackBox, peak: Peak, shrinkage: float) -> Peak:
    """Map the peak's outskirts too, with more points, for a peak that will shape the proposal.

    Each round covers what the last one found, so the halo spreads along any ridge.
    """
    power, count, halo, found = flattening(box.size), particles(box.size), halo_of(peak), None
    for _ in range(_MOST_SHARPENINGS if peak.settled else 0):
        surrogate, start = surrogate_around(rng, box, Peak(halo), shrinkage, 4)
        if surrogate is None:
            break
        found, before = (surrogate, start), shape_of(halo)
        wider = Shape(start.mean, _HALO_MARGIN * start.factor)
        halo, _ = explore(rng, lambda x, full=surrogate: power * full(x), wider, count, 3)
        if alike(before, shape_of(halo), _HALO_STILL):
            break
    return peak._replace(points=explore(rng, *found, count, FINE)[0], halo=halo) if found else peak


def halo_of(peak: Peak) -> np.ndarray:
    if peak.halo is not None:
        return peak.halo
    centre = peak.points.mean(0)
    return centre + (peak.points - centre) / np.sqrt(flattening(len(centre)))


def merged(peaks: list[Peak], slack: float = 1.0) -> list[Peak]:
    """The peaks without duplicates: of any that agree in both place and size, the first is kept."""
    kept: list[Peak] = []
    shapes: list[Shape] = []
    for peak in peaks:
        shape = shape_of(peak.points)
        twin = next((i for i, other in enumerate(shapes) if alike(shape, other, slack)), None)
        if twin is not None:
            kept[twin] = kept[twin]._replace(islands=kept[twin].islands + peak.islands)
        else:
            kept.append(peak)
            shapes.append(shape)
    return kept


def heaviest(peaks: list[Peak]) -> list[Peak]:
    peaks = merged(sorted(peaks, key=lambda peak: -peak.log_mass))
    if peaks[0].log_mass == -np.inf:  # the plug-in is undefined, so it cannot rank them
        return [peak._replace(log_mass=0.0) for peak in peaks]
    return [peak for peak in peaks if peak.log_mass >= peaks[0].log_mass - _NEGLIGIBLE]


def mattering(peaks: list[Peak]) -> list[Peak]:
    """The clearly distinct peaks that have real weight."""
    return merged([x for x in peaks if x.log_mass > peaks[0].log_mass - MATTERS], DISTINCT)


def fits_poorly(peak: Peak, summaries: int) -> bool:
    return bool(chdtrc(summaries, peak.distance) < _POOR_FIT)


def is_plain(peaks: list[Peak], summaries: int) -> bool:
    """Whether there is a single peak, which has settled and fits the data."""
    return len(peaks) == 1 and peaks[0].settled and not fits_poorly(peaks[0], summaries)


def weighed(
    rng: np.random.Generator, box: BlackBox, peak: Peak, shrinkage: float, simulations: int = 0
) -> Peak:
    """Estimate the mass by importance sampling with the real likelihood.

    If the weights show that the surrogate missed the shape, tempered rounds correct it. Without
    them, a peak that the climb has misplaced can be weighed so low that it is dropped.
    """
    size, d = box.size, len(box.observed)
    count = 32 + 4 * size
    shape, best = shape_of(peak.points), peak._replace(log_mass=-np.inf)
    for attempt in range(_MOST_WEIGHINGS):
        density = mixture.student_mixture([1], [shape.mean], [shape.covariance], 8 + size)
        # The cloud itself comes first: an ellipse would mostly miss a ring, or several lumps.
        own = rng.choice(peak.points, count)
        points = mixture.draw(density, rng, count) if attempt else own
        estimate = rough_estimate(rng, box, points, shrinkage, simulations)
        simulations = estimate.influence.shape[1]
        log_weights = estimate.log_likelihood + box.log_prior(points)
        log_weights -= mixture.log_density(density, points)
        finite = np.isfinite(log_weights)
        if not finite.any():
            break
        log_mass, top = log_mean(log_weights), np.argmax(log_weights)
        if log_mass < best.log_mass + 1:
            break
        cloud = shape.mean + shape.noise(rng, len(peak.points)) if attempt else peak.points
        best = peak._replace(points=cloud, log_mass=log_mass, settled=peak.settled and not attempt)
        distance = float(softmax(log_weights[finite]) @ estimate.distance[finite])
        best = best._replace(distance=distance, simulations=simulations)
        noise = estimate.influence[top].std() / np.sqrt(simulations - d)
        gap = log_weights[top] - np.quantile(np.maximum(log_weights, -1e300), 0.75)
        if gap < _OUTLYING + size / 2 + _OUTLYING * noise or finite.sum() < 4:
            break
        shape = _reweighted(shape, points[finite], log_weights[finite])
    return best


def rough_estimate(
    rng: np.random.Generator,
    box: BlackBox,
    points: np.ndarray,
    shrinkage: float,
    simulations: int = 0,
    common: bool = True,
) -> PlugIn:
    """The Gaussian likelihood at these points, from just enough simulations unless told more."""
    rows = box.simulate(rng, points, max(simulations, 12 + 3 * len(box.observed)), common=common)
    return plug_in(rows, box.observed, box.resolution, shrinkage)


def _separated(peaks: list[Peak]) -> list[Peak]:
    """A cloud can straddle two modes. Its shape and its mass would then describe neither."""
    found = []
    for peak in peaks:
        parts = lumps(peak.points)
        found += [peak] if len(parts) == 1 else [Peak(x, peak.islands / len(parts)) for x in parts]
    return found


def _reweighted(shape: Shape, points: np.ndarray, log_weights: np.ndarray) -> Shape:
    log_weights = log_weights * tempering(log_weights, len(points) / 5)
    weights, count = softmax(log_weights), effective_count(log_weights)
    mean = weights @ points
    scatter = (points - mean).T * weights @ (points - mean)
    trust = count / (count + len(mean))
    return Shape(mean, safe_factor(trust * scatter + (1 - trust) * shape.covariance, mean))


def surrogate_around(
    rng: np.random.Generator, box: BlackBox, peak: Peak, shrinkage: float, effort: int
) -> tuple[LogDensity | None, Shape]:
    """A surrogate from new simulations around the cloud, and the region that they cover."""
    shape = shape_of(peak.points)
    needed = _ROWS_PER_FEATURE * feature_count(box.size) + _ROWS_PER_SUMMARY * len(box.observed)
    count = effort * max(_LEAST_ROWS, needed, 2 * box.size**2)
    design = rng.choice(peak.points, count) + _JITTER * shape.noise(rng, count)
    # Stretching along the last move lets a cloud cover a long way in a few steps.
    design += rng.standard_normal((count, 1)) * peak.stride * _STRETCH
    rows, region = box.simulate(rng, design)[:, 0], shape_of(design)
    return fit_surrogate(box, design, rows, shrinkage), Shape(region.mean, _MARGIN * region.factor)


def _step(rng: np.random.Generator, box: BlackBox, peak: Peak, shrinkage: float) -> Peak:
    surrogate, start = surrogate_around(rng, box, peak, shrinkage, 1)
    if surrogate is None:
        return peak._replace(settled=True)
    points, arrived = explore(rng, surrogate, start, _CLIMBING_PARTICLES * (1 + box.size // 16), 2)
    moved = shape_of(points)
    far = np.linalg.norm(start.whiten(moved.mean)) > _LONG_MOVE
    settled = arrived and alike(shape_of(peak.points), moved, _STILL)
    return peak._replace(points=points, settled=settled, stride=far * (moved.mean - start.mean))
