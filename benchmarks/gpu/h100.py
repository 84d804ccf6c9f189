"""Compiling for an H100 on a machine that has none, and reading the compiled program."""

import os
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental.topologies import get_topology_desc

# The H100 SXM's published limits, under the names of XLA's GpuDeviceInfoProto.
_LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    **{f"{x}_version": '"13.0.0"' for x in ("driver", "runtime", "compile_time_toolkit")},
    "dnn_version": '"9.12.0"',
    "cub_version": '"3.1.2"',
}
# These only name values, and launch nothing.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_COMPUTATION = re.compile(r"^(?:ENTRY )?%?([\w.-]+) \(.*\{\n((?:.*\n)*?)\}", re.MULTILINE)
_OPERATION = re.compile(r" = .*? ([a-z][\w-]*)\(")


class Counts(NamedTuple):
    launches: int  # a loop's body counts once for each trip, if those are known
    waits: int  # for the host: at a branch, or at a loop whose length is not known


def device() -> Any:
    """Call this before anything else uses JAX, in an environment with its CUDA plugin."""
    folder = Path(next(iter(find_spec("nvidia.cu13").submodule_search_locations)))
    # Autotuning and CUB's sort would each ask a real device.
    os.environ["XLA_FLAGS"] = (
        f"--xla_gpu_cuda_data_dir={folder} --xla_gpu_autotune_level=0 "
        "--xla_gpu_enable_cub_radix_sort=false"
    )
    jax.config.update("jax_platforms", "cpu")
    jax.devices()
    limits = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    target = f'gpu_device_info {{ {limits} }} platform_name: "CUDA"'
    target += ' dnn_version_info { major: 9 minor: 12 } device_description_str: "NVIDIA H100"'
    return get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]


def step_counts(text: str, steps: int) -> Counts:
    """Of one trip of the outermost loop of `steps` trips, in a compiled program's text."""
    bodies, entry = _computations(text)
    loops = [line for line in bodies[entry] if _trips(line) == steps]
    return max(_counted(bodies, name) for line in loops for name in _called(line))


def call_counts(text: str) -> Counts:
    """Of one whole call of a compiled program."""
    return _counted(*_computations(text))


def _computations(text: str) -> tuple[dict[str, list[str]], str]:
    """The lines of each computation by its name, and the name of the outermost."""
    bodies = {name: body.splitlines() for name, body in _COMPUTATION.findall(text)}
    return bodies, re.findall(r"^ENTRY %?([\w.-]+)", text, re.MULTILINE)[0]


def _counted(bodies: dict[str, list[str]], name: str) -> Counts:
    launches = waits = 0
    for line in bodies[name]:
        operation = found[1] if (found := _OPERATION.search(line)) else "tuple"
        if operation in ("while", "conditional", "call"):
            inner = max(_counted(bodies, x) for x in _called(line))
            trips = _trips(line) if operation == "while" else int(operation == "call")
            launches += inner.launches * max(trips, 1)
            waits += inner.waits * max(trips, 1) + (not trips)
        else:
            launches += operation not in _FREE
    return Counts(launches, waits)


def _trips(line: str) -> int:
    found = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    return int(found[1]) if found else 0


def _called(line: str) -> list[str]:
    lists = re.findall(r"(?:body|to_apply|_computations?)=(\{[^}]*\}|%?[\w.-]+)", line)
    return [name for listed in lists for name in re.findall(r"[\w.-]+", listed)]
