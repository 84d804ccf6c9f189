"""Which summaries a likelihood sees, and which simulations count."""

from typing import Any, NamedTuple

import numpy as np


class Selection(NamedTuple):
    """How the likelihood treats each summary. Those in neither list are left out."""

    kept: tuple[int, ...]
    # Summaries that nearly always equal the observed value have no density there, so a
    # simulation counts only if it matches them, and the share that do multiplies the likelihood.
    pinned: tuple[int, ...] = ()

    def masks(self, rows: Any, observed: Any, failures: str) -> tuple[Any, Any, Any]:
        """Return the masks `finite`, `valid` and `trials` of summaries [..., d].

        A valid row is finite and matches the pinned summaries. The likelihood is multiplied by
        the share of trials that are valid. A failed row is a trial only under "penalize".
        """
        xp = rows.__array_namespace__()
        valid = finite = xp.all(xp.isfinite(rows), axis=-1)
        if self.pinned:
            pinned = np.array(self.pinned)
            valid = finite & xp.all(same(rows[..., pinned], observed[pinned]), axis=-1)
        return finite, valid, finite | (failures == "penalize")

    def usable(self, rows: Any, observed: Any, failures: str) -> Any:
        """The kept summaries. A row that is left out is inf if it counts against θ, else NaN."""
        xp, (_, valid, trials) = rows.__array_namespace__(), self.masks(rows, observed, failures)
        left_out = xp.where(trials, xp.inf, xp.nan).astype(rows.dtype)
        return xp.where(valid[..., None], rows[..., np.array(self.kept)], left_out[..., None])


def everything(size: int) -> Selection:
    return Selection(tuple(range(size)))


def log_share(valid: Any, trials: Any) -> Any:
    """The log of the share of trials that are valid, which is added to the log-likelihood."""
    xp = valid.__array_namespace__()
    return xp.log(xp.maximum(valid, 1) / xp.maximum(trials, 1))


def same(values: Any, reference: Any) -> Any:
    """Equal, up to the rounding of a few float32 operations."""
    return abs(values - reference) <= 1e-6 * abs(reference)
