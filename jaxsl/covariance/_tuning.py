"""Choosing an amount of shrinkage from pilot simulations, by held-out predictive density."""

from collections.abc import Callable, Sequence

import numpy as np

GAMMAS = (*(step / 20 for step in range(19)), 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999)


def sample_moments(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, sds and correlations. A constant column is uncorrelated, with an sd of 1."""
    rows = np.asarray(rows, np.float64)
    mean, varies = rows.mean(0), np.ptp(rows, axis=0) > 0
    centred = np.where(varies, rows - mean, 0.0)
    covariance = centred.T @ centred / max(len(rows) - 1, 1)
    sd = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
    correlation = covariance / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1.0)
    return mean, sd, correlation


def best_amount(
    pilot: np.ndarray,
    amounts: Sequence[float],
    shrink: Callable[[np.ndarray, np.ndarray, float], np.ndarray],
    most_folds: int = 20,
) -> float:
    """The amount whose Gaussian, fitted to a few rows, best predicts the other rows.

    `shrink(correlation, sd, amount)` is the estimator. The mean log density of held-out rows is,
    up to a constant, minus the Kullback-Leibler divergence from the summaries' distribution.
    """
    pilot = np.asarray(pilot, np.float64)
    if len(pilot) < 4:
        raise ValueError(
            f"Automatic shrinkage needs at least 4 pilot simulations, and got {len(pilot)}. "
            "Give a number in place of 'auto'."
        )
    # Fit to only a few rows, as the purpose of shrinkage is to make a small M work.
    fitted = min(max(20, 2 * pilot.shape[1]), len(pilot) // 2)
    folds = min(len(pilot) // fitted, most_folds)
    scores = np.zeros(len(amounts))
    for fold in range(folds):
        chosen = fold + np.arange(fitted) * (len(pilot) // fitted)  # spread over the whole pilot
        mean, sd, correlation = sample_moments(pilot[chosen])
        held_out = (np.delete(pilot, chosen, 0) - mean) / sd
        scatter = held_out.T @ held_out / len(held_out)
        scores += [_score(shrink(correlation, sd, amount), scatter) for amount in amounts]
    return amounts[int(np.argmax(scores))]


def _score(matrix: np.ndarray, scatter: np.ndarray) -> float:
    try:
        log_det = 2 * np.log(np.diag(np.linalg.cholesky(matrix))).sum()
        score = -log_det - np.trace(np.linalg.solve(matrix, scatter))
    except np.linalg.LinAlgError:
        return -np.inf
    return score if np.isfinite(score) else -np.inf
