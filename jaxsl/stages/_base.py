"""What a stage of the warm-up is given, and what it hands on to the next.

Throughout, p is the number of parameters and d the number of summaries. A position is θ in
unconstrained space. M simulations make one likelihood estimate. Their noise is cut into G blocks,
of which a step redraws one. Q is the squared Mahalanobis distance of the observed summaries from
the simulated ones at one θ. The plug-in is the normal density with their sample moments.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator as Steps
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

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
    """The chains that the user asked for. None leaves the choice to the warm-up."""

    likelihood: Likelihood
    proposal: Proposal
    refresh: Refresh | None
    simulations: int | None  # M
    chains: int
    keep_simulations: bool


class Modes(NamedTuple):
    """What the search has found. The independence proposal and the learned posterior read it."""

    peaks: Mixture | None = None  # one component for each peak
    tuning: Tuning | None = None  # the independence proposal, as it is fitted so far
    one_normal_peak: bool = False  # only the search of a batch tests the posterior for this


class Effort(NamedTuple):
    """How a likelihood is to be estimated. A pilot near the posterior chooses it."""

    simulations: int | None = None  # M
    blocks: int = 1  # G, of which each step redraws the noise of one
    likelihood_state: Any = None  # whatever the likelihood has tuned, such as a whitening matrix
    least_simulations: float = 0.0  # the least M at which the peaks keep their right weights
    pilot: Pilot | None = None
    gross_misfit: bool = False  # the model is so far from the data that a greater M would not help
    misfit_reported: bool = False  # the user has been told of any misfit that this pilot shows


class Walks(NamedTuple):
    """What each chain has learned by itself, for random walks and guided proposals."""

    step_covariance: np.ndarray | None = None  # [chains, p, p]
    history: History | None = None  # [chains, n, ...], for an adaptive walk to start from
    pairs: History | None = None  # the same for the guide, which keeps the burn-in's too
    adaptation: Any = None  # of the final proposal, once it has adapted


class Population(NamedTuple):
    """The chains of the warm-up, and what has been learned so far."""

    positions: np.ndarray  # [chains, p]
    survey: Simulations  # across the prior, with all of the model's summaries
    selection: Selection  # which of those summaries the likelihood uses
    # Where a search must begin: at the user's starts, or where a stage has left the chains. With
    # None, the positions are only draws from the prior, and a search covers all of it.
    starts: np.ndarray | None
    modes: Modes = Modes()
    effort: Effort = Effort()
    walks: Walks = Walks()
    run: Run | None = None  # the chains, if they hold estimates that the kept draws can start from
    burnin: int = 0  # the steps that a chain takes to forget its start

    def moved_to(self, positions: np.ndarray, walks: Walks) -> "Population":
        """The population after a stage that moved each chain by itself to these positions."""
        effort = self.effort._replace(misfit_reported=False)
        return Population(
            positions, self.survey, self.selection, positions, self.modes, effort, walks
        )

    def with_effort(self, **changes: Any) -> "Population":
        return self._replace(effort=self.effort._replace(**changes))


# A stage returns its population. On the way it yields the best that it has so far, from which the
# kept draws start if the budget for the warm-up runs out.
Progress: TypeAlias = Steps[Population, None, Population]


class Stage(ABC):
    _searches = False  # whether it needs a thorough survey of the prior

    @abstractmethod
    def _run(
        self, rng: Generator, runner: Runner, plan: Plan, population: Population
    ) -> Progress: ...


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
        """The plan with this proposal, and a likelihood that works far from the posterior."""
        simulations = self.simulations_per_step or plan.simulations
        likelihood = plan.likelihood._for_warmup()
        return plan._replace(likelihood=likelihood, proposal=proposal, simulations=simulations)
