"""Checking the assumptions behind a fit."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from scipy import stats

from jaxsl._analysis.goodness import NO_TEST, Goodness, goodness_of_fit, tail_probabilities
from jaxsl._analysis.identifiability import Identified, identify
from jaxsl._analysis.plots import reports
from jaxsl._analysis.priors import prior_values
from jaxsl._analysis.recorded import recorded_likelihood, reopened
from jaxsl._estimation.black_box import BlackBox
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.text import figure, table
from jaxsl._model.calling import entry_names
from jaxsl._model.model import Model
from jaxsl._results.netcdf import groups_of
from jaxsl._results.starts import posterior_positions
from jaxsl._runner.budget import make_budget
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import central, shape_of
from jaxsl._statistics.misfit import FAR
from jaxsl.likelihoods._base import Likelihood
from jaxsl.random._keys import generator
from jaxsl.stages._pilot import deviations, tuned_state

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REPEATS = 24  # log-likelihood estimates from which their sd is taken
_MOST_ROWS = 12
_SKEWED, _HEAVY = 1.0, 3.0  # the skewness and excess kurtosis beyond which a summary is not normal
_LEAST_SIMULATIONS = 100
_SIGNIFICANT = 0.01
_LITTLE_FREEDOM = 0.7  # degrees of freedom; one spare summary gives more, even with noise


@dataclass(frozen=True, repr=False)
class Check:
    """What `check` found. It prints briefly. Arrays follow the order of `names`.

    Attributes:
        names: The summaries that the likelihood uses.
        observed: Their observed values [d].
        predicted: Summaries simulated across the posterior [n, d].
        simulated: Summaries simulated at one central θ [n, d].
        log_likelihood_sd: The sd of the log-likelihood at that θ, for several values of M.
        adjustment: Under the robust likelihood, the draws of each summary's adjustment [n, d].
        p_value: For "the model can produce the observed summaries". It is uniform if they came
            from the model, and NaN if too few simulations worked or were allowed.
        degrees_of_freedom: How many summaries' worth of variation θ cannot absorb, which is
            what that test has to go on: about d − p under a wide prior.
        uninformed: Parameters and combinations, such as "a - b", whose posterior is their prior.
        ridges: Other pairs of parameters whose posterior lies along a line or a curve that
            crosses much of the prior.
        uncompared: Parameters whose prior is improper, or cannot be drawn from.
    """

    names: list[str]
    observed: np.ndarray
    predicted: np.ndarray
    simulated: np.ndarray
    log_likelihood_sd: dict[int, float]
    adjustment: np.ndarray | None = None
    p_value: float = np.nan
    degrees_of_freedom: float = np.nan
    uninformed: list[str] = field(default_factory=list)
    ridges: list[tuple[str, str]] = field(default_factory=list)
    uncompared: list[str] = field(default_factory=list)

    @property
    def p_values(self) -> np.ndarray:
        """Each summary's two-sided posterior predictive p-value.

        They show where a misfit lies. They are conservative, since θ was fitted to these values.
        """
        return tail_probabilities(self.predicted, self.observed)

    @property
    def deviations(self) -> np.ndarray:
        """Observed minus predicted, in predictive sds."""
        return (self.observed - self.predicted.mean(0)) / self.predicted.std(0)

    @property
    def skewness(self) -> np.ndarray:
        return stats.skew(self.simulated)

    @property
    def excess_kurtosis(self) -> np.ndarray:
        return stats.kurtosis(self.simulated)

    @property
    def distances(self) -> np.ndarray:
        """Squared Mahalanobis distances of `simulated`, which are χ² with d degrees if normal."""
        return np.square(shape_of(self.simulated).whiten(self.simulated)).sum(1)

    @property
    def observed_distance(self) -> float:
        return float(np.square(shape_of(self.simulated).whiten(self.observed)).sum())

    @property
    def unmatched(self) -> list[str]:
        """The summaries that the model cannot produce."""
        far = np.abs(deviations(self.predicted, self.observed)) > FAR
        return [name for name, bad in zip(self.names, far, strict=True) if bad]

    @property
    def non_normal(self) -> list[str]:
        """The summaries with skewness beyond ±1 or excess kurtosis above 3."""
        odd = (np.abs(self.skewness) > _SKEWED) | (self.excess_kurtosis > _HEAVY)
        return [name for name, bad in zip(self.names, odd, strict=True) if bad]

    def plot(self) -> "Figure":
        """Normality, fit and noise, as a Matplotlib figure."""
        return reports.check(self)

    def __repr__(self) -> str:
        columns = self.observed, self.predicted.mean(0), self.deviations
        columns += self.p_values, self.skewness, self.excess_kurtosis
        shown = np.sort(np.argsort(-np.abs(self.deviations))[:_MOST_ROWS])
        formats = (".4g", ".4g", "+.1f", ".2g", "+.1f", "+.1f")
        rows = [
            [self.names[i], *(format(x[i], f) for x, f in zip(columns, formats, strict=True))]
            for i in shown
        ]
        header = ["", "observed", "predicted", "sds away", "p", "skewness", "excess kurtosis"]
        hidden = len(self.names) - len(shown)
        noise = ", ".join(f"{figure(sd)} at M={m}" for m, sd in self.log_likelihood_sd.items())
        lines = [
            table(header, rows),
            *[f"({hidden} summaries that fit better are not shown)"] * (hidden > 0),
            f"{_fit_text(self)} Cannot be matched: {', '.join(self.unmatched) or 'none'}.",
            _identifiability_text(self),
            f"Far from normal: {', '.join(self.non_normal) or 'none'}."
            + " Chains assume normality, and a learned posterior does not." * bool(self.non_normal),
            f"Log-likelihood sd: {noise}.",
        ]
        return "\n".join(lines)


def _fit_text(report: Check) -> str:
    if np.isnan(report.p_value):
        return "Fit: not tested, for want of simulations."
    text = f"Fit: p = {report.p_value:.2g}, on {report.degrees_of_freedom:.1f} degrees of freedom"
    if report.degrees_of_freedom < _LITTLE_FREEDOM:
        return (
            f"{text}. The parameters can match any summaries near these, so only a gross misfit "
            "would show, and p varies with the seed."
        )
    return (
        text
        + ", so the model rarely gives summaries like these" * (report.p_value < _SIGNIFICANT)
        + "."
    )


def _identifiability_text(report: Check) -> str:
    text = f"Not informed by the summaries: {', '.join(report.uninformed) or 'none'}."
    if report.ridges:
        pairs = "; ".join(" and ".join(pair) for pair in report.ridges)
        text += f" Along a ridge, known together but not apart: {pairs}."
    if report.uncompared:
        text += f" Not compared, with no proper prior to draw: {', '.join(report.uncompared)}."
    return text


def check(
    model: Model,
    result: Any,
    *,
    inputs: Any = None,
    likelihood: Any = None,
    simulations: int = 2000,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    seed: Any = 0,
) -> Check:
    """Check the fit, what the summaries inform, their normality, and the likelihood's noise.

    Args:
        model: The model that was fitted.
        result: Its posterior, fresh or loaded.
        inputs: Replaces the model's. Give the same as to the fit.
        likelihood: For the noise. The result's own by default; give one with settings again.
        simulations: How many to run across the posterior, again at one central θ, and again at
            one random draw, for the p-value. That last lot shrinks to fit `max_simulations`.
        max_simulations, max_seconds: It is an error to need more.
        seed: An int or a PRNG key.
    """
    simulations = whole_number("simulations", simulations, _LEAST_SIMULATIONS)
    rng, budget = generator(seed, "check"), make_budget(max_simulations, max_seconds)
    with reopened(model, result, inputs, budget) as (runner, box):
        points = posterior_positions(runner, result)
        positions = np.resize(points, (simulations, box.size))
        across = box.simulate(rng, positions)[:, 0]
        chosen = int(result.attrs.get("simulations_per_step", 0)) or 24 + 4 * len(box.observed)
        rows = box.simulate(rng, central(points)[None], max(simulations, 8 * chosen))[0]
        predicted, simulated = (x[np.isfinite(x).all(1)] for x in (across, rows))
        if len(simulated) <= len(box.observed):
            raise ValueError(
                "Nearly all simulations fail at this posterior. Is the model the same?"
            )
        likelihood = recorded_likelihood(likelihood, result.attrs)
        noise = _noise(
            rng, box, likelihood, tuned_state(rng, box, likelihood, points), rows, chosen
        )
        goodness = _goodness(rng, runner, box, points, positions, across)
        identified = _identified(rng, runner, points)
    adjustment = groups_of(result).get("sample_stats", {}).get("adjustment")
    if adjustment is not None:
        adjustment = adjustment.values.reshape(-1, len(box.names))
    basics = box.names, box.observed, predicted, simulated, noise, adjustment
    return Check(*basics, *goodness, *identified)


def _goodness(
    rng: Generator,
    runner: Runner,
    box: BlackBox,
    points: np.ndarray,
    positions: np.ndarray,
    across: np.ndarray,
) -> Goodness:
    count = int(min(max(len(positions), 4 * len(box.observed)), runner.budget.simulations_left))
    if count < _LEAST_SIMULATIONS:
        return NO_TEST
    replicates = box.simulate(rng, rng.choice(points)[None], count)[0]
    return goodness_of_fit(rng, box.observed, replicates, positions, across)


def _identified(rng: Generator, runner: Runner, points: np.ndarray) -> Identified:
    def by_entry(theta: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: values
            for item in runner.simulator.prior.free
            if item.name in theta
            for name, values in zip(
                entry_names(item.name, item.shape),
                theta[item.name].reshape(len(theta[item.name]), -1).T,
                strict=True,
            )
        }

    prior = prior_values(rng, runner)
    return identify(rng, by_entry(runner.prior(points).theta), by_entry(prior))


def _noise(
    rng: Generator, box: BlackBox, likelihood: Likelihood, state: Any, rows: np.ndarray, chosen: int
) -> dict[int, float]:
    """The log-likelihood's sd at several M, from subsets of `rows`, corrected for overlap."""
    least, found = likelihood.least_simulations(len(box.observed)), {}
    for size in sorted({max(int(chosen * factor), least + 1) for factor in (0.5, 1, 2, 4)}):
        picks = [rng.choice(len(rows), size, replace=False) for _ in range(_REPEATS)]
        values = box.log_likelihoods(likelihood, state, rows[np.array(picks)])
        sd = values.std(ddof=1) if np.isfinite(values).all() else np.inf
        found[size] = float(sd / np.sqrt(1 - size / len(rows)))
    return found
