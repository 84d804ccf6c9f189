"""Whole data sets, one at a time and many at once.

python -m benchmarks many-data-sets PART [--seeds 1001:1021]

PART is networks, sample, emulate, hierarchy, diffusion or sbi. The last two read a public data set
from the folder --data. sbi also needs --sbi-python, an interpreter that has that package.
"""

import argparse
import sys
import warnings
from pathlib import Path

import jaxsl
from benchmarks import scoring
from benchmarks.generated.command import seeds_of
from benchmarks.many_data_sets import diffusion, generated, hierarchy

PARTS = {
    "networks": generated.networks,
    "sample": generated.single_fits,
    "emulate": generated.single_fits,
    "hierarchy": hierarchy.hierarchies,
    "diffusion": diffusion.any_length,
    "sbi": diffusion.against_sbi,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks many-data-sets", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seeds", type=seeds_of)
    parser.add_argument("--simulations", type=int)
    parser.add_argument("--groups", type=int, nargs="+", default=[20, 100])
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--sbi-python")
    options, rows = parser.parse_args(arguments), []
    with warnings.catch_warnings():
        if options.part != "hierarchy":  # the others read the warnings from the results
            warnings.simplefilter("ignore", jaxsl.SamplingWarning)
        for row in PARTS[options.part](options):
            rows.append(row)
            print(*row.values(), sep=" | ", file=sys.stderr, flush=True)
    print(scoring.markdown(rows))
    if "close" in rows[0]:
        print(f"\n{scoring.markdown(generated.totals(rows))}")
