"""Running a problem's prior and simulator on arrays of positions, within a budget."""

import hashlib
import math
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl._estimation.black_box import BlackBox
from jaxsl._estimation.estimator import log_likelihood_of_rows
from jaxsl._estimation.selection import Selection, everything
from jaxsl._messages.exceptions import Stopped
from jaxsl._model.host import HostSimulator
from jaxsl._model.missing import ready_made
from jaxsl._model.prior import Prior
from jaxsl._model.problem import Problem
from jaxsl._model.simulator import Conditions, Simulator
from jaxsl._runner import devices, layout
from jaxsl._runner.budget import Budget
from jaxsl._runner.compiler import Compiler, execute, memory_of, over_rows, seldom_run, tiled_call
from jaxsl._runner.log import Log
from jaxsl._runner.together import Together
from jaxsl.likelihoods import Likelihood
from jaxsl.random._keys import consecutive, random_keys

_PRIOR_TILE = 512  # the prior is evaluated on this many positions at once, to compile only once
# Simulations are saved in batches, called lots. An interrupted run repeats at most one lot.
_LOT_ON_HOST = 512  # simulations in a lot, for a NumPy model
_TILES_IN_A_LOT = 32  # tiles in a lot, for a JAX model
_SIMULATING_SHARE = 0.25  # of the memory limit; stored noise, draws and the step need the rest
_MOST_GROWTH = 16  # the most that rewriting and compiling are assumed to multiply memory use by


class Lot(NamedTuple):
    """Simulations, with all that is needed to repeat them."""

    positions: np.ndarray
    keys: np.ndarray
    rows: np.ndarray
    runner: "Runner | None" = None  # if its summaries are not just the model's own


class Journal:
    """Remembers costly results in order, so that a resumed warm-up need not pay for them again."""

    def recall(self, request: str, as_work: Callable[[Any], Any]) -> Any | None:
        """The saved result of `request`, or None. `as_work` makes it a `Lot` or `Run` to check."""
        return None

    def remember(self, request: str, result: Any) -> None: ...


