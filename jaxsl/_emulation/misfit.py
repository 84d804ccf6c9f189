"""Which observed summaries the model cannot produce near the posterior."""

import numpy as np

from jaxsl._emulation.emulator import Task, observed_residuals, residuals
from jaxsl._emulation.posterior import Posterior, weights_of
from jaxsl._emulation.roles import comparable, jittered, matches
from jaxsl._messages.exceptions import MisfitWarning
from jaxsl._statistics.clouds import spread
from jaxsl._statistics.misfit import far_summaries, misfit_warnings


def misfit(
    rng: np.random.Generator, task: Task, posterior: Posterior, names: list[str]
) -> list[MisfitWarning]:
    """A warning that names any observed summaries far from the simulations in the heaviest mode."""
    index, observed = int(np.argmax(weights_of(posterior))), task.observed
    table, emulator = posterior.tables[index], posterior.emulators[index]
    table = table.without_failures()
    if not table.size:
        return []
    rows, roles = table.summaries, emulator.roles
    beyond = np.maximum(observed - rows.max(0), rows.min(0) - observed)
    far = (beyond > spread(rows)) & ~matches(rows, observed).any(0)
    together = False
    if len(used := roles.continuous):
        points, rows = table.take(comparable(roles, rows, observed))
        simulated = residuals(emulator, points, jittered(rng, roles, rows))
        draws = task.place(posterior.particles[index].positions)[0]
        actual = observed_residuals(emulator, draws)
        # Each simulation's noise, moved to one of the draws, is a posterior prediction. These are
        # in sds from the observed summaries.
        predicted = simulated.marginal - np.resize(actual.marginal, simulated.marginal.shape)
        own, together = far_summaries(predicted, np.zeros(len(used)))
        together &= not far.any()
        far[used] |= own
    return misfit_warnings(names, observed, table.summaries, far, together)
