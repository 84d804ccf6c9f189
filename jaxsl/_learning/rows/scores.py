"""A network for the score of one row: the gradient of its log-likelihood at a rough estimate of θ.

Summed over the rows, the score holds nearly all that they add to that estimate. It is learned from
short stretches of rows, since a whole data set costs hundreds of times as much and teaches no more.
The rows come from another simulation, whose θ lies a random step from the estimate, and the
regression of that step on them is the score, as in denoising score matching (Vincent 2011).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from jaxsl._learning import network
from jaxsl._learning.encoding import Standard, robust, standard
from jaxsl._learning.ensemble import Threads
from jaxsl._learning.network import BATCH, STEPS, Layer, ramp, random_layer
from jaxsl._learning.rows.fixed import HISTORY, RowForm, Scales, pasts, pulled_in
from jaxsl._statistics.clouds import regress

_WIDTH, _CONTEXT_WIDTH = 32, 64
_CHUNK, _CHUNKS = 32, 512  # rows in a stretch that is summed, and stretches in one call
_EDGE = 0.1  # spreads: the finest distance from the least value that the network can see
_MOST_PAIRS = 400_000
_FEATURES, _MOST_REGRESSED = 256, 20_000  # for the offset; data sets


class Sheets(NamedTuple):
    """Data sets of any lengths."""

    cells: np.ndarray  # [all their rows, columns], prepared
    starts: np.ndarray  # [n]
    lengths: np.ndarray  # [n]
    scales: np.ndarray  # [n, 2, 4, columns]

    def take(self, chosen: Any) -> "Sheets":
        return Sheets(self.cells, self.starts[chosen], self.lengths[chosen], self.scales[chosen])


class Guess(NamedTuple):
    """A normal approximation to each data set's posterior, where the prior is standard normal."""

    mean: np.ndarray  # [n, p]
    whitening: np.ndarray  # [n, p, p], the inverse of the covariance's Cholesky factor

    def take(self, chosen: Any) -> "Guess":
        return Guess(self.mean[chosen], self.whitening[chosen])

    def whitened(self, points: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self.whitening, points - self.mean)

    @property
    def summaries(self) -> np.ndarray:
        return np.hstack([self.mean, np.log(np.einsum("nii->ni", self.whitening))])


class RowWeights(NamedTuple):
    """The context, which is the estimate and the data set's scales, steers the layers for a row."""

    context: tuple[Layer, Layer, Layer]
    shifts: Layer
    first: Layer
    second: Layer
    readout: Layer
    opening: Layer  # for the first row of a stretch of a series, which stands for all its past


class Scorer(NamedTuple):
    weights: RowWeights
    stretch: int  # the rows that it was trained on at a time
    context: Standard
    basis: Layer  # random features of the context
    offset: np.ndarray  # coefficients of those for its mean step, which should be zero


def trained_scorer(
    rng: np.random.Generator,
    form: RowForm,
    sheets: Sheets,
    points: np.ndarray,
    guess: Guess,
    passes: float,
    threads: Threads,
) -> Scorer:
    """From data sets, the θ that gave them, and the estimates so far."""
    owners = rng.integers(len(points), size=int(min(passes, _MOST_PAIRS)))
    stretch = int(min(_CHUNK, sheets.lengths.max()))
    near = _as_if_short(form, guess, sheets.lengths, stretch)
    scale = standard(_context(near, sheets.scales)[:8192])
    context, near = robust(scale, _context(near, sheets.scales)), near.take(owners)
    steps = np.linalg.solve(near.whitening, rng.normal(size=(*near.mean.shape, 1)))[..., 0]
    partners = KDTree(points).query(near.mean + steps, eps=1)[1]
    targets = near.whitened(points[partners]).clip(-5, 5).astype(np.float32)

    def batches(rng: np.random.Generator) -> Any:
        pairs = rng.integers(len(owners), size=(STEPS, BATCH))
        own, other = owners[pairs], sheets.take(partners[pairs])
        count = np.minimum(stretch, other.lengths)
        first = (rng.uniform(size=pairs.shape) * (other.lengths - count + 1)).astype(int)
        cells, counted = _stretches(form, other, first, count, stretch)
        return cells, counted, sheets.scales[own], context[own], targets[pairs]

    def descend(own: np.random.Generator) -> Any:
        loss = _series_loss if form.in_time else _loss
        return network.descend(loss, weights, states[own], form.overall, batches(own), rates)

    # Two copies take their steps side by side, and are averaged after each call.
    weights = _initial_weights(rng, form, batches(rng), points.shape[1])
    states = dict.fromkeys(rng.spawn(2), network.initial_state(weights))
    for rates in network.learning_rates(1, max(int(passes / (2 * STEPS * BATCH)), 1))[0]:  # noqa: B007
        threads.check()
        ends, new, averages = zip(*threads.map(descend, states), strict=True)
        weights, average = (jax.tree.map(lambda a, b: (a + b) / 2, *x) for x in (ends, averages))
        states = dict(zip(states, new, strict=True))
    gain = 1 / _steering(average, context[:8192]).std()
    basis = random_layer(rng, _FEATURES, _CONTEXT_WIDTH, gain, rng.normal(size=(_FEATURES, 1)))
    scorer, some = Scorer(average, stretch, scale, basis, np.zeros(0)), owners[:_MOST_REGRESSED]
    steps, features = _plain_steps(scorer, form, sheets.take(some), guess.take(some))
    return scorer._replace(offset=regress(features.astype(float), steps.clip(-20, 20), 1e-5))


