"""What the user should be told about a learned posterior."""

import numpy as np

from jaxsl._learning.error import SMALL, TOLERANCE
from jaxsl._messages.exceptions import ConvergenceWarning
from jaxsl._statistics.changes import Change

_MOST_ERROR = TOLERANCE.times(0.75)  # as estimated; the true error can be larger
_FEW = 150_000  # simulations. With fewer, the estimate itself is rough, so it must be SMALL


def imprecision(error: Change | None, stopped: str, spent: int) -> list[ConvergenceWarning]:
    """A warning if learning `stopped` with too large an `error` (None if nothing was learned)."""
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
