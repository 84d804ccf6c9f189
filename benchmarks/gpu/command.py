"""python -m benchmarks gpu [MODEL ...] [--out FOLDER] [--rehearse]

It counts what the layout for accelerators asks of an H100, on any Linux machine. Given a GPU,
it also checks posteriors there, and times 8 to 4,096 chains and whole calls against two CPU cores.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scoring
from benchmarks.gpu.calls import CALLS

CHECKOUT = Path(__file__).parents[2]
CHAINS = (8, 64, 512, 4096)
# JAX's CUDA plugin, with the compiler but none of the libraries that only a real GPU needs.
COMPILER = ["jax[cuda13-local]==0.11.2", "nvidia-nvvm"]
COMPILER += [f"nvidia-cuda-{part}" for part in ("nvcc", "crt", "runtime")]
TWO_CORES = "import os, runpy; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2]); "


def python_with_compiler(folder: Path) -> Path | str:
    """This one if it can compile for CUDA, or else one that is installed now: about 1 GB."""
    if find_spec("jax_cuda13_plugin") and find_spec("nvidia.cu13"):
        return sys.executable
    python = folder / "cuda" / "bin" / "python"
    if not (ready := folder / "cuda" / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder / "cuda"], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", CHECKOUT, *COMPILER], check=True)
        ready.touch()
    return python


def has_gpu() -> bool:
    """Asked in another process, as JAX would keep most of the GPU's memory."""
    command = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip() == "gpu"


def in_new_process(side: str, module: str, *arguments: Any, **variables: str) -> dict[str, Any]:
    """What a module of this package prints, and its seconds. The side "cpu" gets two cores."""
    code = "import runpy; " if side == "gpu" else TWO_CORES
    code += f"runpy.run_module('benchmarks.gpu.{module}', run_name='__main__')"
    command, started = [sys.executable, "-c", code, *map(str, arguments)], time.perf_counter()
    environment = os.environ | variables | ({"JAX_PLATFORMS": "cpu"} if side == "cpu" else {})
    done = subprocess.run(
        command, cwd=CHECKOUT, env=environment, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1]) | {"seconds": time.perf_counter() - started}


def print_calls(names: Iterable[str], **variables: str) -> None:
    rows = []
    for name in names:
        ours = in_new_process("gpu", "calls", name, **variables)
        cpu = in_new_process("cpu", "calls", name)
        apart = np.abs(np.subtract(ours["mean"], cpu["mean"]) / cpu["sd"]).max()
        rows.append(
            {
                "from a new process": name,
                "seconds": f"{ours['seconds']:.0f}",
                "on two CPU cores": f"{cpu['seconds']:.0f}",
                "times as fast": f"{cpu['seconds'] / ours['seconds']:.2g}",
                "means apart, in sds": f"{apart:.2f}",
            }
        )
    print(f"\n{scoring.markdown(rows)}\n")


def print_times(counts: tuple[int, ...], **variables: str) -> bool:
    """Returns whether the posteriors were right."""
    ours = in_new_process("gpu", "timing", "gpu", *counts, **variables)
    cpu = in_new_process("cpu", "timing", "cpu", *counts)
    rows = [
        {
            "chains": chains,
            "estimates/s": f"{own['sampler']:,.0f}",
            "over two CPU cores (aim: 30)": f"{own['sampler'] / other['sampler']:.3g}",
            "over NumPy on two cores": f"{own['sampler'] / cpu['numpy']:.3g}",
            "step time over the bare simulator": f"{own['bare'] / own['sampler']:.3g}",
        }
        for chains, own, other in zip(counts, ours["rates"], cpu["rates"], strict=True)
    ]
    print(f"{scoring.markdown(rows)}\n\nRight posteriors: {ours['right']}")
    return all(ours["right"].values())


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="to count; by default, all and the networks")
    parser.add_argument("--out", type=Path, default=CHECKOUT / "benchmarks/output")
    parser.add_argument(
        "--rehearse", action="store_true", help="only run the GPU's part, on the CPU"
    )
    options = parser.parse_args(arguments)
    if options.rehearse:
        print("A rehearsal on the CPU. These times say nothing about a GPU.\n")
        forced = {"JAX_PLATFORMS": "cpu", "JAXSL_LAYOUT": "accelerator"}
        print_calls(["g-and-k"], **forced)
        return not print_times(CHAINS[:1], **forced)
    right, models = True, options.models
    if has_gpu():
        print("Timed on the GPU.\n")
        right, models = print_times(CHAINS), models or ["g-and-k"]
        print_calls(CALLS)
    else:
        print("There is no GPU, so nothing is timed.", flush=True)
    python, commands = python_with_compiler(options.out), [["benchmarks.gpu.counts", *models]]
    commands += [] if options.models else [["benchmarks.gpu.networks"]]
    failed = [subprocess.run([python, "-m", *x], cwd=CHECKOUT).returncode for x in commands]
    return any(failed) or not right
