"""One function for each subcommand. Results go to stdout, and all else to stderr."""

import contextlib
import csv
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import xarray as xr

import jaxsl
from jaxsl._cli import choices, observations, report
from jaxsl._cli.parser import INTERRUPTED, NOT_CONVERGED
from jaxsl._cli.tables import DataFile, Options, read_columns, read_groups, read_table
from jaxsl._inference.emulate.columns import Columns
from jaxsl._messages.text import spreadsheet_text
from jaxsl._model.calling import entry_names
from jaxsl._model.inspection import inspect_model, traced
from jaxsl._results.files import replacing, require_writable
from jaxsl._results.netcdf import groups_of, is_partial
from jaxsl._results.records import RecordFile
from jaxsl.models._catalog import CATALOG

_CHECKS = (
    *("names", "observed", "deviations", "skewness", "excess_kurtosis", "unmatched", "non_normal"),
    *("log_likelihood_sd", "p_value", "p_values", "degrees_of_freedom"),
    *("uninformed", "ridges", "uncompared"),
)


def demo(options: Namespace) -> int:
    entry = CATALOG[options.model]
    if options.out:
        require_writable(options.out)
    _use_cache(options)
    truth = ", ".join(f"{name} = {value:g}" for name, value in entry.truth.items())
    _say(f"Fitting 1,000 g-and-k values simulated at {truth}, from a wide prior, with no start.")
    model = entry.build()
    data = jaxsl.simulate(model, entry.truth, seed=options.seed)
    return _fit(options, jaxsl.sample, model, data=data)


def sample(options: Namespace) -> int:
    arguments = choices.sample_options(options)
    if options.group is not None or options.results:
        from jaxsl._cli import batch  # slow to import

        batch.check_flags(options)
        groups, description = read_groups(_source(options), options.group, **_flags(options))
        _say(description)
        return batch.fit_groups(options, groups, arguments)
    model, read = _model_and_data(options)
    observation = observations.observation(bool(options.summaries), inspect_model(model)[0], read)
    return _fit(options, jaxsl.sample, model, **observation, **arguments)


def amortize(options: Namespace) -> int:
    from jaxsl._cli import batch, network  # slow to import

    batch.check_flags(options)
    groups, description = read_groups(_source(options), options.group, **_flags(options))
    _say(description)
    with contextlib.redirect_stdout(sys.stderr):
        results = network.fit_groups(options, groups)
    return batch.report_groups(options, list(groups), results)


def emulate(options: Namespace) -> int:
    model, arguments = _for_emulation(options)
    names = "simulations", "draws", "max_seconds", "checkpoint"
    arguments |= {name: getattr(options, name) for name in names}
    return _fit(options, jaxsl.emulate, model, **arguments)


def suggest(options: Namespace) -> int:
    """Write a CSV file with a column for each scalar entry of θ, at full precision."""
    model, arguments = _for_emulation(options)
    theta = jaxsl.suggest(model, count=options.count, seed=options.seed, **arguments)
    names = [entry for name, x in theta.items() for entry in entry_names(name, x.shape[1:])]
    columns = [column for x in theta.values() for column in x.reshape(len(x), -1).T.tolist()]
    with replacing(options.out) as path, open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(map(spreadsheet_text, names))
        writer.writerows(zip(*columns, strict=True))
    _say(f"Saved {options.count} rows in {options.out}")
    return 0


def summary(options: Namespace) -> int:
    facts = report.describe(jaxsl.load(options.file))
    for message in facts["warnings"]:
        _say(f"Warning: {message}")
    print(report.as_json(facts) if options.json else report.as_text(facts))
    return 0


def plot(options: Namespace) -> int:
    result = jaxsl.load(options.file)
    image = options.out or Path(options.file).with_suffix(".png")
    require_writable(image)
    spec = options.model or _bundled_name(result)
    model = _fitted_model(spec, result) if spec else None
    _save_figure(jaxsl.plot(result, options.kind, model=model, names=options.names), image)
    return 0


def check(options: Namespace) -> int:
    result = jaxsl.load(options.file)
    if not (spec := options.model or _bundled_name(result)):
        raise ValueError(f"Name the model too: jaxsl check file.py:name {options.file}")
    model = _fitted_model(spec, result)
    found = jaxsl.check(model, result, likelihood=choices.likelihood_of(options))
    numbers = {name: getattr(found, name) for name in _CHECKS}
    print(report.as_json(numbers) if options.json else found)
    if options.out:
        _save_figure(found.plot(), options.out)
    return 0


def models(options: Namespace) -> int:
    facts = {
        name: {"description": entry.description, "parameters": list(entry.truth)}
        for name, entry in CATALOG.items()
    }
    lines = [
        f"{name}\n  {x['description']}\n  {', '.join(x['parameters'])}" for name, x in facts.items()
    ]
    print(report.as_json(facts) if options.json else "\n".join(lines))
    return 0


