"""The posterior of any data set, from networks that each correct the one before.

A long data set pins θ to a hundredth of the prior's width, and one network is not that exact. So
each learns θ in the units of the last one's posterior, where what is left to learn is of size one.
All of this happens on a scale where the prior is about standard normal.
"""

from typing import NamedTuple

import numpy as np

from jaxsl._learning import network
from jaxsl._learning.encoding import encode
from jaxsl._learning.ensemble import Ensemble, Normals, Threads, posteriors, trained, untrained
from jaxsl._learning.learner import MEMBERS
from jaxsl._learning.rows.fixed import RowForm
from jaxsl._learning.rows.regression import Sheets
from jaxsl._learning.rows.scores import Guess, Scorer, newton_steps, trained_scorer
from jaxsl._statistics.clouds import thinned
from jaxsl._statistics.em import Parts
from jaxsl._statistics.simulations import Simulations

_PASSES, _SCORER_PASSES = 220, 120  # training on n data sets draws this times n^0.75 examples
_MOST_LOOKED_AT = 4096  # held-out data sets that are scored during training
_WORST = -20.0  # a held-out log density is floored at the median plus this, so no outlier decides
_JITTER = 1e-5  # share of the trace added to a covariance's diagonal, to cover float32's rounding


class Evidence(NamedTuple):
    """Data sets in the form that the networks take: fixed summaries, and optionally rows."""

    summaries: np.ndarray  # [n, d]
    sheets: Sheets | None  # their rows, if summaries are to be learned from those

    def take(self, chosen: np.ndarray) -> "Evidence":
        return Evidence(self.summaries[chosen], self.sheets and self.sheets.take(chosen))


class Correction(NamedTuple):
    scorer: Scorer | None
    ensemble: Ensemble


class Cascade(NamedTuple):
    form: RowForm | None
    used: np.ndarray  # the summaries that vary, and repeat no other
    corrections: list[Correction]


class Approach(NamedTuple):
    """The input of one correction: each data set's posterior so far, and its summaries."""

    guess: Guess
    inputs: np.ndarray

    def take(self, chosen: np.ndarray) -> "Approach":
        return Approach(self.guess.take(chosen), self.inputs[chosen])


def started(form: RowForm | None, summaries: np.ndarray) -> Cascade:
    some = thinned(summaries, 8192)
    distinct = np.sort(np.unique(some, axis=1, return_index=True)[1])
    return Cascade(form, distinct[np.ptp(some[:, distinct], axis=0) > 0], [])


def approach(cascade: Cascade, evidence: Evidence, threads: Threads) -> Approach:
    """Run all corrections but the last, and return the last one's input."""
    *earlier, last = cascade.corrections
    size = len(last.ensemble.centre)
    guess = final_guess(cascade._replace(corrections=earlier), evidence, size, threads)
    return _approach(cascade, last.scorer, evidence, guess, threads)


def final_guess(cascade: Cascade, evidence: Evidence, size: int, threads: Threads) -> Guess:
    """Each data set's normal approximation after all corrections. With none, it is the prior."""
    if not cascade.corrections:
        shape = len(evidence.summaries), size
        return Guess(np.zeros(shape), np.broadcast_to(np.eye(size), (*shape, size)))
    return corrected(
        cascade.corrections[-1].ensemble, approach(cascade, evidence, threads), threads
    )


def earlier_guess(
    cascade: Cascade, earlier: Cascade, found: Approach, evidence: Evidence, threads: Threads
) -> Guess:
    """The normal approximations that the cascade gave before the last round of training."""
    if len(earlier.corrections) < len(cascade.corrections):
        return found.guess
    scorer, ensemble = earlier.corrections[-1]
    return corrected(ensemble, _approach(earlier, scorer, evidence, found.guess, threads), threads)


def _approach(
    cascade: Cascade, scorer: Scorer | None, evidence: Evidence, guess: Guess, threads: Threads
) -> Approach:
    def learned(chosen: np.ndarray) -> np.ndarray:
        assert scorer and cascade.form and evidence.sheets
        return newton_steps(scorer, cascade.form, evidence.sheets.take(chosen), guess.take(chosen))

    parts = [evidence.summaries[:, cascade.used], guess.summaries]
    parts += [threads.by_rows(learned, np.arange(len(guess.mean)))] if scorer else []
    return Approach(guess, np.hstack(parts, dtype=np.float32))


