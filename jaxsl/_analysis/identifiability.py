"""Which parameters, or combinations of them, have a posterior that is still their prior.

Covariances only suggest where to look: a ring, or two narrow modes, can have the prior's. A
finding must also have the prior's whole distribution.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import linalg, special, stats
from scipy.spatial import KDTree

from jaxsl._analysis.ridges import ridge_pairs
from jaxsl._statistics.clouds import shape_of

# A posterior within this KL divergence of its prior is unchanged. For a normal prior, that is an sd
# that falls to 0.7 of its value, or a mean that moves by 0.45 sds.
_LEAST_INFORMATION = 0.1
_DRAWS_PER_BIN, _FEWEST_BINS, _MOST_BINS = 40, 8, 24
_WIDE = 0.5  # directions that keep this share of the prior's variance are analysed together
_NARROW = 0.02  # the least share that a ridge may keep, as when the prior's bounds cut it short
_THIN = 0.25  # a direction crosses a ridge if it keeps under this share of what the ridge keeps
_SLIGHT = 0.2  # a term is dropped if its posterior sd is under this share of the largest term's
_TIED = 0.2  # a rank correlation, or its change from prior to posterior, that is not chance
_STARTS = 100  # posterior draws around which `_on_ridge` gathers prior draws
_SLAB = 0.02  # the share of the prior draws that it gathers around each


class Identified(NamedTuple):
    uninformed: list[str]
    ridges: list[tuple[str, str]]
    uncompared: list[str]


class Combination(NamedTuple):
    weights: np.ndarray  # [p], mostly zero
    logged: np.ndarray  # [p], which parameters enter by their logs
    thinness: float  # the least share of one's variance that a regression on the rest leaves


def identify(
    rng: Generator, posterior: Mapping[str, np.ndarray], prior: Mapping[str, np.ndarray]
) -> Identified:
    """Compare posterior and prior draws by name. `prior` lacks those that cannot be drawn."""
    uncompared = [name for name in posterior if name not in prior]
    usable = {k: x for k, x in prior.items() if np.isfinite(x).all() and np.ptp(x.astype(float))}
    if not (names := [name for name in posterior if name in usable]):
        return Identified([], [], uncompared)
    after, before = (
        np.column_stack([x[k] for k in names]).astype(float) for x in (posterior, prior)
    )
    unchanged = np.array([is_unchanged(rng, *x) for x in zip(after.T, before.T, strict=True)])
    tied = np.abs(_rank_correlation(after) - _rank_correlation(before)).max(1) > _TIED
    combinations = _combinations(rng, after, before, np.flatnonzero(tied | ~unchanged))
    involved = np.zeros(len(names), bool)
    for combination in combinations:
        involved |= combination.weights != 0
    scores = np.column_stack([_levels(rng, *x) for x in zip(after.T, before.T, strict=True)])
    ridges = ridge_pairs(special.ndtri(scores), np.flatnonzero(~involved))
    uninformed = [names[index] for index in np.flatnonzero(unchanged & ~involved)]
    uninformed += [_written(combination, names) for combination in combinations]
    return Identified(uninformed, [(names[i], names[j]) for i, j in ridges], uncompared)


def is_unchanged(rng: Generator, after: np.ndarray, before: np.ndarray) -> bool:
    """Whether `after` is near `before` in KL divergence, estimated on bins of equal prior mass."""
    count = 1 / (1 / _distinct(after) + 1 / _distinct(before))
    bins = int(np.clip(count / _DRAWS_PER_BIN, _FEWEST_BINS, _MOST_BINS))
    shares = np.histogram(_levels(rng, after, before), bins, (0, 1))[0] / len(after)
    by_chance = (bins - 1) / (2 * count)
    return bool(special.xlogy(shares, shares * bins).sum() - by_chance < _LEAST_INFORMATION)


def _distinct(values: np.ndarray) -> int:
    """The number of distinct draws. If all are integers, which repeat by nature, all count."""
    return len(values if (values == values.round()).all() else np.unique(values))


def _levels(rng: Generator, after: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The prior's distribution function at each draw, spread over any jump that it has there."""
    low, high = (np.searchsorted(np.sort(before), after, side) for side in ("left", "right"))
    return (low + (high - low + 1) * rng.uniform(0.001, 0.999, len(after))) / (len(before) + 1)


