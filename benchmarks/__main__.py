"""python -m benchmarks NAME [ARGUMENTS]. Give a name and --help for its own arguments."""

import argparse
import sys
from importlib import import_module

# Each benchmark's module, which has a function `main(arguments)`, and what it measures.
BENCHMARKS = {
    "hands-off": ("hands_off", "sample, with its defaults, on the suites of known posteriors"),
    "generated": ("generated.command", "sample or emulate on problems drawn from a seed"),
    "studies": ("studies", "the five published studies of ASL and CSL"),
    "learning": ("learning", "learned posteriors of published models"),
    "emulation": ("emulation.command", "emulate, on known posteriors and on sbibm"),
    "automatic-summaries": ("automatic_summaries.command", "ready-made and compressed summaries"),
    "many-data-sets": ("many_data_sets.command", "amortize, and hierarchies"),
    "normality": ("normality.command", "how often the warning about normality is right"),
    "goodness": ("goodness", "the size and power of check's p-value, on exact posteriors"),
    "goodness-fitted": ("goodness_fitted", "the same, after sample"),
    "identifiability": ("identifiability", "how often check names the uninformed parameters"),
    "key-programs": ("key_programs", "whether rewriting keeps a simulator's distribution"),
    "interrupted-batches": ("interrupted_batches", "whether batches end on time and lose no fit"),
    "speed": ("speed.command", "speed against NumPy and ELFI"),
    "gpu": ("gpu.command", "counts for an H100, and times on any GPU that is present"),
}


def main(arguments: list[str] | None = None) -> int:
    listing = "\n".join(f"  {name:<21}{text}" for name, (_, text) in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("name", choices=BENCHMARKS, metavar="NAME")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    options = parser.parse_args(arguments)
    module = import_module(f"benchmarks.{BENCHMARKS[options.name][0]}")
    return int(module.main(options.arguments) or 0)


if __name__ == "__main__":
    sys.exit(main())
