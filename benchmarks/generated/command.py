"""Fit generated problems with the defaults, and score each against its exact posterior."""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsl
from benchmarks import scoring
from benchmarks.generated import Generated, problem

GROSS_MEAN, GROSS_SD = 0.5, 0.4
Row = dict[str, Any]


def seeds_of(text: str) -> list[int]:
    """`1001:1101` leaves out its end, as a slice does, and `3,7,9` is a list."""
    seeds = []
    for part in text.split(","):
        start, colon, stop = part.partition(":")
        seeds += range(int(start), int(stop) if colon else int(start) + 1)
    if not seeds or min(seeds) < 0:
        raise argparse.ArgumentTypeError("give at least one seed, and none below 0")
    return seeds


def score(draws: np.ndarray, generated: Generated) -> Row:
    """A mode is missed if it matters and has under a fifth of its weight."""
    if not draws.size or not np.isfinite(draws).all():
        raise ValueError("The result has no draws, or some that are not finite.")
    exact = generated.exact()
    mean_error, sd_error = scoring.errors(draws, exact.mean(0), exact.std(0))
    found, true = scoring.mode_weights(generated.mode_of, draws, exact)
    weight_error = float(np.abs(found - true).max())
    missed = ((true > scoring.WEIGHT_TOLERANCE) & (found < true / 5)).any()
    verdict = "right" if scoring.is_right(mean_error, sd_error, weight_error) else "wrong"
    return {
        "mean_error": mean_error,
        "sd_error": sd_error,
        "weight_error": weight_error,
        "verdict": "gross" if mean_error > GROSS_MEAN or sd_error > GROSS_SD or missed else verdict,
    }


def describe(seed: int, generated: Generated) -> Row:
    sizes = {"p": generated.exact().shape[1], "d": len(generated.observed)}
    return {"seed": seed, "family": generated.family, **sizes, "widening": generated.widening}


def fit(method: str, seed: int, generated: Generated, options: dict[str, Any]) -> Row:
    """An exception makes a run that is wrong, but warned."""
    row: Row = dict.fromkeys(("method", "simulations_total", "seconds"))
    row |= dict.fromkeys(("mean_error", "sd_error", "weight_error")) | {"verdict": "wrong"}
    call, notes = getattr(jaxsl, method), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started = time.perf_counter()
        try:
            result = call(generated.model, generated.observed, progress=False, seed=seed, **options)
            row["seconds"] = time.perf_counter() - started
            row["method"] = result.attrs["method"]
            row["simulations_total"] = int(result.attrs["simulations_total"])
            row |= score(scoring.draws_of(result), generated)
        except Exception as error:
            row["seconds"] = row["seconds"] or time.perf_counter() - started
            notes.append(f"{type(error).__name__}: {error}")
    ours = [x for x in caught if issubclass(x.category, jaxsl.SamplingWarning)]
    return row | {"warnings": notes + [f"{x.category.__name__}: {x.message}" for x in ours]}


def heading(row: Row) -> str:
    return "{seed:>4} {family:<14} p={p} d={d:<2} x{widening:<4.0f}".format(**row)


def line(row: Row) -> str:
    text = f"{heading(row)} {row['method'] or '-'} {row['simulations_total'] or 0:>10,} sims"
    text += f" {row['seconds']:5.1f} s"
    if row["mean_error"] is not None:
        text += " mean {mean_error:.2f} sd {sd_error:.2f} weight {weight_error:.2f}".format(**row)
    warning = " ".join(" ".join(row["warnings"]).split())[:90]
    return f"{text} {row['verdict']} {warning}".rstrip()


def totals(name: str, rows: list[Row]) -> Row:
    silent = [row["verdict"] for row in rows if not row["warnings"]]
    right = sum(row["verdict"] == "right" for row in rows)
    simulations = [row["simulations_total"] for row in rows if row["simulations_total"]]
    return {
        "family": name,
        "problems": len(rows),
        "right": right,
        "gross in silence": silent.count("gross"),
        "wrong in silence (with gross)": len(silent) - silent.count("right"),
        "right but warned": right - silent.count("right"),
        "median seconds": f"{np.median([row['seconds'] for row in rows]):.1f}",
        "median simulations": f"{np.median(simulations):,.0f}" if simulations else "-",
    }


def table(rows: list[Row]) -> str:
    names = sorted({row["family"] for row in rows})
    families = [totals(name, [row for row in rows if row["family"] == name]) for name in names]
    return scoring.markdown([*families, totals("all", rows)])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks generated", description=__doc__)
    parser.add_argument("method", choices=["sample", "emulate", "references"])
    parser.add_argument("--seeds", type=seeds_of, default="0:48", help="1001:1101, or 3,7,9")
    parser.add_argument("--simulations", type=int, help="emulate's budget, or sample's limit")
    parser.add_argument("--out", type=Path, help="a file that gets a line of JSON for each fit")
    options = parser.parse_args(arguments)
    name = "simulations" if options.method == "emulate" else "max_simulations"
    budget = {} if options.simulations is None else {name: options.simulations}
    if options.out:
        options.out.parent.mkdir(parents=True, exist_ok=True)
    rows = []
    for seed in options.seeds:
        started = time.perf_counter()
        generated = problem(seed)
        row = describe(seed, generated)
        if options.method == "references":
            print(f"{heading(row)} {time.perf_counter() - started:5.1f} s", file=sys.stderr)
            continue
        jax.clear_caches()  # The time of a fit should not depend on which came before it.
        rows.append(row := row | fit(options.method, seed, generated, budget))
        print(line(row), file=sys.stderr, flush=True)
        if options.out:
            with options.out.open("a", encoding="utf-8") as file:
                file.write(json.dumps(row) + "\n")
    if rows:
        print(table(rows))
