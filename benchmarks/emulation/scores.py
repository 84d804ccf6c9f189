"""One run of `emulate`, against a known posterior."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxsl
from benchmarks import scoring
from benchmarks.problems.basic import Problem

FAR_OFF = 0.5  # posterior sds; a run that is further off than this, or misses a mode, must warn


class Score(NamedTuple):
    mean_error: float
    sd_error: float
    weight_error: float
    missed_mode: bool
    warned: bool  # that the posterior is in doubt, and not just that some simulations failed
    seconds: float

    @property
    def right(self) -> bool:
        return scoring.is_right(self.mean_error, self.sd_error, self.weight_error)

    @property
    def far_off(self) -> bool:
        return self.mean_error > FAR_OFF or self.missed_mode


def emulated(model: jaxsl.Model, observed: Any, **options: Any) -> tuple[np.ndarray, bool, float]:
    """The draws [n, p], whether it warned, and the seconds that the call took."""
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = jaxsl.emulate(model, summaries=observed, progress=False, **options)
    doubts = jaxsl.ConvergenceWarning, jaxsl.MisfitWarning
    warned = any(issubclass(warning.category, doubts) for warning in caught)
    return scoring.draws_of(result)[0], warned, time.perf_counter() - started


def score(problem: Problem, exact: np.ndarray, simulations: int, seed: int) -> Score:
    draws, warned, seconds = emulated(
        problem.model, problem.observed, simulations=simulations, seed=seed
    )
    found, true = scoring.mode_weights(problem.mode_of, draws, exact)
    missed = bool(((true > scoring.WEIGHT_TOLERANCE) & (found < true / 5)).any())
    errors = scoring.errors(draws, exact.mean(0), exact.std(0))
    return Score(*errors, float(np.abs(found - true).max()), missed, warned, seconds)


def row(name: str, simulations: int, scores: list[Score]) -> dict[str, Any]:
    return {
        "problem": name,
        "simulations": f"{simulations:,}",
        "right": f"{sum(x.right for x in scores)}/{len(scores)}",
        "warned": sum(x.warned for x in scores),
        "worst mean error": f"{max(x.mean_error for x in scores):.2f}",
        "worst sd error": f"{max(x.sd_error for x in scores):.0%}",
        "worst weight error": f"{max(x.weight_error for x in scores):.2f}",
        "seconds": f"{np.median([x.seconds for x in scores]):.0f}",
    }


def totals(scores: list[Score]) -> str:
    right, far = [x for x in scores if x.right], [x for x in scores if x.far_off]
    return (
        f"Right: {len(right)} of {len(scores)}, of which {sum(x.warned for x in right)} warned. "
        f"Over {FAR_OFF} sd off or missing a mode: {len(far)}, of which "
        f"{sum(x.warned for x in far)} warned."
    )
