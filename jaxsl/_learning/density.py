"""The likelihood of the observation, learned from a table whatever the shape of the summaries.

It is a product over the summaries, each given θ and those before it. Every factor is a density in
one dimension, which a network learns from the rows that begin most like the observation.
"""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from jaxsl._learning.ensemble import Examples, Workers, posteriors, trained, untrained
from jaxsl._statistics.clouds import shape_of
from jaxsl._statistics.margins import Margin, margin
from jaxsl._statistics.normal_mixtures import single

_NEAREST_SHARE, _ALWAYS_KEPT = 0.3, 4000  # of the rows, that one factor is learned from
_PASSES = 100  # times the rows to the power 3/4
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 2048


def log_factors(
    rng: np.random.Generator,
    table: Examples,
    observed: np.ndarray,
    positions: np.ndarray,
    workers: Workers,
) -> np.ndarray:
    """Two independent estimates [2, d, m] at m positions, each from half of the rows.

    Raises `margins.Unreached` if an observed summary lies beyond the simulated ones.
    """

    def from_half(job: tuple[np.random.Generator, int]) -> list[np.ndarray]:
        own, half = job[0], table.take(np.s_[job[1] :: 2])
        margins = [margin(own, half.rows, observed, column) for column in range(len(observed))]
        distances, factors = _distances_before(margins, half.rows == observed), []
        count = max(int(_NEAREST_SHARE * len(half.rows)), _ALWAYS_KEPT)
        asked = np.hstack([positions, np.tile(observed, (len(positions), 1))])
        for column, scored in enumerate(margins):
            near = own.permutation(np.argsort(distances[:, column], kind="stable")[:count])
            # Later summaries are blanked rather than dropped, so one compiled network serves all.
            known = np.where(np.arange(len(observed)) < column, half.rows[near], observed)
            examples = Examples(scored.scores[near, None], np.hstack([half.positions[near], known]))
            factors.append(_log_factor(own, examples, scored, asked, Workers(check=workers.check)))
        return factors

    return np.array(list(workers.map(from_half, zip(rng.spawn(2), (0, 1), strict=True))))


def _distances_before(margins: list[Margin], matches: np.ndarray) -> np.ndarray:
    """[n, d]: how far each row is from the observation, in the summaries before each one."""
    gaps = np.where(matches, 0, np.array([x.scores - x.observed.mean() for x in margins]).T)
    squares = np.square(gaps @ np.linalg.inv(shape_of(gaps).factor).T)
    return np.cumsum(np.pad(squares, ((0, 0), (1, 0)))[:, :-1], axis=1)


def _log_factor(
    rng: np.random.Generator,
    examples: Examples,
    scored: Margin,
    asked: np.ndarray,
    workers: Workers,
) -> np.ndarray:
    """Of the observed summary, given each row of `asked`. The networks' "position" is its score."""
    held = min(int(_HELD_OUT_SHARE * len(examples.rows)), _MOST_HELD_OUT)
    held_out, training = examples.take(np.s_[:held]), examples.take(np.s_[held:])
    ensemble = untrained(rng, training.rows, single(training.positions), 1)
    passes, log_weights = _PASSES * len(training.rows) ** 0.75, np.zeros(len(training.rows))
    ensemble = trained(rng, ensemble, training, log_weights, held_out, passes, workers)
    log_weight, mean, factor = posteriors(ensemble, asked)[0]
    scores = scored.observed[:, None, None]
    terms = log_weight + norm.logpdf(scores, mean[..., 0], factor[..., 0, 0]) - norm.logpdf(scores)
    return logsumexp(terms, axis=(0, 2)) - np.log(len(scores)) + scored.log_density
