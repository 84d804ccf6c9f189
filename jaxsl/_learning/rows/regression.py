"""Teaching the row network the score of one row: the gradient of its log-likelihood in θ.

Summed over the rows, the score at a rough estimate of θ holds nearly all that they add to that
estimate. The rows are simulated a random step away from the estimate, and the regression of that
step on them is the score, as in denoising score matching (Vincent 2011). It is learned from short
stretches of rows, since a whole data set costs many times as much and teaches little more.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsl._learning import network
from jaxsl._learning.encoding import Standard
from jaxsl._learning.ensemble import Threads
from jaxsl._learning.network import BATCH, STEPS
from jaxsl._learning.rows.fixed import HISTORY, RowForm
from jaxsl._learning.rows.row_network import RowWeights, Stretches, initial_row_weights, summed

STRETCH = 32  # consecutive rows in one training example
_LONGEST_STEP = 5.0  # the regression's targets are clipped to this many sds


class Sheets(NamedTuple):
    """The rows of data sets of any lengths, stored end to end."""

    cells: np.ndarray  # [all their rows, columns], prepared
    starts: np.ndarray  # [n]
    lengths: np.ndarray  # [n]
    scales: np.ndarray  # [n, 2, 4, columns]

    def take(self, chosen: Any) -> "Sheets":
        return Sheets(self.cells, self.starts[chosen], self.lengths[chosen], self.scales[chosen])


def as_sheets(block: np.ndarray, scales: np.ndarray) -> Sheets:
    count, rows, columns = block.shape
    cells = np.ascontiguousarray(block.reshape(-1, columns))  # or `take` would copy them all
    return Sheets(cells, rows * np.arange(count), np.full(count, rows), scales)


def share_in_a_stretch(in_time: bool, rows: Any) -> Any:
    """The share of a data set's information about θ that one stretch of its rows holds."""
    return np.minimum((STRETCH + in_time * HISTORY / 2) / rows, 1)


def stretches_of(form: RowForm, sheets: Sheets, first: np.ndarray, context: Any) -> Stretches:
    """Cut one stretch from each data set, starting at its row `first`."""
    rows = first[..., None] + np.arange(-HISTORY * form.in_time, STRETCH)
    cells = sheets.cells.take(sheets.starts[..., None] + rows, axis=0, mode="clip")
    if form.in_time:
        cells[rows < 0] = np.nan
    counted = np.arange(STRETCH) < (sheets.lengths - first)[..., None]
    return Stretches(cells, counted, sheets.scales, context)


def regressed(
    rng: np.random.Generator,
    form: RowForm,
    sheets: Sheets,
    context: np.ndarray,
    steps: np.ndarray,
    passes: float,
    threads: Threads,
    start: RowWeights | None = None,
) -> RowWeights:
    """Train the row network to predict standardised `steps` [n, p], on `passes` stretches.

    `context` has a row for each data set, or one row that they all share.
    """
    steps = steps.clip(-_LONGEST_STEP, _LONGEST_STEP).astype(np.float32)

    def batches(rng: np.random.Generator) -> tuple[Stretches, np.ndarray]:
        some = sheets.take(chosen := rng.integers(len(steps), size=(STEPS, BATCH)))
        first = rng.integers(np.maximum(some.lengths - STRETCH, 0) + 1)
        own = context[chosen if len(context) > 1 else np.zeros((STEPS, 1), int)]
        return stretches_of(form, some, first, own), steps[chosen]

    def descend(weights: RowWeights, rates: np.ndarray, job: Any) -> Any:
        own, state = job
        return network.descend(
            _loss, weights, state, form.overall, batches(own), rates, network.MUON
        )

    example = Stretches(*(x[0] for x in batches(rng)[0]))
    weights = average = start or initial_row_weights(rng, form.overall, example, steps.shape[1])
    # Two copies take their steps side by side, and are averaged after each call.
    generators, states = rng.spawn(2), [network.initial_state(weights, network.MUON)] * 2
    for rates in network.learning_rates(1, max(int(passes / (2 * STEPS * BATCH)), 1))[0]:
        threads.check()
        found = threads.map(partial(descend, weights, rates), zip(generators, states, strict=True))
        ends, states, averages = zip(*found, strict=True)
        weights, average = (jax.tree.map(lambda a, b: (a + b) / 2, *x) for x in (ends, averages))
    return average


def _loss(weights: RowWeights, overall: Standard, stretches: Stretches, steps: Any) -> jax.Array:
    return ((summed(weights, overall, stretches) - steps) ** 2).sum(1).mean()
