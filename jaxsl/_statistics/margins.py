"""One column of a sample as normal scores, and the way back to its density at one value.

An atom is a value that many rows share. The cell is the distinct values nearest the observation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

_CELL_SHARE, _LEAST_IN_CELL = 0.04, 20  # of the rows, that measure the density at the observation
_NEIGHBOURS = 4  # distinct values on each side, that give the step of a lattice
_CONTINUOUS = 0.25  # distinct values over rows, outside the atoms; a lattice has fewer
_APART = 8.0  # the mean score of atoms that are not the observation
_ACROSS = (np.arange(32) + 0.5) / 32


class Unreached(ValueError):
    """No value in the column `args[0]` lies near the observed one."""


class Margin(NamedTuple):
    scores: np.ndarray  # [n]
    observed: np.ndarray  # equally likely scores of the observation; they differ if it has ties
    cell: np.ndarray  # the least and greatest score of the values nearest the observation
    log_density: float  # at the observation, of a column whose scores are standard normal


def margin(rng: np.random.Generator, rows: np.ndarray, observed: np.ndarray, column: int) -> Margin:
    """One column's normal scores, with ties broken at random, and its density at the observation.

    The density of a value on a lattice is its probability over the lattice's step, which is what a
    normal density would approximate. That of an atom among continuous values is its probability.
    """
    values, index, counts = np.unique(rows[:, column], return_inverse=True, return_counts=True)
    gaps = values - observed[column]
    gaps[np.abs(gaps) <= 1e-6 * abs(observed[column])] = 0
    atoms = counts >= max(_CELL_SHARE * len(rows), _LEAST_IN_CELL)
    rest = counts[~atoms]
    continuous = len(rest) > max(_CONTINUOUS * rest.sum(), _LEAST_IN_CELL)
    # The density jumps at the edge of an atom, and a network would smooth that over.
    apart = atoms & (gaps != 0) & continuous
    counts = np.where(apart, 0, counts)
    if not len(cell := _cell(gaps, counts)):
        raise Unreached(column)

    def scores_of(ranks: np.ndarray) -> np.ndarray:
        return ndtri((ranks / counts.sum()).clip(1e-9, 1 - 1e-9))

    scores = scores_of(np.cumsum(counts)[index] - counts[index] * rng.uniform(size=len(rows)))
    scores = np.where(apart[index], rng.normal(_APART, 1, len(rows)), scores)
    own = scores_of(counts[gaps < 0].sum() + counts[gaps == 0].sum() * _ACROSS)
    length = 1.0 if len(values) == 1 or (continuous and len(cell) == 1) else _length(values, cell)
    ends = scores_of(counts[: cell[0]].sum() + np.array([0, counts[cell].sum()]))
    return Margin(scores, own, ends, float(np.log(counts[cell].sum() / counts.sum() / length)))


def _cell(gaps: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The numbers of the distinct values nearest the observation, short of any far commoner one."""
    tail = min(counts[gaps <= 0].sum(), counts[gaps >= 0].sum())
    if not tail:
        return np.zeros(0, int)
    wanted = min(max(min(_CELL_SHARE * counts.sum(), tail / 2), _LEAST_IN_CELL), counts.sum())
    distances = np.where(counts > 0, np.abs(gaps), np.inf)
    order = np.argsort(distances)
    radius = distances[order][np.cumsum(counts[order]) >= wanted][0]
    common = distances[(counts >= wanted) & (distances > 0)].min(initial=np.inf)
    return np.flatnonzero((distances <= radius * (1 + 1e-4)) & (distances < common * (1 - 1e-4)))


def _length(values: np.ndarray, cell: np.ndarray) -> float:
    near = values[max(cell[0] - _NEIGHBOURS, 0) : cell[-1] + _NEIGHBOURS + 1]
    return float(np.ptp(values[cell]) + np.median(np.diff(near)))
