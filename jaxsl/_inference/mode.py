"""The posterior mode at fixed noise, and the Laplace approximation around it."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import optax
from numpy.random import Generator

from jaxsl._inference.estimates import (
    TunedLikelihood,
    cut_short,
    noise_seed,
)
from jaxsl._inference.gaussian_fit import Descent, fit_gaussian, undefined_likelihood
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.exceptions import ConvergenceWarning, Stopped
from jaxsl._messages.text import figure
from jaxsl._model.model import Model
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import Shape

Loss = Callable[[np.ndarray], np.ndarray]  # of whitened points [n, p]

# All in posterior sds. Differences this wide step over rounding and small discrete jumps.
_STEP = 0.2
_FLAT = 0.02
_TOO_FAR = 0.3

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
) -> Any:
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
    steps = whole_number("steps", steps)
    call = SimpleNamespace(**locals())
    # The large eps makes it Newton's method near the mode, where plain Adam would rattle.
    default = optax.adam(optax.cosine_decay_schedule(0.5, steps), b1=0.3, b2=0.9, eps=0.7)
    return fit_gaussian("optimize", call, default, _laplace)


def _laplace(
    rng: Generator, runner: Runner, tuned: TunedLikelihood, frame: Shape, optimizer: Any, steps: int
) -> tuple[Shape, int]:
    """The Gaussian at the mode, and the steps taken."""
    noise, total, problem = noise_seed(rng), 0, ""
    for _ in range(_MOST_PASSES):
        loss = partial(_loss, tuned, noise, frame)
        point, taken = _descend(runner, loss, optimizer, steps)
        frame, total = Shape(frame.mean + frame.factor @ point, frame.factor), total + taken
        try:
            factor, problem = _curvature(loss, point)
        except Stopped as stop:
            cut_short(runner, stop, "the mode and the covariance are rough")
            return frame, total
        frame = frame._replace(factor=frame.factor @ factor)
        # If the search misjudged the sds, the differences were too wide or too narrow.
        if np.abs(np.log(np.linalg.svdvals(factor))).max() < np.log(2.5):
            break
    if problem:
        runner.log.warn(
            f"optimize has not converged: {problem}. Raise steps or simulations_per_step, or "
            "use jaxsl.variational or jaxsl.sample, which need no smoothness.",
            ConvergenceWarning,
        )
    return frame, total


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


def _descend(runner: Runner, loss: Loss, optimizer: Any, steps: int) -> tuple[np.ndarray, int]:
    """The best point visited, and the steps taken."""
    runner.log.watcher.stage("optimize", steps)
    descent = Descent(optimizer, np.zeros(runner.size))
    objective = partial(_value_and_gradient, loss)
    least, best, taken = np.inf, descent.point, 0
    try:
        while True:
            value, gradient = objective(descent.point)
            if value < least:
                least, best = value, descent.point
            if taken == steps or np.linalg.norm(gradient) < _FLAT:
                break
            descent.step(objective, value, gradient)
            runner.log.spend(0, 1)
            taken += 1
    except Stopped:  # the curvature costs more than a step, so it will stop too
        return best, taken
    if least == np.inf:
        raise undefined_likelihood()
    return best, taken


def _derivatives(loss: Loss, point: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian, from second differences along axes and their pairs."""
    size = len(point)
    axes, (first, second) = step * np.eye(size), np.triu_indices(size, 1)
    offsets = np.vstack([axes, axes[first] + axes[second]])
    values = loss(np.vstack([point, point + offsets, point - offsets]))
    above, below = values[1:].reshape(2, -1)
    with np.errstate(invalid="ignore"):
        bends = (above + below - 2 * values[0]) / step**2
        hessian = np.diag(bends[:size])
        mixed = (bends[size:] - bends[first] - bends[second]) / 2
        hessian[first, second] = hessian[second, first] = mixed
        return (above - below)[:size] / (2 * step), hessian


def _curvature(loss: Loss, point: np.ndarray) -> tuple[np.ndarray, str]:
    """The Cholesky factor of the inverse Hessian, and any reason to distrust it."""
    (gradient, hessian), (_, wider) = (_derivatives(loss, point, k * _STEP) for k in (1, 3))
    factor = np.eye(len(point))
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
