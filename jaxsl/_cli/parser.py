"""The command's arguments."""

import argparse
import re
from typing import Any

import jaxsl

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130

_MODEL = "a bundled model (see `jaxsl models`), or file.py:name"
_RESULT = "a result file (.nc)"
_TABLE = (
    "earlier simulations: a table with a named column for each parameter and summary, a result or "
    "a checkpoint; may be several"
)
_CHECKPOINT = "save progress here; the same command resumes"
_STATUS = (
    f"Exit status: 0 done, {FAILED} the simulator or jaxsl failed, {BAD_INPUT} bad input, "
    f"{NOT_CONVERGED} not converged (the result is still saved), {INTERRUPTED} interrupted."
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "jaxsl", description="Fit a simulator to data, with no likelihood."
    )
    parser.add_argument("--version", action="version", version=f"jaxsl {jaxsl.__version__}")
    # Defaults for the subcommands that lack these arguments.
    parser.set_defaults(model=None, checkpoint=None, table=None, network=None, summaries=None)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str, epilog: str | None = None) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=epilog)
        if name not in ("plot", "suggest"):
            command.add_argument("--json", action="store_true", help="print JSON, not a table")
        return command

    demo = add("demo", "fit simulated g-and-k data with the defaults")
    demo.add_argument("--out", metavar="FILE", help="also save the result")
    demo.set_defaults(model="g-and-k")
    sample = add("sample", "fit a model to a data file", _STATUS)
    _add_observation(sample)
    _add_sampling(sample)
    emulate = add("emulate", "fit a model from few simulations, or from a table of them", _STATUS)
    _add_observation(emulate)
    emulate.add_argument(
        "--simulations", type=int, help="new ones; by default 10000, or none with --table"
    )
    emulate.add_argument("--draws", type=int, default=4000)
    suggest = add("suggest", "write a CSV file of parameter values to simulate next")
    _add_observation(suggest, "where to write the parameter values (.csv)")
    suggest.add_argument("--count", type=int, required=True, help="how many rows")
    amortize = add("amortize", "train one network, and fit each group of a file's rows", _STATUS)
    _add_network(amortize)
    for command in (emulate, suggest):
        command.add_argument("--table", action="extend", nargs="+", metavar="FILE", help=_TABLE)
    for command in (sample, emulate, amortize):
        command.add_argument("--max-seconds", type=float)
        command.add_argument("--checkpoint", metavar="FILE", help=_CHECKPOINT)
    for command in (demo, sample, emulate, suggest, amortize):
        command.add_argument("--seed", type=int, default=0)
        command.add_argument("--no-progress", action="store_true")
        command.add_argument(
            "--no-cache", action="store_true", help="keep no compiled code on disk"
        )
    add("summary", "print the table of a saved result").add_argument("file", help=_RESULT)
    plot = add("plot", "draw a saved result")
    plot.add_argument("file", help=_RESULT)
    plot.add_argument("--out", metavar="IMAGE", help="default: the result's name, as .png")
    kinds = ["marginals", "pairs", "traces", "predictive"]
    plot.add_argument("--kind", choices=kinds, default=kinds[0], help="default: marginals")
    plot.add_argument(
        "--names", action="extend", nargs="+", metavar="NAME", help="what to draw; default: all"
    )
    plot.add_argument("--model", help=f"{_MODEL}, for the prior; a bundled one can be left out")
    check = add("check", "check fit, identifiability, normality and likelihood noise")
    check.add_argument("model", nargs="?", help=f"{_MODEL}; a bundled one can be left out")
    check.add_argument("file", help=_RESULT)
    check.add_argument("--out", metavar="IMAGE", help="also draw the checks")
    _add_likelihood(check, None)
    add("models", "list the bundled models")
    return parser


def _add_likelihood(command: argparse.ArgumentParser, default: str | None) -> None:
    command.add_argument(
        "--likelihood",
        default=default,
        help="auto, gaussian, unbiased, semiparametric[:silverman], misspecified[:mean] or "
        "kernel:WIDTH",
    )
    command.add_argument(
        "--covariance",
        help="sample, warton:GAMMA, glasso:PENALTY, whitened[:GAMMA], rank; a value may be auto",
    )


