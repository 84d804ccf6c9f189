"""Adding learned summaries to the ready-made ones, from simulations that `emulate` has run."""

import numpy as np
from numpy.random import Generator

from jaxsl._inference.emulate.runs import Runs, free_values
from jaxsl._inference.row_scores import as_if_short, learned_score, values_in, with_rows
from jaxsl._learning.ensemble import Examples, Threads
from jaxsl._results.rounds import Round
from jaxsl._runner import devices
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import shape_of

LEAST_TO_SCORE = 3000  # simulations. With fewer, the emulator can spare none
_WITH_VALUES = 0.9  # the share of all the simulations that must have kept their values
_TEACHING = 0.3  # the share of those near the posterior that the summaries are learned from
_NEAR = 2.5  # the root mean square of a simulation's whitened distance, at most
_ROWS_AT_ONCE = 2**15


def with_scores(
    rng: Generator, runner: Runner, runs: Runs, rounds: list[Round]
) -> tuple[Runner, Runs]:
    """The runner and the runs to fit, which are unchanged if nothing can be learned.

    The simulations that teach the summaries are then left out, since those would fit them too well.
    """
    size = len(runner.problem.observed)
    parts = [(x.positions, x.summaries, x.finished) for x in rounds if x.summaries.shape[1] > size]
    if sum(x[2].sum() for x in parts) < _WITH_VALUES * max(LEAST_TO_SCORE, runs.size):
        return runner, runs
    positions, rows, finished = map(np.concatenate, zip(*parts, strict=True))
    table, posterior = Examples(positions, rows).take(finished), shape_of(parts[-1][0])
    distances = np.square(as_if_short(rng, runner, posterior).whiten(table.positions)).mean(1)
    near = np.argsort(distances)[: np.sum(distances < _NEAR**2)]
    # The farther a simulation lies, the more it teaches, and the less the emulator needs it.
    order = np.argsort(rng.exponential(size=len(near)) / np.arange(1, len(near) + 1) ** 2)
    teaching = np.isin(np.arange(len(distances)), near[order[: int(_TEACHING * len(near))]])
    threads = Threads(devices.map_locally)
    if (score := learned_score(rng, runner, table.take(teaching), threads)) is None:
        return runner, runs
    rest = table.take(~teaching)
    values = values_in(runner, rest.rows)
    lots = np.array_split(values, min(-(-values[..., 0].size // _ROWS_AT_ONCE), len(values)))
    rows = np.hstack([rest.rows[:, :size], np.vstack(devices.map_locally(score, lots))])
    return with_rows(runner, score), Runs(free_values(runner, rest.positions), rows)
