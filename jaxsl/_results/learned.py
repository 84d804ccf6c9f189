"""What the user should be told about a learned posterior."""

import json
from typing import Any

import numpy as np

from jaxsl._learning.error import TOLERANCE
from jaxsl._messages.exceptions import ConvergenceWarning, MisfitWarning
from jaxsl._statistics.changes import Change
from jaxsl._statistics.clouds import spread
from jaxsl._statistics.em import Parts

MOST_ERROR = TOLERANCE.times(0.75)  # as estimated; the true error can be larger
_FAR = 4.0  # robust sds from the middle of the simulations
_LEAST_ROWS, _MOST_NAMED = 500, 8


def learned_attrs(error: Change, shape: Parts) -> dict[str, Any]:
    return {
        "error_mean": error.mean,
        "error_sd": error.sd,
        "error_weight": error.weight,
        "peaks": json.dumps({"mean": shape.mean.tolist(), "scale": shape.covariance.tolist()}),
    }


def imprecision(error: Change | None, stopped: str | None, spent: int) -> list[ConvergenceWarning]:
    """`error` is None if nothing was learned, and `stopped` is None if the error became small."""
    if stopped is None or (error and stopped != "interrupt" and not error.exceeds(MOST_ERROR)):
        return []
    cause, remedy = {
        "interrupt": ("was interrupted", "With checkpoint=, the same call carries on."),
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
            f"The summaries are not normal, so the posterior had to be learned. That {cause} after "
            f"{spent:,} simulations, {outcome}. {remedy}"
        )
    ]


def unreached(rows: np.ndarray, observed: np.ndarray, names: list[str]) -> list[MisfitWarning]:
    """From summaries simulated across the posterior. Tails may be heavy, so none must reach it."""
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows) < _LEAST_ROWS:
        return []
    middle, (low, high) = np.median(rows, axis=0), np.quantile(rows, [0.025, 0.975], axis=0)
    beyond = np.maximum(observed - rows.max(0), rows.min(0) - observed) > 1e-6 * np.abs(observed)
    far = beyond & (np.abs(observed - middle) > _FAR * spread(rows))
    if not far.any():
        return []
    listed = ", ".join(
        f"{names[j]} ({observed[j]:.4g}, against {low[j]:.4g} to {high[j]:.4g} near the posterior)"
        for j in np.flatnonzero(far)[:_MOST_NAMED]
    )
    return [
        MisfitWarning(
            f"The model cannot produce the observed summaries: {listed}. The posterior may "
            "mislead. Check the units of the data, improve the model or the prior, or leave them "
            "out with model.drop_summaries."
        )
    ]
