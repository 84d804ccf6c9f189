"""Learned summaries for any data set: the score of its rows, at its own rough estimate of θ.

A table from the prior has no simulation at a chosen step from an estimate. So each estimate is
paired with the other simulation whose θ lies nearest to that step.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxsl._learning import network
from jaxsl._learning.encoding import Standard, robust, standard
from jaxsl._learning.ensemble import Threads
from jaxsl._learning.layers import Layer, random_layer
from jaxsl._learning.rows.fixed import RowForm
from jaxsl._learning.rows.regression import (
    STRETCH,
    Sheets,
    regressed,
    share_in_a_stretch,
    stretches_of,
)
from jaxsl._learning.rows.row_network import CONTEXT_WIDTH, RowWeights, steering_of, summed
from jaxsl._statistics.clouds import regress

_AT_ONCE = 512  # stretches in one call
_MOST_PAIRS = 1_000_000
_FEATURES = 256  # random features in the regression for `Scorer.offset`
_MOST_REGRESSED = 20_000  # data sets in that regression


class Guess(NamedTuple):
    """A normal approximation to each data set's posterior, where the prior is standard normal."""

    mean: np.ndarray  # [n, p]
    whitening: np.ndarray  # [n, p, p], the inverse of the covariance's Cholesky factor

    def take(self, chosen: Any) -> "Guess":
        return Guess(self.mean[chosen], self.whitening[chosen])

    def whitened(self, points: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self.whitening, points - self.mean)

    @property
    def sds(self) -> np.ndarray:
        return np.linalg.norm(np.linalg.inv(self.whitening), axis=2)

    @property
    def summaries(self) -> np.ndarray:
        return np.hstack([self.mean, np.log(np.einsum("nii->ni", self.whitening))])


class Scorer(NamedTuple):
    weights: RowWeights
    context: Standard
    basis: Layer  # random features of the context
    offset: (
        np.ndarray
    )  # regression coefficients of the mean Newton step, which is subtracted as bias


def trained_scorer(
    rng: np.random.Generator,
    form: RowForm,
    sheets: Sheets,
    points: np.ndarray,
    guess: Guess,
    passes: float,
    threads: Threads,
    earlier: Scorer | None,
) -> Scorer:
    """Learn the rows' score from data sets, their true θ and estimates, starting at `earlier`."""
    owners = rng.integers(len(points), size=int(min(passes, _MOST_PAIRS)))
    near = _as_if_short(form, guess, sheets.lengths)
    scale = earlier.context if earlier else standard(_context(near, sheets.scales)[:8192])
    context, near = robust(scale, _context(near, sheets.scales))[owners], near.take(owners)
    steps = np.linalg.solve(near.whitening, rng.normal(size=(*near.mean.shape, 1)))[..., 0]
    partners = KDTree(points).query(near.mean + steps, eps=1)[1]
    paired = sheets.take(partners)._replace(scales=sheets.scales[owners])
    steps = near.whitened(points[partners])
    weights = regressed(
        rng, form, paired, context, steps, passes, threads, earlier and earlier.weights
    )
    gain = 1 / steering_of(weights, context[:8192]).std()
    basis = random_layer(rng, _FEATURES, CONTEXT_WIDTH, gain, rng.normal(size=(_FEATURES, 1)))
    scorer, some = Scorer(weights, scale, basis, np.zeros(0)), owners[:_MOST_REGRESSED]
    steps, features = _plain_steps(scorer, form, sheets.take(some), guess.take(some))
    return scorer._replace(offset=regress(features.astype(float), steps.clip(-20, 20), 1e-5))


def newton_steps(scorer: Scorer, form: RowForm, sheets: Sheets, guess: Guess) -> np.ndarray:
    """[n, p]: how far the summed score would move each estimate, in its own standard deviations."""
    steps, features = _plain_steps(scorer, form, sheets, guess)
    return steps - features @ scorer.offset.astype(np.float32)


def _plain_steps(
    scorer: Scorer, form: RowForm, sheets: Sheets, guess: Guess
) -> tuple[np.ndarray, np.ndarray]:
    """The Newton steps before their bias is removed, and the features that predict that bias.

    There is a bias because an error in each row's score adds up over the rows.
    """
    near = _as_if_short(form, guess, sheets.lengths)
    context = robust(scorer.context, _context(near, sheets.scales))
    totals = _totals(scorer.weights, form, sheets, context)
    # The regression shrinks the score by the precision of the step and of the rows together.
    shrunk = np.linalg.solve(near.whitening, totals[..., None])
    score = 2 * near.whitening.mT @ totals[..., None] - shrunk
    steps = np.linalg.solve(guess.whitening.mT, score - guess.mean[..., None])[..., 0]
    steering, root = (
        steering_of(scorer.weights, context),
        np.float32(sheets.lengths / STRETCH) ** 0.5,
    )
    growing = np.vstack([np.ones_like(root), steering, np.tanh(scorer.basis(steering))]) * root
    return steps, np.vstack([growing, 1 / root, guess.mean.T / root], dtype=np.float32).T


def _as_if_short(form: RowForm, guess: Guess, lengths: np.ndarray) -> Guess:
    """The same estimates, with the precision that one stretch of rows would give."""
    share = share_in_a_stretch(form.in_time, lengths)[:, None, None]
    identity = np.eye(guess.mean.shape[1])
    precision = (1 - share) * identity + share * (guess.whitening.mT @ guess.whitening)
    reversed_factor = np.linalg.cholesky((precision * (1 + 1e-12 * identity))[:, ::-1, ::-1])
    return Guess(guess.mean, reversed_factor[:, ::-1, ::-1].mT)


def _context(guess: Guess, scales: np.ndarray) -> np.ndarray:
    centre, spread, lowest, highest = scales.transpose(2, 0, 1, 3)
    parts = centre, np.log(spread), (lowest - centre) / spread, (highest - centre) / spread
    return np.hstack([guess.summaries, *(x.reshape(len(x), -1) for x in parts)])


def _totals(weights: RowWeights, form: RowForm, sheets: Sheets, context: np.ndarray) -> np.ndarray:
    counts = -(-sheets.lengths // STRETCH)
    owners, starts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    firsts, found = (np.arange(len(owners)) - starts[owners]) * STRETCH, []
    for start in range(0, len(owners), _AT_ONCE):
        part = np.minimum(np.arange(start, start + _AT_ONCE), len(owners) - 1)
        some = stretches_of(form, sheets.take(owners[part]), firsts[part], context[owners[part]])
        found.append(network.run(summed, weights, form.overall, some))
    return np.add.reduceat(np.vstack(found)[: len(owners)], starts, dtype=float)
