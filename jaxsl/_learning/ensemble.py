"""Networks for θ given the summaries, trained independently on one table."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxsl._learning import network
from jaxsl._learning.encoding import Encoder, encode, make_encoder
from jaxsl._learning.network import BATCH, STEPS, Frames, Network
from jaxsl._statistics.clouds import resample
from jaxsl._statistics.em import Parts
from jaxsl._statistics.simulations import Simulations

_LOOKS = 6  # how many times one training run is scored on the held-out rows
_COMPONENTS = 8  # the usual number of normal densities in a network's mixture
_MOST_SLOPES = 1200  # each component has p² slopes, so a large p gets fewer components
_ROWS_AT_ONCE = 4 * network.SCORED
_WORST = -50.0  # a held-out log density is floored at the median plus this, so no outlier decides


class Threads(NamedTuple):
    """A `map` that may run jobs in parallel, and a `check` that raises if the work must stop."""

    map: Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]] = map
    check: Callable[[], None] = lambda: None

    def by_rows(self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        def work(start: int) -> np.ndarray:
            self.check()
            return function(rows[start : start + _ROWS_AT_ONCE])

        return np.concatenate(list(self.map(work, range(0, len(rows), _ROWS_AT_ONCE))))


class Ensemble(NamedTuple):
    encoder: Encoder
    centre: np.ndarray  # [p]; the networks work in float32, on positions standardised by these
    scale: np.ndarray  # [p]
    frames: Frames
    members: list[Network]

    def standardised(self, positions: np.ndarray) -> np.ndarray:
        return ((positions - self.centre) / self.scale).clip(-1e9, 1e9).astype(np.float32)


class Normals(NamedTuple):
    """A mixture of normal densities for each of n rows, in the units of the positions."""

    log_weight: np.ndarray  # [n, K]
    mean: np.ndarray  # [n, K, p]
    factor: np.ndarray  # [n, K, p, p], Cholesky factors of the covariances


def untrained(
    rng: np.random.Generator, rows: np.ndarray, guess: Parts, members: int, pooled: bool = True
) -> Ensemble:
    """New networks for summaries like `rows`, whose outputs start near the mixture `guess`."""
    encoder, size = make_encoder(rows, pooled), guess.mean.shape[1]
    count = max(min(_COMPONENTS, _MOST_SLOPES // size**2), len(guess.weight), 2)
    count = count if count <= _COMPONENTS else 2 * _COMPONENTS  # few shapes, as each is compiled
    chosen = np.resize(np.argsort(-guess.weight), count)
    heaviest = chosen[0]
    centre, scale = guess.mean[heaviest], np.sqrt(np.diag(guess.covariance[heaviest]))
    fields = (
        np.log(guess.weight[chosen] / np.bincount(chosen)[chosen]),
        (guess.mean[chosen] - centre) / scale,
        np.linalg.inv(np.linalg.cholesky(guess.covariance[chosen] / np.outer(scale, scale))),
    )
    frames = Frames(*(x.astype(np.float32) for x in fields))
    weights = [
        network.initial_weights(x, rows.shape[1], frames, pooled) for x in rng.spawn(members)
    ]
    return Ensemble(encoder, centre, scale, frames, weights)


def trained(
    rng: np.random.Generator,
    ensemble: Ensemble,
    training: Simulations,
    log_weights: np.ndarray,
    held_out: Simulations,
    passes: float,
    threads: Threads,
) -> Ensemble:
    """Train each member on about `passes` rows, drawn in proportion to their weights."""
    inputs = threads.by_rows(partial(encode, ensemble.encoder), training.summaries)
    values = ensemble.standardised(training.points)
    own_values = ensemble.standardised(held_out.points)[None]
    tests = encode(ensemble.encoder, held_out.summaries), own_values
    calls = max(int(passes / (BATCH * STEPS * _LOOKS)), 1)  # between two held-out scores

    def train(job: tuple[np.random.Generator, Network]) -> Network:
        (own, weights), looks = job, []
        state, order = network.initial_state(weights, network.ADAM), np.zeros(0, int)
        for stretch in network.learning_rates(_LOOKS, calls):
            for rate in stretch:
                threads.check()
                while len(order) < STEPS * BATCH:
                    order = np.concatenate([order, resample(own, log_weights, len(inputs))])
                rows, order = order[: STEPS * BATCH].reshape(STEPS, BATCH), order[STEPS * BATCH :]
                batches = inputs.take(rows, axis=0), values.take(rows, axis=0)
                weights, state, average = network.descend(
                    network.loss, weights, state, ensemble.frames, batches, rate, network.ADAM
                )
            scores = network.log_densities(average, ensemble.frames, *tests)[0]
            looks.append((average, np.fmax(scores, np.nanmedian(scores) + _WORST)))
        return _best(looks)

    jobs = zip(rng.spawn(len(ensemble.members)), ensemble.members, strict=True)
    return ensemble._replace(members=list(threads.map(train, jobs)))


def _best(looks: list[tuple[Network, np.ndarray]]) -> Network:
    """Choose among snapshots of the weights, by their held-out log densities.

    The last snapshot is the least noisy, so an earlier one must beat it by a standard error.
    """
    gains = [scores - looks[-1][1] for _, scores in looks]
    margins = [gain.mean() - gain.std() / np.sqrt(len(gain)) for gain in gains]
    return looks[int(np.argmax(margins))][0]


def posteriors(ensemble: Ensemble, rows: np.ndarray) -> list[Normals]:
    """Each member's density of the position given each row, under the table's design."""
    inputs, found = encode(ensemble.encoder, rows), []
    unwhitening = np.linalg.inv(ensemble.frames.whitening.astype(float))
    for weights in ensemble.members:
        parts = (np.moveaxis(x, -1, 0).astype(float) for x in network.components(weights, inputs))
        log_weight, mean, log_scale, slopes = parts
        root = (slopes + np.eye(mean.shape[-1])) * np.exp(log_scale)[..., None]
        mean = ensemble.frames.mean + (unwhitening @ mean[..., None])[..., 0]
        factor = ensemble.scale[:, None] * np.tril(unwhitening @ np.linalg.inv(root))
        found.append(Normals(log_weight, ensemble.centre + ensemble.scale * mean, factor))
    return found


def log_densities(ensemble: Ensemble, examples: Simulations) -> np.ndarray:
    """The members' mean log density [positions, rows], up to a constant, of every pairing."""
    total = 0.0
    for log_weight, mean, factor in posteriors(ensemble, examples.summaries):
        whitened = np.linalg.solve(factor, examples.points.T - mean[..., None])
        log_height = log_weight - np.log(np.diagonal(factor, axis1=2, axis2=3)).sum(2)
        total += logsumexp(log_height[..., None] - np.square(whitened).sum(2) / 2, axis=1)
    return np.transpose(total) / len(ensemble.members)


def resemblance(
    ensemble: Ensemble, rows: np.ndarray, draws: np.ndarray, threads: Threads
) -> np.ndarray:
    """How like the observation each row is: the mean log density that it gives to these draws.

    It is a function of the summaries alone, so choosing rows by it changes no row's posterior.
    """
    values = ensemble.standardised(draws)[:, None]

    def score(part: np.ndarray) -> np.ndarray:
        inputs = encode(ensemble.encoder, part)
        found = network.log_densities(ensemble.members[0], ensemble.frames, inputs, values)
        return np.nan_to_num(found, nan=-1e30).mean(0, dtype=float)

    return threads.by_rows(score, rows)
