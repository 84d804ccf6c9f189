"""Positions in unconstrained space: of the θ that a user gives, and of draws from the prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsl._model.prior import Prior
from jaxsl._runner.compiler import seldom_run
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import effective_count, resample


def locate(
    runner: Runner, theta: Mapping[str, np.ndarray], within: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return θ's positions [n, p], and the name of each one's first parameter out of range, or "".

    `within` [n, p] says where each integer lies in the unit interval that it owns.
    """
    inputs, count = runner.problem.conditions.inputs, len(next(iter(theta.values())))
    within = np.full((count, runner.size), 0.5) if within is None else within
    positions, inside = runner.compiler.map_rows(
        _locate, runner.simulator.prior, (dict(theta), within), inputs, 256
    )
    possible = np.isfinite(runner.prior(positions).log_density)
    culprits = np.where(possible, "", ", ".join(theta)).astype(object)
    for name in reversed(list(theta)):
        culprits[~inside[name]] = name
    return positions, culprits


def locate_inside(runner: Runner, theta: Mapping[str, np.ndarray], what: str) -> np.ndarray:
    positions, culprits = locate(runner, theta)
    for index in np.flatnonzero(culprits != "")[:1]:
        values = {name: value[index].tolist() for name, value in theta.items()}
        raise ValueError(
            f"{what} is outside the prior in {culprits[index]}: {values}. Choose values that the "
            "prior allows, or widen the prior."
        )
    return positions


@seldom_run
def _locate(prior: Prior, inputs: Any, theta: Mapping[str, Any], within: Any) -> Any:
    return prior.locate(theta, inputs, within)


def prior_positions(rng: np.random.Generator, runner: Runner, count: int) -> np.ndarray:
    """Draws from the prior itself: any `numpyro.factor` is honoured by resampling."""
    if runner.simulator.prior.improper:
        raise ValueError("An improper prior cannot be drawn from. Give the model a proper one.")
    for tried in (count, 8 * count + 4096, 64 * count + 2**18):
        positions = runner.draw_prior(rng, tried)
        point = runner.prior(positions)
        inside = np.isfinite(point.log_density)
        positions, log_weights = positions[inside], point.log_factor[inside]
        if len(positions) >= count and np.ptp(log_weights) == 0:
            return positions[:count]
        if len(positions) and effective_count(log_weights) >= 2 * count:
            return positions[resample(rng, log_weights, count)]
    raise ValueError(
        f"Too few of {tried} draws from the prior satisfy its numpyro.factor or fixed values. "
        "Write the constraint into the distributions."
    )