def _rank_correlation(values: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(values, axis=0)
    ranks = (ranks - ranks.mean(0)) / np.maximum(ranks.std(0), 1e-9)
    return ranks.T @ ranks / len(ranks)


def _combinations(
    rng: Generator, after: np.ndarray, before: np.ndarray, among: np.ndarray
) -> list[Combination]:
    """Find the weighted sums, and the products of positive parameters, that are uninformed.

    Where a sum and a product share a parameter, the one with the thinner ridge is kept.
    """
    positive, found = (after.min(0) > 0) & (before.min(0) > 0), []
    for logged in [np.zeros_like(positive), positive][: 1 + positive[among].any()]:
        x, y = (np.log(z, out=z.copy(), where=logged) for z in (after, before))
        # A prior's long tails would otherwise decide its covariance.
        clipped = np.clip(y, *np.quantile(y, [0.002, 0.998], axis=0))
        sds = np.where(clipped.std(0) > 0, clipped.std(0), y.std(0))
        x, y, clipped = x / sds, y / sds, clipped / sds
        left = 1 / np.square(np.linalg.inv(shape_of(x).factor)).sum(0) / np.maximum(x.var(0), 1e-30)
        for own in _candidates(x, clipped, among):
            ratios, directions = _spectrum(x[:, own], clipped[:, own])
            along, across = directions[:, -1], directions[:, ratios < _THIN * ratios[-1]]
            rows = _on_ridge(rng, x[:, own] @ across, y[:, own] @ across)
            if is_unchanged(rng, x[:, own] @ along, y[rows][:, own] @ along):
                weights = np.zeros(len(sds))
                weights[own] = along / sds[own]
                found.append(Combination(weights, logged & (weights != 0), left[own].min()))
    chosen: list[Combination] = []
    taken = np.zeros((2, len(positive)), bool)  # by sums, and by products
    for combination in sorted(found, key=lambda x: x.thinness):
        own, kind = combination.weights != 0, int(combination.logged.any())
        repeated = any(np.array_equal(own, x.weights != 0) for x in chosen)
        if not repeated and not (own & taken[1 - kind]).any():
            chosen.append(combination)
            taken[kind] |= own
    return sorted(chosen, key=lambda x: np.flatnonzero(x.weights).tolist())


def _spectrum(after: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The generalised eigenvalues (posterior over prior variance, ascending) and eigenvectors."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(before.T)))
    real = variances > 1e-9 * variances.max()  # a simplex has no variance in its sum
    whitening = axes[:, real] / np.sqrt(variances[real])
    ratios, directions = np.linalg.eigh(np.atleast_2d(np.cov((after @ whitening).T)))
    return ratios, whitening @ directions


def _candidates(after: np.ndarray, before: np.ndarray, among: np.ndarray) -> list[np.ndarray]:
    """For each direction that stays wide, the parameters that vary together along it.

    One that is well known has no part in it, even if the prior ties it to the others.
    """
    if len(among) < 2:
        return []
    ratios, directions = _spectrum(after[:, among], before[:, among])
    wide = directions[:, ratios > _WIDE].T
    if len(wide):  # any basis of their span will do, and the echelon form is the sparsest
        wide = np.linalg.solve(wide[:, linalg.qr(wide, pivoting=True)[2][: len(wide)]], wide)
    rows = np.vstack([wide, directions[:, (ratios > _NARROW) & (ratios <= _WIDE)].T])
    parts = np.abs(rows) * after[:, among].std(0)
    sets = [among[part > _SLIGHT * part.max()] for part in parts]
    linked = np.abs(_rank_correlation(after) - np.eye(after.shape[1])) > _TIED
    return [own for own in sets if len(own) and linked[np.ix_(own, own)].any(1).all()]


def _on_ridge(rng: Generator, after: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The prior draws that match the posterior across a ridge.

    Under a bounded prior, knowing a + b limits a - b, though the summaries say nothing of it.
    """
    if not after.shape[1]:
        return np.arange(len(before))
    starts = after[rng.choice(len(after), _STARTS)]
    return KDTree(before).query(starts, max(int(_SLAB * len(before)), 2))[1].ravel()


def _written(combination: Combination, names: list[str]) -> str:
    """Such as "a - 2 b", "a / b^0.5" or "log(a) + b"."""
    own = np.flatnonzero(combination.weights)
    product, text = combination.logged[own].all(), ""
    for index, weight in zip(
        own, combination.weights[own] / combination.weights[own[0]], strict=True
    ):
        size = "" if abs(abs(weight) - 1) < 0.12 else f"{float(f'{abs(weight):.2g}'):g}"
        if product:
            text += f" {'*' if weight > 0 else '/'} {names[index]}{'^' * bool(size)}{size}"
        else:
            name = f"log({names[index]})" if combination.logged[index] else names[index]
            text += f" {'+' if weight > 0 else '-'} {size}{' ' * bool(size)}{name}"
    return text[3:]
