"""python -m benchmarks.gpu [MODEL ...] [--out FOLDER] [--rehearse]

It counts what the layout for accelerators asks of an H100, on any Linux machine. Given a GPU,
it also checks posteriors there, and times 8 to 4,096 chains against two CPU cores.
"""

import argparse
import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from benchmarks import scoring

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


def timed(side: str, counts: tuple[int, ...], **variables: str) -> dict[str, Any]:
    code = "import runpy; " if side == "gpu" else TWO_CORES
    code += "runpy.run_module('benchmarks.gpu.timing', run_name='__main__')"
    command = [sys.executable, "-c", code, side, *map(str, counts)]
    done = subprocess.run(
        command, cwd=CHECKOUT, env=os.environ | variables, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def print_times(counts: tuple[int, ...], **variables: str) -> bool:
    """Returns whether the posteriors were right."""
    ours, cpu = timed("gpu", counts, **variables), timed("cpu", counts, JAX_PLATFORMS="cpu")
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
    parser.add_argument("models", nargs="*", help="to count; by default, every bundled one")
    parser.add_argument("--out", type=Path, default=CHECKOUT / "benchmarks/output")
    parser.add_argument(
        "--rehearse", action="store_true", help="only run the GPU's part, on the CPU"
    )
    options = parser.parse_args(arguments)
    if options.rehearse:
        print("A rehearsal on the CPU. These times say nothing about a GPU.\n")
        return not print_times(CHAINS[:1], JAX_PLATFORMS="cpu", JAXSL_LAYOUT="accelerator")
    right, models = True, options.models
    if has_gpu():
        print("Timed on the GPU.\n")
        right, models = print_times(CHAINS), models or ["g-and-k"]
    else:
        print("There is no GPU, so nothing is timed.", flush=True)
    command = [python_with_compiler(options.out), "-m", "benchmarks.gpu.counts", *models]
    return subprocess.run(command, cwd=CHECKOUT).returncode or not right


if __name__ == "__main__":
    sys.exit(main())
