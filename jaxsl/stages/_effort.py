"""Setting M, the number of blocks and the likelihood's own tuning from a pilot at the chains."""

import numpy as np
from numpy.random import Generator

from jaxsl._model.simulator import Simulator
from jaxsl._runner import layout
from jaxsl._runner.runner import Runner
from jaxsl.refresh import Fresh
from jaxsl.stages._base import Effort, Plan, Population
from jaxsl.stages._efficiency import MOST_BLOCKS, choose_effort, ladder
from jaxsl.stages._misfit import is_gross
from jaxsl.stages._pilot import run_pilot
from jaxsl.stages._runs import fixes_simulations, provisional

_NEARLY = 0.75, 1.2  # within these ratios the old M is kept, as restarting the chains costs more
_LARGE = 3  # times the provisional M, from which on a choice of M is checked by a second pilot


def retuned(rng: Generator, runner: Runner, plan: Plan, population: Population) -> Population:
    """Choose M and G by a new pilot. A nearly right M is kept, so the chains need not restart."""
    box, simulator = runner.black_box(population.selection), runner.simulator
    pilot, before = run_pilot(rng, box, plan.likelihood, population.positions), population.effort
    if plan.likelihood._is_plug_in:  # the chains may not be in the peak that needs most
        pilot = pilot._replace(unbiased_from=max(pilot.unbiased_from, before.least_simulations))
    if not np.isfinite(pilot.variance) and plan.likelihood.needs_variation:
        raise ValueError(
            "The covariance of the summaries is singular near the posterior: some are constant "
            "there, or are exact functions of the others. Leave those out with "
            "model.drop_summaries, add observation noise to the simulator, or shrink the "
            "covariance, as in likelihood=likelihoods.Gaussian(covariance.Warton(0.95))."
        )
    gross_misfit = is_gross(plan.likelihood, pilot)
    simulations, blocks = plan.simulations or provisional(simulator, plan, len(box.observed)), 1
    if np.isfinite(pilot.variance):
        choices = _simulation_choices(simulator, plan, len(box.observed), gross_misfit)
        simulations, blocks = choose_effort(pilot, box.size, choices, _block_choices(plan))
    if before.simulations and _NEARLY[0] <= simulations / before.simulations <= _NEARLY[1]:
        simulations, blocks = before.simulations, before.blocks
    same = (simulations, blocks) == (before.simulations, before.blocks)
    effort = Effort(
        simulations, int(blocks), pilot.state, before.least_simulations, pilot, gross_misfit
    )
    run = population.run if same and not plan.likelihood.needs_pilot else None
    return population._replace(effort=effort, run=run)


def eased(rng: Generator, runner: Runner, plan: Plan, population: Population) -> Population:
    """Check a large M by a second pilot, since chains that had not yet arrived may have set it."""
    before, size = population.effort.simulations or 0, len(population.selection.kept)
    if plan.simulations or before < _LARGE * provisional(runner.simulator, plan, size):
        return population
    again = retuned(rng, runner, plan, population)
    return again if (again.effort.simulations or before) < before / 2 else population


def _simulation_choices(
    simulator: Simulator, plan: Plan, size: int, gross_misfit: bool
) -> np.ndarray:
    if plan.simulations is not None:
        return np.array([plan.simulations])
    # Gross misfit would drive M up without end.
    most = max(256, 8 * size) if gross_misfit else max(4096, 40 * size)
    least = max(plan.likelihood.least_simulations(size), (plan.refresh or Fresh()).blocks)
    choices = ladder(layout.auto_tile(simulator), max(most, 2 * least))
    choices = choices[choices >= least]
    costs_compiling = fixes_simulations(simulator, plan) and not simulator.on_host
    return choices[::2] if costs_compiling else choices


def _block_choices(plan: Plan) -> np.ndarray:
    if plan.refresh is not None or not plan.proposal._is_pooled:
        return np.array([(plan.refresh or Fresh()).lifetime])
    return 2 ** np.arange(MOST_BLOCKS.bit_length())
