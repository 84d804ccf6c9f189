"""Covariates: the arrays among a model's inputs that have an entry for each row of the data."""

from collections.abc import Mapping
from typing import Any

from jaxsl.summaries._blur import Statistic
from jaxsl.summaries._columns import DataColumns, namespace
from jaxsl.summaries._dependence import centred, correlations, standardized

NAME = "covariate correlation"
_MOST_COLUMNS = 50  # a wider array is not taken for covariates: it may be a matrix of distances
_MOST_SUMMARIES = 36  # all but the first kind of correlation may be dropped to stay within this


def covariates_in(inputs: Any, rows: int, xp: Any) -> Any:
    """The covariates among `inputs`, as an array [c, rows] in which c may be zero."""
    own = [x for x in _arrays(inputs) if x.shape[:1] == (rows,) and x.dtype.kind != "c"]
    columns = [x.reshape(rows, -1).T for x in own if 0 < x.size <= _MOST_COLUMNS * rows]
    return xp.concatenate(columns) if columns else xp.zeros((0, rows))


def _arrays(inputs: Any) -> list[Any]:
    if isinstance(inputs, Mapping):
        inputs = [inputs[key] for key in sorted(inputs, key=str)]
    if isinstance(inputs, list | tuple):
        return [array for part in inputs for array in _arrays(part)]
    return [inputs] * hasattr(inputs, "dtype")


def with_covariates(columns: DataColumns, forms: list[tuple[Any, Any]]) -> Statistic:
    """The correlations of each standardized form [..., k, n] with its covariates [c, n]."""
    xp, seen, pairs = namespace(columns.values), columns.seen, []
    most = max(_MOST_SUMMARIES // (len(seen) * len(forms[0][1])), 1)
    for form, covariates in forms[:most]:
        for covariate in covariates.astype(form.dtype):
            known = seen & xp.isfinite(covariate)
            values = centred(covariate, known)
            largest = abs(values).max(-1, keepdims=True)
            pairs.append((form, standardized(values / xp.where(largest > 0, largest, 1), known)))
    # They are always blurred, since one covariate may be constant, or the sum of others.
    return correlations(columns.names, NAME, pairs, xp.ones((len(seen), 1), bool))
