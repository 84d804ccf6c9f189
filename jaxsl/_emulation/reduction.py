"""A last challenger in the final fit: the density of a few linear combinations of the summaries.

The errors in a density of dozens of summaries add up, above all if some are skewed or nearly
determine others. A regression of θ on them needs no such density, and its sums are nearer normal.
"""

import numpy as np

from jaxsl._emulation.checks import miscalibration
from jaxsl._emulation.compression import all_continuous, best_choice, chosen, held_out, split
from jaxsl._emulation.contrast import contrast, gain
from jaxsl._emulation.emulator import Task
from jaxsl._emulation.posterior import Posterior, fit_modes, weights_of
from jaxsl._emulation.projections import linear_families
from jaxsl._emulation.roles import Roles, comparable
from jaxsl._emulation.selection import held_out_rows
from jaxsl._model.compressed import Compression, compressed
from jaxsl._statistics.simulations import Simulations

_SUMMARIES_PER_PARAMETER = 4  # with no more, the whole density is learned well enough
_ROWS_PER_SUMMARY = 20  # with fewer, the regression overfits
_CLEARLY = 2.0  # standard errors


def reduced(
    rng: np.random.Generator, task: Task, posterior: Posterior, redundant: bool
) -> tuple[Task, Posterior] | None:
    """The posterior under the combinations, if they do better on the same held-out rows.

    They compete if the summaries are `redundant` by design, or if their own density fails its test.
    """
    # Each mode would need its own combinations, and then their weights could not be compared.
    if len(modes := np.flatnonzero(weights_of(posterior))) != 1:
        return None
    index, (best, _, tests) = modes[0], posterior.selected
    table, emulator, tests = posterior.tables[index], best.emulators[index], tests[index]
    roles, kept = emulator.roles, comparable(emulator.roles, table.summaries, task.observed)
    training = table.take(kept & ~held_out_rows(posterior.tables)[index])
    few = len(roles.continuous) <= _SUMMARIES_PER_PARAMETER * emulator.basis.size
    if few or training.size < _ROWS_PER_SUMMARY * len(task.observed):
        return None
    if not redundant and not miscalibration(emulator, tests):
        return None

    trials, rest = split(training)
    choice = best_choice(rng, task, linear_families(emulator, rest), rest, trials)
    forms = chosen(linear_families(emulator, training), *choice)
    scores = held_out(rng, task, forms, training, tests).log_weight
    if gain(contrast(emulator, tests).log_weight, scores) < _CLEARLY:
        return None

    forms = chosen(linear_families(emulator, table.take(kept)), *choice)
    task, roles, table = _combined(forms, task, table, kept)
    return task, fit_modes(rng, task, roles, [posterior.modes[index]], [table])


def _combined(
    forms: Compression, task: Task, table: Simulations, kept: np.ndarray
) -> tuple[Task, Roles, Simulations]:
    """The task, roles and table of the combinations. A last summary marks the comparable rows."""
    count = forms.size
    roles = all_continuous(count)._replace(
        required=np.array([count]), forbidden=np.full(count + 1, np.nan)
    )
    rows = np.column_stack([compressed(forms, table.summaries), kept])
    observed = np.append(compressed(forms, task.observed), [1])
    return task._replace(observed=observed), roles, Simulations(table.points, rows)
