"""Compiles each program once, in the background, and keeps it."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxsl._model.inspection import TRACING
from jaxsl._model.tracing import up_to_date

_MOST_PROGRAMS = 96
_programs: OrderedDict[Hashable, Future[Any]] = OrderedDict()
_background = ThreadPoolExecutor(4, "jaxsl-compile")

# Each core runs a tile of chains of its own, so XLA's threads inside a tile only get in the way.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,  # a third less to compile than the default, and as fast
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def seldom_run(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that takes longer to optimise than it will ever run."""
    vars(function)["seldom_run"] = True
    return function


def compiled(
    name: Hashable, function: Callable[..., Any], arguments: tuple[Any, ...], device: Any
) -> Future[Any]:
    """The executable of `function` for arguments of these shapes. Equal names mean equal code."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
    key = (name, structure, shapes, device)
    with TRACING:
        if key not in _programs:
            sharding = jax.sharding.make_single_device_sharding(device)
            abstract = [jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in shapes]
            with jax.enable_x64(True):
                lowered = jax.jit(up_to_date(function)).lower(*structure.unflatten(abstract))
            _programs[key] = _background.submit(_compile, lowered, _options(function, device))
            if len(_programs) > _MOST_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key]


def execute(executable: Any, *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, executable(*arguments))


def _options(function: Callable[..., Any], device: Any) -> dict[str, Any] | None:
    if device.platform != "cpu":
        return None
    rare = getattr(function, "seldom_run", False)
    return CPU_OPTIONS | ({"xla_backend_optimization_level": 0} if rare else {})


def _compile(lowered: Any, options: dict[str, Any] | None) -> Any:
    with jax.enable_x64(True):
        return lowered.compile(options)
