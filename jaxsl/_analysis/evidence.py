"""The marginal likelihood of the observed summaries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from jaxsl._analysis.recorded import recorded_likelihood, reopened
from jaxsl._estimation.black_box import BlackBox
from jaxsl._inference.estimates import (
    TunedLikelihood,
    estimates_in_budget,
    estimation_plan,
    warn_of_stop,
)
from jaxsl._inference.learning import simulated, threads
from jaxsl._learning.density import log_factors
from jaxsl._learning.design import design_around
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.exceptions import ConvergenceWarning, Stopped
from jaxsl._model.model import Model
from jaxsl._results.starts import posterior_positions
from jaxsl._runner.budget import make_budget
from jaxsl._runner.driver import attempt
from jaxsl._runner.runner import Runner
from jaxsl._statistics import mixture
from jaxsl._statistics.clouds import effective_count, log_mean
from jaxsl._statistics.margins import Unreached
from jaxsl._statistics.normal_mixtures import best_mixture
from jaxsl._statistics.simulations import Simulations, concatenated
from jaxsl.likelihoods import Likelihood
from jaxsl.random._keys import generator
from jaxsl.stages._fitting import anchors, fit_proposal, halves
from jaxsl.stages._peaks import Peak
from jaxsl.stages._pilot import tuned_state
from jaxsl.stages._suitability import normal_enough

_PRIOR_DRAWS = 2**16
_FEWEST_EFFECTIVE = 50
# A stricter limit on non-normality than a fit's, as the evidence is more sensitive to it.
_MOST_HARM = 0.03
_LEAST_ROWS, _MOST_ROWS = 1000, 300_000  # simulations that a likelihood is learned from
_LOTS = 20  # they are run in this many batches
_MORE_DRAWS = "Check that the result converged and is from this model, or raise draws."


def log_evidence(
    model: Model,
    result: Any,
    *,
    inputs: Any = None,
    likelihood: Any = None,
    draws: int = 2000,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    seed: Any = 0,
    progress: bool = False,
) -> tuple[float, float]:
    """The log marginal likelihood of the observed summaries, and its standard error.

    It is a density of the summaries, so it compares only models with identical summaries. The
    estimate is by importance sampling (Tran et al. 2013) from a mixture of Student-t densities
    fitted to the result's draws, and so leaves out any mode that they missed. Unless the summaries
    are normal, their likelihood is learned, and the standard error includes the error of that.

    Args:
        model: The model that was fitted. Its prior must be proper, and is normalised if it has a
            `numpyro.factor` or fixed values.
        result: A posterior for it, fresh or loaded.
        inputs: Replaces the model's. Give the same as to the fit.
        likelihood: Asks for the evidence under this one, whatever the summaries. So does a result
            whose likelihood assumed no normality. One with settings must be given again.
            The plain Gaussian is replaced by its unbiased form.
        draws: Importance draws. The simulations grow in step with them.
        max_simulations, max_seconds: Use fewer simulations, with a warning, rather than pass these.
        seed, progress: As in `sample`.

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 100)}
        >>> model = jaxsl.Model(prior, lambda theta, key: theta["level"] + jax.random.normal(key))
        >>> result = jaxsl.optimize(model, 40.0, progress=False)
        >>> round(jaxsl.log_evidence(model, result)[0], 1)
        -5.6
    """
    draws = whole_number("draws", draws, 2 * _FEWEST_EFFECTIVE)
    rng, budget = generator(seed, "evidence"), make_budget(max_simulations, max_seconds)
    with reopened(model, result, inputs, budget, progress) as (runner, box):
        if runner.simulator.prior.improper:
            raise ValueError("An improper prior has no evidence. Give the model a proper one.")
        size = len(box.observed)
        plan = estimation_plan(recorded_likelihood(likelihood, result.attrs), "auto", size)
        points = _distinct_enough(posterior_positions(runner, result))
        # Importance weights bear less noise than a chain with correlated noise does.
        each = max(int(result.attrs.get("simulations_per_step", 0)), 32 + 8 * size)
        runner.log.watcher.stage("evidence")
        assumed = likelihood is not None or not plan.likelihood._assumes_normality
        if assumed or _is_normal(generator(seed, "normality"), runner, box, points, result):
            total, variance = _synthetic(rng, runner, box, plan.likelihood, points, draws, each)
        else:
            total, variance = _learned(rng, runner, box, points, draws, draws * each)
        mass, mass_variance = _prior_mass(rng, runner)
        return total - mass, float(np.sqrt(variance + mass_variance))


def _distinct_enough(points: np.ndarray) -> np.ndarray:
    if (distinct := len(np.unique(points, axis=0))) <= 10 * points.shape[1]:
        raise ValueError(f"The result has only {distinct} distinct draws. Sample for longer.")
    return points


def _is_normal(
    rng: Generator, runner: Runner, box: BlackBox, points: np.ndarray, result: Any
) -> bool:
    """Test the summaries' normality. If the budget allows no test, the fit's method decides."""
    budget = runner.budget
    budget.allow(0.5)
    normal = attempt(normal_enough, rng, box, points, budget.simulations_left, _MOST_HARM).latest
    budget.allow(1.0)
    return result.attrs.get("method") != "learned posterior" if normal is None else normal


def _synthetic(
    rng: Generator,
    runner: Runner,
    box: BlackBox,
    likelihood: Likelihood,
    points: np.ndarray,
    draws: int,
    simulations_each: int,
) -> tuple[float, float]:
    """The log of the integral of prior times likelihood, and the variance of that estimate."""
    parts = halves(points, len(np.unique(points, axis=0)) / 2)
    proposal, chosen = (
        fit_proposal(parts, parts, anchors([Peak(points)]))[0],
        likelihood._unbiased(),
    )
    tuned = TunedLikelihood(box, chosen, tuned_state(rng, box, chosen, points), simulations_each)
    positions = mixture.draw(proposal, rng, draws)
    log_weights = estimates_in_budget(runner, tuned, positions, rng, "importance draws")
    positions = positions[: len(log_weights)]
    log_weights += box.log_prior(positions) - mixture.log_density(proposal, positions)
    return _average(runner, log_weights, "importance draws", _MORE_DRAWS)


def _learned(
    rng: Generator, runner: Runner, box: BlackBox, points: np.ndarray, draws: int, simulations: int
) -> tuple[float, float]:
    """As `_synthetic`, with a likelihood that is learned from simulations around the posterior."""
    design = design_around(best_mixture(rng.permutation(points), 6))
    table, tried = _table(rng, runner, box, design, min(simulations, _MOST_ROWS))
    # The θ that gave usable summaries are draws from the design times the chance of doing so.
    positions, share = table.points[:draws], table.size / tried
    try:
        (first, second), corrections = log_factors(
            rng, table, box.observed, positions, threads(runner)
        )
    except Unreached as error:
        raise ValueError(
            f"The observed {box.names[error.args[0]]} lies outside what {tried:,} simulations near "
            "the posterior gave, so the evidence is too small to estimate. Improve the model, or "
            "leave that summary out of every model with model.drop_summaries."
        ) from None
    both = np.logaddexp(first, second) - np.log(2)
    log_weights = box.log_prior(positions) - mixture.log_density(design, positions) + both.sum(0)
    total, variance = _average(runner, log_weights, "importance draws", _MORE_DRAWS)
    # Each factor's two estimates share the networks' bias. That is taken to be as large as the
    # noise of their average, whose variance is a quarter of their squared difference.
    for own, other, mean in zip(first, second, both, strict=True):
        gap = log_mean(log_weights - mean + own) - log_mean(log_weights - mean + other)
        variance += gap**2 / 2
    variance += np.square(corrections.mean(0)).sum()  # they remove only the average bias
    variance += (1 - share) / table.size
    return total + float(np.log(share)), variance


def _table(
    rng: Generator, runner: Runner, box: BlackBox, design: mixture.Mixture, count: int
) -> tuple[Simulations, int]:
    """The usable simulations, and how many θ were tried. Half of any time is kept for learning."""
    budget, lots, tried = runner.budget, [], 0
    if budget.max_seconds < np.inf:
        budget.allow(0.5, budget.simulations, budget.seconds)
    lot = int(max(min(count, budget.simulations_left) // _LOTS, 1))

    def simulate_all() -> None:
        nonlocal tried
        while tried + lot <= count:
            examples, drawn = simulated(rng, runner, design, lot)
            lots.append(examples)
            tried += drawn

    stopped = attempt(simulate_all).unless_interrupted().stopped
    if stopped and tried < _LEAST_ROWS:
        raise Stopped(stopped)
    warn_of_stop(runner, stopped, f"only {tried:,} of {count:,} simulations were run")
    budget.allow(1.0)
    points, rows = concatenated(lots)
    table = Simulations(points, box.usable(rows)).without_failures()
    if table.size < _LEAST_ROWS / 2:
        raise ValueError(
            f"Only {table.size} of {tried:,} simulations near the posterior were usable, "
            f"which is too few to learn a likelihood from. {_MORE_DRAWS}"
        )
    return table, tried


def _prior_mass(rng: Generator, runner: Runner) -> tuple[float, float]:
    """The log of the prior's integral, and the variance of that estimate."""
    if isinstance(runner.simulator.model.prior, Mapping):
        return 0.0, 0.0
    point = runner.prior(runner.draw_prior(rng, _PRIOR_DRAWS))
    return _average(
        runner,
        np.where(np.isnan(point.log_factor), -np.inf, point.log_factor),
        "draws from the prior, which normalise its numpyro.factor or fixed values,",
        "Write the constraint into the distributions.",
    )


def _average(
    runner: Runner, log_weights: np.ndarray, what: str, remedy: str
) -> tuple[float, float]:
    """The log of the mean weight, and its variance."""
    count = len(log_weights)
    if not np.isfinite(log_weights).any():
        raise ValueError(f"All {count} {what} have zero weight. {remedy}")
    effective = effective_count(log_weights)
    if effective < _FEWEST_EFFECTIVE:
        runner.log.warn(
            f"The {count} {what} are worth only {effective:.0f}, so the evidence and its "
            f"standard error are unreliable. {remedy}",
            ConvergenceWarning,
        )
    return log_mean(log_weights), max(count / effective - 1, 0) / max(count - 1, 1)
