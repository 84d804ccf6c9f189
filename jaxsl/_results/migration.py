"""What files from earlier releases lack. It is made good once, as they are read."""

from typing import Any

import jax
import numpy as np

from jaxsl._runner.chains import Chains
from jaxsl.summaries import _covariates


def later_summaries(stored: list[str], found: list[str]) -> list[str]:
    """The summaries of the covariates, if a file lacks just those. The model must drop them."""
    later = [name for name in found if _covariates.NAME in name]
    return later if [name for name in found if name not in later] == list(stored) else []


def as_batch(record: Any) -> dict[str, Any]:
    """A batch of a checkpoint's entries. Those of `emulate` were once stored as a bare list."""
    return record if isinstance(record, dict) else {"entries": record, "seconds": {}}


def with_levels(record: Any, identity: dict[str, Any]) -> Any:
    """Gives an acceptance level to chains of the default proposal that were stored without one.

    The level is uniform and independent of the rest of the state, so a new one keeps a chain exact.
    """

    def migrated(part: Any) -> Any:
        if not isinstance(part, Chains) or jax.tree.leaves(part.states.adaptation):
            return part
        levels = np.random.default_rng(part.keys.ravel()).uniform(-1, 1, len(part.keys))
        return part._replace(states=part.states._replace(adaptation=levels))

    if identity["described"]["proposal"] != "Independent()":
        return record
    return jax.tree.map(migrated, record, is_leaf=lambda x: isinstance(x, Chains))
