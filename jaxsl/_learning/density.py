"""The likelihood of the observation, learned from a table whatever the shape of the summaries.

It is a product over the summaries, each given θ and those before it. Every factor is a density in
one dimension, which a network learns from the rows that begin most like the observation.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from jaxsl._learning.ensemble import Ensemble, Threads, posteriors, trained, untrained
from jaxsl._statistics.clouds import shape_of
from jaxsl._statistics.margins import Margin, margin
from jaxsl._statistics.normal_mixtures import single
from jaxsl._statistics.simulations import Simulations

_NEAREST_SHARE = 0.3  # each factor is learned from this share of the rows, the nearest ones
_ALWAYS_KEPT = 4000  # but from at least this many rows, if there are as many
_PASSES = 100  # training on n rows draws this times n^0.75 examples
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 2048
_CHANCE_QUANTILE = 0.25  # `_correction` downweights rows whose chance is above this quantile


class Factors(NamedTuple):
    """Two independent estimates of each summary's factor, each from half of the rows."""

    log_values: np.ndarray  # [2, d, m], at m positions
    corrections: np.ndarray  # [2, d], the term of each log value that corrects the network's bias


def log_factors(
    rng: np.random.Generator,
    table: Simulations,
    observed: np.ndarray,
    positions: np.ndarray,
    threads: Threads,
) -> Factors:
    """Estimate each summary's log factor at `positions`, once from each half of the table.

    Raises `margins.Unreached` if an observed summary lies beyond the simulated ones.
    """

    def from_half(job: tuple[np.random.Generator, int]) -> Iterable[Any]:
        own, half = job[0], table.take(np.s_[job[1] :: 2])
        margins = [margin(own, half.summaries, observed, column) for column in range(len(observed))]
        distances, factors = _distances_before(margins, half.summaries == observed), []
        count = max(int(_NEAREST_SHARE * len(half.summaries)), _ALWAYS_KEPT)
        asked = np.hstack([positions, np.tile(observed, (len(positions), 1))])
        for column, scored in enumerate(margins):
            near = own.permutation(np.argsort(distances[:, column], kind="stable")[:count])
            # Later summaries are blanked rather than dropped, so one compiled network serves all.
            known = np.where(np.arange(len(observed)) < column, half.summaries[near], observed)
            examples = Simulations(scored.scores[near, None], np.hstack([half.points[near], known]))
            factors.append(_log_factor(own, examples, scored, asked, Threads(check=threads.check)))
        return zip(*factors, strict=True)

    halves = threads.map(from_half, zip(rng.spawn(2), (0, 1), strict=True))
    return Factors(*map(np.array, zip(*halves, strict=True)))


def _distances_before(margins: list[Margin], matches: np.ndarray) -> np.ndarray:
    """[n, d]: how far each row is from the observation, in the summaries before each one."""
    gaps = np.where(matches, 0, np.array([x.scores - x.observed.mean() for x in margins]).T)
    squares = np.square(gaps @ np.linalg.inv(shape_of(gaps).factor).T)
    return np.cumsum(np.pad(squares, ((0, 0), (1, 0)))[:, :-1], axis=1)


def _log_factor(
    rng: np.random.Generator,
    examples: Simulations,
    scored: Margin,
    asked: np.ndarray,
    threads: Threads,
) -> tuple[np.ndarray, float]:
    """One observed summary's log density given each row of `asked`, and its bias correction.

    The network predicts the summary's normal score, which `examples` holds in place of θ.
    """
    held = min(int(_HELD_OUT_SHARE * len(examples.summaries)), _MOST_HELD_OUT)
    held_out, training = examples.take(np.s_[:held]), examples.take(np.s_[held:])
    ensemble = untrained(rng, training.summaries, single(training.points), 1)
    passes, log_weights = (
        _PASSES * training.size**0.75,
        np.zeros(training.size),
    )
    ensemble = trained(rng, ensemble, training, log_weights, held_out, passes, threads)
    log_weight, mean, factor = posteriors(ensemble, asked)[0]
    scores = scored.observed[:, None, None]
    terms = log_weight + norm.logpdf(scores, mean[..., 0], factor[..., 0, 0]) - norm.logpdf(scores)
    log_ratio = logsumexp(terms, axis=(0, 2)) - np.log(len(scores))
    correction = _correction(ensemble, examples, scored.cell, asked, threads)
    return log_ratio + scored.log_density + correction, correction


def _correction(
    ensemble: Ensemble, examples: Simulations, cell: np.ndarray, asked: np.ndarray, threads: Threads
) -> float:
    """The log of how often the rows fall near the observation, over how often the network expects.

    A network smooths over edges and misjudges tails, and both halves of a table do so alike.
    """

    def chance(rows: np.ndarray) -> np.ndarray:
        log_weight, mean, factor = posteriors(ensemble, rows)[0]
        low, high = norm.cdf(cell[:, None, None], mean[..., 0], factor[..., 0, 0])
        return np.sum(np.exp(log_weight) * (high - low), axis=1) + 1e-300

    expected, scores = threads.by_rows(chance, examples.summaries), examples.points[:, 0]
    # Rows under which the observation is far likelier than under `asked` get less weight. In a tail
    # the mean would otherwise be dominated by the θ that reach furthest, away from the posterior.
    weights = np.minimum(np.quantile(chance(asked), _CHANCE_QUANTILE) / expected, 1)
    found = weights @ ((scores >= cell[0]) & (scores <= cell[1]))
    return float(np.log((found + 1) / (weights @ expected + 1)))
