"""Testing whether a saved network, or its checkpoint, belongs to a given model.

A model is identified by its outputs at a few points. Its traced program would not do, since that
changes with the version of JAX, and a saved network must outlive that. On another platform the same
key may give other data, so there a network is judged by its errors on new simulations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import ttest_ind

from jaxsl._inference.amortize.source import has_rows
from jaxsl._model.datasets import numbers_in
from jaxsl._results.fingerprint import arithmetic, repeats_exactly
from jaxsl._runner.runner import Runner
from jaxsl.summaries import series

GLANCES = 8  # simulations that identify a model
_VALUES = 256  # the most values that are stored of each simulated array
_AGREEING = 0.9  # the share of values that must agree, since rounding can flip a count
_BEYOND_CHANCE = 5.0  # standard errors
_LARGEST_ERROR = 3.0  # posterior sds, so that no one simulation decides


def identity_of(runner: Runner, datasets: list[Any]) -> dict[str, Any]:
    """The model's names and outputs at a few fixed points. `datasets` come from `glance`."""
    simulator, model = runner.simulator, runner.simulator.model
    point = runner.prior(np.random.default_rng(0).standard_normal((GLANCES, runner.size)))
    values = [
        np.real(x).ravel()[:: -(-x.size // _VALUES) or 1]
        for data in datasets
        for x in numbers_in(data)
    ]
    summaries, ready_made = [], "series" if model.summarize is series else "exchangeable"
    if not has_rows(model):
        summaries = [simulator.summarize_observed(x, runner.problem.conditions) for x in datasets]
    return {
        "described": {
            "parameters": [f"{item.name}{list(item.shape)}" for item in simulator.prior.free],
            "summaries": ready_made if has_rows(model) else simulator.names,
            "failures": model.failures,
        },
        "prior": np.concatenate(
            [point.log_density, *(point.theta[x.name].ravel() for x in simulator.prior.free)]
        ),
        "simulator": np.concatenate([[], *values]),
        "summarize": np.concatenate([[], *summaries]),
        "platform": f"{arithmetic(runner)}, {simulator.dtype}",
    }


def require_same_model(
    stored: dict[str, Any],
    found: dict[str, Any],
    runner: Runner,
    what: str,
    fits_otherwise: Callable[[], bool] = lambda: False,
) -> None:
    """Raise if the identities differ. `fits_otherwise` simulates, so it is the last resort."""

    def refusal(difference: str) -> ValueError:
        return ValueError(
            f"{what} is from another model, which differs in {difference}. Give the model that it "
            "was made with, or train again under another file name."
        )

    for name, value in stored["described"].items():
        if found["described"][name] != value:
            raise refusal(f"{name}: {value} there, and {found['described'][name]} here")
    if not _agree(stored["prior"], found["prior"], 1):
        raise refusal("its prior")
    if _agree(stored["simulator"], found["simulator"], 1):
        if not _agree(stored["summarize"], found["summarize"], 1):
            raise refusal("its summaries")
    elif repeats_exactly(runner) and stored["platform"] == found["platform"]:
        raise refusal("its simulator")
    elif fits_otherwise():
        raise refusal("its simulator or its summaries")
    elif not _agree(stored["simulator"], found["simulator"], _AGREEING):
        runner.log.warn(
            f"The simulator's output differs from when {what} was made, but that may be from "
            "another platform, or from randomness of its own. jaxsl.calibrate(network) tells."
        )


def errors_differ(stored: np.ndarray, found: np.ndarray) -> bool:
    """Whether two samples [n, p] of a network's errors differ in their mean or in their size."""
    clipped = (x.clip(-_LARGEST_ERROR, _LARGEST_ERROR) for x in (stored, found))
    test = ttest_ind(*(np.hstack([x, x * x]) for x in clipped))
    return bool((np.abs(test.statistic) > _BEYOND_CHANCE).any())


def _agree(stored: np.ndarray, found: np.ndarray, share: float) -> bool:
    if stored.shape != found.shape:
        return False
    return bool(np.isclose(stored, found, 1e-4, 1e-6, equal_nan=True).sum() >= share * stored.size)
