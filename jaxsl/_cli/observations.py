"""From the columns of a file to the observation that a model takes."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsl._cli.tables import DataFile
from jaxsl._messages.names import matched
from jaxsl._model.simulator import Simulator


def observation(are_summaries: bool, simulator: Simulator, read: DataFile) -> dict[str, Any]:
    """Columns are matched by name where the model has names, and otherwise taken in order."""
    if are_summaries:
        return {"summaries": _summaries(simulator, read)}
    if isinstance(simulator.data_shapes, dict):
        columns = by_name(read.names, read.values.T)
        if not columns:
            raise ValueError(
                f"Give the file a header with the names {list(simulator.data_shapes)}."
            )
        return {"data": columns}
    example = simulator.probed.example if simulator.on_host else None
    if read.names and any(isinstance(name, str) for name in getattr(example, "columns", ())):
        return {"data": by_name(read.names, read.values.T)}
    shape = simulator.data_shapes.shape
    if np.squeeze(read.values).shape == tuple(size for size in shape if size != 1):
        return {"data": read.values.reshape(shape)}
    if len(shape) == 1 and read.data.ndim == 2:
        raise ValueError(
            f"The model fits one series, but the file has {read.data.shape[1]} columns "
            f"{list(read.names) or ''}. Pick one with --column."
        )
    return {"data": read.data}


def _summaries(simulator: Simulator, read: DataFile) -> Any:
    """The observed summaries. A row takes its names from the header, a column from its labels."""
    if min(read.values.shape) > 1:
        raise ValueError("Summaries must be one row or one column. Pick one with --column.")
    values = read.values.ravel()
    beside = read.labels if read.values.shape[1] == 1 else ()
    labels = beside or (read.names if len(read.values) == 1 else ())
    is_bare = [name for name, _ in simulator.parts] == ["summary"]
    # A model that returns a bare vector has no names that the file's could be checked against.
    if not labels or (is_bare and not any(matched(labels, simulator.all_names).values())):
        return values
    return by_name(labels, values)


def by_name(names: Sequence[str], values: np.ndarray) -> dict[str, Any]:
    if doubled := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"The file has {doubled[0]!r} more than once. Keep one, or rename them.")
    return dict(zip(names, values, strict=False))
