"""Summaries that add nothing: those that never vary, and those that others determine."""

import numpy as np

_ROUNDINGS = 16  # the error that a few operations on one value can build up
_SUSPECT = 1e-3  # a column is looked at closely if earlier ones leave less than this share of it
_LEAST_SLOPE = 1e-4  # for a column to count as a source


def constant_columns(rows: np.ndarray, resolution: float) -> np.ndarray:
    """Which columns vary only by rounding. `resolution` is the relative error of one value."""
    return np.ptp(rows, axis=0) <= _ROUNDINGS * resolution * np.abs(rows).max(0)


def linear_sources(rows: np.ndarray, resolution: float) -> dict[int, list[int]]:
    """Maps each column that is linear in earlier ones, up to rounding, to those earlier columns."""
    table = np.column_stack([np.ones(len(rows)), rows])
    typical = np.median(np.abs(table), axis=0)
    table = table / np.where(typical > 0, typical, np.abs(table).max(0) + 1e-300)
    table /= np.abs(table).max(1, keepdims=True)  # rounding is relative to each row's size
    left = np.abs(np.diag(np.linalg.qr(table, mode="r")))
    found: dict[int, list[int]] = {}
    for column in np.flatnonzero(left < _SUSPECT * np.linalg.norm(table, axis=0)).tolist():
        earlier = [index for index in range(column) if index - 1 not in found]
        slopes = np.linalg.lstsq(table[:, earlier], table[:, column])[0]
        error = np.abs(table[:, earlier] @ slopes - table[:, column]).max()
        rounding = _ROUNDINGS * resolution * (1 + min(np.abs(slopes).sum(), 100)) + 1e-13
        pairs = zip(earlier[1:], np.abs(slopes[1:]), strict=True)
        # With no source, it is only a column that varies little beside its size.
        if error <= rounding and (sources := [i - 1 for i, slope in pairs if slope > _LEAST_SLOPE]):
            found[column - 1] = sources
    return found
