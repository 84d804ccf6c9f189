"""The synthetic likelihood by itself: on a grid of θ, or as a JAX function."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from jaxsl._estimation.estimator import log_likelihood_of_rows
from jaxsl._inference.estimates import (
    TunedLikelihood,
    ample_simulations,
    estimates_in_budget,
    estimation_plan,
    noise_seed,
)
from jaxsl._inference.opening import opened
from jaxsl._model.model import Model
from jaxsl._model.problem import Problem
from jaxsl._model.tracing import up_to_date
from jaxsl._model.values import single, stacked
from jaxsl._results.starts import read_start
from jaxsl._runner.budget import make_budget
from jaxsl._runner.positions import locate, locate_inside
from jaxsl._runner.runner import Runner
from jaxsl._xla.float64 import differentiable_in_float64
from jaxsl.random._keys import consecutive, generator, random_keys
from jaxsl.stages._base import Plan
from jaxsl.stages._pilot import tuned_state


def log_likelihood(
    model: Model,
    theta: Mapping[str, Any],
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    likelihood: Any = "gaussian",
    simulations_per_step: int | str = "auto",
    common_noise: bool = True,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    seed: Any = 0,
    progress: bool = False,
) -> np.ndarray:
    """The log synthetic likelihood (Wood 2010) at one θ or at many, for slices and profiles.

    Args:
        model: A `jaxsl.Model`.
        theta: A value for each parameter. Leading axes broadcast against each other.
        data, summaries, inputs, likelihood, seed, progress: As in `sample`. A likelihood that is
            tuned in warm-up is tuned at the most central θ.
        simulations_per_step: M. "auto" is 32 per summary, and at least 256.
        common_noise: Use the same noise at every θ, which makes slices smooth. With False, a
            repeated θ shows the estimator's variance.
        max_simulations, max_seconds: The θ that these leave no room for give NaN, with a warning.

    Returns:
        A float64 array of the broadcast shape. It is NaN, with a warning, outside the prior.

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 100)}
        >>> model = jaxsl.Model(prior, lambda theta, key: theta["level"] + jax.random.normal(key))
        >>> int(jaxsl.log_likelihood(model, {"level": [5, 6, 7, 8]}, 7.0).argmax())
        2
    """
    rng, budget = generator(seed, "likelihood"), make_budget(max_simulations, max_seconds)
    with opened(model, data, summaries, inputs, budget, progress) as runner:
        plan = estimation_plan(likelihood, simulations_per_step, len(runner.problem.observed))
        noise = noise_seed(rng) if common_noise else rng
        values, batch = stacked(runner.simulator.prior, theta, "theta")
        if 0 in batch:
            return np.zeros(batch)
        positions, culprits = locate(runner, values)
        inside = culprits == ""
        if not inside.any():
            locate_inside(runner, values, "theta")
        if not inside.all():
            runner.log.warn(
                f"{(~inside).sum()} of {len(inside)} values of theta are outside the prior in "
                f"{culprits[~inside][0]}, and give NaN. Widen the prior to evaluate them."
            )
        runner.log.watcher.stage("likelihood")
        tuned = _tuned(rng, runner, plan, positions[inside])
        result = np.full(len(positions), np.nan)
        found = estimates_in_budget(runner, tuned, positions[inside], noise, "values of theta")
        result[np.flatnonzero(inside)[: len(found)]] = found
        if not np.isfinite(result).any():
            runner.log.warn(
                "The likelihood is zero or undefined at every theta: the simulations fail, "
                "are too far from the data, or have a singular covariance. Try jaxsl.simulate "
                "there, drop constant or redundant summaries, or shrink the covariance."
            )
        return result.reshape(batch)[()]


def likelihood_function(
    model: Model,
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    likelihood: Any = "gaussian",
    simulations_per_step: int | str = "auto",
    init: Any = None,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    seed: Any = 0,
) -> Callable[[Mapping[str, Any]], Array]:
    """The log synthetic likelihood at fixed noise, as a pure JAX function of a dict θ.

    It works under `jit`, `vmap` and `grad`, and so in `numpyro.factor` under NUTS. Its algebra runs
    in float64 whatever JAX's setting is. A posterior built on it is conditional on the noise, which
    shifts it by about 1/√M sds. Its gradient is blind to discrete steps in the simulator.

    Args:
        model: A `jaxsl.Model` with a JAX simulator. Its prior is not part of the function.
        data, summaries, inputs, likelihood, simulations_per_step, seed: As in `log_likelihood`,
            which gives the same values.
        init: A plausible θ or an earlier result, for a likelihood that is tuned in warm-up.
        max_simulations, max_seconds: For that tuning. It is an error to need more.

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 100)}
        >>> model = jaxsl.Model(prior, lambda theta, key: theta["level"] + jax.random.normal(key))
        >>> slope = jax.grad(jaxsl.likelihood_function(model, 7.0))({"level": 6.0})
        >>> round(float(slope["level"]))
        1
    """
    rng, budget = generator(seed, "likelihood"), make_budget(max_simulations, max_seconds)
    with opened(model, data, summaries, inputs, budget) as runner:
        problem, simulator = runner.problem, runner.simulator
        if simulator.on_host:
            raise ValueError(
                "JAX cannot trace a model from Model.from_numpy. Use jaxsl.log_likelihood."
            )
        plan = estimation_plan(likelihood, simulations_per_step, len(runner.problem.observed))
        start = random_keys(np.random.default_rng(noise_seed(rng)), 1)
        if init is None and plan.likelihood.needs_pilot:
            raise ValueError(
                f"{plan.likelihood!r} is tuned on simulations near the posterior. Give a plausible "
                "θ as init={...}."
            )
        points = np.zeros((1, runner.size)) if init is None else read_start(rng, runner, init, 1)[0]
        tuned = _tuned(rng, runner, plan, np.asarray(points))
    keys = consecutive(start, np.arange(tuned.simulations))
    with jax.enable_x64(True):
        noise = jax.jit(up_to_date(jax.vmap(simulator.noise, (0, None))))(keys, problem.conditions)
    value = up_to_date(partial(_value, problem, tuned, noise))
    differentiable = jax.jit(differentiable_in_float64(value, _value_and_grad))
    return lambda theta: differentiable(single(simulator.prior, theta))


def _tuned(rng: Generator, runner: Runner, plan: Plan, points: np.ndarray) -> TunedLikelihood:
    box = runner.black_box()
    simulations = plan.simulations or ample_simulations(len(box.observed))
    state = tuned_state(rng, box, plan.likelihood, points)
    return TunedLikelihood(box, plan.likelihood, state, simulations)


def _value(problem: Problem, tuned: TunedLikelihood, noise: Any, free: dict[str, Array]) -> Array:
    simulator, conditions = problem.simulator, problem.conditions
    prior = simulator.prior
    theta = {x.name: free[x.name].astype(int if x.integer else float) for x in prior.free}
    if len(prior.free) < len(prior.parameters):
        theta = (
            prior.evaluate(prior.locate(theta, conditions.inputs)[0], conditions.inputs).theta
            | theta
        )
    elif simulator.model._fixed:
        theta = prior.evaluate(jnp.zeros(prior.size), conditions.inputs).theta | theta
    rows = jax.vmap(partial(simulator.summaries, simulator.cast(theta), conditions=conditions))(
        noise
    )
    usable = tuned.box.usable(rows)
    return log_likelihood_of_rows(tuned.likelihood, usable, problem.observed, tuned.state)


def _value_and_grad(function: Callable[[Any], Array]) -> Callable[[Any], tuple[Array, Any]]:
    """Prefer forward mode, which handles while loops and drops the NaNs of failed simulations."""

    def both(theta: Any) -> tuple[Array, Any]:
        try:
            return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(theta)[::-1]
        except (TypeError, NotImplementedError):  # the simulator has a custom_vjp
            return jax.value_and_grad(function)(theta)

    return both
