"""Sharing one regression among summaries that act alike, as a stationary series' values do.

When variances and correlations carry the information, an error in each of d regressions adds up to
a large one in the posterior. What is shared is only a start, from which each summary may depart.
"""

import numpy as np

from jaxsl._emulation.regression import LINEAR, Sums, Terms, from_sums, log_variance

_MOST_LAGS, _LEAST_SUMMARIES = 12, 8


def series_slopes(varying: np.ndarray, groups: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Slopes [feature, earlier summary, later summary] that depend only on the lag, or zeros."""
    (count, size), width = errors.shape, varying.shape[1]
    slopes, lags = np.zeros((width, size, size)), min(_MOST_LAGS, size // 3)
    if not _vary_alike(varying[:, groups == LINEAR], errors[:, 1:] * errors[:, :-1]):
        return slopes
    windows = np.lib.stride_tricks.sliding_window_view(errors, lags + 1, axis=1)[..., ::-1]
    moments = windows.mT @ windows  # [n, lag, lag]
    pairs = (varying[:, :, None] * varying[:, None]).reshape(count, -1)
    gram = (pairs.T @ moments[:, 1:, 1:].reshape(count, -1)).reshape(width, width, lags, lags)
    sums = Sums(
        gram.transpose(2, 0, 3, 1).reshape(width * lags, -1),
        (moments[:, 0, 1:].T @ varying).ravel(),
        moments[:, 0, 0].sum(),
        count * windows.shape[1],
    )
    # Slopes fade with the lag, so each lag has groups of its own.
    by_lag = np.add.outer(np.arange(lags) * (groups[-1] + 1), groups + LINEAR).ravel()
    shared = np.zeros((0, width))
    for later in range(1, size):
        # The first few summaries have a shorter past, and so other slopes.
        if later <= lags:
            own = slice(later * width)
            shorter = sums._replace(gram=sums.gram[own, own], dot=sums.dot[own])
            shared = from_sums(shorter, by_lag[own]).coefficients.reshape(later, width)
        slopes[:, later - len(shared) : later, later] = shared[::-1].T
    return slopes


def shared_log_variance(terms: Terms, errors: np.ndarray) -> np.ndarray:
    """Coefficients that every summary's log variance starts from, or zeros."""
    squares = np.square(errors) / (np.square(errors).mean(0) + 1e-300)
    if not _vary_alike(terms.values[:, terms.groups == LINEAR], squares):
        return np.zeros(len(terms.groups))
    return log_variance(terms, np.sqrt(squares.mean(1)), 2)


def _vary_alike(linear: np.ndarray, values: np.ndarray) -> bool:
    """Whether many columns all have much the same trend in θ, and that is not zero."""
    if values.shape[1] < _LEAST_SUMMARIES:
        return False
    scores = (values - values.mean(0)) / (values.std(0) + 1e-300)
    trends = linear.T @ scores / np.sqrt(len(values))  # z statistics [p, columns]
    mean, variance = trends.mean(1), trends.var(1)
    clear = np.abs(mean) > max(4 / np.sqrt(values.shape[1]), 1)
    return bool(clear.any() and (variance < 3 + np.square(mean / 3)).all())
