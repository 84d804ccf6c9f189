"""Finding a start with few simulations."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.black_box import BlackBox
from jaxsl._messages.arguments import one_of, whole_number
from jaxsl._messages.exceptions import Stopped
from jaxsl._runner.runner import Runner
from jaxsl._statistics.simulations import Simulations
from jaxsl.stages._acquisition import RULES, Landscape, explore
from jaxsl.stages._base import Plan, Population, Stage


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

    def _run(
        self, rng: Generator, runner: Runner, plan: Plan, population: Population
    ) -> Population:
        box = runner.black_box(population.selection)
        landscape = self._explore(rng, runner, box, population.survey)
        points = landscape.positions[landscape.best]
        height = landscape.log_likelihood(points) + box.log_prior(points)
        positions = np.resize(points[np.argmax(height)], population.positions.shape)
        # The closest points spread wider than the posterior, so a walk starts with short steps.
        step = landscape.process.frame.covariance / box.size
        return population.moved_to(positions)._replace(step_covariance=step, history=None)

    def _explore(
        self, rng: Generator, runner: Runner, box: BlackBox, survey: Simulations
    ) -> Landscape:
        runner.log.watcher.stage("bolfi", self.simulations)
        landscapes = explore(rng, box, survey, self.simulations, self.acquisition)
        last = next(landscapes)
        try:
            for landscape in landscapes:
                runner.log.spend(0, len(landscape.rows) - len(last.rows))
                last = landscape
        except Stopped as stop:
            stop.found |= {"positions": last.positions[last.best], "landscape": last}
            raise
        return last
