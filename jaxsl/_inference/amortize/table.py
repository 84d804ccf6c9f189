"""The growing table of simulated data sets, and its checkpoint.

The first record of a checkpoint identifies the run, and each later one holds whole batches ("lots")
of simulations. Resuming trains the networks again, and repeats no simulation that was saved.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxsl._inference.amortize.describing import Description, joined_evidence, simulated_evidence
from jaxsl._inference.amortize.identity import require_same_model
from jaxsl._inference.amortize.source import Simulated, Sweep
from jaxsl._learning.cascade import Evidence
from jaxsl._results.fingerprint import refusal
from jaxsl._results.records import Schema
from jaxsl._results.saving import CheckpointLog
from jaxsl._runner import devices
from jaxsl.random._keys import generator

_SCHEMAS = {"lot": Schema(Simulated, "positions values covariates lengths cost")}
_HELD_OUT = 16  # one simulation in this many is never trained on
_SECONDS_BETWEEN_SAVES = 0.5
_AT_ONCE = 8  # batches of a JAX simulator that are run in parallel


class Corpus(NamedTuple):
    """Simulated data sets. Several may be cut from one simulation."""

    positions: np.ndarray
    evidence: Evidence
    unseen: np.ndarray  # whether each is held out from training
    first: np.ndarray  # whether it is the first of its simulation

    @property
    def without_rows(self) -> "Corpus":
        return self._replace(evidence=self.evidence._replace(sheets=None))


def joined_corpus(parts: list[Corpus]) -> Corpus:
    positions, evidence, unseen, first = zip(*parts, strict=True)
    return Corpus(
        np.vstack(positions), joined_evidence(list(evidence)), np.hstack(unseen), np.hstack(first)
    )


def lot_size(number: int) -> int:
    """The first lots are small, so that a small budget still meets many designs and lengths."""
    return 16 if number < 64 else 64 if number < 256 else 256


class Supply:
    """Batches of simulations in a fixed order: first those of the checkpoint, then new ones."""

    def __init__(self, source: Sweep, seed: Any, path: Any, identity: dict[str, Any]) -> None:
        self.source, self.seed, self.count = source, seed, 0
        warn = source.runner.log.warn
        self.log = CheckpointLog(path, "amortize", _SCHEMAS, warn, _SECONDS_BETWEEN_SAVES)
        if self.log.head is None:
            self.log.restart({"identity": identity}, [])
        else:
            stored = self.log.head["identity"]
            require_same_model(stored, identity, source.runner, f"The checkpoint {path}")
            for name, value in stored["call"].items():
                if identity["call"][name] != value:
                    raise refusal(path, name)
        self._ready: list[Simulated] = list(self.log.entries())

    def lots(self) -> Iterator[tuple[int, Simulated]]:
        """Yield each batch with its number. Raises `Stopped` when the budget allows no more."""
        runner = self.source.runner
        while True:
            if not self._ready:
                self._simulate()
            lot, self.count = self._ready.pop(0), self.count + 1
            runner.log.spend(lot.cost, lot.cost)
            yield self.count - 1, lot

    def more(
        self,
        found: list[Corpus],
        description: Description,
        wanted: float,
        most: float,
        seconds: float,
    ) -> list[Corpus]:
        """Extend `found` to `wanted` data sets, unless the run reaches `most` or `seconds`.

        Those are limits on the whole run's simulations and time.
        """
        budget, found, lots = self.source.runner.budget, list(found), self.lots()
        count = sum(len(x.positions) for x in found)
        while count < wanted and budget.simulations < most and budget.seconds < seconds:
            some = [next(lots)]
            while self._ready and len(some) < _AT_ONCE and budget.simulations < most:
                some.append(next(lots))
            found += (new := self.described(some, description))
            count += sum(len(x.positions) for x in new)
        return found

    def described(
        self, lots: list[tuple[int, Simulated]], description: Description
    ) -> list[Corpus]:
        def one(item: tuple[int, Simulated]) -> Corpus:
            (number, lot), spacing = item, self.source.spacing
            rng = generator(self.seed, f"gaps of lot {number}")
            owners, evidence = simulated_evidence(rng, description, lot, spacing)
            first = np.isin(np.arange(len(owners)), np.unique(owners, return_index=True)[1])
            return Corpus(lot.positions[owners], evidence, owners % _HELD_OUT == 0, first)

        return [x for x in devices.map_locally(one, lots) if len(x.positions)]

    def _simulate(self) -> None:
        runner, on_host = self.source.runner, self.source.runner.simulator.on_host
        runner.budget.check(1)
        numbers = range(self.count, self.count + (1 if on_host else _AT_ONCE))
        ends = np.minimum(np.cumsum([lot_size(x) for x in numbers]), runner.budget.simulations_left)
        jobs = [x for x in zip(numbers, map(int, np.diff(ends, prepend=0)), strict=True) if x[1]]

        def simulated(index: int) -> Simulated:
            number, count = jobs[index]
            return self.source.lot(generator(self.seed, f"lot {number}"), count)[0]

        self._ready = [simulated(0)] if on_host else devices.map_tiles(simulated, len(jobs))
        for lot in self._ready:
            self.log.add(lot)
