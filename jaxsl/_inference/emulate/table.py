"""Matching a table of earlier simulations to a model, and refusing one that cannot be right."""

from typing import Any

import numpy as np

from jaxsl._inference.emulate.columns import Columns, as_columns, listed
from jaxsl._inference.emulate.coverage import require_unselected
from jaxsl._inference.emulate.runs import Runs, flat, joined, least_rows, no_runs
from jaxsl._messages.names import renamed
from jaxsl._model.calling import entry_names
from jaxsl._model.problem import require_few_summaries
from jaxsl._results.groups import inputs_digest, observed_group
from jaxsl._results.netcdf import groups_of, is_result
from jaxsl._runner.positions import locate
from jaxsl._runner.runner import Runner

MOST_ROWS, MOST_CELLS = 2_000_000, 100_000_000


def read_runs(runner: Runner, table: Any) -> Runs:
    """The rows of one table or several. Those outside the prior are kept, though never used."""
    tables, parts = listed(table), [no_runs(runner)]
    for index, one in enumerate(tables):
        columns = as_columns(one, "The table" if len(tables) == 1 else f"Table {index}")
        _require_same_conditions(runner, one, columns)
        parts.append(_matched(runner, _in_our_spelling(runner, columns)))
        if columns.inputs is None:  # so it is not one of ours
            require_unselected(runner, parts[-1], columns.label)
    runs = joined(parts)
    require_room(runner, runs.size)
    return _without_copies(runner, runs)