def _bundled_name(result: Any) -> str | None:
    """The result's model, if it is bundled. A stored path is never run, as it may be untrusted."""
    name = result.attrs.get("model")
    return name if name in CATALOG else None


def _fitted_model(spec: str, result: Any) -> jaxsl.Model:
    data = groups_of(result).get("observed_data", {}).get("data")
    return choices.load_model(spec, None if data is None else data.values)


def _source(options: Namespace) -> str:
    """Check the command's paths, turn on the compilation cache, and return the file to read."""
    source = options.summaries if isinstance(options.summaries, str) else options.data
    if source is None or (options.data and options.data != source):
        raise ValueError("Give one file: the data, or the observed summaries with --summaries.")
    require_writable(options.out)
    files = source, options.out, options.checkpoint, options.network, *(options.table or ())
    paths = [Path(x).resolve() for x in files if x]
    if len(set(paths)) < len(paths):
        raise ValueError(
            "The data, --out and any --checkpoint, --network or --table must be different files."
        )
    _use_cache(options)
    return source


def _model_and_data(options: Namespace) -> tuple[jaxsl.Model, DataFile]:
    read = read_data(_source(options), options)
    _say(read.description)
    data = None if options.summaries else read.data
    return choices.load_model(options.model, data, options.shortcut), read


def read_data(path: str, options: Namespace) -> DataFile:
    return read_table(path, **_flags(options))


def _flags(options: Namespace) -> dict[str, Any]:
    flags = {name: getattr(options, name) for name in Options._fields}
    return flags | {"skip": set(options.skip), "keep": set(options.keep)}


def _for_emulation(options: Namespace) -> tuple[jaxsl.Model, dict[str, Any]]:
    """The model, and the observation and table as keyword arguments for `emulate` or `suggest`.

    A simulator that JAX cannot trace is not run just to learn the shape of the data.
    """
    model, read = _model_and_data(options)
    simulator = traced(model, None)[0]
    if model.simulate is None and model.summarize is None:
        options.summaries = True  # nothing could make summaries of data
    if simulator.data_shapes is not None or options.summaries:
        arguments = observations.observation(bool(options.summaries), simulator, read)
    else:
        # A data frame serves a simulator that returns a dict, and one that returns an array.
        columns = {name: ("row", x) for name, x in zip(read.names, read.values.T, strict=False)}
        by_name = len(columns) == read.values.shape[1] > 1
        arguments = {"data": xr.Dataset(columns).to_dataframe() if by_name else read.data}
    return model, arguments | {"table": options.table and list(map(_simulations, options.table))}


def _simulations(path: str) -> Any:
    """What `table=` takes, from a result, a checkpoint or a data file."""
    if RecordFile(path, {}).is_recognised():
        return path
    if path.endswith(".nc"):
        return jaxsl.load(path)
    columns, description = read_columns(path)
    if columns[0].name is None:
        raise ValueError(f"{path} has no header. Name each parameter's and summary's column.")
    _say(description)
    named = [(x.name or "", x.problem or x.values) for x in columns]
    return Columns(path, named, lines=columns[0].lines)


def _fit(options: Namespace, fit: Callable[..., Any], model: jaxsl.Model, **arguments: Any) -> int:
    try:
        # Whatever a simulator prints must not get into the table or the JSON.
        with contextlib.redirect_stdout(sys.stderr):
            result = fit(model, seed=options.seed, progress=not options.no_progress, **arguments)
    except BaseException as error:
        if hasattr(error, "partial_result"):
            _save(vars(error)["partial_result"], options.model, options.out)
        raise
    try:
        _save(result, options.model, options.out)
    finally:  # if the result cannot be saved, the table is all that is left of it
        facts = report.describe(result)
        print(report.as_json(facts) if options.json else report.as_text(facts), flush=True)
    if result.attrs["stopped"] == "interrupt":
        return INTERRUPTED
    return 0 if facts["converged"] else NOT_CONVERGED


def _save(result: Any, spec: str, out: str | None) -> None:
    result.attrs["model"] = choices.stored_name(spec)
    if out and jax.process_index() == 0:
        path = jaxsl.save(result, out)
        _say(f"Saved the draws so far in {path}" if is_partial(result) else f"Saved {path}")


def _save_figure(figure: Any, path: str | Path) -> None:
    require_writable(path)
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:] or "png", dpi=200)
    _say(f"Saved {path}")


def _use_cache(options: Namespace) -> None:
    """The command owns its process, so unlike the library it may set JAX's global options."""
    if options.no_cache:
        return
    with contextlib.suppress(OSError, RuntimeError, ValueError):  # no home, or none to write in
        if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsl"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            require_writable(folder / "probe")
            jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