def _add_observation(
    command: argparse.ArgumentParser, out: str = "where to save the result (.nc)"
) -> None:
    add = command.add_argument
    add("model", help=_MODEL)
    add("data", nargs="?", help="CSV, TSV, text, xlsx or npy")
    add("--out", metavar="FILE", required=True, help=out)
    add(
        "--summaries",
        nargs="?",
        const=True,
        metavar="FILE",
        help="the file holds observed summaries, not data",
    )
    add("--shortcut", action="store_true", help="use a bundled model's exact shortcut")
    _add_reading(command.add_argument_group("reading the data file").add_argument)


def _add_network(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", help=_MODEL)
    add("data", help="CSV, TSV, text or xlsx; columns named like the model's inputs are covariates")
    add("--group", metavar="COLUMN", required=True, help="the label of each row's data set")
    add("--out", metavar="FILE", required=True, help="where to save the table of fits (.csv)")
    add("--results", metavar="FOLDER", help="also save each fit's result here")
    add("--network", metavar="FILE", help="load it from here or, if there is none, save it (.npz)")
    add("--rows", type=int, nargs=2, metavar=("LEAST", "MOST"), help="default: those of the groups")
    add("--simulations", type=int, help="the most to train on")
    add("--draws", type=int, default=4000)
    _add_reading(command.add_argument_group("reading the data file").add_argument)


def _add_reading(add: Any) -> None:
    repeated = {"action": "append", "default": [], "metavar": "TEXT"}
    lines = {"action": "extend", "default": [], "type": _line_numbers, "metavar": "LINES"}
    add("--column", action="append", help="a column's name, or its number from 1; may be repeated")
    add("--sheet", help="a workbook sheet's name, or its number from 1")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row is names")
    add("--skip", **lines, help="lines to leave out, such as 2,14-16")
    add("--keep", **lines, help="lines that are data, though they look like a total or are empty")
    add("--separator", choices=["comma", "semicolon", "tab", "bar", "space", "none"])
    add("--decimal", choices=["point", "comma"], help="the decimal mark")
    add("--encoding", choices=["utf-8", "utf-16-le", "utf-16-be", "windows-1252", "latin-1"])
    add("--missing", **repeated, help="one more way to write a missing value; may be repeated")
    add("--unit", **repeated, help="a unit to remove from numbers, such as kg; may be repeated")


def _line_numbers(text: str) -> list[int]:
    found = [re.fullmatch(r" ?([0-9]{1,7})(?:-([0-9]{1,7}))? ?", x) for x in text.split(",")]
    spans = [range(int(x[1]), int(x[2] or x[1]) + 1) if x else range(0) for x in found]
    if not all(span and span[0] > 0 for span in spans):
        raise argparse.ArgumentTypeError(f"give lines from 1, such as 2,14-16, and not {text!r}")
    return [line for span in spans for line in span]


def _add_sampling(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--chains", type=int, default=8)
    add("--draws", type=int, help="per chain; by default, until --ess is reached")
    add("--ess", type=float, default=1000, help="the least effective sample size (default 1000)")
    add("--max-simulations", type=float)
    add("--max-memory", metavar="SIZE", help="such as 4GB")
    add("--simulations-per-step", metavar="M", default="auto")
    _add_likelihood(command, "auto")
    add("--refresh", default="auto", help="fresh, blocks:COUNT, crank-nicolson:RHO")
    add(
        "--warmup",
        default="auto",
        help="a number of steps, or stages such as burnin:200:0.025,guided:300,adapt:500",
    )
    add(
        "--proposal",
        default="auto",
        help="independent, random-walk[:SCALE], haario[:EVERY], robust-adaptive",
    )
    add("--init", help="start values such as A=3,B=1, or an earlier result file")
    add("--keep-simulations", action="store_true")
    add("--group", metavar="COLUMN", help="fit the rows of each label; --out is then a .csv table")
    add("--results", metavar="FOLDER", help="with --group, also save each fit's result here")
