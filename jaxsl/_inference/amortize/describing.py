"""From simulated and observed data sets to what the networks get, in just the same way."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from jaxsl._inference.amortize.designs import Designs
from jaxsl._inference.amortize.reading import Outline, column_names
from jaxsl._inference.amortize.source import Simulated, has_failed
from jaxsl._learning.cascade import Evidence
from jaxsl._learning.rows.fixed import (
    COVARIATES,
    LENGTH,
    RowForm,
    described,
    make_form,
    prepared,
    summary_names,
)
from jaxsl._learning.rows.regression import Sheets, as_sheets

_TIMING_OUT = 0.005  # NaN is an outcome in a column if more than this share of simulations has it
_WITH_GAPS = 0.2  # the share of training data sets in which cells are deleted at random
_MOST_MISSING = 0.35  # the highest rate at which a column's cells are deleted


class Description(NamedTuple):
    """How the data sets of one model are summarised."""

    form: RowForm | None  # None with the model's own summaries
    time_outs: np.ndarray  # for each column of data, whether a NaN in it is an outcome
    names: list[str]  # what each summary measures, as a phrase for warnings

    @property
    def of_design(self) -> np.ndarray:
        return np.isin(self.names, [LENGTH, COVARIATES])

    def to_judge(self, summaries: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The novelty test's responses (the data's summaries) and predictors (θ and the design)."""
        return summaries[:, ~self.of_design], np.hstack([means, summaries[:, self.of_design]])


def row_description(lots: list[Simulated], outline: Outline, in_time: bool) -> Description:
    shares = np.concatenate([_timing_out(x.values[~has_failed(x.values)], in_time) for x in lots])
    # NaN to the end of a series is an overflow, unless that column is simply a shorter one.
    lengths = [x[0] for x in outline.values() for _ in range(int(np.prod(x[1:])))]
    time_outs = (shares.mean(0) > _TIMING_OUT) | (np.array(lengths) < max(lengths))
    blocks = [_joined(x.values, x.covariates) for x in lots]
    form = make_form(blocks, in_time, lots[0].covariates.shape[1])
    return Description(
        form, time_outs, summary_names(form, prepared(form, blocks[0]), column_names(outline))
    )


def own_description(names: list[str], designs: Designs, gives_nan: bool) -> Description:
    names = [
        LENGTH,
        *[COVARIATES] * 2 * int(designs.varying.sum()),
        *(f"the summary {x}" for x in names),
    ]
    return Description(None, np.array([gives_nan]), names)


def _timing_out(values: np.ndarray, in_time: bool) -> np.ndarray:
    empty = ~np.isfinite(values)
    return (empty[:, :-1] & ~empty[:, 1:]).any(1) if in_time else empty.any(1)


def _joined(values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    repeated = np.broadcast_to(covariates, (len(values), *covariates.shape))
    narrow = values.dtype == np.float32 and np.array_equal(covariates, np.float32(covariates))
    return np.concatenate([values, repeated], axis=2, dtype=np.float32 if narrow else float)


def simulated_evidence(
    rng: Generator, description: Description, lot: Simulated, spacing: float
) -> tuple[np.ndarray, Evidence]:
    """The index in `lot` of each data set that did not fail, and the networks' input for those.

    Where lengths lie on a grid, their logs are jittered by its `spacing`. Otherwise the networks
    would learn nothing of the lengths between.
    """
    if description.form is None:
        worked = np.flatnonzero(~has_failed(lot.values))
        lengths = lot.lengths[0] * np.exp(spacing * rng.uniform(-0.5, 0.5, len(worked)))
        return worked, Evidence(with_design(lot.values[worked], lengths, lot.covariates), None)
    owners, parts, ends = [], [], np.cumsum(lot.lengths)
    for rows in map(slice, ends - lot.lengths, ends):
        values = lot.values[:, rows]
        # A data set of nothing but time-outs is an outcome if the rest of its simulation is not.
        worked = np.isfinite(values[..., ~description.time_outs]).all((1, 2)) & ~has_failed(
            lot.values
        )
        block = _joined(values[worked], lot.covariates[rows])
        if description.form.in_time or values.shape[2] > 1:  # else a gap only shortens the data
            _lose_cells(rng, block[..., : values.shape[2]], ~description.time_outs)
        owners.append(np.flatnonzero(worked))
        parts += [block_evidence(description.form, block)] if len(block) else []
    return np.concatenate(owners), joined_evidence(parts) if parts else Evidence(
        np.zeros((0, 0)), None
    )


def _lose_cells(rng: Generator, values: np.ndarray, columns: np.ndarray) -> None:
    chosen = np.flatnonzero(rng.uniform(size=len(values)) < _WITH_GAPS)
    rates = rng.uniform(-0.1, _MOST_MISSING, (len(chosen), 1, len(columns))) * columns
    values[chosen] = np.where(
        rng.uniform(size=values[chosen].shape) < rates, np.nan, values[chosen]
    )


def with_design(summaries: np.ndarray, lengths: Any, covariates: np.ndarray) -> np.ndarray:
    design = np.append(covariates.mean(0), covariates.std(0))
    return np.column_stack([np.sqrt(lengths), np.tile(design, (len(summaries), 1)), summaries])


def block_evidence(form: RowForm, block: np.ndarray) -> Evidence:
    block = prepared(form, block)
    summaries, scales = described(form, block)
    return Evidence(summaries, as_sheets(block, scales))


def joined_evidence(parts: Sequence[Evidence]) -> Evidence:
    summaries, sheets = (
        np.vstack([x.summaries for x in parts]),
        [x.sheets for x in parts if x.sheets],
    )
    if not sheets:
        return Evidence(summaries, None)
    cells, _, lengths, scales = map(np.concatenate, zip(*sheets, strict=True))
    return Evidence(summaries, Sheets(cells, np.cumsum(lengths) - lengths, lengths, scales))


def observed_block(
    description: Description, values: np.ndarray, covariates: np.ndarray
) -> np.ndarray:
    """The values beside their covariates [rows, columns], without uninformative empty rows."""
    assert description.form
    seen = ~np.isnan(values).all(1) | description.time_outs.any()
    if description.form.in_time:  # only trailing ones go, since a gap inside a series marks time
        seen = np.logical_or.accumulate(seen[::-1])[::-1]
    return np.hstack([values, covariates])[seen]


def observed_evidence(form: RowForm, blocks: list[np.ndarray]) -> Evidence:
    by_length = defaultdict(list)
    for index, block in enumerate(blocks):
        by_length[len(block)].append(index)
    parts = [block_evidence(form, np.array([blocks[i] for i in own])) for own in by_length.values()]
    return joined_evidence(parts).take(np.argsort(np.concatenate(list(by_length.values()))))
