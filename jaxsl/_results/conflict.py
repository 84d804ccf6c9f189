"""Whether the data have taken θ where the prior all but rules it out."""

import numpy as np
from scipy.special import ndtri

from jaxsl._estimation.black_box import BlackBox
from jaxsl._messages.exceptions import MisfitWarning
from jaxsl._model.calling import entry_names
from jaxsl._statistics.clouds import effective_count, resample, shape_of, thinned

# Each test's prior draws and tail probability. The second is run only if the first is failed.
_LOOKS = (1024, 0.02), (2**15, 0.001)
_MOST_DRAWS, _MOST_NAMED = 256, 6
_THIN = 0.5  # of the prior's central density, below which a tail is more than a flat edge


def conflict(rng: np.random.Generator, box: BlackBox, positions: np.ndarray) -> list[MisfitWarning]:
    """A warning if these posterior draws [n, p] lie far out in the prior's tails."""
    if any(item.improper for item in box.free) or not len(positions):
        return []
    names = [entry for item in box.free for entry in entry_names(item.name, item.shape)]
    posterior = box.free_values(box.prior(thinned(positions, _MOST_DRAWS)))
    for count, level in _LOOKS:
        point = box.prior(box.draw_prior(rng, count))
        log_weights = np.where(np.isfinite(point.log_density), point.log_factor, -np.inf)
        if not np.isfinite(log_weights).any() or effective_count(log_weights) < count / 8:
            return []  # a factor leaves too few draws to show the prior's tails
        prior = box.free_values(point)[resample(rng, log_weights, count)]
        if not len(culprits := in_the_tails(prior, posterior, level)):
            return []
    low, high = np.quantile(prior, [0.005, 0.995], axis=0)
    listed = ", ".join(
        f"{names[j]} is about {np.median(posterior[:, j]):.4g} (99% of its prior is from "
        f"{low[j]:.3g} to {high[j]:.3g})"
        for j in culprits[:_MOST_NAMED]
    )
    return [
        MisfitWarning(
            f"The prior and the data conflict: {listed}. The prior gives such θ a chance of under "
            f"1 in {1 / level:,.0f}, so the posterior is a compromise that neither may support. "
            "Check the units of the data and of the prior, or widen the prior."
        )
    ]


def in_the_tails(prior: np.ndarray, posterior: np.ndarray, level: float) -> np.ndarray:
    """The columns that, alone or together, are further out than all but `level` of the prior."""
    ordered = np.sort(prior, axis=0)
    own, scores = _normal_scores(ordered, prior), _normal_scores(ordered, posterior)
    middle = np.median(scores, axis=0)
    # A posterior may hug the bound of a flat prior, as that of a small rate does.
    judged = np.flatnonzero(_thins_out(ordered, middle > 0))
    judged = judged[np.argsort(-np.abs(middle[judged]))]
    if not len(judged):
        return judged
    finest = 1.5 / len(prior)
    alone = np.abs(middle[judged]) > -ndtri(max(level / 2 / len(judged), finest))
    if alone.any():
        return judged[alone]
    shape = shape_of(own[:, judged])
    usual, actual = (np.square(shape.whiten(x[:, judged])).sum(1) for x in (own, scores))
    return judged if np.median(actual) > np.quantile(usual, 1 - level) else judged[:0]


def _normal_scores(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    ranks = [
        np.searchsorted(known, x, "left") + np.searchsorted(known, x, "right")
        for known, x in zip(ordered.T, values.T, strict=True)
    ]
    return ndtri((np.transpose(ranks) + 1) / (2 * len(ordered) + 2))


def _thins_out(ordered: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Whether each column's density is low in the given tail, by the gaps between its quantiles."""
    levels = np.array([0.002, 0.02, 0.25, 0.75, 0.98, 0.998])
    gaps = np.diff(ordered[(levels * len(ordered)).astype(int)], axis=0) / np.diff(levels)[:, None]
    return _THIN * np.where(upper, gaps[-1], gaps[0]) > gaps[2]
