"""Compiles each program once, in the background, and keeps it."""

import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsl._model.inspection import TRACING
from jaxsl._model.parts import is_keyable
from jaxsl._model.program import program_of
from jaxsl._model.tracing import up_to_date
from jaxsl._runner import devices
from jaxsl._xla import lapack
from jaxsl._xla.options import CPU_OPTIONS

_MOST_PROGRAMS = 96
_SECONDS_PER_CALL = 0.02  # long enough to repay the call, and short enough to keep a deadline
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
        self._seconds_per_tile: dict[Hashable, float] = {}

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
        after_call: Callable[[int, float], None] = lambda rows, seconds: None,
        looped: int = 1,
    ) -> Any:
        """`function(static, shared, *row)` for each row, in tiles of one compiled size.

        One call of the program runs up to `looped` tiles, if they have proved to be quick.
        """
        count, name = len(jax.tree.leaves(rows)[0]), (function, tile)
        each = tile * self._tiles_per_call(name, -(-count // tile), looped)
        calls = -(-count // each)

        def call(index: int) -> tuple[Any, tuple[Any, ...]]:
            own = jax.tree.map(lambda column: column[index * each : (index + 1) * each], rows)
            return tiled_call(shared, own, tile, looped)

        def work(index: int) -> Any:
            started, size = time.perf_counter(), min(each, count - index * each)
            result = execute(ready[devices.device_of(index * spread)], *call(index)[1])
            seconds = time.perf_counter() - started
            self._seconds_per_tile[name] = seconds / -(-size // tile)
            after_call(size, seconds)
            return jax.tree.map(lambda leaf: leaf[:size], result)

        (program, example), wanted = call(0), calls if spread else jax.process_count()
        ready = self.for_tiles(program, (function, static), example, wanted)
        results = devices.map_tiles(work, calls) if spread else map(work, range(calls))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)

    def _tiles_per_call(self, name: Hashable, tiles: int, most: int) -> int:
        """The results do not depend on it. Hosts must agree on it, so they use no clock."""
        if name not in self._seconds_per_tile or jax.process_count() > 1:
            return 1
        most = min(most, max(int(_SECONDS_PER_CALL / (self._seconds_per_tile[name] + 1e-9)), 1))
        workers = devices.workers()
        return -(-tiles // (workers * -(-tiles // (workers * most))))  # equal shares for all


def tiled_call(shared: Any, rows: Any, tile: int, looped: int) -> tuple[Any, tuple[Any, ...]]:
    """The program for at most `looped` tiles of rows, and its arguments, padded to one shape."""
    count = len(jax.tree.leaves(rows)[0])
    chosen = np.minimum(np.arange(looped * tile), count - 1).reshape(looped, tile)
    if looped == 1:
        return over_rows, (shared, *jax.tree.map(lambda column: column[chosen[0]], rows))
    tiles = np.int32(-(-count // tile))
    return over_tiles, (shared, tiles, *jax.tree.map(lambda column: column[chosen], rows))


def over_rows(function_and_static: Any, shared: Any, *rows: Any) -> Any:
    return jax.vmap(partial(*function_and_static, shared))(*rows)


def over_tiles(function_and_static: Any, shared: Any, count: Any, *tiles: Any) -> Any:
    """`over_rows` for the first `count` tiles, for a function that returns one array.

    A call from Python costs about as much as a small tile does, and holds Python's lock.
    """
    one = jax.jit(partial(over_rows, function_and_static), inline=True)  # so it is traced once

    def tile_at(index: Any) -> Any:
        return one(shared, *(x[index] for x in tiles))

    shape = jax.eval_shape(tile_at, count)
    blank = jnp.zeros((len(tiles[0]), *shape.shape), shape.dtype)
    found = lax.fori_loop(
        np.int32(0), count, lambda i, x: lax.dynamic_update_index_in_dim(x, tile_at(i), i, 0), blank
    )
    return lax.collapse(found, 0, 2)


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
