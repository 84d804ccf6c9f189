"""Writes the fixtures of release fc44521, with that release. They are never written again.

mkdir RELEASE && git archive fc44521 jaxsl | tar -x -C RELEASE
cd tests && PYTHONPATH=RELEASE python -m release.record_fc44521
"""

import contextlib
import hashlib
import json
import tempfile
import warnings
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np

import jaxsl

from . import describe
from .record import Cut, keep, require_release
from .runs_fc44521 import CALLS, FOLDER

SOURCE_DIGEST = "08ad268757fa14447d55208550a84eba9e5938bdc20999253008d1071d4ed5dc"
SAMPLE, EMULATE = "jaxsl._results.checkpoints.Checkpoint", "jaxsl._results.rounds.RoundLog"
# For each checkpoint: its call, and a method of the release that cuts it at its nth use.
CUTS = {
    "sample-warmup": ("sample", SAMPLE, "remember", 6),
    "sample-draws": ("sample", SAMPLE, "add_draws", 1),
    "sample-tied-draws": ("sample-tied", SAMPLE, "add_draws", 1),
    "emulate-first-round": ("emulate", EMULATE, "finish", 2),
    "emulate-later-round": ("emulate", EMULATE, "finish", 20),
    "emulate-tied-later-round": ("emulate-tied", EMULATE, "finish", 20),
    "emulate-numpy-later-round": ("emulate-numpy", EMULATE, "finish", 600),
}


def digest(values):
    return hashlib.sha256(np.ascontiguousarray(values, "<f8").tobytes()).hexdigest()[:16]


def cut_run(path, call, owner, method, count):
    """Gives the number and digest of the draws or simulations that the checkpoint holds."""
    module, _, kind = owner.rpartition(".")
    kind, seen = getattr(import_module(module), kind), []
    original = getattr(kind, method)

    def then_cut(self, *arguments):
        original(self, *arguments)
        seen.append(arguments[-1])
        if len(seen) == count:
            raise Cut

    with mock.patch.object(kind, method, then_cut), contextlib.suppress(Cut):
        CALLS[call](checkpoint=path)
        raise AssertionError(f"{path.name} ended before it was cut")
    keep(path, FOLDER)
    if method == "finish":
        return {"call": call, "rows": len(rows := np.vstack(seen)), "digest": digest(rows)}
    if method == "add_draws":
        draws = seen[0]["trace"].position
        return {"call": call, "draws": draws.shape[1], "digest": digest(draws)}
    return {"call": call}


def main():
    require_release("fc44521", SOURCE_DIGEST, FOLDER)
    FOLDER.mkdir()
    warnings.simplefilter("ignore", jaxsl.SamplingWarning)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        batch = CALLS["batch"](draws=40, checkpoint=folder / "batch")
        results = {"sample": CALLS["sample"](draws=40), "emulate": CALLS["emulate"](draws=400)}
        results |= {f"batch-{index}": result for index, result in enumerate(batch)}
        for name, result in results.items():
            keep(jaxsl.save(result, folder / f"{name}.nc"), FOLDER)
        for index in range(len(batch)):
            keep(folder / f"batch.{index}", FOLDER)
        held = {
            "results": {name: describe.contents(x) for name, x in results.items()},
            "checkpoints": {k: cut_run(folder / f"{k}.checkpoint", *x) for k, x in CUTS.items()},
        }
    (FOLDER / "held.json").write_text(json.dumps(held, indent=1) + "\n")


if __name__ == "__main__":
    main()
