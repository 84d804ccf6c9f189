"""Fixed summaries of data sets of any length, which refer to no observed data.

They need only place θ roughly, and show any sharp edge. The learned ones supply the rest.
A block is an array [data sets, rows, columns]. Covariates come last, and NaN is an empty cell.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxsl._learning.encoding import Standard, standard

_LEVELS = np.array([0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1])  # the quantile function's bins
_LINEAR = 3.0  # z-scores beyond about this are compressed by asinh
_LEAST_SPREAD = 1e-3  # share of a column's usual spread that is added, so that none is zero
_GAP_WEIGHTS = 0.003, 0.03, 0.3, 0.3  # a spread weights the gaps between opposite bins, outer first
_LARGEST = 1e15  # values are clipped to this size, whose square a float32 can hold
_RESOLUTION, _SMALLEST = 1e-7, 1e-30  # float32's floors for a spread: relative, and absolute
_NEAR = 0.2  # in spreads: the scale on which values count as near the least absolute value
_FAR = 10.0  # in spreads: the cap on the distance from it of the nearest value of each sign
_LAGS = ((1, 1), (2, 2), (3, 4), (5, 8), (9, 16))  # the ranges of lags that `pasts` sums over
HISTORY = _LAGS[-1][1]
LENGTH, COVARIATES = "the number of rows", "the distribution of the covariates"


class RowForm(NamedTuple):
    """What is the same for all the data sets of one model. The arrays have an entry a column."""

    in_time: bool  # whether the rows are the steps of a series
    covariates: int
    origin: np.ndarray  # subtracted from values so far from zero that float32 would spoil them
    overall: Standard  # of the prepared columns, over all data sets
    least_spread: np.ndarray  # of the prepared columns that are not covariates


class Scales(NamedTuple):
    """Where the values of each column lie in one data set: arrays [..., columns]."""

    centre: Any
    spread: Any
    lowest: Any
    highest: Any


def make_form(blocks: list[np.ndarray], in_time: bool, covariates: int) -> RowForm:
    rough = _overall(blocks)
    origin = np.where(np.abs(rough.centre) > 1000 * rough.spread, rough.centre, 0)
    form = RowForm(in_time, covariates, origin, rough, np.zeros(()))
    blocks = [prepared(form, x) for x in blocks]
    count = blocks[0].shape[2] - covariates - in_time
    spreads = np.concatenate([_outline(_by_column(x)[:, :count], None)[0].spread for x in blocks])
    usual = [np.quantile(x[x > 0], 0.05) if (x > 0).any() else 1 for x in spreads.T]
    overall = Standard(*(x.astype(np.float32) for x in _overall(blocks)))
    return form._replace(overall=overall, least_spread=_LEAST_SPREAD * np.array(usual))


def _overall(blocks: list[np.ndarray]) -> Standard:
    values = np.vstack([x[:, :: -(-x.shape[1] // 16)].reshape(-1, x.shape[2]) for x in blocks])
    finite = [x[np.isfinite(x), None] if np.isfinite(x).any() else [[0.0]] for x in values.T]
    return Standard(*np.hstack([standard(np.array(x, float)) for x in finite]))


def prepared(form: RowForm, block: np.ndarray) -> np.ndarray:
    """The block in float32. A series gains its differences as columns, and time as a covariate."""
    xp, block = block.__array_namespace__(), block - form.origin if form.origin.any() else block
    block = xp.where(xp.isfinite(block), block.clip(-_LARGEST, _LARGEST), np.nan)
    if not form.in_time:
        return xp.asarray(block, np.float32)
    values, covariates = xp.split(block, [block.shape[2] - form.covariates], axis=2)
    time = xp.broadcast_to(np.log1p(np.arange(block.shape[1]))[:, None], (*block.shape[:2], 1))
    changes = xp.diff(values, axis=1, prepend=values[:, :1])
    return xp.concatenate([values, changes, covariates, time], axis=2, dtype=np.float32)


def described(form: RowForm, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The summaries [n, d] and the scales [n, 2, 4, columns] of a prepared block.

    There are `Scales` of the values and of their absolute values ("sizes"), since a signed value
    may encode both a choice and a response time.
    """
    parts, scales = _parts(form, block)
    return np.hstack([x.reshape(len(block), -1) for x in parts.values()], dtype=np.float32), scales


