"""Distances between simulated and observed summaries."""

import numpy as np

from jaxsl._statistics.clouds import spread


def scale_of(rows: np.ndarray, fallback: np.ndarray | float = 1.0) -> np.ndarray:
    """Each summary's MAD over the rows that did not fail, or `fallback` where there is none."""
    rows = rows[np.isfinite(rows).all(1)]
    scale = spread(rows) if len(rows) >= 8 else np.zeros(rows.shape[1])
    return np.where(scale > 0, scale, fallback)


def distances_to(observed: np.ndarray, rows: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Euclidean, and infinite for rows that failed."""
    with np.errstate(over="ignore"):
        distances = np.linalg.norm((rows - observed) / scale, axis=1)
    return np.where(np.isnan(distances), np.inf, distances)


def rank_distances(observed: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The sum of each row's ranks in nearness, which needs no scale."""
    return np.argsort(np.argsort(np.abs(rows - observed), axis=0), axis=0).sum(1)
