"""What the methods beside `sample` share: likelihood estimates within a budget."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.black_box import BlackBox
from jaxsl._inference.options import make_plan
from jaxsl._messages.exceptions import ConvergenceWarning
from jaxsl._runner.driver import drive
from jaxsl._runner.runner import Runner
from jaxsl.likelihoods import Likelihood
from jaxsl.mcmc._parts import check_simulations
from jaxsl.stages._base import Plan

_SUMMARIES_AT_ONCE = 2**22


class TunedLikelihood(NamedTuple):
    """A likelihood as a function of positions, with all of its settings."""

    box: BlackBox
    likelihood: Likelihood
    state: Any
    simulations: int

    def at(self, positions: np.ndarray, noise: Generator | int) -> np.ndarray:
        """Log-likelihoods, -inf outside the prior. An int gives all positions the same noise."""
        lot = max(_SUMMARIES_AT_ONCE // (self.simulations * len(self.box.observed)), 1)
        lots = np.split(positions, range(lot, len(positions), lot))
        rows = (self.simulate(some, noise) for some in lots)
        return np.hstack([self.box.log_likelihoods(self.likelihood, self.state, x) for x in rows])

    def simulate(self, positions: np.ndarray, noise: Generator | int) -> np.ndarray:
        rng, common = np.random.default_rng(noise), isinstance(noise, int)
        return self.box.simulate(rng, positions, self.simulations, common)


def noise_seed(rng: Generator) -> int:
    return int(rng.integers(2**63))


def warn_of_stop(runner: Runner, stopped: str, consequence: str) -> None:
    """Say so if a budget has ended the method early."""
    if stopped:
        message = f"The run stopped at {runner.budget.limit(stopped)}, so {consequence}. Raise it."
        runner.log.warn(message, ConvergenceWarning)


def estimation_plan(likelihood: Any, simulations: Any, summaries: int) -> Plan:
    """The checked `likelihood=` and `simulations_per_step=` of a method that runs no chains."""
    plan = make_plan(likelihood, "auto", "auto", simulations, 8, False)
    if plan.likelihood.recorded(plan.likelihood.init(summaries)):
        raise ValueError(
            f"{plan.likelihood!r} has unknowns of its own, which only jaxsl.sample draws. Choose "
            "another likelihood, and leave out misfitting summaries with model.drop_summaries."
        )
    if plan.simulations is not None:
        check_simulations(plan.simulations, plan.likelihood, None, summaries)
    plan.likelihood._program(plan.simulations or ample_simulations(summaries), summaries)
    return plan


def ample_simulations(summaries: int) -> int:
    """An M at which one set of noise shifts the posterior by a small part of its sd."""
    return max(256, 32 * summaries)


def estimates_in_budget(
    runner: Runner, tuned: TunedLikelihood, positions: np.ndarray, noise: Generator | int, what: str
) -> np.ndarray:
    """`tuned.at` as many of the first positions as the budget allows."""
    if runner.budget.max_simulations == runner.budget.max_seconds == np.inf:
        return tuned.at(positions, noise)
    if not len(positions):
        return np.zeros(0)

    def so_far() -> Iterator[np.ndarray]:
        values = np.zeros(0)
        while len(values) < len(positions):
            # Lots grow slowly, so that a deadline wastes little.
            affordable = runner.budget.simulations_left / tuned.simulations
            lot = positions[len(values) :][: int(max(min(len(values) / 4, affordable), 1))]
            yield (values := np.append(values, tuned.at(lot, noise)))

    ending = drive(so_far()).unless_interrupted()
    done = f"only {len(ending.answer())} of {len(positions)} {what} were evaluated"
    warn_of_stop(runner, ending.stopped, done)
    return ending.answer()
