"""The table of simulations that every search, emulator and network learns from."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Simulations(NamedTuple):
    """One row for each simulation.

    Attributes:
        points: [n, any], where in parameter space each was run. These are positions in
            unconstrained space, to which the emulator adds θ on the user's scale.
        summaries: [n, d], with some that are not finite if the simulation failed.
    """

    points: np.ndarray
    summaries: np.ndarray

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def worked(self) -> np.ndarray:
        return np.isfinite(self.summaries).all(1)

    def take(self, rows: Any) -> "Simulations":
        return Simulations(self.points[rows], self.summaries[rows])

    def without_failures(self) -> "Simulations":
        return self.take(self.worked)

    def shuffled(self, rng: np.random.Generator) -> "Simulations":
        return self.take(rng.permutation(self.size))


def concatenated(tables: Iterable[Simulations]) -> Simulations:
    return Simulations(*map(np.concatenate, zip(*tables, strict=True)))
