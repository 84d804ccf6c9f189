"""The stages of the published schedule: a burn-in, guided steps, and adaptation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from jaxsl._runner.chains import joined, taken
from jaxsl._runner.runner import Runner
from jaxsl.proposals import RandomWalk
from jaxsl.proposals._guided import GuidedProposal
from jaxsl.proposals._walks import OPTIMAL_SCALE, checked_scale
from jaxsl.stages._base import ChainStage, Plan, Population, Progress, Walks
from jaxsl.stages._pooled import doubling, pool, with_tuned_state
from jaxsl.stages._runs import history_of, run_stage, start_run, step_covariance


@dataclass(frozen=True)
class Burnin(ChainStage):
    """Random-walk steps of a fixed size, which also give `Guided` its first pairs.

    Args:
        steps: How many.
        scale: The sd of a step in unconstrained space: one number, or one per coordinate. With
            None, what earlier stages found, or a fortieth of the prior's sd.
        mcwm: Estimate the current likelihood afresh at every step (Monte Carlo within
            Metropolis). It costs double and is not exact, but cannot stick.
        simulations_per_step: M for this stage alone.

    Example:
        >>> Burnin(200, scale=0.025).mcwm
        True
    """

    scale: Any = None
    mcwm: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale is not None:
            object.__setattr__(self, "scale", checked_scale(self.scale))

    def _run(self, rng: Generator, runner: Runner, plan: Plan, population: Population) -> Progress:
        own = population._replace(walks=Walks(population.walks.step_covariance))
        run = start_run(rng, runner, self._plan(plan, RandomWalk(self.scale)), own, repair=True)
        factor = run.chains.states.adaptation.factor
        run, trace = yield from run_stage(runner, population, run, self.steps, "burnin", self.mcwm)
        late = taken(history_of(trace), np.s_[:, self.steps // 2 :])
        return population.moved_to(run.positions, Walks(factor @ factor.mT, late, late))


@dataclass(frozen=True)
class Guided(ChainStage):
    """Guided proposals (ASL; Picchini, Simola and Corander 2023). It must follow a `Burnin`.

    This is a search by `proposals.GuidedProposal`, so its draws are only warm-up.

    Args:
        steps: How many.
        df, every, inflate: As for that proposal.
        simulations_per_step: M for this stage alone.

    Example:
        >>> Guided(300, df=5).every
        1
    """

    df: float | None = None
    every: int = 1
    inflate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checked = GuidedProposal(self.df, self.every)
        object.__setattr__(self, "every", checked.every)
        object.__setattr__(self, "df", checked.df)

    def _run(self, rng: Generator, runner: Runner, plan: Plan, population: Population) -> Progress:
        guide = GuidedProposal(self.df, self.every, self.inflate, burnin=2)
        before = population.walks
        own = population._replace(walks=Walks(before.step_covariance, history=before.pairs))
        run = start_run(rng, runner, self._plan(plan, guide), own, repair=True)
        run, trace = yield from run_stage(runner, population, run, self.steps, "guided")

        # A chain that has moved often enough hands on the covariance of its own draws.
        centred = trace.position - trace.position.mean(1)[:, None]
        walk, history = step_covariance(population), history_of(trace)
        learned = centred.mT @ centred / self.steps * OPTIMAL_SCALE**2 / runner.size + 1e-6 * walk
        moved = trace.accepted.sum(1) > 2 * runner.size + 1
        covariance = np.where(moved[:, None, None], learned, walk)
        walks = Walks(covariance, history, joined([before.pairs, history]))
        return population.moved_to(run.positions, walks)


@dataclass(frozen=True)
class Adapt(ChainStage):
    """Tunes the final proposal.

    `Independent` is refitted in growing windows that pool all chains, and M and the refresh are
    chosen if they are automatic. Any other proposal adapts within each chain. A
    `RandomWalk` with no scale takes the covariance that `Haario` ends with.

    Args:
        steps: How many.
        simulations_per_step: M for this stage alone.

    Example:
        >>> Adapt(500).steps
        500
    """

    def _run(self, rng: Generator, runner: Runner, plan: Plan, population: Population) -> Progress:
        if plan.proposal._is_pooled:
            own = plan._replace(simulations=self.simulations_per_step or plan.simulations)
            windows = doubling(self.steps)
            population = yield from pool(rng, runner, own, population, windows, until_settled=False)
            if own != plan:  # the kept draws need an M of their own
                population = population.with_effort(simulations=None)._replace(run=None)
            return population
        if population.starts is not None:
            population = with_tuned_state(rng, runner, plan, population)
        own = self._plan(plan, plan.proposal._for_warmup())
        run = start_run(rng, runner, own, population, repair=True)
        run, _ = yield from run_stage(runner, population, run, self.steps, "adapt")
        walks = population.walks._replace(adaptation=run.chains.states.adaptation)
        return population.moved_to(run.positions, walks)
