"""Effective sample size and R-hat of draws [chains, draws], after Vehtari et al. (2021)."""

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

FAMILIES = 8  # chains beyond twice this many are forked from this many starts


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each draw's rank as a normal quantile. Ties share their average rank."""
    # A chain repeats its value at each rejection, so only the changes need sorting.
    flat = draws.ravel()
    starts = np.flatnonzero(np.append([True], flat[1:] != flat[:-1]))
    lengths = np.diff(starts, append=len(flat))
    inverse = np.unique(flat[starts], return_inverse=True)[1]
    counts = np.bincount(inverse, lengths)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    scores = ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
    return np.repeat(scores[inverse], lengths).reshape(draws.shape)


def folded(draws: np.ndarray) -> np.ndarray:
    """Distances from the median, whose mixing is that of the spread."""
    return np.abs(draws - np.median(draws))


def bulk_ess(draws: np.ndarray) -> float:
    return ess_of(normal_scores(draws)) if draws.size else 0.0


def r_hat(draws: np.ndarray) -> float:
    """Rank-normalised split R-hat: the worse of the centre's and the spread's."""
    return judge(draws, False)[1]


def judge(draws: np.ndarray, nested: bool) -> tuple[float, float]:
    """The lesser of the centre's ESS and twice the spread's, and the greater of their R-hats."""
    if draws.shape[1] < 4 or np.ptp(draws) == 0:
        return 0.0, np.inf
    forms = [normal_scores(form) for form in (draws, folded(draws)) if np.ptp(form) > 0]
    sizes = [factor * ess_of(form) for factor, form in enumerate(forms, 1)]
    with np.errstate(all="ignore"):
        agreements = [_nested_r_hat(x) if nested else gelman_rubin(_halves(x)) for x in forms]
    return min(sizes), float(max(agreements))


def ess_of(values: np.ndarray) -> float:
    if values.shape[1] < 4 or np.ptp(values) == 0:
        return 0.0
    with np.errstate(all="ignore"):
        ess = float(effective_sample_size(_halves(values)))
    return min(ess, float(values.size)) if ess > 0 else 0.0


def sd_error(draws: np.ndarray) -> float:
    """The Monte Carlo error of the sd, as a share of it."""
    squares = np.square((draws - draws.mean()) / np.ptp(draws))
    return float(squares.std() / squares.mean() / 2 / np.sqrt(max(ess_of(squares), 1)))


def _nested_r_hat(values: np.ndarray) -> float:
    """The nested R-hat of Margossian et al. (2024), for chains whose family is `chain % FAMILIES`.

    Plain R-hat is about 1 + chains / ESS even for a perfect sampler. This one is not.
    """
    groups = [values[family::FAMILIES] for family in range(FAMILIES)]
    between = np.var([group.mean() for group in groups], ddof=1)
    return float(np.sqrt(1 + between / np.mean([group.var() for group in groups])))


def longest_stuck(accepted: np.ndarray) -> int:
    """The most rejections in a row, in any chain."""
    edges = np.ones((len(accepted), 1), bool)
    moves = np.flatnonzero(np.hstack([edges, accepted, edges]))
    return int(np.max(np.diff(moves)) - 1)


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])
