"""Writes the fixtures of release 958f0cd, with that release. They are never written again.

    mkdir RELEASE && git archive 958f0cd jaxsl | tar -x -C RELEASE
    cd tests && PYTHONPATH=RELEASE python -m release.record

It uses the release's private modules to cut runs short. It imports them late, because pytest
imports this file under later versions too.
"""

import contextlib
import gzip
import hashlib
import inspect
import json
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import jaxsl
from jaxsl._cli import build_parser

from . import describe, runs

SOURCE_DIGEST = "aabb307a11866f79af62497948ed7dd8ce0ec963eaf7beef776eaeb5341369e0"
WARMUP_CHUNK, DRAWS_CHUNK, DRAWS_CHUNKS = 24, 8, 3
SEARCH_ENTRIES = 6


class Cut(BaseException):
    pass


def require_release(commit, source_digest, fixtures):
    root, digest = Path(jaxsl.__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        digest.update(name.encode() + (root / name).read_bytes())
    if digest.hexdigest() != source_digest:
        sys.exit(f"{root} is not release {commit}. Put that release first on PYTHONPATH.")
    if fixtures.exists():
        sys.exit(f"{fixtures} exists, and a release's fixtures are never replaced.")


def keep(path, fixtures=runs.FIXTURES):
    with open(fixtures / f"{path.name}.gz", "xb") as file:
        file.write(gzip.compress(path.read_bytes(), mtime=0))


def keep_json(name, value):
    with open(runs.FIXTURES / name, "x") as file:
        file.write(json.dumps(value, indent=1) + "\n")


def write_results(folder):
    results = {name: make() for name, make in runs.RESULTS.items()}
    for name, result in results.items():
        jaxsl.save(result, folder / f"{name}.nc")
        keep(folder / f"{name}.nc")
    # Described before saving, so that a fault in the release's own `load` would show.
    keep_json("results.json", {name: describe.contents(x) for name, x in results.items()})
    return {name: describe.layout(x) for name, x in results.items()}


def write_surface(folder, layouts):
    names = [f"jaxsl.{name}" for name in jaxsl.__all__]
    for name in list(names):
        if inspect.ismodule(module := describe.lookup(name)):
            names += [f"{name}.{member}" for member in module.__all__]
    printed = {
        name: describe.run_command(line, folder)[1] for name, line in describe.JSON_COMMANDS.items()
    }
    layouts["command"] = describe.layout(jaxsl.load(folder / "fit.nc"))
    surface = {
        "names": {name: describe.public(name) for name in names},
        "reports": {name: describe.members(make()) for name, make in runs.REPORTS.items()},
        "results": layouts,
        "command": describe.command(build_parser()),
        "json": {name: describe.json_keys(text) for name, text in printed.items()},
        "bundled": describe.bundled_parameters(printed["models"]),
        "words": {
            attribute: {words: describe.meaning(words, attribute, folder) for words in lines}
            for attribute, lines in runs.WORDS.items()
        },
    }
    keep_json("surface.json", surface)


def cut_run(name, path, entries=None):
    """Cut a run after so many journal entries, or else in its kept draws.

    Returns the chains' steps in each entry, and the positions in each chunk of kept draws.
    """
    from jaxsl._storage.checkpoints import Checkpoint

    from jaxsl._runner import chains

    steps, kept = [], []
    remember, add_draws = Checkpoint.remember, Checkpoint.add_draws

    def remember_then_cut(self, request, result):
        remember(self, request, result)
        steps.append(result[1].accepted.shape[1] if isinstance(result, tuple) else 0)
        if len(steps) == 2:  # so that the file has several records, as a long run's does
            self.flush()
        if len(steps) == entries:
            raise Cut

    def add_then_cut(self, chunk):
        add_draws(self, chunk)
        kept.append(chunk["trace"].position)
        if len(kept) == 1:
            self.flush()
        if len(kept) == DRAWS_CHUNKS:
            raise Cut

    def chunk_length(session, run, mcwm):
        if not isinstance(session.journal, Checkpoint):
            return DRAWS_CHUNK
        return WARMUP_CHUNK if run.step else 4  # even the shortest stage can then be cut

    with (
        mock.patch.object(Checkpoint, "remember", remember_then_cut),
        mock.patch.object(Checkpoint, "add_draws", add_then_cut),
        mock.patch.object(chains, "_chunk_length", chunk_length),
        contextlib.suppress(Cut),
    ):
        runs.resume(name, path)
        raise AssertionError(f"{name} ended before it was cut")
    keep(path)
    return steps, kept


def write_checkpoints(folder):
    held = {}
    for name in runs.RUNS:
        path = folder / f"{name}-draws.checkpoint"
        steps, kept = cut_run(name, path)
        # Just before the last chunk, so that every stage is in the journal. A whole search of the
        # prior would make a large file, so that run is cut within it.
        entries = SEARCH_ENTRIES if name == "defaults" else np.flatnonzero(steps)[-1]
        cut_run(name, folder / f"{name}-warmup.checkpoint", entries)
        result = runs.resume(name, path, max_simulations=runs.TOO_FEW_SIMULATIONS)
        np.testing.assert_array_equal(result.posterior["x"], np.concatenate(kept, axis=1))
        warmup = result["warmup_posterior"]["x"][:, : sum(steps[:entries])]
        settings = "likelihood proposal refresh warmup simulations_per_step blocks chains seed"
        held[name] = {
            "journal": {"steps": warmup.shape[1], "x": describe.variable(warmup.variable)},
            "attrs": {key: result.attrs[key] for key in settings.split()},
            "sizes": {group: dict(x.sizes) for group, x in describe.groups(result).items()},
            "groups": describe.contents(result)["groups"],
        }
    keep_json("checkpoints.json", held)


def require_every_record_type(folder):
    from jaxsl._storage.checkpoints import _TYPES
    from jaxsl._storage.records import RecordFile

    seen = set()
    noting = {name: lambda name=name, **fields: seen.add(name) for name in _TYPES}
    for path in folder.glob("*.checkpoint"):
        list(RecordFile(path, noting).read())
    assert seen == set(_TYPES), f"no checkpoint holds {set(_TYPES) - seen}"


def main():
    require_release("958f0cd", SOURCE_DIGEST, runs.FIXTURES)
    runs.FIXTURES.mkdir()
    warnings.simplefilter("ignore", jaxsl.SamplingWarning)  # these runs are short on purpose
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        layouts = write_results(folder)
        write_checkpoints(folder)
        require_every_record_type(folder)
        write_surface(folder, layouts)


if __name__ == "__main__":
    main()
