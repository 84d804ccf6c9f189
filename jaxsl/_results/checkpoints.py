"""Checkpoints of `sample`.

The first record says what run the file belongs to. During warm-up the rest are a journal of costly
results: warm-up is a pure function of the seed and of those, so replaying them resumes it exactly.
When warm-up ends the journal gives way to one record of its outcome, and then the draws follow.
A posterior that is learned is likewise a function of its simulations, which are journalled: in
place of the rest of warm-up, or after the draws.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from jaxsl._estimation.estimator import Estimate
from jaxsl._estimation.selection import Selection
from jaxsl._messages import exceptions
from jaxsl._results.migration import with_levels
from jaxsl._results.records import RecordFile, Schema
from jaxsl._results.saving import CheckpointLog
from jaxsl._runner.chains import Chains, stored_as
from jaxsl._runner.runner import Journal, Runner
from jaxsl._statistics.batch import Batch
from jaxsl._statistics.mixture import Mixture
from jaxsl._statistics.simulations import Simulations
from jaxsl.covariance._whitened import Whitening
from jaxsl.likelihoods._misspecified import Adjusted
from jaxsl.mcmc._step import ChainState, StepInfo, WarmupInfo
from jaxsl.proposals._guided import Guide
from jaxsl.proposals._independent import Tuning
from jaxsl.proposals._walks import Moments, WalkState
from jaxsl.stages._base import Effort, Modes, Plan, Population
from jaxsl.stages._pilot import Pilot
from jaxsl.stages._runs import start_run
from jaxsl.stages._warmup import Warmed

SECONDS_BETWEEN_SAVES = 5.0

# Format 1: each record's name and its fields' names, which never change, and the class that is
# made of them in that order.
SCHEMAS = {
    "Chain": Schema(
        Chains,
        "key position theta log_prior log_likelihood estimate noise memory likelihood",
        lambda keys, *states: Chains(keys, ChainState(*states)),
        lambda chains: (chains.keys, *chains.states),
    ),
    "Estimate": Schema(Estimate, "batch log_share failed example"),
    "Batch": Schema(Batch, "count mean covariance rows valid"),
    "Record": Schema(
        StepInfo,
        "position log_prior log_likelihood accepted failed undefined lesson example recorded "
        "simulated",
    ),
    "Lesson": Schema(WarmupInfo, "mean tried log_posterior"),
    "Pilot": Schema(Pilot, "variance lost correlation unbiased_from distance deviations state"),
    "Simulations": Schema(Simulations, "points summaries"),
    "Survey": Schema(None, "positions rows", Simulations),  # only read: its earlier name
    "Tuning": Schema(Tuning, "mixture walk_share"),
    "Mixture": Schema(Mixture, "weight mean factor inverse df log_constant warped knots"),
    "Memory": Schema(WalkState, "factor history"),
    "History": Schema(Moments, "count mean scatter"),
    "Guide": Schema(Guide, "pairs mean factor walk tried accepted"),
    "Adjusted": Schema(Adjusted, "adjustment covariance"),
    "Whitening": Schema(Whitening, "gamma matrix inverse"),
}


class Checkpoint(Journal):
    """The journal of a warm-up, or else its outcome and the draws that followed."""

    def __init__(self, path: str | PathLike[str], warn: Callable[[str], None]) -> None:
        self.log = CheckpointLog(path, "sample", SCHEMAS, warn, SECONDS_BETWEEN_SAVES)
        self.replay: Callable[[Any], bool] = lambda work: True  # see `fingerprint.replay`
        self.identity: dict[str, Any] | None = None
        self.warmed: dict[str, Any] | None = None
        self.draws: list[dict[str, Any]] = []
        self._journal: deque[Any] = deque()
        self._after_draws: dict[str, Any] = {}  # by request, so that no draw is ever rewritten
        self._recalled: list[Any] = []
        self._last_work: Any = None
        if self.log.head is not None:
            self._read(self.log.head)

    def start(self, identity: dict[str, Any]) -> None:
        self.identity, self.warmed, self.draws = identity, None, []
        self._journal.clear()
        self._rewrite([])

    def recall(self, request: str, as_work: Callable[[Any], Any]) -> Any | None:
        if self.warmed is not None:
            return self._after_draws.pop(request, None)
        if self._journal and self._journal[0][0] == request:
            self._recalled.append(self._journal.popleft())
            self._last_work = as_work(self._recalled[-1][1])
            if not self._journal:
                self.replay(self._last_work)
            return self._recalled[-1][1]
        if self._journal:
            if self._recalled:
                self.replay(self._last_work)
            self.log.warn(
                f"Part of the warm-up in {self.log.path} is being run again: the budget, the "
                "platform or a library's version has changed. No kept draws were lost."
            )
            self._rewrite(self._recalled)
        self._journal.clear()
        self._recalled = []
        return None

    def remember(self, request: str, result: Any) -> None:
        self.log.add((request, result))

    def end_warmup(self, warmed: dict[str, Any]) -> None:
        self.warmed = warmed
        self._rewrite([])

    def add_draws(self, chunk: dict[str, Any]) -> None:
        if pending := self.log.pending:  # only the last state of the chains is of any use
            pending[-1] = {**pending[-1], "chains": None}
        self.log.add(chunk)

    def _rewrite(self, entries: list[Any]) -> None:
        self.log.restart({"identity": self.identity, "warmed": self.warmed}, entries)

    def _read(self, head: dict[str, Any]) -> None:
        migrated = partial(with_levels, identity=head["identity"])
        self.identity, self.warmed = head["identity"], migrated(head["warmed"])
        for entry in map(migrated, self.log.entries()):
            if self.warmed is None:
                self._journal.append(entry)
            elif not isinstance(entry, dict):
                self._after_draws.update([entry])
            else:
                if self.draws:
                    self.draws[-1]["chains"] = None
                self.draws.append(entry)


def saved_summaries(path: str | PathLike[str] | None) -> list[str]:
    """The names of the summaries in a checkpoint of any method. A new one has none."""
    if path is None or not (file := RecordFile(path, SCHEMAS)).holds_anything:
        return []
    return next(file.read())["identity"]["described"]["summaries"]


def snapshot(runner: Runner, warmed: Warmed) -> dict[str, Any]:
    """All that the kept draws need of warm-up."""
    (run, population, forked, _, repeats_left), log = warmed, runner.log
    return {
        "population": {
            "survey": population.survey,
            "peaks": population.modes.peaks,
            "pilot": population.effort.pilot,
            "judged": population.effort.misfit_reported,
            "hopeless": population.effort.gross_misfit,
        },
        "simulations_per_step": int(run.settings.simulations),
        "blocks": int(run.settings.blocks),
        "tuning": run.settings.tuning,
        "chains": run.chains,
        "started": run.started,
        "forked": forked,
        "repeats_left": repeats_left,
        "selection": tuple(population.selection),
        "warmup": log.traces,
        "warnings": [(type(warning).__name__, str(warning)) for warning in log.warnings],
        "simulations": runner.budget.simulations,
        "kept": list(log.kept or []),
    }


def restored(runner: Runner, plan: Plan, warmed: dict[str, Any], draws: list[Any]) -> Warmed:
    """The chains after the last of the `draws`. The log and the budget are brought up to there."""
    log, last = runner.log, [warmed, *draws][-1]
    log.traces, runner.budget.simulations = warmed["warmup"], last["simulations"]
    if log.kept is not None:
        log.kept += [x for part in [warmed, *draws] for x in part["kept"]]
    for kind, message in warmed["warnings"]:
        log.warn(message, getattr(exceptions, kind))
    stored, positions = warmed["population"], last["chains"].states.position
    effort = Effort(
        warmed["simulations_per_step"],
        warmed["blocks"],
        pilot=stored["pilot"],
        gross_misfit=stored["hopeless"],
        misfit_reported=stored["judged"],
    )
    selection, modes = Selection(*warmed["selection"]), Modes(stored["peaks"], warmed["tuning"])
    population = Population(positions, stored["survey"], selection, positions, modes, effort)
    run = start_run(np.random.default_rng(0), runner, plan, population)
    run = run._replace(
        chains=stored_as(run.chains, last["chains"]),
        step=sum(chunk["trace"].accepted.shape[1] for chunk in draws),
        started=warmed["started"] or bool(draws),
    )
    return Warmed(run, population, warmed["forked"], "", warmed.get("repeats_left", 0))
