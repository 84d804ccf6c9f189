"""`--group`: one fit for each group of rows, and one table of them all."""

import contextlib
import csv
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax

import jaxsl
from jaxsl._cli import choices, observations, report
from jaxsl._cli.parser import INTERRUPTED, NOT_CONVERGED
from jaxsl._cli.tables import DataFile
from jaxsl._inference.many import described, fit_all, unfitted, warn_of_trouble
from jaxsl._messages.text import spreadsheet_text
from jaxsl._model.inspection import held, inspect_model
from jaxsl._results.files import replacing, require_writable
from jaxsl._results.table import table_of


def check_flags(options: Namespace) -> None:
    if options.group is None:
        raise ValueError("--results is for a batch. Add --group, or use --out alone.")
    if options.summaries:
        raise ValueError("--group takes data, not --summaries. Leave one of them out.")
    if Path(options.out).suffix.lower() != ".csv":
        raise ValueError(
            "With --group, --out is the table of all the fits, so give it a name ending in .csv. "
            "--results FOLDER saves each fit's draws."
        )
    if options.results:
        Path(options.results).mkdir(exist_ok=True)
        require_writable(Path(options.results) / "0.nc")


def fit_groups(options: Namespace, groups: dict[str, DataFile], arguments: dict[str, Any]) -> int:
    labels, files = list(groups), list(groups.values())
    arguments = arguments | {"seed": options.seed, "progress": not options.no_progress}
    # Whatever a simulator prints must not get into the table or the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        results = _fitted(options, files, arguments)
    return report_groups(options, labels, results)


def report_groups(options: Namespace, labels: list[str], results: list[Any]) -> int:
    """Save and print the table of the groups' fits, and return the exit status."""
    warn_of_trouble(labels, results)
    table = table_of(labels, results).reset_index()
    try:
        if jax.process_index() == 0:
            _save(options, table, labels, results)
    finally:  # if the files cannot be saved, this is all that is left
        records = table.to_dict("records")
        print(report.as_json(records) if options.json else report.batch_text(records), flush=True)
    if _was_interrupted(results):
        return INTERRUPTED
    return 0 if table["converged"].all() else NOT_CONVERGED


def _fitted(options: Namespace, files: list[DataFile], arguments: dict[str, Any]) -> list[Any]:
    """Fit the groups, in one batch for each model. A group that fails does not stop the others."""
    maker, batches = choices.model_maker(options.model, options.shortcut), {}
    for number, read in enumerate(files):
        batches.setdefault(maker.kind(read.data), []).append(number)
    results, errors, sound = {}, {}, None
    for numbers in batches.values():
        try:
            model = held(maker.make(files[numbers[0]].data))
            simulator = inspect_model(model)[0]
            datasets = [
                observations.observation(False, simulator, files[x])["data"] for x in numbers
            ]
            sound = model
            if _was_interrupted(list(results.values())):
                found = [unfitted(model, None, "Interrupted.", "interrupt") for _ in numbers]
            else:
                found = fit_all(model, datasets, None, arguments, numbers=numbers)
            results.update(zip(numbers, found, strict=True))
        except Exception as error:
            errors |= dict.fromkeys(numbers, error)
        except KeyboardInterrupt:  # while this batch was being prepared
            if not results or sound is None:
                raise
            results |= {x: unfitted(sound, None, "Interrupted.", "interrupt") for x in numbers}
    if not results or sound is None:  # the fault is in the command, not in any one group
        raise next(iter(errors.values()))
    for number, error in errors.items():
        results[number] = unfitted(sound, None, re.sub(r"^Data set \d+: ", "", described(error)))
    return [results[number] for number in range(len(files))]


def _was_interrupted(results: list[Any]) -> bool:
    return any(result.attrs["stopped"] == "interrupt" for result in results)


def _save(options: Namespace, table: Any, labels: list[str], results: list[Any]) -> None:
    def cell(text: str) -> str:
        is_plain = re.fullmatch(r"|0|[1-9][0-9]{0,10}", text)  # a spreadsheet shows these unchanged
        return text if is_plain else spreadsheet_text(text)

    safe = table.assign(**{x: table[x].map(cell) for x in ("dataset", "parameter", "warnings")})
    target = Path(options.out)
    if _was_interrupted(results) and target.exists():
        target = target.with_suffix(".partial.csv")
    with replacing(target) as path:
        safe.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    print(f"Saved {target}", file=sys.stderr)
    # The files are numbered, as a label may be anything.
    for number, (label, result) in enumerate(zip(labels, results, strict=True)):
        if options.results:
            result.attrs.update(dataset=label, model=choices.stored_name(options.model))
            jaxsl.save(result, Path(options.results) / f"{number}.nc")
