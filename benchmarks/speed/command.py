"""python -m benchmarks speed [PART ...] [--quick] [--repeats 3]

The parts are written, numpy, elfi, cold, effort, batch, scaling, memory and census.
"""

import argparse
import itertools
import json
import sys
from pathlib import Path

import jax
import numpy as np

from benchmarks import scoring
from benchmarks.speed import (
    against_elfi,
    against_numpy,
    as_written,
    batch,
    census,
    cold,
    effort,
    scaling,
)
from benchmarks.speed.common import Row
from jaxsl._results.fingerprint import describe_platform
from jaxsl._runner import devices

PARTS = ("written", "numpy", "elfi", "cold", "effort", "batch", "scaling", "memory", "census")


def chart(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    shown = [row for row in rows if "NumPy" in row.measure or "ELFI" in row.measure]
    shown.sort(key=lambda row: row.measure, reverse=True)
    if shown:
        figure = Figure((10, 1 + len(shown) / 4), layout="constrained")
        axes, labels = figure.subplots(), [f"{row.measure}: {row.case}" for row in shown]
        low, middle, high = np.transpose([np.quantile(row.values, [0, 0.5, 1]) for row in shown])
        axes.errorbar(middle, labels, xerr=[middle - low, high - middle], fmt="o")
        axes.axvline(1, color="k", lw=1)
        axes.set(xscale="log", xlabel="times faster")
        figure.savefig(path)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    parser.add_argument("--cases", nargs="+", help="only these models or operations")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--against", default="fc44521", help="the commit that cold compares with")
    parser.add_argument("--python312", help="the Python to install ELFI under")
    parser.add_argument("--datasets", type=int, nargs="+", default=[200], help="in a batch")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/output"))
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    repeats = options.repeats
    parts = {
        "written": lambda: as_written.rows(options.cases, repeats, 1.0),
        "numpy": lambda: against_numpy.rows(
            options.cases or list(against_numpy.CASES), repeats, 1.5
        ),
        "elfi": lambda: against_elfi.rows(
            against_elfi.environment(options.out, options.python312), repeats, 6000
        ),
        "cold": lambda: cold.rows(options.against, repeats),
        "effort": lambda: effort.simulation_rows(repeats),
        "batch": lambda: batch.rows(options.cases, options.datasets),
        "scaling": lambda: scaling.time_rows(repeats, 0.5),
        "memory": scaling.memory_rows,
        "census": lambda: census.rows(options.cases, repeats),
        "quick": lambda: against_numpy.rows(["g-and-k"], 1, 0.1),
    }
    chosen, rows = ["quick"] if options.quick else options.parts or PARTS, []
    for row in itertools.chain.from_iterable(parts[name]() for name in chosen):
        print(*row.printed().values(), sep=" | ", file=sys.stderr, flush=True)
        rows.append(row)
    machine = f"{describe_platform()}; {devices.cores()} cores; devices: {jax.devices()}"
    print(f"{machine}\n\n{scoring.markdown([row.printed() for row in rows])}")
    report = {"machine": machine, "rows": [row._asdict() for row in rows]}
    (options.out / "speed.json").write_text(json.dumps(report, indent=1, default=bool))
    chart(rows, options.out / "speed.png")
    return any(row.agrees is not None and not row.agrees for row in rows)
