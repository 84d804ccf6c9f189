"""The warning that a model cannot produce what was observed."""

import numpy as np

from jaxsl._messages.exceptions import MisfitWarning

_MOST_NAMED = 8


def misfit_warning(
    names: list[str],
    observed: np.ndarray,
    rows: np.ndarray,
    far: np.ndarray,
    together: bool = False,
) -> MisfitWarning:
    """It names the summaries that are `far` from these rows, simulated near the posterior."""
    low, high = np.quantile(rows, [0.025, 0.975], axis=0)
    listed = ", ".join(
        f"{names[j]} ({observed[j]:.4g}, against {low[j]:.4g} to {high[j]:.4g} near the posterior)"
        for j in np.flatnonzero(far)[:_MOST_NAMED]
    )
    joint = " together, though each alone is plausible. The furthest are" * together
    return MisfitWarning(
        f"The model cannot produce the observed summaries{joint}: {listed}. The posterior may "
        "mislead. Check the units of the data, improve the model or the prior, or leave them "
        "out with model.drop_summaries."
    )