def summary_names(form: RowForm, block: np.ndarray, columns: list[str]) -> list[str]:
    """A phrase for what each summary measures, given the names of the columns of data."""
    names, columns = [], columns + [f"the changes in {x}" for x in columns if form.in_time]
    for kind, part in _parts(form, block[:1])[0].items():
        owners = columns if "{}" in kind else [""]
        names += [kind.format(x) for x in owners for _ in range(part.size // len(owners))]
    return names


def _parts(form: RowForm, block: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    values, covariates = np.split(_by_column(block), [len(form.least_spread)], axis=1)
    own, shape = _outline(values, form.least_spread)
    sizes, size_shape = own, shape
    if (values < 0).any():
        sizes, size_shape = _outline(np.abs(values), form.least_spread)
    seen, scores = ~np.isnan(values), _scores(values, own)
    forms = [scores, _scores(np.abs(values), sizes), np.sign(values), scores * scores / 2]
    # Where values have a bound that depends on θ, those nearest to it say the most.
    above = (np.abs(values) - sizes.lowest[..., None]) / np.float32(sizes.spread[..., None])
    forms += [_NEAR / (above + _NEAR), np.log(above + _NEAR)]
    forms = np.where(seen[:, :, None], np.stack(forms, axis=2), 0)
    signed = np.einsum("nkr,nkfr->nkf", forms[:, :, 2], forms[:, :, [1, 4, 5]]) / block.shape[1]
    by_sign = [np.where(x, above, _FAR).min(2, initial=_FAR) for x in (values < 0, values > 0)]
    means = forms.sum(3) / np.maximum(seen.sum(2), 1, dtype=np.float32)[..., None]
    centred = forms - means[..., None] * seen[:, :, None]
    # Which rows time out can depend on the other columns, and on the covariates.
    empty = np.float32(seen.mean(2, keepdims=True) - seen)[:, :, None]
    centre, spread = (x[values.shape[1] :, None] for x in form.overall)
    covariates = pulled_in((covariates - centre) / spread)
    covariates = np.stack([covariates, covariates * covariates / 2], axis=2)
    # The plain mean is sufficient for many models.
    average = np.nansum(values, 2, float) / np.maximum(seen.sum(2), 1)
    parts = {
        LENGTH: np.full(len(block), block.shape[1] ** 0.5),
        COVARIATES: covariates.mean(3),
        "the distribution of {}": np.dstack([shape, size_shape, means, signed, *by_sign, average]),
        "the share of NaN in {}": 1 - seen.mean(2),
        "the dependence between columns": _between(
            np.concatenate([centred, empty], axis=2), covariates - covariates.mean(3, keepdims=True)
        ),
    }
    if form.in_time:
        parts["the dependence on the past"] = _lagged(centred[:, : values.shape[1] // 2])
    return parts, np.array([own, sizes], np.float32).transpose(2, 0, 1, 3)


def _by_column(block: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(block.swapaxes(1, 2))


def pulled_in(scores: Any) -> Any:
    return _LINEAR * asinh(scores / _LINEAR)


def asinh(values: Any) -> Any:
    """Several times faster than XLA's asinh, and less exact only near zero, which is harmless."""
    xp, sizes = values.__array_namespace__(), abs(values).clip(0, _LARGEST)
    return xp.copysign(xp.log(sizes + xp.sqrt(1 + sizes * sizes)), values)


def _scores(values: np.ndarray, scales: Scales) -> np.ndarray:
    centre, spread = (x[..., None].astype(np.float32) for x in scales[:2])
    return pulled_in((values - centre) / spread)


def _outline(values: np.ndarray, least_spread: Any) -> tuple[Scales, np.ndarray]:
    """The scales of values [..., rows], and summaries [..., d] of their distribution.

    They are averages of the quantile function. Unlike quantiles, those vary smoothly for counts.
    """
    ordered, count = np.sort(values), np.maximum((~np.isnan(values)).sum(-1, keepdims=True), 1)
    ordered = np.where(np.isnan(ordered), 0, ordered)
    places = count * _LEVELS
    whole = np.minimum(places.astype(int), count - 1)
    totals = np.take_along_axis(np.cumsum(ordered, -1, float), whole, -1)
    ends = np.take_along_axis(ordered, whole, -1)
    means = np.diff(totals - (whole + 1 - places) * ends) / np.diff(places)
    centre, gaps = means[..., 3:5].mean(-1), (means[..., ::-1] - means)[..., :4]
    # The outer gaps keep the spread positive where most values tie.
    spread = gaps @ _GAP_WEIGHTS
    if least_spread is not None:  # a vague prior gives data on so many scales that it may be tiny
        spread = np.maximum(spread + least_spread, _RESOLUTION * np.abs(centre) + _SMALLEST)
    scales = Scales(centre, spread, ends[..., 0], ends[..., -1])
    with np.errstate(all="ignore"):
        shape = (np.concatenate([ends[..., [0, -1]], means], -1) - centre[..., None]) / spread[
            ..., None
        ]
    return scales, np.concatenate([np.stack(scales[:3], -1), shape], -1)


def _between(forms: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Covariances between columns. With more columns, fewer nonlinear transforms are included."""
    count, size, _, rows = forms.shape
    labels = [
        *np.ndindex(forms.shape[1:3]),
        *((size + i, j) for i, j in np.ndindex(covariates.shape[1:3])),
    ]
    most = 2 if labels[-1][0] < 2 else 1 if labels[-1][0] < 5 else 0
    pairs = [
        (first, second)
        for (first, (a, i)), (second, (b, j)) in itertools.combinations(enumerate(labels), 2)
        if a != b and (i > 0) + (j > 0) <= most * (a < size)
    ]
    if not pairs:
        return np.zeros((count, 0))
    both = np.concatenate([x.reshape(count, -1, rows) for x in (forms, covariates)], axis=1)
    return (both @ both.mT)[:, *np.transpose(pairs)] / rows


def _lagged(forms: np.ndarray) -> np.ndarray:
    """Covariances of each value and its square with their past, and with the other series'."""
    count, size, _, rows = forms.shape
    now = forms[:, :, [0, 3]].reshape(count, -1, rows)
    found = np.array([now @ past.mT / rows for past in pasts(now)])
    same = np.arange(2 * size)
    first = found[0] if size < 4 else found[0, :, ::2, ::2]
    return np.hstack([first.reshape(count, -1), *found[1:, :, same, same]])


def pasts(values: Any) -> list[Any]:
    """Scaled sums over each range of lags, along the last axis. Rows before the first are zero."""
    xp, rows = values.__array_namespace__(), values.shape[-1]
    padded = xp.concat([xp.zeros((*values.shape[:-1], HISTORY), values.dtype), values], axis=-1)
    return [
        sum(padded[..., HISTORY - lag :][..., :rows] for lag in range(first, last + 1))
        / (last + 1 - first) ** 0.5
        for first, last in _LAGS
    ]
