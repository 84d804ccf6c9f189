"""The posterior mode at fixed noise, and the Laplace approximation around it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import optax
from numpy.random import Generator

from jaxsl._inference.estimates import (
    TunedLikelihood,
    estimation_plan,
    noise_seed,
    warn_of_stop,
)
from jaxsl._inference.gaussian_fit import (
    Approximation,
    Descent,
    Summit,
    checked_optimizer,
    find_peak,
    gaussian_fit,
    undefined_likelihood,
)
from jaxsl._inference.opening import opened
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.exceptions import ConvergenceWarning
from jaxsl._messages.text import figure
from jaxsl._model.model import Model
from jaxsl._results.fit import result_of
from jaxsl._results.groups import parameter_group
from jaxsl._results.netcdf import Result
from jaxsl._runner.budget import make_budget
from jaxsl._runner.driver import drive
from jaxsl._runner.log import Log
from jaxsl._statistics.clouds import Shape
from jaxsl._statistics.laplace import derivatives
from jaxsl.random._keys import generator

Loss = Callable[[np.ndarray], np.ndarray]  # of whitened points [n, p]

_STEP = 0.2  # posterior sds. Differences this wide step over rounding and small discrete jumps
_FLAT = 0.02  # the descent ends at a gradient this small, in nats per posterior sd
_TOO_FAR = 0.3  # posterior sds from the mode, beyond which it warns

_MOST_PASSES = 3


def optimize(
    model: Model,
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    optimizer: Any = None,
    steps: int = 100,
    draws: int = 1000,
    likelihood: Any = "gaussian",
    simulations_per_step: int | str = "auto",
    init: Any = None,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    seed: Any = 0,
    progress: bool = True,
) -> Result:
    """The posterior mode at fixed noise, with a Laplace approximation (Tierney and Kadane 1986).

    The mode is that of the density in unconstrained space, Jacobian included, so it never lies on
    a bound. Derivatives are central differences, so the simulator needs no gradient, but it must
    be nearly smooth in θ at fixed noise. If it is not, use `variational`.

    Args:
        model, data, summaries, inputs, likelihood, init, seed, progress: As in `sample`.
        optimizer: Any from Optax; Adam by default. It works in units of about one posterior sd.
        steps: The most in one pass, each of 2p + 1 likelihood estimates. Up to two more passes
            follow if the curvature is far from what the search found.
        draws: How many, from the Gaussian.
        simulations_per_step: M. "auto" is 32 per summary, and at least 256.
        max_simulations, max_seconds: Return the best Gaussian so far, with a warning, rather than
            pass these. It is an error if they end the search.

    Returns:
        An ArviZ result with the groups `posterior`, `mode` (on the user's scale) and
        `unconstrained` (the Gaussian's `location` and `covariance`).

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 100)}
        >>> model = jaxsl.Model(prior, lambda theta, key: theta["level"] + jax.random.normal(key))
        >>> round(float(jaxsl.optimize(model, 7.0, progress=False)["mode"]["level"]))
        7
    """
    steps, draws = whole_number("steps", steps), whole_number("draws", draws)
    # The large eps makes it Newton's method near the mode, where plain Adam would rattle.
    default = optax.adam(optax.cosine_decay_schedule(0.5, steps), b1=0.3, b2=0.9, eps=0.7)
    optimizer = checked_optimizer(default if optimizer is None else optimizer)
    rng, budget = generator(seed, "optimize"), make_budget(max_simulations, max_seconds)
    with opened(model, data, summaries, inputs, budget, progress) as runner:
        if integers := [item.name for item in runner.simulator.prior.free if item.integer]:
            raise ValueError(
                f"optimize needs continuous parameters, but {integers} are integers. Fix them "
                "with model.fix, or use jaxsl.sample."
            )
        plan = estimation_plan(likelihood, simulations_per_step, len(runner.problem.observed))
        summit = find_peak(rng, runner, plan, init)
        passes = _laplace(rng, runner.log, summit, optimizer, steps)
        found = drive(passes, Approximation(summit.frame, 0)).unless_interrupted()
        warn_of_stop(runner, found.stopped, "the mode and the covariance are rough")
        fit = gaussian_fit(rng, "optimize", summit, found, draws)
        mode = parameter_group(runner, found.answer().shape.mean, ())
        return result_of(runner, replace(fit, groups={"mode": mode} | fit.groups))


def _laplace(
    rng: Generator, log: Log, summit: Summit, optimizer: Any, steps: int
) -> Iterator[Approximation]:
    """The Gaussian at the best point so far. At the end of each pass it gets a new covariance."""
    frame, noise, total, problem = summit.frame, noise_seed(rng), 0, ""
    for _ in range(_MOST_PASSES):
        loss = partial(_loss, summit.tuned, noise, frame)
        log.watcher.stage("optimize", steps)
        for taken, point in enumerate(_descent(loss, len(frame.mean), optimizer, steps)):
            moved = Shape(frame.mean + frame.factor @ point, frame.factor)
            log.spend(0, min(taken, 1))
            yield Approximation(moved, total + taken)
        factor, problem = _curvature(loss, point)
        frame, total = moved, total + taken
        frame = frame._replace(factor=frame.factor @ factor)
        yield Approximation(frame, total)
        # If the search misjudged the sds, the differences were too wide or too narrow.
        if np.abs(np.log(np.linalg.svdvals(factor))).max() < np.log(2.5):
            break
    if problem:
        log.warn(
            f"optimize has not converged: {problem}. Raise steps or simulations_per_step, or "
            "use jaxsl.variational or jaxsl.sample, which need no smoothness.",
            ConvergenceWarning,
        )


def _loss(tuned: TunedLikelihood, noise: int, frame: Shape, points: np.ndarray) -> np.ndarray:
    positions = frame.mean + points @ frame.factor.T
    return -tuned.at(positions, noise) - tuned.box.log_prior(positions)


def _value_and_gradient(loss: Loss, point: np.ndarray) -> tuple[float, np.ndarray]:
    offsets = _STEP * np.eye(len(point))
    values = loss(np.vstack([point, point + offsets, point - offsets]))
    finite = np.isfinite(values)
    # A wall stands in for places with no density, and pushes the optimiser back.
    walled = np.where(finite, values, values[finite].max() + _STEP if finite.any() else 0)
    above, below = walled[1:].reshape(2, -1)
    return float(values[0]), (above - below) / (2 * _STEP)


def _descent(loss: Loss, size: int, optimizer: Any, steps: int) -> Iterator[np.ndarray]:
    """The best point so far: at the start, and after each step."""
    descent, objective = Descent(optimizer, np.zeros(size)), partial(_value_and_gradient, loss)
    least, best = np.inf, descent.point
    for taken in range(steps + 1):
        value, gradient = objective(descent.point)
        if value < least:
            least, best = value, descent.point
        yield best
        if taken == steps or np.linalg.norm(gradient) < _FLAT:
            break
        descent.step(objective, value, gradient)
    if least == np.inf:
        raise undefined_likelihood()


def _curvature(loss: Loss, point: np.ndarray) -> tuple[np.ndarray, str]:
    """The Cholesky factor of the inverse Hessian, and any reason to distrust it."""
    factor = np.eye(len(point))
    (gradient, hessian), (_, wider) = (derivatives(loss, point, factor, k * _STEP) for k in (1, 3))
    if not np.isfinite(wider + hessian).all():
        problem = "it ended beside a region with no density, so the covariance is the search's"
    elif np.linalg.eigvalsh(wider)[0] <= 0:
        problem = "the density does not curve down there, so the covariance is the search's"
    else:
        factor = np.linalg.cholesky(np.linalg.inv(wider))
        distance = np.linalg.norm(gradient @ factor)
        problem = f"the mode is still {figure(distance)} sds away" if distance > _TOO_FAR else ""
        # A smooth density has about the same curvature over both widths.
        if np.abs(factor.T @ (hessian - wider) @ factor).max() > 2:
            problem = "the likelihood is rough at fixed noise, so the covariance is unreliable"
    return factor, problem
