"""What a stage gets, and what it hands on."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.selection import Selection
from jaxsl._messages.arguments import whole_number
from jaxsl._runner.chains import Run
from jaxsl._runner.runner import Runner
from jaxsl._statistics.mixture import Mixture
from jaxsl._statistics.simulations import Simulations
from jaxsl.likelihoods._base import Likelihood
from jaxsl.proposals import History
from jaxsl.proposals._base import Proposal
from jaxsl.proposals._independent import Tuning
from jaxsl.refresh._base import Refresh
from jaxsl.stages._pilot import Pilot


class Plan(NamedTuple):
    """What the user asked for. None means automatic."""

    likelihood: Likelihood
    proposal: Proposal
    refresh: Refresh | None
    simulations: int | None
    chains: int
    keep_simulations: bool


class Population(NamedTuple):
    """The warm-up chains and all that has been learned. None means not yet known."""

    positions: np.ndarray
    survey: Simulations
    selection: Selection
    placed: bool  # whether the positions are more than draws from the prior
    starts: np.ndarray | None = None  # the user's, which may outnumber the chains in warm-up
    peaks: Mixture | None = None
    normal: bool = False  # the search found one peak, and found it roughly normal
    fair_simulations: float = 0.0  # the least M at which the plug-in weighs the peaks rightly
    tuning: Tuning | None = None
    pilot: Pilot | None = None
    likelihood_state: Any = None
    simulations: int | None = None
    blocks: int = 1
    judged: bool = False  # the pilot ran near the posterior, and any misfit has been reported
    gross_misfit: bool = False  # the model is far from the data, so more effort would not help
    step_covariance: np.ndarray | None = None  # [chains, p, p], for a random walk
    history: History | None = None  # [chains, n, ...], for an adaptive walk to start from
    pairs: History | None = None  # the same for the guide, which keeps the burn-in's too
    adaptation: Any = None  # of the final proposal, once it has adapted
    run: Run | None = None  # chains that hold the final estimator's values
    burnin: int = 0  # steps in which a chain forgets its start

    def moved_to(self, positions: np.ndarray) -> "Population":
        """After a stage that moves each chain by itself."""
        return self._replace(
            positions=positions,
            placed=True,
            starts=None,
            judged=False,
            adaptation=None,
            run=None,
            burnin=0,
        )


class Stage(ABC):
    _searches = False  # whether it needs a thorough survey of the prior

    @abstractmethod
    def _run(
        self, rng: Generator, runner: Runner, plan: Plan, population: Population
    ) -> Population: ...


@dataclass(frozen=True)
class ChainStage(Stage):
    """A stage that takes a given number of steps of the kernel."""

    steps: int
    simulations_per_step: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", whole_number("steps", self.steps))
        if self.simulations_per_step is not None:
            simulations = whole_number("simulations_per_step", self.simulations_per_step)
            object.__setattr__(self, "simulations_per_step", simulations)

    def _plan(self, plan: Plan, proposal: Proposal) -> Plan:
        """For chains that may be far from the posterior."""
        simulations = self.simulations_per_step or plan.simulations
        likelihood = plan.likelihood._for_warmup()
        return plan._replace(likelihood=likelihood, proposal=proposal, simulations=simulations)
