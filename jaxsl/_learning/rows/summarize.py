"""Learned summaries for one observed data set, as a `summarize` function. It imports no JAX."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsl._learning.rows.fixed import HISTORY, RowForm, prepared
from jaxsl._learning.rows.row_network import RowWeights, Stretches, summed
from jaxsl._model.calling import call
from jaxsl._model.gaps import arrays_of

NO_CONTEXT = np.zeros((1, 1), np.float32)  # since there is only one estimate of θ


class RowDesign(NamedTuple):
    """What every simulation shares with the observed data."""

    missing: np.ndarray  # [rows, columns]
    covariates: np.ndarray  # [rows, c]

    def block(self, values: Any) -> Any:
        """Give simulated values [n, rows, columns] the observed gaps, and append the covariates."""
        xp = values.__array_namespace__()
        covariates = xp.asarray(self.covariates, values.dtype)
        repeated = xp.broadcast_to(covariates, (len(values), *covariates.shape))
        return xp.concatenate([xp.where(self.missing, np.nan, values), repeated], axis=2)


class LocalScore(NamedTuple):
    """The score of a data set's rows, at one estimate of θ."""

    design: RowDesign
    form: RowForm
    scales: np.ndarray  # of the observed data
    weights: RowWeights

    def __call__(self, values: Any) -> Any:
        """The scores [n, p] of data sets [n, rows, columns]."""
        xp, history = values.__array_namespace__(), HISTORY * self.form.in_time
        with np.errstate(all="ignore"):
            cells = prepared(self.form, self.design.block(values))
            cells = xp.pad(cells, ((0, 0), (history, 0), (0, 0)), constant_values=np.nan)
            whole = Stretches(cells, np.ones((1, values.shape[1]), bool), self.scales, NO_CONTEXT)
            return summed(self.weights, self.form.overall, whole)


class WithRows(NamedTuple):
    """Ready-made summaries followed by the learned `score` or, if that is None, the raw data."""

    function: Callable[..., Any]
    score: LocalScore | None

    def __call__(self, data: Any, observed: Any, inputs: Any) -> dict[str, Any]:
        found = call(self.function, data, observed=observed, inputs=inputs)
        like = next(iter(found.values()))
        xp, arrays, known = like.__array_namespace__(), arrays_of(data), arrays_of(observed)
        names = sorted(arrays, key=str)  # since JAX sorts the keys of a dict at times
        parts = [xp.asarray(arrays[name], like.dtype) for name in names]
        batched = parts[0].ndim > np.ndim(known[names[0]])
        values = side_by_side([x if batched else x[None] for x in parts], like.dtype)
        extra = values.reshape(len(values), -1) if self.score is None else self.score(values)
        return found | {"learned score" if self.score else "values": extra if batched else extra[0]}


def side_by_side(arrays: list[Any], dtype: Any) -> Any:
    """Arrays [n, rows, ...] as columns [n, rows, k]. NaN pads any that are shorter."""
    xp, rows = arrays[0].__array_namespace__(), max(x.shape[1] for x in arrays)
    flat = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])).astype(dtype) for x in arrays]
    widths = [((0, 0), (0, rows - x.shape[1]), (0, 0)) for x in flat]
    padded = [xp.pad(*x, constant_values=np.nan) for x in zip(flat, widths, strict=True)]
    return xp.concatenate(padded, axis=2)