@dataclass(frozen=True)
class Runner:
    """Evaluates a problem's prior and simulator. It holds no random state and no fitted values."""

    problem: Problem
    log: Log
    compiler: Compiler = field(default_factory=Compiler)
    journal: Journal = field(default_factory=Journal)
    together: Together | None = None  # set when many data sets are fitted, each on its own thread
    may_widen: bool = False  # whether the call starts again in float64 if float32 is too coarse
    variant: str = ""  # a digest of any learned summaries, which keeps their journal entries apart

    @property
    def budget(self) -> Budget:
        return self.log.budget

    @property
    def simulator(self) -> Simulator:
        return self.problem.simulator

    @property
    def size(self) -> int:
        return self.simulator.prior.size

    @cached_property
    def room(self) -> int:
        """How many simulations a tile may run side by side."""
        simulator, wanted = self.simulator, layout.lanes(self.simulator)
        in_flight = max(devices.workers(), self.together.most if self.together else 1)
        in_flight = jax.local_device_count() if simulator.accelerated else in_flight
        memory = min(self.budget.max_memory / in_flight, devices.memory_limit()) * _SIMULATING_SHARE
        memory = -devices.agreed(-memory)
        if simulator.on_host or simulator.program is None:
            return wanted
        if _MOST_GROWTH * simulator.program.all_bytes * wanted <= memory:  # no need to wait for XLA
            return wanted
        tile = layout.lot_tile(simulator, wanted, 1)
        each = memory_of(self.compiler.finish(self._compiling(tile))) / tile
        self.budget.require_memory(each * in_flight, "Simulating", "the size of one simulation")
        return min(2 ** int(math.log2(max(memory / each, 1))), wanted)

    def _compiling(self, tile: int) -> Any:
        rows = np.zeros((tile, self.size)), np.zeros((tile, 2), np.uint32)
        unobserved = self.problem.conditions.data is None
        only_data = unobserved and ready_made(self.simulator.model.summarize)
        looped = 1 if only_data else layout.looped_tiles(self.simulator, tile)
        program, arguments = tiled_call(self.problem.conditions, rows, tile, looped)
        static = data_at if only_data else summaries_at, self.simulator
        return self.compiler.start(program, static, arguments)

    def unjournalled(self) -> "Runner":
        return replace(self, journal=Journal())

    @contextmanager
    def uncounted(self) -> Generator["Runner"]:
        """Yield a runner that bypasses the budget and the journal, for checking a checkpoint."""
        budget = Budget(max_memory=self.budget.max_memory, interrupted=self.budget.interrupted)
        before = self.log.uncounted
        try:
            yield Runner(self.problem, Log(budget), self.compiler)
        finally:
            self.log.uncounted = before

    @contextmanager
    def watching_workers(self) -> Generator[None]:
        """Have a NumPy model's workers report each call, and keep to the deadline."""
        if (workers := self.simulator.model._workers) is None:
            yield
            return
        with workers.open():
            workers.overdue, workers.on_call = self.budget.is_overdue, self.log.finished
            yield

    def black_box(self, selection: Selection | None = None) -> BlackBox:
        simulator, _, observed, _ = self.problem
        selection = selection or everything(len(observed))
        usable = partial(selection.usable, observed=observed, failures=simulator.model.failures)
        kept, names = list(selection.kept), simulator.names

        def free_values(point: Any) -> np.ndarray:
            values = [point.theta[item.name] for item in simulator.prior.free]
            return np.hstack([x.reshape(len(x), -1) for x in values]).astype(float)

        def log_likelihoods(likelihood: Likelihood, state: Any, rows: np.ndarray) -> np.ndarray:
            tile = int(np.clip(2**18 // rows[0].size, 1, 16))
            traced = likelihood._traced(*rows.shape[1:])
            arrays = (rows.astype(simulator.dtype),), (observed[kept], state)
            return self.compiler.map_rows(_log_likelihood, traced, *arrays, tile)

        return BlackBox(
            self.size,
            observed[kept],
            [names[index] for index in kept],
            simulator.resolution,
            self.prior,
            free_values,
            usable,
            lambda *arguments, **options: usable(self.simulate(*arguments, **options)),
            log_likelihoods,
            self.draw_prior,
            simulator.prior.free,
        )

    def prepare(self) -> None:
        """Start compiling what every search needs."""
        (simulator, conditions, *_), prior = self.problem, self.simulator.prior
        positions, keys = np.zeros((_PRIOR_TILE, self.size)), np.zeros((_PRIOR_TILE, 2), np.uint32)
        start = partial(self.compiler.start, over_rows)
        if not simulator.on_host:
            self._compiling(layout.lot_tile(simulator, self.room, 1))
        start((_draw, prior), ((conditions.inputs, positions[0]), keys))
        start((_evaluate, prior), (conditions.inputs, positions))

    def prior(self, positions: np.ndarray, tile: int = _PRIOR_TILE) -> Any:
        """The prior's `Point` at each position [n, p]. Each size of `tile` is compiled."""
        prior, inputs = self.simulator.prior, self.problem.conditions.inputs
        if not 0 < (count := len(positions)) <= _TILES_IN_A_LOT * _PRIOR_TILE:
            spread = jax.process_count() == 1
            return self.compiler.map_rows(
                _evaluate, prior, (positions,), inputs, _PRIOR_TILE, spread
            )
        # Keep the executable: the search calls this thousands of times, and lookup would dominate.
        tiles = np.resize(np.asarray(positions, float), (-(-count // tile), tile, self.size))
        if tile not in self._prior_programs:
            started = self.compiler.start(over_rows, (_evaluate, prior), (inputs, tiles[0]))
            self._prior_programs[tile] = self.compiler.finish(started)
        parts = [execute(self._prior_programs[tile], inputs, x) for x in tiles]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)

    @cached_property
    def _prior_programs(self) -> dict[int, Any]:
        return {}

    def draw_prior(self, rng: np.random.Generator, count: int, near: Any = None) -> np.ndarray:
        """Positions drawn site by site, and around `near[0]` where the prior is improper.

        A `numpyro.factor` in the prior is ignored, so some draws may have zero density.
        """
        shared = self.problem.conditions.inputs, np.zeros(self.size) if near is None else near[0]
        keys = random_keys(rng, count)
        return self.compiler.map_rows(_draw, self.simulator.prior, (keys,), shared, _PRIOR_TILE)

    def simulate(
        self, rng: np.random.Generator, positions: Any, repeats: int = 1, common: bool = False
    ) -> np.ndarray:
        """Summaries [n, repeats, d], NaN outside the prior. With `common`, all n share noise."""
        starts = random_keys(rng, len(positions))
        starts = np.broadcast_to(starts[:1], starts.shape) if common else starts
        inside = np.isfinite(self.prior(positions).log_density)
        keys = consecutive(starts[inside, None], np.arange(repeats)).reshape(-1, 2)
        self.budget.check(len(keys))
        points, size = np.repeat(positions[inside], repeats, axis=0), len(self.problem.observed)
        lot = _TILES_IN_A_LOT * layout.lot_tile(self.simulator, self.room, len(keys))
        lot = _LOT_ON_HOST if self.simulator.on_host else lot
        rows = np.empty((len(keys), size))
        for start in range(0, len(keys), lot):
            part = slice(start, start + lot)
            rows[part] = self._journalled(points[part], keys[part])
        result = np.full((len(positions), repeats, size), np.nan)
        result[inside] = rows.reshape(-1, repeats, size)
        return result

    def simulate_lot(self, positions: np.ndarray, keys: np.ndarray, tile: int = 0) -> np.ndarray:
        """Simulate summaries [n, d], one key per position. The caller charges them to the budget.

        A caller that sets `tile` must also report progress and check the deadline.
        """
        simulator, conditions, *_ = self.problem
        if isinstance(simulator, HostSimulator):
            return simulator.run_on_host(self.prior(positions).theta, keys, conditions)
        run = partial(
            self.compiler.map_rows, summaries_at, simulator, (positions, keys), conditions
        )
        if tile:
            return run(tile, True)
        tile = layout.lot_tile(simulator, self.room, len(keys))
        looped = layout.looped_tiles(simulator, tile)
        with self.on_device():
            return run(tile, self.together is None, self.after_call, looped)

    def on_device(self) -> AbstractContextManager[Any]:
        """A lock that makes the fits of many data sets take turns on an accelerator."""
        return (
            self.together.device if self.together and self.simulator.accelerated else nullcontext()
        )

    def after_call(self, simulations: int, seconds: float) -> None:
        """Report a call, and stop if overdue. Several hosts stop only together, between lots."""
        self.log.finished(simulations, seconds)
        if jax.process_count() == 1 and self.budget.is_overdue():
            raise Stopped("max_seconds")

    def _journalled(self, positions: np.ndarray, keys: np.ndarray) -> np.ndarray:
        request, own = digest(positions, keys) + self.variant, self if self.variant else None
        rows = self.journal.recall(request, partial(Lot, positions, keys, runner=own))
        if rows is None:
            self.budget.check()
            rows = self.simulate_lot(positions, keys)
            self.journal.remember(request, rows)
        self.log.spend(len(rows))
        self.log.keep(positions, rows)
        return rows


def digest(*arrays: Any) -> str:
    return hashlib.sha1(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()


def _evaluate(prior: Prior, inputs: Any, position: jax.Array) -> Any:
    return prior.evaluate(position, inputs)


@seldom_run
def _draw(prior: Prior, shared: Any, raw_key: jax.Array) -> jax.Array:
    return prior.draw(raw_key, *shared)


def summaries_at(simulator: Simulator, conditions: Conditions, position: Any, raw_key: Any) -> Any:
    theta = simulator.cast(simulator.prior.evaluate(position, conditions.inputs).theta)
    return jnp.asarray(simulator.summaries(theta, simulator.noise(raw_key, conditions), conditions))


def data_at(simulator: Simulator, conditions: Conditions, position: Any, raw_key: Any) -> Any:
    theta = simulator.cast(simulator.prior.evaluate(position, conditions.inputs).theta)
    return simulator.data(theta, raw_key, conditions.inputs)


def _log_likelihood(likelihood: Likelihood, shared: Any, rows: jax.Array) -> jax.Array:
    return log_likelihood_of_rows(likelihood, rows, *shared)
