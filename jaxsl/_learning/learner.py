"""One pass over a table: choose the rows that resemble the observation, train, and judge."""

from typing import NamedTuple

import numpy as np

from jaxsl._learning import error
from jaxsl._learning.ensemble import Ensemble, Threads, resemblance, trained, untrained
from jaxsl._learning.posterior import Candidates, Target, candidates, ratio
from jaxsl._statistics.changes import Change
from jaxsl._statistics.clouds import resample
from jaxsl._statistics.em import Parts
from jaxsl._statistics.normal_mixtures import best_mixture, blended, single
from jaxsl._statistics.simulations import Simulations

MEMBERS = 2
HELD_OUT = 10  # every tenth row of a table is never trained on
_NEAREST_SHARE = 0.6  # the share of a large table that is trained on: the rows most like the data
_ALWAYS_KEPT = 8000  # rows: with fewer, a network needs even those that are unlike the observation
_PASSES = 180  # training on n rows draws this times n^0.75 examples, so epochs fall as n grows
_PROBES = 8  # posterior draws that resemblance is measured by
_FLATTENED = 0.9  # a row's weight, prior/design, is capped at this quantile over the posterior
_LEAST_LOG_WEIGHT = -3.0  # the floor of a row's log weight, relative to that cap
_MOST_JUDGED = 100_000  # rows that the support and the tests are chosen from
_SUPPORT_SHARE, _LEAST_SUPPORT = 0.08, 200  # the nearest rows, whose θ bound the posterior
_TESTED_SHARE, _LEAST_TESTS = 0.4, 100  # the nearest held-out rows, which test calibration
_MOST_LOOKED_AT = 4096  # held-out rows, during training
_CANDIDATES = 2**15  # importance draws that represent the posterior
_SHAPED_BY, _MOST_PARTS = 3000, 6  # the draws and most components of the mixture fitted to it
_SETTLED = Change(0.5, 0.4, 0.3)  # after a greater move, the networks start afresh
_UNKNOWN = Change(np.inf, np.inf, 1.0)


class LearnedPosterior(NamedTuple):
    ensemble: Ensemble
    target: Target  # its design is the one that the networks saw, the rows' weights included
    support: np.ndarray  # the positions of the rows that are most like the observation
    found: Candidates
    shape: Parts  # a mixture that is fitted to the posterior
    disagreement: Change  # between the members
    miscalibration: Change  # on held-out rows that are like the observation
    moved: Change  # since the pass before

    def draws(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Resample nearly distinct positions, with their log densities up to a constant."""
        found, parts, each = self.found, [], _CANDIDATES // 8
        for start in range(0, count, each):
            if start:
                found = candidates(rng, self.ensemble, self.target, self.support, _CANDIDATES)
            chosen = resample(rng, found.log_weights, min(each, count - start))
            parts.append((found.positions[chosen], found.log_density[chosen]))
        positions, log_densities = map(np.concatenate, zip(*parts, strict=True))
        return positions, log_densities


def learn(
    rng: np.random.Generator,
    table: Simulations,
    target: Target,
    earlier: LearnedPosterior | None,
    guess: Parts | None,
    threads: Threads,
) -> LearnedPosterior:
    """Learn the posterior from a table whose θ were chosen without regard to their own summaries.

    An `earlier` posterior selects and weights the rows. Its networks are trained further, unless it
    was still changing or there is a new `guess`, a mixture with a component at each likely mode.
    """
    chosen = rng.permutation(table.size)
    log_weights, ensemble = np.zeros(len(chosen)), None
    if earlier is not None:
        order = _by_resemblance(rng, earlier.ensemble, earlier.found, table.summaries, threads)
        chosen = rng.permutation(order[: max(int(_NEAREST_SHARE * len(order)), _ALWAYS_KEPT)])
        ratios = threads.by_rows(target.log_ratio, table.points[chosen])
        ceiling = np.quantile(target.log_ratio(earlier.found.draws(rng, _SHAPED_BY)), _FLATTENED)
        log_weights, target = _log_weights(ratios, ceiling), _weighted(target, ceiling)
        ensemble = None if guess or earlier.moved.exceeds(_SETTLED) else earlier.ensemble
    unseen = chosen % HELD_OUT == 0
    # Thinning gives the held-out rows the same design as the weights give the rest.
    testable = unseen & (np.log(rng.uniform(size=len(chosen))) < log_weights - np.max(log_weights))
    testable = testable if testable.any() else unseen
    training, held_out = table.take(chosen[~unseen]), table.take(chosen[testable][:_MOST_LOOKED_AT])
    if ensemble is None:
        overall = single(training.points)
        guess = guess or (earlier.shape if earlier else overall)
        frames = blended([(0.9, guess), (0.1, overall)])
        ensemble = untrained(rng, training.summaries, frames, MEMBERS, target.pooled)
    passes = _PASSES * training.size**0.75
    ensemble = trained(rng, ensemble, training, log_weights[~unseen], held_out, passes, threads)

    judged = table.take(chosen[:_MOST_JUDGED])
    support, tests = _neighbours(rng, ensemble, target, judged, testable, threads)
    found = candidates(rng, ensemble, target, support, _CANDIDATES)
    shape = best_mixture(found.draws(rng, _SHAPED_BY), _MOST_PARTS)
    return LearnedPosterior(
        ensemble,
        target,
        support,
        found,
        shape,
        error.disagreement(found, shape),
        error.miscalibration(ensemble, tests),
        error.moved(earlier.found, found, shape) if earlier else _UNKNOWN,
    )


def _log_weights(log_ratios: np.ndarray, ceiling: float) -> np.ndarray:
    """Weights in the loss that make the design follow the prior, across most of the posterior.

    Weighing the draws instead would magnify the networks' errors wherever the design is thin.
    """
    return np.clip(log_ratios - ceiling, _LEAST_LOG_WEIGHT, 0)


def _weighted(target: Target, ceiling: float) -> Target:
    def log_design(positions: np.ndarray) -> np.ndarray:
        log_prior, plain = target.prior(positions)[1], target.log_design(positions)
        return plain + _log_weights(ratio(log_prior, plain), ceiling)

    return target._replace(log_design=log_design)


def _neighbours(
    rng: np.random.Generator,
    ensemble: Ensemble,
    target: Target,
    rows: Simulations,
    testable: np.ndarray,
    threads: Threads,
) -> tuple[np.ndarray, Simulations]:
    """The positions of the rows most like the observation, and the testable rows most like it."""
    rough = candidates(rng, ensemble, target, rows.points[:_SHAPED_BY], _SHAPED_BY)
    order = _by_resemblance(rng, ensemble, rough, rows.summaries, threads)
    support, tests = (
        order[: max(int(_SUPPORT_SHARE * len(order)), _LEAST_SUPPORT)],
        order[testable[order]],
    )
    tests = tests[: max(int(_TESTED_SHARE * len(tests)), _LEAST_TESTS)]
    return rows.points[support], rows.take(tests)


def _by_resemblance(
    rng: np.random.Generator,
    ensemble: Ensemble,
    found: Candidates,
    rows: np.ndarray,
    threads: Threads,
) -> np.ndarray:
    """The rows' indices, from the most like the observation to the least."""
    draws = found.positions[resample(rng, found.under_design, _PROBES)]
    return np.argsort(-resemblance(ensemble, rows, draws, threads), kind="stable")
