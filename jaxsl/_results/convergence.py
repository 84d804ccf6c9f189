"""The kept draws, and the rule that ends them."""

import math
from typing import NamedTuple

import numpy as np

from jaxsl._estimation.black_box import BlackBox
from jaxsl._model.calling import entry_names
from jaxsl._runner import devices
from jaxsl._statistics.diagnostics import judge, sd_error

R_HAT_LIMIT = 1.01
_MOST_JUDGED = 400_000  # draws; thinning beyond this keeps the diagnostics' memory flat
_SD_ERROR = 1.25  # an sd's allowed error, times √ESS: 4% at ESS 1,000, where a normal has 2 to 3%
MOST_FOR_TAILS = 8.0  # a long tail raises the ESS sought at most this much, as no sd need exist
_DRAWS_PER_ESS, _DRAWS_PER_ESS_IF_MISFIT = 200, 16  # the most draws for each effective one sought


class Goal(NamedTuple):
    draws: int | None
    ess: float


class Health(NamedTuple):
    ess: float  # the least, of any parameter's centre or (doubled) of its spread
    r_hat: float  # the greatest of any parameter
    worst: str  # the parameter with the least ESS
    sd_error: float = 0.0  # the greatest relative Monte Carlo error of a parameter's sd
    longest_tailed: str = ""  # the parameter that has it

    def sought(self, ess: float) -> float:
        """The ESS to run to: `ess`, raised for a long tail, which a rank-based ESS cannot show."""
        return ess * float(np.clip((self.sd_error / _SD_ERROR) ** 2 * self.ess, 1, MOST_FOR_TAILS))

    def meets(self, ess: float) -> bool:
        return self.ess >= ess and self.r_hat <= R_HAT_LIMIT

    def reaches(self, ess: float) -> bool:
        # The margins cover the small differences between our estimators and ArviZ's.
        return self.ess >= 1.04 * self.sought(ess) and self.r_hat <= R_HAT_LIMIT - 2e-4


def examine(box: BlackBox, positions: np.ndarray, forked: bool, ess: float) -> Health:
    """Judge draws [chains, n, p] on the user's scale."""
    chains, draws, size = positions.shape
    if draws < 4:
        return Health(0.0, math.inf, "all parameters")
    stride = max(int(chains * draws // max(_MOST_JUDGED, 50 * ess)), 1)
    positions = positions[:, :: min(stride, max(draws // 100, 1))]
    theta = box.prior(positions.reshape(-1, size)).theta
    columns, start = {}, 0
    for item in box.free:
        values = theta[item.name].reshape(*positions.shape[:2], -1)
        stop = start + math.prod(item.free_shape or ())
        # An integer may rightly never change, but its underlying coordinate must.
        values = positions[..., start:stop] if item.integer else values
        entries = zip(entry_names(item.name, item.shape), np.moveaxis(values, 2, 0), strict=True)
        columns |= {name: x for name, x in entries if np.ptp(x) > 1e-14 * np.abs(x).max()}
        start = stop
    if not columns:
        return Health(0.0, math.inf, "all parameters")
    judged = devices.map_locally(lambda x: (*judge(x, forked), sd_error(x)), columns.values())
    sizes, agreements, errors = zip(*judged, strict=True)
    worst, longest_tailed = (list(columns)[int(x)] for x in (np.argmin(sizes), np.argmax(errors)))
    return Health(min(sizes), max(agreements), worst, max(errors), longest_tailed)


def first_length(goal: Goal, chains: int) -> int:
    return goal.draws or max(math.ceil(2 * goal.ess / chains), 400 // chains, 40)


def next_length(
    goal: Goal, chains: int, draws: int, health: Health, gross_misfit: bool
) -> int | None:
    """Draws per chain at the next look, or None to stop. It depends on the draws alone."""
    if goal.draws is not None or health.reaches(goal.ess):
        return None
    per_ess = _DRAWS_PER_ESS_IF_MISFIT if gross_misfit else _DRAWS_PER_ESS
    most = max(int(per_ess * max(goal.ess, 500) / chains), 500)
    shortfall = 1.12 * health.sought(goal.ess) / max(health.ess, 1e-9)
    if draws >= most or (draws >= most / 8 and shortfall * draws > 8 * most):
        return None
    return min(
        math.ceil(draws * float(np.clip(shortfall, 1.15, 2.5 if health.ess < 300 else 6))), most
    )
