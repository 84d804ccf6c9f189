"""Compiles each program once, in the background, and keeps it."""

import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from jaxsl._model.inspection import TRACING
from jaxsl._model.parts import is_keyable
from jaxsl._model.program import program_of
from jaxsl._model.tracing import up_to_date
from jaxsl._runner import devices
from jaxsl._xla import lapack
from jaxsl._xla.options import CPU_OPTIONS

_MOST_PROGRAMS = 96
_programs: OrderedDict[Hashable, Future[Any]] = OrderedDict()
_background = ThreadPoolExecutor(4, "jaxsl-compile")


def seldom_run(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function to compile without optimisation, which would cost more time than it saves."""
    vars(function)["seldom_run"] = True
    return function


class Compiler:
    """Fetches compiled code for one public call, and counts the seconds spent waiting for it."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._traced: dict[Hashable, Hashable] = {}

    def start(self, function: Any, static: Any, arguments: Any, device: Any = None) -> Any:
        """Begin to compile `function(static, *arguments)`, and return its future."""
        started, bound, name = time.perf_counter(), partial(function, static), (function, static)
        if not is_keyable(static):  # a user's part is known only by the program that it gives
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(*_shape(x)), arguments)
            if (key := (name, str(shapes))) not in self._traced:
                with TRACING:
                    self._traced[key] = program_of(bound, *shapes)
            name = self._traced[key]
        rare = getattr(static[0] if function is over_rows else function, "seldom_run", False)
        future = compiled(name, bound, arguments, device or devices.device_of(0), rare)
        self.seconds += time.perf_counter() - started
        return future

    def finish(self, future: Future[Any]) -> Any:
        started = time.perf_counter()
        executable = devices.awaited(future)
        self.seconds += time.perf_counter() - started
        return executable

    def for_tiles(self, function: Any, static: Hashable, arguments: Any, tiles: int) -> Any:
        """The executable for each device that these tiles use."""
        used = dict.fromkeys(devices.device_of(tile) for tile in devices.own_tiles(tiles))
        futures = {device: self.start(function, static, arguments, device) for device in used}
        return {device: self.finish(future) for device, future in futures.items()}

    def map_rows(
        self,
        function: Callable[..., Any],
        static: Hashable,
        rows: tuple[Any, ...],
        shared: Any,
        tile: int,
        spread: bool = False,
        after_tile: Callable[[int, float], None] = lambda rows, seconds: None,
    ) -> Any:
        """`function(static, shared, *row)` for each row, in tiles of one compiled size."""
        count = len(jax.tree.leaves(rows)[0])
        tiles = -(-count // tile)

        def arguments(index: int) -> tuple[Any, ...]:
            chosen = np.minimum(np.arange(index * tile, (index + 1) * tile), count - 1)
            return shared, *jax.tree.map(lambda column: column[chosen], rows)

        def work(index: int) -> Any:
            started = time.perf_counter()
            result = execute(ready[devices.device_of(index * spread)], *arguments(index))
            after_tile(min(tile, count - index * tile), time.perf_counter() - started)
            return result

        wanted = tiles if spread else jax.process_count()
        ready = self.for_tiles(over_rows, (function, static), arguments(0), wanted)
        results = devices.map_tiles(work, tiles) if spread else map(work, range(tiles))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


def over_rows(function_and_static: Any, shared: Any, *rows: Any) -> Any:
    return jax.vmap(partial(*function_and_static, shared))(*rows)


def compiled(
    name: Hashable, function: Any, arguments: tuple[Any, ...], device: Any, rare: bool = False
) -> Future[Any]:
    """The executable of `function` for arguments of these shapes. Equal names mean equal code."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(map(_shape, leaves))
    key = (name, structure, shapes, device)
    with TRACING:
        known = _programs.get(key)
        # A compilation that failed, perhaps for want of memory, is tried again.
        if known is None or (known.done() and known.exception()):
            sharding = jax.sharding.make_single_device_sharding(device)
            abstract = [jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in shapes]
            may_hang = lapack.SHARES_BATCHES and device.platform == "cpu"
            function = up_to_date(function, lapack.in_small_batches if may_hang else lambda x: x)
            with jax.enable_x64(True):
                lowered = jax.jit(function).lower(*structure.unflatten(abstract))
            options = CPU_OPTIONS | ({"xla_backend_optimization_level": 0} if rare else {})
            options = options if device.platform == "cpu" else None
            _programs[key] = _background.submit(_compile, lowered, options)
            if len(_programs) > _MOST_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key]


def execute(executable: Any, *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, executable(*arguments))


@lru_cache(16)  # XLA takes milliseconds to answer, but a larger cache would keep old programs alive
def memory_of(executable: Any) -> int:
    """The bytes that it needs to run, intermediate values included."""
    if (found := executable.memory_analysis()) is None:
        return 0
    return found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes


def _shape(leaf: Any) -> tuple[Any, Any]:
    return np.shape(leaf), np.result_type(leaf)


def _compile(lowered: Any, options: dict[str, Any] | None) -> Any:
    with jax.enable_x64(True):
        return lowered.compile(options)
