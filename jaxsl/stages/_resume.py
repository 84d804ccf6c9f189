"""Starting from an earlier fit."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxsl._runner.runner import Runner
from jaxsl._statistics.mixture import component_log_densities, student_mixture
from jaxsl.stages._base import Plan, Population, Progress, Stage
from jaxsl.stages._peaks import peaks_near
from jaxsl.stages._search import Search, settle
from jaxsl.stages._shared import SharedSearch


@dataclass(frozen=True, eq=False)
class Resume(Stage):
    """Carries each mode of an earlier posterior over to the present data, with its M and G."""

    draws: np.ndarray = field(repr=False)  # [n, p]
    peaks: dict[str, list] | None = field(repr=False)  # the means and scales of its modes
    simulations: int | None = field(repr=False)
    blocks: int = field(repr=False)

    def _run(self, rng: Generator, runner: Runner, plan: Plan, population: Population) -> Progress:
        runner.log.watcher.stage("search")
        clouds = [self.draws]
        if self.peaks and len(self.peaks["mean"][0]) == runner.size:
            means, scales = np.array(self.peaks["mean"]), np.array(self.peaks["scale"])
            modes = student_mixture(np.ones(len(means)), means, scales, 4)
            homes = component_log_densities(modes, self.draws).argmax(1)
            # A mode that held few draws may matter more now, so it is kept in view.
            clouds = [
                own
                if len(np.unique(own := self.draws[homes == index], axis=0)) > 10 * runner.size
                else rng.multivariate_normal(mean, scale, 256, method="cholesky")
                for index, (mean, scale) in enumerate(zip(means, scales, strict=True))
            ]
        box, shrinkage = runner.black_box(population.selection), plan.likelihood._pilot_shrinkage
        peaks = peaks_near(rng, box, clouds, shrinkage)
        found = yield from settle(rng, runner, plan, population, peaks)
        return found.with_effort(
            simulations=plan.simulations or self.simulations, blocks=self.blocks
        )


class Start(NamedTuple):
    positions: np.ndarray | None = None
    resume: Resume | None = None
    shared: SharedSearch | None = None  # in a batch of data sets

    @property
    def first_stage(self) -> Stage:
        """The search that suits this start."""
        return self.resume or self.shared or Search()
