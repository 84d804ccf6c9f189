"""A full-rank Gaussian fit to the posterior, by score-function gradients."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import optax
from numpy.random import Generator

from jaxsl._estimation.plug_in import plug_in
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
from jaxsl._messages.exceptions import ConvergenceWarning, SamplingWarning
from jaxsl._messages.text import figure
from jaxsl._model.model import Model
from jaxsl._results.fit import result_of
from jaxsl._results.netcdf import Result
from jaxsl._runner.budget import make_budget
from jaxsl._runner.driver import Ending, drive
from jaxsl._runner.log import Log
from jaxsl._statistics.clouds import Shape, spread
from jaxsl.mcmc._parts import modest_simulations
from jaxsl.random._keys import generator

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
) -> Result:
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
    steps, draws = whole_number("steps", steps, 8), whole_number("draws", draws)
    default = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.1), b1=0.5, b2=0.95, eps=0.3)
    optimizer = checked_optimizer(default if optimizer is None else optimizer)
    rng, budget = generator(seed, "variational"), make_budget(max_simulations, max_seconds)
    with opened(model, data, summaries, inputs, budget, progress) as runner:
        plan = estimation_plan(likelihood, simulations_per_step, len(runner.problem.observed))
        summit = find_peak(rng, runner, plan, init)
        if plan.simulations is None and plan.likelihood._is_plug_in:
            # With fresh noise at each step, an estimate that is unbiased in logs needs few.
            few = modest_simulations(plan.likelihood, None, len(summit.selection.kept))
            summit = summit._replace(tuned=summit.tuned._replace(simulations=few))
        path, stopped = drive(
            _ascent(rng, runner.log, summit, optimizer, steps)
        ).unless_interrupted()
        path = path or []
        warn_of_stop(runner, stopped, f"the fit rests on {len(path)} of {steps} steps")
        late = path[len(path) // 2 :]
        shape = _within(summit.frame, np.mean([x for x, _ in late], 0)) if late else summit.frame
        found = Ending(Approximation(shape, len(path)), stopped)
        doubts = [] if stopped else _doubts(*map(np.array, zip(*late, strict=True)))
        fit = gaussian_fit(rng, "variational", summit, found, draws)
        return result_of(runner, replace(fit, doubts=doubts))


def _ascent(
    rng: Generator, log: Log, summit: Summit, optimizer: Any, steps: int
) -> Iterator[list[tuple[np.ndarray, np.ndarray]]]:
    """The path so far: each step's Gaussian, packed in a vector, and its natural gradient."""
    log.watcher.stage("variational", steps)
    size, path = summit.tuned.box.size, []
    descent = Descent(optimizer, np.zeros(size * (size + 3) // 2))
    for _ in range(steps):
        half = rng.standard_normal((2 * size + 6, size))
        at = partial(_score, summit.tuned, summit.frame, np.vstack([half, -half]), noise_seed(rng))
        loss, gradient, residual = at(descent.point)
        path.append((descent.point, residual))
        yield path
        if np.isfinite(loss):
            descent.step(lambda point, at=at: at(point)[:2], loss, gradient)
        log.spend(0, 1)


def _doubts(points: np.ndarray, residuals: np.ndarray) -> list[SamplingWarning]:
    """A warning if the second half of the path has not settled at a zero gradient."""
    residuals = residuals[np.isfinite(residuals).all(1)]
    if len(residuals) < len(points) / 2:
        raise undefined_likelihood()
    # An optimiser that leaps about can average to no gradient, and yet to the wrong fit.
    off = np.abs(residuals.mean(0)) + residuals.std(0) / np.sqrt(len(residuals))
    if (worst := max(off.max(), points.std(0).max() / 2)) <= _TOO_FAR:
        return []
    return [
        ConvergenceWarning(
            f"variational has not converged: the fit may be off by {figure(worst)} sds. Raise "
            "steps or simulations_per_step, change the learning rate, or use jaxsl.sample."
        )
    ]


def _within(frame: Shape, point: np.ndarray) -> Shape:
    mean, factor = _unpacked(point, len(frame.mean))
    return Shape(frame.mean + frame.factor @ mean, frame.factor @ factor)


def _unpacked(point: np.ndarray, size: int) -> Shape:
    """The Gaussian in a vector: its mean, then its factor's lower triangle with a log diagonal."""
    factor = np.zeros((size, size))
    factor[np.tril_indices(size)] = point[size:]
    np.fill_diagonal(factor, np.exp(np.diag(factor).clip(-30, 30)))
    return Shape(point[:size], factor)


def _score(
    tuned: TunedLikelihood, frame: Shape, normals: np.ndarray, noise: int, point: np.ndarray
) -> _Score:
    """The loss, and its gradient: minus the covariance of log(posterior / fit) with the score.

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
