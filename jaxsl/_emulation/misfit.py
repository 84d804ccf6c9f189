"""Which observed summaries the model cannot produce near the posterior."""

import numpy as np
from scipy.special import chdtrc

from jaxsl._emulation.emulator import Task, observed_residuals, residuals
from jaxsl._emulation.posterior import Posterior, weights_of
from jaxsl._emulation.roles import comparable, jittered, matches
from jaxsl._messages.exceptions import MisfitWarning
from jaxsl._messages.misfits import misfit_warning
from jaxsl._statistics.clouds import spread

_FAR = 4.0  # predictive sds


def misfit(
    rng: np.random.Generator, task: Task, posterior: Posterior, names: list[str]
) -> list[MisfitWarning]:
    """Judged in the heaviest mode. A summary with heavy tails must also beat every simulation."""
    index, observed = int(np.argmax(weights_of(posterior))), task.observed
    table, emulator = posterior.tables[index], posterior.emulators[index]
    table = table.take(np.isfinite(table.summaries).all(1))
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
        gaps = np.abs(actual.marginal.mean(0)) / np.sqrt(1 + actual.marginal.var(0))
        far[used] |= gaps > np.maximum(_FAR, np.abs(simulated.marginal).max(0))
        distance, usual = (np.square(x.innovations).sum(1) for x in (actual, simulated))
        least = np.quantile(distance, 0.1)
        # Tails are rarely quite normal, so only a wide excess counts.
        if not far.any() and chdtrc(len(used), least / 1.5) < 1e-6 and least > usual.max():
            far[used[np.argsort(-np.abs(actual.innovations.mean(0)))[:3]]] = True
            together = True
    return [misfit_warning(names, observed, table.summaries, far, together)] if far.any() else []
