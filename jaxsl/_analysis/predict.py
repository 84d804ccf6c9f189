"""Simulating data from a model."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.random import Generator

from jaxsl._inference.opening import unobserved
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.exceptions import warn_user
from jaxsl._model.datasets import stacked_data
from jaxsl._model.host import HostSimulator
from jaxsl._model.inspection import size_in_bytes
from jaxsl._model.model import Model
from jaxsl._model.observed import numeric
from jaxsl._model.simulator import Simulator
from jaxsl._model.values import stacked
from jaxsl._model.workers.task import over_parts
from jaxsl._results.groups import DRAWS, common_attrs, data_group, inputs_digest, parameter_group
from jaxsl._results.netcdf import Result, as_result, groups_of
from jaxsl._results.starts import posterior_values
from jaxsl._runner.budget import make_budget
from jaxsl._runner.driver import explaining_stops
from jaxsl._runner.positions import locate_inside, prior_positions
from jaxsl._runner.runner import Runner
from jaxsl.random._keys import generator, random_keys


def simulate(model: Model, theta: Mapping[str, Any], *, seed: Any = 0) -> Any:
    """One data set at θ, from the real simulator: a NumPy array, or a dict of them.

    Data that hold more than numbers are returned as the simulator made them.
    θ may lie outside the prior, unless the prior computes deterministic values from it.

    Example:
        >>> import jaxsl
        >>> jaxsl.simulate(jaxsl.models.ma2(), {"theta1": 0.6, "theta2": 0.2}, seed=1).shape
        (50,)
    """
    rng, runner = generator(seed, "simulate"), unobserved(model, None)
    prior = runner.simulator.prior
    values, batch = stacked(prior, theta, "theta")
    if batch:
        raise ValueError(f"theta holds {batch} values. Give one, or use jaxsl.predict for many.")
    derived = {}
    if len(prior.free) < len(prior.parameters) or model._fixed:
        positions = np.zeros((1, runner.size))
        if len(prior.free) < len(prior.parameters):
            positions = locate_inside(runner, values, "theta")
        derived = runner.prior(positions).theta
    (data,) = each_dataset(rng, runner, derived | values, tile=1)
    arrays = numeric(data)
    return data if arrays is None else arrays


def predict(
    model: Model,
    result: Any = None,
    *,
    draws: int | None = None,
    inputs: Any = None,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    seed: Any = 0,
) -> Result:
    """Data sets from the posterior or, with no result, from the prior. Each has fresh noise.

    Args:
        model: The model. Its real simulator is used, never its shortcut.
        result: From `sample`.
        draws: How many data sets, as one chain. With None, one for each posterior draw in the
            posterior's own shape, or 1,000 from the prior.
        inputs: Replaces the model's, to predict under other conditions.
        max_simulations, max_seconds: It is an error to need more.
        seed: An int or a PRNG key.

    Returns:
        An ArviZ result with the groups `posterior` and `posterior_predictive`, or `prior` and
        `prior_predictive`. A data set that is a bare array is named "data". If data
        sets vary in length, NaN pads the shorter ones. The data that were fitted are in
        `observed_data`, unless the predictions are for other inputs.

    Example:
        >>> import jaxsl
        >>> jaxsl.predict(jaxsl.models.ma2(), draws=20).prior_predictive["data"].shape
        (1, 20, 50)
    """
    rng, budget = generator(seed, "predict"), make_budget(max_simulations, max_seconds)
    runner = unobserved(model, inputs, budget)
    count = None if draws is None else whole_number("draws", draws)
    theta, shape = (None, (1, 1000)) if result is None else posterior_values(runner, result)
    total, shape = int(np.prod(shape)), shape if count is None else (1, count)
    size = 2 * np.prod(shape) * size_in_bytes(runner.simulator.data_shapes)
    runner.budget.require_memory(size, f"{np.prod(shape)} data sets", "draws")
    if theta is None:
        positions = prior_positions(rng, runner, shape[1])
    else:
        chosen = np.linspace(0, total - 1, np.prod(shape)).round().astype(int)
        theta = {name: value[chosen] for name, value in theta.items()}
        positions = locate_inside(runner, theta, "A posterior draw")
    data = _simulated(rng, runner, runner.prior(positions).theta)
    if runner.simulator.on_host:
        data = stacked_data(data, runner.simulator.data_shapes)
    leaves = jax.tree.leaves(data)
    if failed := np.any([np.isnan(x).reshape(len(x), -1).all(1) for x in leaves], axis=0).sum():
        warn_user(f"{failed} of {len(positions)} simulated data sets are all NaN.")

    def shaped(array: np.ndarray) -> np.ndarray:
        return array.reshape(shape + array.shape[1:])

    name = "prior" if result is None else "posterior"
    groups = {
        name: parameter_group(runner, shaped(positions), DRAWS),
        f"{name}_predictive": data_group(model, over_parts(shaped, data), DRAWS),
    }
    if result is not None and (observed := _observed(runner, result, groups[f"{name}_predictive"])):
        groups["observed_data"] = observed
    return as_result(groups, common_attrs(runner, "predict"))


def _observed(runner: Runner, result: Any, predicted: xr.Dataset) -> xr.Dataset:
    """The observed variables that match a predicted one, since ArviZ pairs them by name."""
    stored, found = groups_of(result).get("observed_data", xr.Dataset()), {}
    now = inputs_digest(runner.problem.conditions.inputs)
    if result.attrs.get("inputs_digest", now) != now:
        return xr.Dataset()
    for name in (name for name in predicted.data_vars if name in stored.data_vars):
        like, values = predicted[name].isel(chain=0, draw=0, drop=True), stored[name].values
        if values.shape == like.shape:
            found[name] = like.copy(data=values.copy())
    return xr.Dataset(found)


def each_dataset(
    rng: Generator, runner: Runner, theta: dict[str, Any], tile: int | None = None
) -> list[Any]:
    """Simulate a data set at each row of θ, in the simulator's own form. A failure is all NaN."""
    data, simulator = _simulated(rng, runner, theta, tile), runner.simulator
    if simulator.on_host:
        lost = over_parts(lambda x: np.full(x.shape, np.nan), simulator.data_shapes)
        return [lost if x is None else x for x in data]
    count = len(next(iter(theta.values())))
    return [over_parts(itemgetter(index), data) for index in range(count)]


def _simulated(rng: Generator, runner: Runner, theta: Any, tile: int | None = None) -> Any:
    simulator, inputs = runner.simulator, runner.problem.conditions.inputs
    keys = random_keys(rng, len(next(iter(theta.values()))))
    with explaining_stops(runner.budget), runner.watching_workers():
        runner.budget.check(len(keys), timed=False)
        if isinstance(simulator, HostSimulator):
            data = simulator.data_on_host(theta, keys, inputs)
        else:
            fitting = max(2**22 // size_in_bytes(simulator.data_shapes), 1)
            tile, rows = tile or min(runner.room, fitting, 128), (theta, keys)
            data = runner.compiler.map_rows(
                _data, simulator, rows, inputs, tile, tile > 1, runner.after_call
            )
    runner.log.spend(len(keys))
    return {k: data[k] for k in simulator.data_shapes} if isinstance(data, dict) else data


def _data(simulator: Simulator, inputs: Any, theta: Any, raw_key: jax.Array) -> Any:
    return simulator.data(simulator.cast(theta), raw_key, inputs)
