"""The posterior network of `sample`, as a challenger to the emulator on the same table.

The emulator needs fewer simulations. The network needs no shape for the summaries, so it goes on
improving after the emulator has stopped. Simulations that neither has seen decide between them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from jaxsl._emulation.checks import MORE, MOST_DISAGREEMENT, MOST_ERROR
from jaxsl._emulation.contrast import gain
from jaxsl._emulation.emulator import Task, given_comparable, log_densities
from jaxsl._emulation.features import positions_in
from jaxsl._emulation.posterior import Posterior
from jaxsl._inference.learning import error_of, target_of, threads
from jaxsl._learning import ensemble
from jaxsl._learning.design import estimated_design
from jaxsl._learning.error import SMALL, moved_from
from jaxsl._learning.learner import LearnedPosterior, learn
from jaxsl._messages.exceptions import ConvergenceWarning
from jaxsl._runner.runner import Runner
from jaxsl._statistics import mixture
from jaxsl._statistics.changes import Change
from jaxsl._statistics.normal_mixtures import best_mixture
from jaxsl._statistics.simulations import Simulations

_LEAST_ROWS = 5000  # with fewer, the network seldom wins
_LEAST_TESTS = 20  # enough for a rough standard error
_LEAST_DISTINCT = 0.1  # of each parameter's values; a grid has no density to correct for
_SHARES = (0.25, 0.5, 1.0)  # of the table, in turn. The last move shows what error is left
_BLOCK = 150  # tests that are paired with each other
_PROBABLY, _CLEARLY = 1.0, 3.0  # standard errors
_LEAST_EFFECTIVE = 0.05  # share of the network's draws, once they are corrected for the design


class Challenge(NamedTuple):
    learned: LearnedPosterior
    margin: float  # standard errors by which the network did better
    gap: Change  # between the two posteriors

    @property
    def won(self) -> bool:
        return self.margin > _PROBABLY


def challenge(
    rng: np.random.Generator,
    runner: Runner,
    task: Task,
    table: Simulations,
    posterior: Posterior,
    draws: np.ndarray,
) -> Challenge | None:
    """Train the network and compare it with the emulator. None if the table is unsuitable."""
    table, tests = table.shuffled(rng), posterior.selected.tests
    worked = table.worked
    distinct = min(len(np.unique(column)) for column in positions_in(table.points).T)
    if (
        worked.sum() < _LEAST_ROWS
        or distinct < _LEAST_DISTINCT * len(worked)
        or sum(len(x.points) for x in tests) < _LEAST_TESTS
    ):
        return None
    number = {table.points[row].tobytes(): row for row in np.flatnonzero(worked)}
    tested = [np.array([number[point.tobytes()] for point in x.points], int) for x in tests]
    unseen = np.isin(np.arange(len(worked)), np.concatenate(tested))

    guess = best_mixture(draws, 6)
    designed = positions_in(table.points)[~unseen & (worked | task.penalize_failures)]
    design = estimated_design(designed, guess)
    target = target_of(runner, lambda positions: mixture.log_density(design, positions))
    examples = Simulations(positions_in(table.points), table.summaries)
    training, learned = examples.take(worked & ~unseen), None
    for share in _SHARES:
        part = training.take(np.s_[: int(share * training.size)])
        learned = learn(rng, part, target, learned, None if learned else guess, threads(runner))
    assert learned is not None
    margin = _margin(posterior, learned, [examples.take(rows) for rows in tested])
    gap = moved_from(draws, target.prior(draws)[0], learned.found, learned.shape)
    return Challenge(learned, margin, gap)


def _margin(posterior: Posterior, learned: LearnedPosterior, originals: list[Simulations]) -> float:
    """Standard errors by which the network wins. It gets the tests unjittered, as `originals`."""
    best, _, tests = posterior.selected
    before, after = [], []
    for emulator, own, original in zip(best.emulators, tests, originals, strict=True):
        for start in range(0, len(own.points) - 1, _BLOCK):
            block = np.s_[start : start + _BLOCK]
            before.append(_paired(log_densities(given_comparable(emulator), *own.take(block))))
            after.append(_paired(ensemble.log_densities(learned.ensemble, original.take(block))))
    # Each pair counts in the scores of both its tests, which halves their apparent standard error.
    return gain(np.concatenate(before), np.concatenate(after)) / 2


def _paired(log_densities: np.ndarray) -> np.ndarray:
    """For each of t tests, the mean log chance of telling its θ from another's, given both rows.

    Any term in θ alone or in the summaries alone cancels from the densities [θ, summaries]. So a
    likelihood and a posterior can be compared, whatever the design.
    """
    values = log_densities.clip(-1e30)
    own = np.diagonal(values)
    return log_expit(own + own[:, None] - values - values.T).clip(-12).mean(1)


def _is_settled(found: Challenge) -> bool:
    """Whether the loser is to blame for a gap between the two. A clear win alone does not show it.

    The better of two rough answers can still be far out. So a network that won must be precise, and
    one that lost must be too imprecise to cast doubt on the emulator.
    """
    error = error_of(found.learned)
    if abs(found.margin) < _CLEARLY:
        return False
    return not error.exceeds(SMALL) if found.won else error.exceeds(MOST_ERROR)


def doubts(found: Challenge) -> list[ConvergenceWarning]:
    """At most one warning about the contest's winner, for the first check that fails."""
    messages = []
    if found.won and found.learned.found.effective_share < _LEAST_EFFECTIVE:
        messages.append("the posterior lies at the edge of those run so far, and may be cut off")
    if found.won and (error := error_of(found.learned)).exceeds(MOST_ERROR):
        messages.append(f"the estimated error of the learned posterior could move {error}")
    if found.gap.exceeds(MOST_DISAGREEMENT) and not _is_settled(found):
        messages.append(
            "an emulator of the summaries and a network for θ disagree. Going from one to the "
            f"other moves {found.gap}"
        )
    return [ConvergenceWarning(f"Too few simulations: {x}. {MORE}") for x in messages[:1]]