def require_room(runner: Runner, rows: int) -> None:
    require_few_summaries(runner.problem)
    most = min(MOST_ROWS, MOST_CELLS // (runner.size + len(runner.problem.observed)))
    if rows > most:
        raise ValueError(
            f"{rows:,} simulations are too many: the limit with these parameters and summaries is "
            f"{most:,}. Use the latest rows, or jaxsl.sample if the simulator is this cheap."
        )


def require_usable(runner: Runner, runs: Runs, enough: bool) -> None:
    """Refuse a table that is of no use or, if it must be `enough` by itself, is too small."""
    inside = np.ones(runs.size, bool)
    if runs.size:
        culprits = locate(runner, runs.theta)[1]
        inside = culprits == ""
        for row in np.flatnonzero(~inside)[:1]:
            values = {name: value[row].tolist() for name, value in runs.theta.items()}
            example = f"row {row}, counting from 0, is outside in {culprits[row]}: {values}"
            if not inside.any():
                raise ValueError(
                    f"Every row of the table is outside the prior; {example}. Check the units "
                    "and the columns' names, or widen the prior."
                )
            runner.log.warn(
                f"{(~inside).sum()} of the table's {runs.size} rows are outside the prior, and "
                f"are not used; {example}. If that is not meant, widen the prior."
            )
    usable = int((inside & runs.worked).sum())
    if runs.size and not usable:
        always = np.array(runner.simulator.names)[~np.isfinite(runs.summaries).any(0)].tolist()
        raise ValueError(
            f"Every row of the table failed: each has a summary that is NaN or infinite"
            f"{f', and {always[:10]} always are' * bool(always)}. Mend the simulator, or leave "
            "such summaries out with model.drop_summaries."
        )
    if enough and usable < least_rows(runner):
        raise ValueError(
            f"Too few rows: {usable} of the table's {runs.size} are usable, and at least "
            f"{least_rows(runner)} are needed. Several hundred are better; jaxsl.suggest says "
            "where to run them."
        )
    names = [x for item in runner.simulator.prior.free for x in entry_names(item.name, item.shape)]
    values = flat(runs.theta)[inside]
    if enough and (same := _unvaried(runner, names, values)):
        raise ValueError(
            f"The table's {same[:10]} never varies, so nothing can be learned of it. Add rows from "
            "jaxsl.suggest, or make it known with model.fix."
        )


def _unvaried(runner: Runner, names: list[str], values: np.ndarray) -> list[str]:
    """The entries that never vary, except in constrained arrays, where some are always constant."""
    free = runner.simulator.prior.free
    plain = [item.shape == item.free_shape for item in free for _ in entry_names("", item.shape)]
    return np.array(names)[np.array(plain) & (np.ptp(values, axis=0) == 0)].tolist()


def _all_parameters(runner: Runner) -> list[str]:
    prior = runner.simulator.prior
    items = *prior.parameters, *prior.fixed
    return [name for item in items for name in entry_names(item.name, item.shape)]


def _in_our_spelling(runner: Runner, columns: Columns) -> Columns:
    def respelled(own: list[tuple[str, Any]], names: list[str]) -> list[tuple[str, Any]]:
        wholes = [name.rpartition("[")[0] for name in names if "[" in name]
        try:
            meant = renamed([label for label, _ in own], names + wholes)
        except ValueError as error:
            raise ValueError(f"{columns.label}: {error}") from None
        return [(name, values) for name, (_, values) in zip(meant, own, strict=True)]

    parameters, summaries = _all_parameters(runner), runner.simulator.all_names
    if columns.summaries is None:
        return columns._replace(parameters=respelled(columns.parameters, parameters + summaries))
    return columns._replace(
        parameters=respelled(columns.parameters, parameters),
        summaries=respelled(columns.summaries, summaries),
    )


def _matched(runner: Runner, columns: Columns) -> Runs:
    prior, summaries = runner.simulator.prior, runner.simulator.names
    wanted = {item.name: entry_names(item.name, item.shape) for item in prior.free}
    parameters = [entry for entries in wanted.values() for entry in entries]
    if columns.summaries is None:
        require_distinct_names(runner)
    others = columns.parameters if columns.summaries is None else columns.summaries
    found = [_column(columns.label, columns.parameters, name, "parameter") for name in parameters]
    found += [_column(columns.label, others, name, "summary") for name in summaries]
    for name, values in zip(parameters + summaries, found, strict=True):
        if len(values) != len(found[0]):
            raise ValueError(
                f"{columns.label} has {len(values)} rows in column {name!r}, but {len(found[0])} "
                f"in {parameters[0]!r}. Give each simulation a full row, with NaN if it failed."
            )
    theta, by_name = {}, dict(zip(parameters, found, strict=False))
    for item in prior.free:
        for name in wanted[item.name]:
            _require_values(columns, name, by_name[name], item.integer)
        values = np.column_stack([by_name[name] for name in wanted[item.name]])
        theta[item.name] = values.reshape(-1, *item.shape).astype(int if item.integer else float)
    _account_for_the_rest(runner, columns)
    return Runs(theta, np.column_stack(found[len(parameters) :]))


def require_distinct_names(runner: Runner) -> None:
    free = runner.simulator.prior.free
    parameters = {entry for item in free for entry in entry_names(item.name, item.shape)}
    if shared := sorted(parameters & set(runner.simulator.names)):
        raise ValueError(
            f"{shared[0]!r} names both a parameter and a summary, so a column of that name could "
            "be either. Rename one of them."
        )


def _named(columns: list[tuple[str, Any]], name: str) -> list[Any]:
    return [values for label, values in columns if label == name]


def _column(label: str, columns: list[tuple[str, Any]], name: str, kind: str) -> np.ndarray:
    found = _named(columns, name) or _named(columns, name.rpartition("[")[0])
    if found and isinstance(found[0], str):
        raise ValueError(f"{label}: {found[0]}. Write plain numbers, and NaN for a failure.")
    if len(found := _named(columns, name)) > 1:
        raise ValueError(f"{label} has {len(found)} columns named {name!r}. Keep one of them.")
    if not found:
        present = [own for own, _ in columns]
        raise ValueError(
            f"{label} has no column for the {kind} {name!r}. Its columns are {present[:20]}"
            f"{' and more' * (len(present) > 20)}. Add it, or rename one."
        )
    return found[0]


def _require_values(columns: Columns, name: str, values: np.ndarray, integer: bool) -> None:
    bad = ~np.isfinite(values) | (integer & (values != np.round(values)))
    for row in np.flatnonzero(bad)[:1].tolist():
        raise ValueError(
            f"{columns.label} has {values[row]} in column {name!r}, {columns.place(row)}. That "
            f"parameter must be a {'whole' if integer else 'finite'} number in every row, even "
            "one that failed. Mend or remove the row."
        )


def _account_for_the_rest(runner: Runner, columns: Columns) -> None:
    simulator, prior = runner.simulator, runner.simulator.prior
    for item in prior.fixed:
        known = np.broadcast_to(simulator.model._fixed[item.name], item.shape).ravel()
        for name, value in zip(entry_names(item.name, item.shape), known, strict=True):
            for found in _named(columns.parameters, name):
                if isinstance(found, str) or not np.allclose(found, value, rtol=1e-6, atol=0):
                    raise ValueError(
                        f"{columns.label} has other values in column {name!r} than the {value} at "
                        "which the model fixes it. Keep only the rows at that value."
                    )
    known = {*_all_parameters(runner), *simulator.all_names}
    # Programs number their rows under these names.
    known |= {"", "Unnamed: 0", "simulation"}
    labels = [name for name, _ in (*columns.parameters, *(columns.summaries or ()))]
    if unknown := [name for name in labels if name not in known]:
        runner.log.warn(
            f"{columns.label} has {len(unknown)} columns that the model does not know, which "
            f"are ignored: {unknown[:10]}. If one is a parameter that varied, add it to the "
            "prior. If it is a summary to fit, give its observed value."
        )


def _require_same_conditions(runner: Runner, table: Any, columns: Columns) -> None:
    known = runner.problem.conditions
    if columns.inputs not in (None, inputs_digest(known.inputs)):
        raise ValueError(
            "The table's simulations were run with other inputs. Give the same inputs=, or start "
            "afresh without the table."
        )
    before = groups_of(table).get("observed_data") if is_result(table) else None
    if known.data is not None and before is not None:
        now = observed_group(runner.problem)
        names = [name for name in now.data_vars if name != "summaries" and name in before]
        if not all(np.array_equal(before[name], now[name], equal_nan=True) for name in names):
            raise ValueError(
                "summarize declares observed=, and the table's summaries were made with other "
                "data. Give the same data, or start afresh without the table."
            )


def _without_copies(runner: Runner, runs: Runs) -> Runs:
    """Drop exact copies of rows. If all summaries are discrete they may be replicates, and stay."""
    rows, worked = np.hstack([flat(runs.theta), runs.summaries]), np.flatnonzero(runs.worked)
    first = worked[np.unique(rows[worked], axis=0, return_index=True)[1]]
    if len(first) == len(worked):
        return runs
    if max(len(np.unique(column)) for column in runs.summaries[first].T) < 0.99 * len(first):
        return runs
    copies = np.setdiff1d(worked, first)
    # A block that was pasted twice has its failures twice too.
    failed = np.flatnonzero(~runs.worked)
    theta = flat(runs.theta)
    if len(np.unique(theta[first], axis=0)) == len(first):
        again = np.delete(failed, np.unique(theta[failed], axis=0, return_index=True)[1])
        copies = np.union1d(copies, again)
    runner.log.warn(
        f"{len(copies)} rows of the table are exact copies of earlier ones, and count once; "
        f"the first is row {copies[0]}, counting from 0. If they were separate runs, they "
        "shared a seed: give each run its own."
    )
    return runs.take(np.setdiff1d(np.arange(runs.size), copies))
