"""A full-rank Gaussian fit to the posterior, by score-function gradients."""

from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import optax
from numpy.random import Generator

from jaxsl._estimation.plug_in import plug_in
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
from jaxsl._statistics.clouds import Shape, spread

_TOO_FAR = 0.25  # in sds of the mean, and about the same in log sds


class _Score(NamedTuple):
    loss: float  # minus the evidence lower bound
    gradient: np.ndarray
    residual: np.ndarray  # the natural gradient: how far the fit is off, in its own units


def variational(
    model: Model,
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    optimizer: Any = None,
    steps: int = 200,
    draws: int = 1000,
    likelihood: Any = "gaussian",
    simulations_per_step: int | str = "auto",
    init: Any = None,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    seed: Any = 0,
    progress: bool = True,
) -> Any:
    """A full-rank Gaussian fit in unconstrained space (Ong, Nott, Tran, Sisson and Drovandi 2018).

    It uses only values of the likelihood, with fresh noise at each step, so the simulator needs
    neither a gradient nor smoothness. The plain Gaussian likelihood is corrected to be unbiased on
    the log scale. The fit is the average over the second half of the steps.

    Args:
        model, data, summaries, inputs, likelihood, init, seed, progress: As in `sample`.
        optimizer: Any from Optax; Adam by default. It works in units of about one posterior sd.
        steps: How many. Each costs 4p + 12 likelihood estimates.
        draws: How many, from the Gaussian.
        simulations_per_step: M. "auto" is 24 + 4d for the plain Gaussian likelihood, and as in
            `optimize` for others.
        max_simulations, max_seconds: As in `optimize`.

    Returns:
        An ArviZ result with the groups `posterior` and `unconstrained` (the Gaussian's `location`
        and `covariance`).

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 100)}
        >>> model = jaxsl.Model(prior, lambda theta, key: theta["level"] + jax.random.normal(key))
        >>> result = jaxsl.variational(model, 7.0, steps=50, progress=False)
        >>> round(float(result.posterior["level"].mean()))
        7
    """
    steps = whole_number("steps", steps, 8)
    call = SimpleNamespace(**locals())
    default = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.1), b1=0.5, b2=0.95, eps=0.3)
    return fit_gaussian("variational", call, default, _fit)


def _fit(
    rng: Generator, runner: Runner, tuned: TunedLikelihood, frame: Shape, optimizer: Any, steps: int
) -> tuple[Shape, int]:
    """The Gaussian, and the steps taken."""
    runner.log.watcher.stage("variational", steps)
    size, points, residuals = runner.size, [], []
    descent = Descent(optimizer, np.zeros(size * (size + 3) // 2))
    for _ in range(steps):
        half = rng.standard_normal((2 * size + 6, size))
        at = partial(_score, tuned, frame, np.vstack([half, -half]), noise_seed(rng))
        try:
            loss, gradient, residual = at(descent.point)
            points.append(descent.point)
            residuals.append(residual)
            if np.isfinite(loss):
                descent.step(lambda point, at=at: at(point)[:2], loss, gradient)
        except Stopped as stop:
            cut_short(runner, stop, f"the fit rests on {len(points)} of {steps} steps")
            late = points[len(points) // 2 :] or [descent.point]
            return _within(frame, np.mean(late, 0)), len(points)
        runner.log.spend(0, 1)
    late = np.array(residuals[steps // 2 :])
    late = late[np.isfinite(late).all(1)]
    if len(late) < steps / 4:
        raise undefined_likelihood()
    fitted = np.array(points[steps // 2 :])
    # An optimiser that leaps about can average to no gradient, and yet to the wrong fit.
    off = np.abs(late.mean(0)) + late.std(0) / np.sqrt(len(late))
    if (worst := max(off.max(), fitted.std(0).max() / 2)) > _TOO_FAR:
        runner.log.warn(
            f"variational has not converged: the fit may be off by {figure(worst)} sds. Raise "
            "steps or simulations_per_step, change the learning rate, or use jaxsl.sample.",
            ConvergenceWarning,
        )
    return _within(frame, fitted.mean(0)), steps


def _within(frame: Shape, point: np.ndarray) -> Shape:
    mean, factor = _unpacked(point, len(frame.mean))
    return Shape(frame.mean + frame.factor @ mean, frame.factor @ factor)


def _unpacked(point: np.ndarray, size: int) -> Shape:
    """From the mean and the lower triangle of the factor, whose diagonal is stored as logs."""
    factor = np.zeros((size, size))
    factor[np.tril_indices(size)] = point[size:]
    np.fill_diagonal(factor, np.exp(np.diag(factor).clip(-30, 30)))
    return Shape(point[:size], factor)


def _score(
    tuned: TunedLikelihood, frame: Shape, normals: np.ndarray, noise: int, point: np.ndarray
) -> _Score:
    """The gradient is the covariance of log(posterior / fit) with the fit's score.

    That ratio is constant when the fit is perfect, so little noise is left near the optimum.
    """
    size = tuned.box.size
    mean, factor = _unpacked(point, size)
    positions = frame.mean + (mean + normals @ factor.T) @ frame.factor.T
    log_prior = tuned.box.log_prior(positions)
    inside = np.isfinite(log_prior)  # the fit is cut to the prior, as its draws will be
    ratio = log_prior + _log_likelihoods(tuned, positions, noise)
    ratio, normals = (ratio + np.square(normals).sum(1) / 2)[inside], normals[inside]
    finite = ratio[np.isfinite(ratio)]
    if len(finite) < 3:
        return _Score(np.inf, np.zeros_like(point), np.full_like(point, np.nan))
    # One draw over a cliff must not throw the optimiser far.
    floor = max(finite.min() - 1, np.median(finite) - 20 - 10 * spread(finite))
    ratio = np.maximum(ratio, floor)
    weights = (ratio - ratio.mean()) / (len(ratio) - 1)
    shift, stretch = weights @ normals, normals.T * weights @ normals
    by_factor = np.linalg.solve(factor.T, stretch)
    by_factor[np.diag_indices(size)] *= np.diag(factor)
    lower = np.tril_indices(size)
    return _Score(
        -float(ratio.mean() + np.log(np.diag(factor)).sum()),
        -np.concatenate([np.linalg.solve(factor.T, shift), by_factor[lower]]),
        np.concatenate([shift, stretch[lower] / 2]),
    )


def _log_likelihoods(tuned: TunedLikelihood, positions: np.ndarray, noise: int) -> np.ndarray:
    if not tuned.likelihood._is_plug_in:
        return tuned.at(positions, noise)
    rows = tuned.simulate(positions, noise)
    return plug_in(rows, tuned.box.observed, tuned.box.resolution, 1.0).log_likelihood
