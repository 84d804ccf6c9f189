"""What the user should be told about a learned posterior."""

import numpy as np

from jaxsl._learning.error import SMALL, TOLERANCE
from jaxsl._messages.exceptions import ConvergenceWarning, MisfitWarning
from jaxsl._messages.misfits import misfit_warning
from jaxsl._statistics.changes import Change
from jaxsl._statistics.clouds import shape_of, spread

_MOST_ERROR = TOLERANCE.times(0.75)  # as estimated; the true error can be larger
_FEW = 150_000  # simulations. With fewer, the estimate itself is rough, so it must be SMALL
_FAR = 4.0  # robust sds from the middle of the simulations
_LEAST_ROWS = 500
_FAR_TOGETHER = 1.5  # times the Mahalanobis distance of the farthest simulation


def imprecision(error: Change | None, stopped: str, spent: int) -> list[ConvergenceWarning]:
    """`error` is None if nothing was learned, and `stopped` is empty if the error became small."""
    most = SMALL if spent < _FEW else _MOST_ERROR
    if not stopped or (error and stopped != "interrupt" and not error.exceeds(most)):
        return []
    cause, remedy = {
        "interrupt": ("was interrupted", "With checkpoint=, the same call carries on."),
        "misfit": ("was given up", "No simulation came near the data, so improve the model."),
        "max_simulations": (
            "reached its limit",
            f"Allow more, as with max_simulations={int(round(4 * max(spent, 1e5), -5)):_}. Fewer "
            "summaries help too, if they keep what the data say of θ.",
        ),
    }.get(stopped, (f"stopped at {stopped}", f"Raise {stopped}."))
    if error is None:
        outcome = "so there are no draws"
    elif np.isfinite(error.mean):
        outcome = f"when its estimated error could still move {error}"
    else:
        outcome = "too soon to estimate its error"
    return [
        ConvergenceWarning(
            f"The posterior was being learned by a network. That {cause} after {spent:,} "
            f"simulations, {outcome}. {remedy}"
        )
    ]


def unreached(rows: np.ndarray, observed: np.ndarray, names: list[str]) -> list[MisfitWarning]:
    """From summaries simulated across the posterior. Tails may be heavy, so none must reach it."""
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows) < _LEAST_ROWS:
        return []
    beyond = np.maximum(observed - rows.max(0), rows.min(0) - observed) > 1e-6 * np.abs(observed)
    far = beyond & (np.abs(observed - np.median(rows, axis=0)) > _FAR * spread(rows))
    if far.any():
        return [misfit_warning(names, observed, rows, far)]
    varying = np.flatnonzero(np.ptp(rows, axis=0) > 1e-5 * np.abs(observed))
    if not 1 < len(varying) < len(rows) / 8:
        return []
    shape = shape_of(rows[:, varying])
    actual, usual = shape.whiten(observed[varying]), shape.whiten(rows[:, varying])
    if np.linalg.norm(actual) <= _FAR_TOGETHER * np.linalg.norm(usual, axis=1).max():
        return []
    far[varying[np.argsort(-np.abs(actual))[:3]]] = True
    return [misfit_warning(names, observed, rows, far, together=True)]