def corrected(ensemble: Ensemble, found: Approach, threads: Threads) -> Guess:
    """Apply one correction. The new normal has the networks' average mean and covariance."""

    def moments(rows: np.ndarray) -> np.ndarray:
        inputs = encode(ensemble.encoder, rows)
        inputs = np.resize(inputs, (network.SCORED, *inputs.shape[1:]))
        each = [network.run(network.moments, x, ensemble.frames, inputs) for x in ensemble.members]
        own = [np.vstack([mean[None], squares - mean * mean[:, None]]) for mean, squares in each]
        return np.mean(own, 0, float).transpose(2, 0, 1)[: len(rows)]

    def update(chosen: np.ndarray) -> np.ndarray:
        old, inputs = found.take(chosen)
        new = np.vstack(
            [moments(x) for x in np.split(inputs, range(0, len(inputs), network.SCORED)[1:])]
        )
        shift, covariance = new[:, 0], new[:, 1:]
        jitter = _JITTER * (np.einsum("nii->n", covariance) + np.square(shift).sum(1))
        factor = np.linalg.cholesky(covariance + jitter[:, None, None] * np.eye(shift.shape[1]))
        mean = old.mean + np.linalg.solve(old.whitening, shift[..., None])[..., 0]
        return np.hstack([mean[:, None], np.tril(np.linalg.solve(factor, old.whitening))])

    both = threads.by_rows(update, np.arange(len(found.inputs)))
    return Guess(both[:, 0], both[:, 1:])


def rescored(
    rng: np.random.Generator,
    cascade: Cascade,
    evidence: Evidence,
    points: np.ndarray,
    training: np.ndarray,
    extends: bool,
    threads: Threads,
) -> tuple[Cascade, Approach]:
    """Train the last correction's scorer, and return the cascade and that correction's input.

    If `extends` is true, a new correction is appended first. The first correction has no scorer,
    since there is no estimate to take the score at. `refined` then trains the networks for θ.
    """
    last, size = (cascade.corrections or [None])[-1], points.shape[1]
    base = cascade if extends else cascade._replace(corrections=cascade.corrections[:-1])
    scorer, guess = None, final_guess(base, evidence, size, threads)
    if last and base.corrections and cascade.form and evidence.sheets:
        examples = evidence.sheets.take(training), points[training], guess.take(training)
        passes = _SCORER_PASSES * len(training) ** 0.75
        scorer = trained_scorer(rng, cascade.form, *examples, passes, threads, last.scorer)
    found = _approach(cascade, scorer, evidence, guess, threads)
    if last and not extends:
        ensemble = last.ensemble
    else:
        standard_normal = Parts(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
        ensemble = untrained(rng, found.inputs[training[:8192]], standard_normal, MEMBERS, False)
    return cascade._replace(corrections=[*base.corrections, Correction(scorer, ensemble)]), found


def refined(
    rng: np.random.Generator,
    cascade: Cascade,
    found: Approach,
    points: np.ndarray,
    training: np.ndarray,
    held_out: np.ndarray,
    threads: Threads,
) -> Cascade:
    """Train the last correction's networks further, from their current weights."""
    *earlier, last = cascade.corrections
    examples, passes = (
        Simulations(found.guess.whitened(points), found.inputs),
        _PASSES * len(training) ** 0.75,
    )
    tests, flat = examples.take(held_out[:_MOST_LOOKED_AT]), np.zeros(len(training))
    ensemble = trained(rng, last.ensemble, examples.take(training), flat, tests, passes, threads)
    return cascade._replace(corrections=[*earlier, last._replace(ensemble=ensemble)])


def held_out_score(cascade: Cascade, found: Approach, points: np.ndarray) -> float:
    """The mean log posterior density of the true θ, up to a constant and with outliers floored."""
    ensemble = cascade.corrections[-1].ensemble
    tests = (
        encode(ensemble.encoder, found.inputs),
        ensemble.standardised(found.guess.whitened(points))[None],
    )
    each = [network.log_densities(x, ensemble.frames, *tests)[0] for x in ensemble.members]
    scores = np.logaddexp.reduce(each) + found.guess.summaries[:, points.shape[1] :].sum(1)
    return float(np.fmax(scores, np.nanmedian(scores) + _WORST).mean() - np.log(len(each)))


def final_posteriors(cascade: Cascade, found: Approach) -> Normals:
    """Each network's posterior mixture. The arrays have the leading axes [data sets, members]."""
    members = posteriors(cascade.corrections[-1].ensemble, found.inputs)
    log_weight, mean, factor = (np.stack(x, axis=1) for x in zip(*members, strict=True))
    unwhitening = np.linalg.inv(found.guess.whitening)[:, None, None]
    mean = found.guess.mean[:, None, None] + (unwhitening @ mean[..., None])[..., 0]
    return Normals(log_weight, mean, np.tril(unwhitening @ factor))
