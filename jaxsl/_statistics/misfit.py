"""Whether a model can produce the observed summaries, judged by its posterior predictions."""

import numpy as np

from jaxsl._messages.exceptions import MisfitWarning
from jaxsl._statistics.clouds import shape_of, spread

FAR = 4.0  # sds from the middle of the predictions
_FAR_TOGETHER = 1.5  # times the Mahalanobis distance of the farthest prediction
_ROWS_PER_SUMMARY = 8  # with fewer, the covariance is too rough to measure that distance
_LEAST_ROWS = 500  # with fewer, a heavy tail could put an ordinary value beyond them all
_MOST_NAMED = 8


def unreached(rows: np.ndarray, observed: np.ndarray, names: list[str]) -> list[MisfitWarning]:
    """A warning of any misfit, from summaries [n, d] that were simulated at posterior draws."""
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows) < _LEAST_ROWS:
        return []
    return misfit_warnings(names, observed, rows, *far_summaries(rows, observed))


def far_summaries(rows: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, bool]:
    """Which observed summaries lie far from these predictions, and whether only in combination.

    Tails may be heavy, so a value counts as far only if no prediction reaches it.
    """
    beyond = np.maximum(observed - rows.max(0), rows.min(0) - observed) > 1e-6 * np.abs(observed)
    far = beyond & (np.abs(observed - np.median(rows, axis=0)) > FAR * spread(rows))
    varying = np.flatnonzero(np.ptp(rows, axis=0) > 1e-5 * np.abs(observed))
    if far.any() or not 1 < len(varying) < len(rows) / _ROWS_PER_SUMMARY:
        return far, False
    shape = shape_of(rows[:, varying])
    actual, usual = shape.whiten(observed[varying]), shape.whiten(rows[:, varying])
    if np.linalg.norm(actual) > _FAR_TOGETHER * np.linalg.norm(usual, axis=1).max():
        far[varying[np.argsort(-np.abs(actual))[:3]]] = True
    return far, True


def misfit_warnings(
    names: list[str],
    observed: np.ndarray,
    rows: np.ndarray,
    far: np.ndarray,
    together: bool,
) -> list[MisfitWarning]:
    """A warning that names the summaries that are `far` from these rows, if there are any."""
    if not far.any():
        return []
    low, high = np.quantile(rows, [0.025, 0.975], axis=0)
    listed = ", ".join(
        f"{names[j]} ({observed[j]:.4g}, against {low[j]:.4g} to {high[j]:.4g} near the posterior)"
        for j in np.flatnonzero(far)[:_MOST_NAMED]
    )
    joint = " together, though each alone is plausible. The furthest are" * together
    return [
        MisfitWarning(
            f"The model cannot produce the observed summaries{joint}: {listed}. The posterior may "
            "mislead. Check the units of the data, improve the model or the prior, or leave them "
            "out with model.drop_summaries."
        )
    ]
