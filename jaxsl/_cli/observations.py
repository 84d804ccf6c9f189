"""From the columns of a file to the observation that a model takes."""

from typing import Any

import numpy as np

from jaxsl._cli.tables import DataFile
from jaxsl._model.simulator import Simulator


def observation(are_summaries: bool, simulator: Simulator, read: DataFile) -> dict[str, Any]:
    """Columns are matched by name where the model has names, and otherwise taken in order."""
    columns = dict(zip(read.names, read.values.T, strict=False))
    if are_summaries:
        if min(read.values.shape) > 1:
            raise ValueError("Summaries must be one row or one column. Pick one with --column.")
        known = set(columns) & set(simulator.all_names) if simulator.parts else columns
        named = len(read.values) == 1 and known
        row = {name: column[0] for name, column in columns.items()}
        return {"summaries": row if named else read.values.ravel()}
    if isinstance(simulator.data_shapes, dict):
        if not columns:
            raise ValueError(
                f"Give the file a header with the names {list(simulator.data_shapes)}."
            )
        return {"data": columns}
    example = simulator.probed.example if simulator.on_host else None
    if hasattr(example, "columns") and set(columns) & set(example.columns):
        return {"data": columns}
    shape = simulator.data_shapes.shape
    if np.squeeze(read.values).shape == tuple(size for size in shape if size != 1):
        return {"data": read.values.reshape(shape)}
    if len(shape) == 1 and read.data.ndim == 2:
        raise ValueError(
            f"The model fits one series, but the file has {read.data.shape[1]} columns "
            f"{list(read.names) or ''}. Pick one with --column."
        )
    return {"data": read.data}