def newton_steps(scorer: Scorer, form: RowForm, sheets: Sheets, guess: Guess) -> np.ndarray:
    """[n, p]: how far the summed score would move each estimate, in its own standard deviations."""
    steps, features = _plain_steps(scorer, form, sheets, guess)
    return steps - features @ scorer.offset.astype(np.float32)


def _plain_steps(
    scorer: Scorer, form: RowForm, sheets: Sheets, guess: Guess
) -> tuple[np.ndarray, np.ndarray]:
    """Also the features of their offset. An error in each row's score adds up over the rows."""
    near = _as_if_short(form, guess, sheets.lengths, scorer.stretch)
    context = robust(scorer.context, _context(near, sheets.scales))
    totals = _totals(scorer.weights, form, sheets, context)
    # The regression shrinks the score by the precision of the step and of the rows together.
    shrunk = np.linalg.solve(near.whitening, totals[..., None])
    score = 2 * near.whitening.mT @ totals[..., None] - shrunk
    steps = np.linalg.solve(guess.whitening.mT, score - guess.mean[..., None])[..., 0]
    steering, root = _steering(scorer.weights, context), np.float32(sheets.lengths / _CHUNK) ** 0.5
    growing = np.vstack([np.ones_like(root), steering, np.tanh(scorer.basis(steering))]) * root
    return steps, np.vstack([growing, 1 / root, guess.mean.T / root], dtype=np.float32).T


def _as_if_short(form: RowForm, guess: Guess, lengths: np.ndarray, stretch: int) -> Guess:
    """With the precision that one stretch of rows would give."""
    share = np.minimum((stretch + form.in_time * HISTORY / 2) / lengths, 1)[:, None, None]
    identity = np.eye(guess.mean.shape[1])
    precision = (1 - share) * identity + share * (guess.whitening.mT @ guess.whitening)
    reversed_factor = np.linalg.cholesky((precision * (1 + 1e-12 * identity))[:, ::-1, ::-1])
    return Guess(guess.mean, reversed_factor[:, ::-1, ::-1].mT)


def _context(guess: Guess, scales: np.ndarray) -> np.ndarray:
    centre, spread, lowest, highest = scales.transpose(2, 0, 1, 3)
    parts = centre, np.log(spread), (lowest - centre) / spread, (highest - centre) / spread
    return np.hstack([guess.summaries, *(x.reshape(len(x), -1) for x in parts)])


