"""Finding a start with few simulations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.black_box import BlackBox
from jaxsl._messages.arguments import one_of, whole_number
from jaxsl._runner.runner import Runner
from jaxsl._statistics.simulations import Simulations
from jaxsl.stages._acquisition import RULES, Landscape, explore
from jaxsl.stages._base import Plan, Population, Progress, Stage, Walks


@dataclass(frozen=True)
class Bolfi(Stage):
    """Starts all chains at the optimum that BOLFI finds (Gutmann and Corander 2016).

    It is for costly simulators, and finds one mode. See `jaxsl.bolfi` for the method. Follow it
    with `Adapt` or `Search`.

    Args:
        simulations: How many it runs, after the survey of the prior.
        acquisition: "variance" for the expected integrated variance, or "lcb" for the lower
            confidence bound.

    Example:
        >>> Bolfi(300)
        Bolfi(simulations=300, acquisition='variance')
    """

    simulations: int = 700
    acquisition: Literal["variance", "lcb"] = "variance"

    def __post_init__(self) -> None:
        object.__setattr__(self, "simulations", whole_number("simulations", self.simulations))
        one_of("acquisition", self.acquisition, *RULES)

    def _run(self, rng: Generator, runner: Runner, plan: Plan, population: Population) -> Progress:
        box = runner.black_box(population.selection)
        for landscape in self._explore(rng, runner, box, population.survey):
            yield population._replace(positions=landscape.positions[landscape.best])
        points = landscape.positions[landscape.best]
        height = landscape.log_likelihood(points) + box.log_prior(points)
        positions = np.resize(points[np.argmax(height)], population.positions.shape)
        # The closest points spread wider than the posterior, so a walk starts with short steps.
        step = landscape.process.frame.covariance / box.size
        return population.moved_to(positions, Walks(step, pairs=population.walks.pairs))

    def _explore(
        self, rng: Generator, runner: Runner, box: BlackBox, survey: Simulations
    ) -> Iterator[Landscape]:
        runner.log.watcher.stage("bolfi", self.simulations)
        shown = 0
        for landscape in explore(rng, box, survey, self.simulations, self.acquisition):
            runner.log.spend(0, len(landscape.rows) - shown if shown else 0)
            shown = len(landscape.rows)
            yield landscape
