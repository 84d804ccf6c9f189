"""The multimodal screen of Picchini, Simola and Corander (2023)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import fclusterdata

from jaxsl._analysis.plots import reports
from jaxsl._inference.opening import opened
from jaxsl._inference.options import check_sizes, make_plan
from jaxsl._messages.arguments import positive_number
from jaxsl._messages.text import table
from jaxsl._model.model import Model
from jaxsl._results.groups import DRAWS, entries, parameter_group
from jaxsl._results.starts import read_start
from jaxsl._runner.budget import make_budget
from jaxsl._runner.chains import joined
from jaxsl._runner.driver import completed
from jaxsl._statistics.clouds import spread
from jaxsl.random._keys import generator
from jaxsl.stages import Burnin, Guided
from jaxsl.stages._base import Stage
from jaxsl.stages._warmup import begin

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 10


class Cluster(NamedTuple):
    theta: dict[str, np.ndarray]  # the median of its chains
    chains: int
    log_posterior: float  # their median estimate


@dataclass(frozen=True, repr=False)
class Screen:
    """What `screen` found. It prints briefly.

    Attributes:
        clusters: Where the chains ended, the largest group first. Each has `theta`, `chains` and
            `log_posterior`. The counts show the size of each basin, not its posterior mass.
        paths: Each parameter at the start and after every step, as an xarray dataset.
        burnin: The number of steps before guidance began.
        simulations_total: Every simulation run.
    """

    clusters: list[Cluster]
    paths: Any
    burnin: int
    simulations_total: int

    def plot(self) -> "Figure":
        """The chains at the start, after burn-in, after one guided step and at the end."""
        return reports.screen(entries(self.paths), self.burnin)

    def __repr__(self) -> str:
        shown, rest = self.clusters[:_MOST_ROWS], self.clusters[_MOST_ROWS:]
        rows = [
            [str(item.chains), f"{item.log_posterior:.1f}"]
            + [f"{x:.4g}" for value in item.theta.values() for x in np.ravel(value)]
            for item in shown
        ]
        more = f"\nand {sum(item.chains for item in rest)} chains in {len(rest)} smaller clusters"
        return table(["chains", "log posterior", *entries(self.paths)], rows) + more * bool(rest)


def screen(
    model: Model,
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    chains: int = 100,
    burnin: int = 50,
    guided: int = 30,
    scale: Any = None,
    resolution: float = 0.1,
    simulations_per_step: int | str = "auto",
    likelihood: Any = "gaussian",
    init: Any = None,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    seed: Any = 0,
    progress: bool = True,
) -> Screen:
    """Find where the modes are, by a short burn-in and guided steps from many starts at once.

    Args:
        model, data, summaries, inputs, likelihood, seed, progress: As in `sample`.
        chains: How many. Each starts at its own draw from the prior.
        burnin, guided: The steps of `stages.Burnin` and of `stages.Guided`.
        scale: The sd of a burn-in step, in unconstrained space.
        resolution: Chains closer than this share of the starts' spread form one cluster.
        simulations_per_step: M. By default it is small: 2d + 2, and at least 10.
        init: One start per chain, in place of draws from the prior.
        max_simulations, max_seconds: It is an error to need more.
    """
    plan = make_plan(likelihood, "auto", "auto", simulations_per_step, chains, False)
    schedule: list[Stage] = [Burnin(burnin, scale), Guided(guided)]
    resolution = positive_number("resolution", resolution)
    rng, budget = generator(seed, "screen"), make_budget(max_simulations, max_seconds)
    with opened(model, data, summaries, inputs, budget, progress) as runner:
        size = len(runner.problem.observed)
        plan = plan._replace(simulations=plan.simulations or max(10, 2 * size + 2))
        check_sizes(plan, schedule, runner.size, size)
        start = read_start(rng, runner, init, plan.chains)
        first = population = begin(rng, runner, plan, schedule, start, plan.chains)
        for stage in schedule:
            population = completed(stage._run(rng, runner, plan, population))
        trace = joined([part for _, part in runner.log.traces])
        paths = parameter_group(
            runner, np.hstack([first.positions[:, None], trace.position]), DRAWS
        )
    ends, width = population.positions, spread(first.positions)
    width = np.where(width > 0, width, spread(first.survey.points))
    labels = fclusterdata(ends / width, resolution, "distance") if len(ends) > 1 else np.ones(1)
    log_posterior = (trace.log_prior + trace.log_likelihood)[:, -1]
    clusters = [
        Cluster(
            {str(name): np.median(value.values[own, -1], axis=0) for name, value in paths.items()},
            int(own.sum()),
            float(np.median(log_posterior[own])),
        )
        for own in labels == np.unique(labels)[:, None]
    ]
    clusters.sort(key=lambda item: (-item.chains, -item.log_posterior))
    return Screen(clusters, paths, burnin, runner.budget.simulations)