def _stretches(
    form: RowForm, sheets: Sheets, first: np.ndarray, count: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cells [..., history + size, columns] from row `first` on, and which rows count."""
    offsets = np.arange(-HISTORY * form.in_time, size)
    rows = first[..., None] + offsets
    cells = sheets.cells.take(sheets.starts[..., None] + rows, axis=0, mode="clip")
    if form.in_time:
        cells[rows < 0] = np.nan
    return cells, np.arange(size) < count[..., None]


def _totals(weights: RowWeights, form: RowForm, sheets: Sheets, context: np.ndarray) -> np.ndarray:
    chunks = -(-sheets.lengths // _CHUNK)
    owners, starts = np.repeat(np.arange(len(chunks)), chunks), np.cumsum(chunks) - chunks
    firsts, found = (np.arange(len(owners)) - starts[owners]) * _CHUNK, []
    for start in range(0, len(owners), _CHUNKS):
        part = np.minimum(np.arange(start, start + _CHUNKS), len(owners) - 1)
        own, first = sheets.take(owners[part]), firsts[part]
        cells, counted = _stretches(form, own, first, own.lengths - first, _CHUNK)
        arguments = weights, form.overall, cells, counted, own.scales, context[owners[part]]
        found.append(network.run(_summed, *arguments, static=(False,)))
    return np.add.reduceat(np.vstack(found)[: len(owners)], starts, dtype=float)


def _initial_weights(
    rng: np.random.Generator, form: RowForm, batches: Any, size: int
) -> RowWeights:
    cells, counted, scales, context, _ = (x[0] for x in batches)
    views = jax.eval_shape(_views, form.overall, cells, counted, scales).shape[0]
    return RowWeights(
        (
            random_layer(rng, _CONTEXT_WIDTH, context.shape[1], 1),
            random_layer(rng, _CONTEXT_WIDTH, _CONTEXT_WIDTH, 1),
            random_layer(rng, _CONTEXT_WIDTH, _CONTEXT_WIDTH, 0.5),
        ),
        random_layer(rng, 3 * _WIDTH, _CONTEXT_WIDTH, 0.3, rng.normal(0, 1, (3 * _WIDTH, 1))),
        random_layer(rng, 2 * _WIDTH, views, 1),
        random_layer(rng, _WIDTH, _WIDTH, 1),
        random_layer(
            rng, size * _WIDTH, _CONTEXT_WIDTH, 0.1, rng.normal(0, 0.3, (size * _WIDTH, 1))
        ),
        random_layer(rng, size * _WIDTH * form.in_time, _CONTEXT_WIDTH, 0.1),
    )


def _views(overall: Standard, cells: Any, counted: Any, scales: Any) -> jax.Array:
    """[views, stretches, rows]: each value on the scales of the context's data set."""
    own, sizes = (Scales(*x) for x in scales.transpose(1, 2, 3, 0)[..., None])
    cells, count = cells.transpose(2, 0, 1), scales.shape[-1]
    common = pulled_in((cells - overall.centre[:, None, None]) / overall.spread[:, None, None])
    values = cells[:count]
    scores = pulled_in((values - own.centre) / own.spread)
    views = [
        scores,
        scores * scores / 2,
        common[count:],
        common[:count],
        pulled_in((jnp.abs(values) - sizes.centre) / sizes.spread),
        jnp.asinh((jnp.abs(values) - sizes.lowest) / (_EDGE * sizes.spread)) / 2 - 1,
        jnp.asinh((values - own.lowest) / (_EDGE * own.spread)) / 2 - 1,
        jnp.sign(values),
        jnp.isnan(values),
    ]
    views = jnp.nan_to_num(jnp.concatenate(views)).clip(-30, 30)
    if (history := cells.shape[2] - counted.shape[1]) == 0:
        return views
    remembered = jnp.concatenate([views[: count + len(cells)], views[-count:]])
    return jnp.concatenate([views, *pasts(remembered)])[..., history:]


def _steering(weights: RowWeights, context: Any) -> Any:
    first, second, third = weights.context
    steering = first(context.T)
    return steering + third(ramp(second(ramp(steering))))


def _summed(
    opened: bool,
    weights: RowWeights,
    overall: Standard,
    cells: Any,
    counted: Any,
    scales: Any,
    context: Any,
) -> jax.Array:
    """[stretches, p]: the sum of the output over the rows that count."""
    views = _views(overall, cells, counted, scales).transpose(0, 2, 1)
    steering = _steering(weights, context)
    shifts, shape = weights.shifts(steering).reshape(3, _WIDTH, 1, -1), views.shape[1:]
    linear = weights.first(views.reshape(len(views), -1)).reshape(2, _WIDTH, *shape)
    hidden = ramp(linear[0] + shifts[0])
    gate = ramp(weights.second(hidden.reshape(_WIDTH, -1)).reshape(hidden.shape) + shifts[1])
    hidden = jnp.where(counted.T, hidden + gate * (linear[1] + shifts[2]), 0)

    def read(layer: Layer, pooled: jax.Array) -> jax.Array:
        return (layer(steering).reshape(-1, *pooled.shape) * pooled).sum(1).T / _WIDTH

    total = read(weights.readout, hidden.sum(1))
    return total + read(weights.opening, hidden[:, 0]) if opened else total


def _loss(weights: RowWeights, overall: Standard, *batch: Any, opened: bool = False) -> jax.Array:
    squares = jnp.square(_summed(opened, weights, overall, *batch[:-1]) - batch[-1]).sum(1)
    return squares.mean()


def _series_loss(weights: RowWeights, overall: Standard, *batch: Any) -> jax.Array:
    return _loss(weights, overall, *batch, opened=True)
