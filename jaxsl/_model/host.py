"""A `Simulator` whose simulations run outside JAX. Its noise is each simulation's seed."""

import dataclasses
import pickle
import random
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsl._model.datasets import (
    are_counts,
    gaps_in,
    same_data,
    shape_and_type,
    size_of,
    vary_in_shape,
)
from jaxsl._model.prior import Prior
from jaxsl._model.simulator import Conditions, Probes, Simulator
from jaxsl._model.tracing import up_to_date
from jaxsl._model.workers.pool import Workers
from jaxsl._model.workers.task import Call, Job, over_parts
from jaxsl._xla.bits import as_halves, from_halves
from jaxsl.random._keys import random_keys

_MOST_PROBES = 64  # draws from the prior, in search of one that works
_MOST_REPEATS = 4  # runs repeated with the same seed: one is too few, as counts can agree by chance
_MOST_SHAPES = 16  # probes that may be spent looking for data of another length, or with NaN


class Probing(NamedTuple):
    """How to run the first simulations, which show what the simulator returns."""

    seed: int = 0
    most: float = _MOST_PROBES
    observed: Any = None  # data, whose shape the simulator must be able to give
    repeat: bool = False  # whether to always test that the same seed gives the same data
    before_each: Callable[[], None] = lambda: None


@dataclass(frozen=True)
class HostSimulator(Simulator):
    on_host: ClassVar[bool] = True

    @property
    def workers(self) -> Workers:
        assert self.model._workers is not None
        return self.model._workers

    def cast(self, tree: Any) -> Any:
        return tree

    def noise(self, raw_key: Array, conditions: Conditions) -> Array:
        return raw_key

    def summaries(self, theta: dict[str, Array], noise: Any, conditions: Conditions) -> Array:
        size, workers = len(self.used), self.workers

        def callback(bits: Any, raw_key: Any) -> np.ndarray:
            keys = np.asarray(raw_key).reshape(-1, 2)
            rows = np.full((len(keys), size), np.nan)
            if workers.error is None and workers.job is not None:
                vectors = np.ascontiguousarray(bits).view(float).reshape(len(keys), -1)
                try:
                    rows = self._run(workers.job, self.prior.unflatten(vectors), keys)
                except BaseException as error:
                    workers.error = error
            bits = np.ascontiguousarray(rows, float).view(np.uint32)
            return bits.reshape(*raw_key.shape[:-1], size, 2)

        # Callbacks may run on threads where float64 is off, so values cross as their bits.
        bits = as_halves(self.prior.flatten(theta))
        shape = jax.ShapeDtypeStruct((size, 2), jnp.uint32)
        rows = jax.pure_callback(callback, shape, bits, noise, vmap_method="broadcast_all")
        return from_halves(rows, jnp.float64).astype(self.dtype)

    def summarize_observed(self, data: Any, conditions: Conditions) -> np.ndarray:
        parts = self.job(conditions).summaries_of_one(self.in_simulated_order(data))
        return self._rows(parts, 1)[0].astype(float)

    def run_on_host(self, theta: Any, keys: np.ndarray, conditions: Conditions) -> np.ndarray:
        with self.workers.open():
            return self._run(self.job(conditions), theta, keys)

    def stream_on_host(
        self, theta: Any, keys: np.ndarray, conditions: Conditions, lot: int
    ) -> Generator[tuple[np.ndarray, np.ndarray]]:
        """Yield (indices, summaries) as simulations finish. Each is a separate simulator call."""
        job, calls = self.job(conditions), self._calls(theta, keys, join=False)
        with self.workers.open(), closing(self.workers.stream(job, calls, lot)) as stream:
            for results in stream:
                rows = np.array([self._rows(parts, 1) for _, parts in results], float)
                indices = np.array([index for index, _ in results], int)
                yield indices, rows.reshape(-1, len(self.used))

    def data_on_host(self, theta: Any, keys: np.ndarray, inputs: Any) -> list[Any]:
        """Each data set as the simulator made it, or None if it failed."""
        found = dict(x for some in self.stream_data_on_host(theta, keys, inputs) for x in some)
        return [found.get(index) for index in range(len(keys))]

    def stream_data_on_host(
        self, theta: Any, keys: np.ndarray, inputs: Any
    ) -> Generator[list[tuple[int, Any]]]:
        """Yield lists of (index, data set) as simulations finish. A failure gives None."""
        job = self.job(Conditions(inputs, None))._replace(wants_data=True)
        calls, batched = self._calls(theta, keys, join=False), self.workers.batched
        with self.workers.open(), closing(self.workers.stream(job, calls)) as stream:
            for results in stream:
                yield [(i, _only(x) if batched and x is not None else x) for i, x in results]

    @contextmanager
    def running(self, interrupted: Any, conditions: Conditions) -> Generator[None]:
        with self.workers.open():
            self.workers.interrupted, self.workers.job = interrupted, self.job(conditions)
            yield

    @contextmanager
    def host_errors(self) -> Generator[None]:
        self.workers.error = None
        yield
        if self.workers.error is not None:
            raise self.workers.error

    def job(self, conditions: Conditions) -> Job:
        return Job(self.model.simulate, self.model.summarize, self.workers.batched, *conditions)

    def _run(self, job: Job, theta: Any, keys: np.ndarray) -> np.ndarray:
        calls = self._calls(theta, keys)
        results = zip(calls, self.workers.run(job, calls), strict=True)
        return np.concatenate([self._rows(parts, item.size) for item, parts in results])

    def _calls(self, theta: Any, keys: np.ndarray, join: bool = True) -> list[Call]:
        """Make one call per key or, if batched, one per run of consecutive keys at the same θ."""
        theta, starts = self._ordered(theta), np.ones(len(keys), bool)
        if self.workers.batched and join:
            follows = (np.diff(keys, axis=0) == (0, 1)).all(1)
            for value in theta.values():
                follows &= (value[1:] == value[:-1]).all(tuple(range(1, value.ndim)))
            starts[1:] = ~follows
        first = np.flatnonzero(starts)
        return [
            Call({name: value[i] for name, value in theta.items()}, tuple(keys[i].tolist()), size)
            for i, size in zip(first, np.diff(first, append=len(keys)).tolist(), strict=True)
        ]

    def _rows(self, parts: dict[str, np.ndarray] | None, count: int) -> np.ndarray:
        if parts is None:
            return np.full((count, len(self.used)), np.nan, self.dtype)
        expected = {name: (count, *shape) for name, shape in self.parts}
        if (found := {name: part.shape for name, part in parts.items()}) != expected:
            raise ValueError(
                f"Expected summaries of shapes {expected} from {count} simulations, but got "
                f"{found}. They must keep one shape: give summarize= if the data vary in length, "
                "and return NaN for a simulation that fails."
            )
        rows = np.concatenate([parts[name].reshape(count, -1) for name in expected], axis=1)
        return (rows[:, self.used] if self.model._dropped else rows).astype(self.dtype)


def probed(blank: Simulator, inputs: Any, probing: Probing) -> HostSimulator:
    """Learn the shapes from real simulations."""
    simulator = HostSimulator(blank.prior, blank.dtype, blank.options)
    with simulator.workers.open():
        probes = _probes(simulator, inputs, probing)
        if not probes.worked:
            raise ValueError(
                f"The simulator failed at each of {len(probes.datasets)} draws from the prior. "
                f"{simulator.workers.first_failure or ''} Mend it, or narrow the prior."
            )
    parts = simulator.job(Conditions(inputs, probes.example)).summaries_of_one(probes.example)
    return dataclasses.replace(
        simulator,
        parts=tuple((name, part.shape[1:]) for name, part in parts.items()),
        data_shapes=over_parts(shape_and_type, probes.example),
        width=8 * sum(part.size for part in parts.values()),
        probed=probes,
    )


def _probes(simulator: HostSimulator, inputs: Any, probing: Probing) -> Probes:
    """Simulate from the prior until one run works, and repeatability and shape are settled."""
    probes = Probes()
    # Without `summarize` the data are the summaries, so their length cannot vary.
    observed = probing.observed if simulator.model.summarize else None

    def simulate(theta: Any, keys: np.ndarray) -> Any:
        probing.before_each()
        return simulator.data_on_host(theta, keys, inputs)[0]

    for position, theta, keys in _prior_draws(simulator.prior, inputs, probing.seed):
        if probes.total >= probing.most:
            break
        generators = _global_generators()
        probes.positions.append(position)
        probes.datasets.append(data := simulate(theta, keys))
        if data is None:
            continue
        suspected = probing.repeat or _global_generators() != generators
        may_differ = suspected and probes.total < probing.most
        may_differ = may_differ and _repeat_is_inconclusive(probes, partial(simulate, theta, keys))
        unsettled = _unmatched(probes.worked, observed) or bool(gaps_in(observed))
        if not (may_differ or (unsettled and len(probes.worked) < _MOST_SHAPES)):
            break
    return probes


def _prior_draws(prior: Prior, inputs: Any, seed: int) -> Iterator[tuple[Any, Any, np.ndarray]]:
    """Positions in the prior's support, each with its θ and raw key as a batch of one."""

    def draw(raw_key: Array) -> Any:
        position = prior.draw(raw_key, inputs, jnp.ones(prior.size))
        return position, prior.evaluate(position, inputs)

    keys = random_keys(np.random.default_rng(seed), _MOST_PROBES)
    with jax.enable_x64(True):
        positions, points = jax.device_get(jax.jit(up_to_date(jax.vmap(draw)))(keys))
    for index in np.flatnonzero(np.isfinite(points.log_density)):
        theta = {name: value[index, None] for name, value in points.theta.items()}
        yield positions[index], theta, keys[index, None]


def _global_generators() -> bytes:
    return pickle.dumps((np.random.get_state(), random.getstate()))


def _repeat_is_inconclusive(probes: Probes, simulate: Callable[[], Any]) -> bool:
    """Repeat the last probe if needed. Return True if its match may be chance, as with counts."""
    data = probes.datasets[-1]
    if probes.repeatable and probes.repeats < _MOST_REPEATS:
        probes.repeats += 1
        probes.repeatable = same_data(data, simulate())
    return probes.repeatable and probes.repeats < _MOST_REPEATS and are_counts(data)


def _unmatched(datasets: list[Any], observed: Any) -> bool:
    """Whether the simulated data sets all have one shape, and the observed data another size."""
    if observed is None:
        return False
    if isinstance(datasets[0], Mapping) and hasattr(observed, "keys"):
        names = set(datasets[0]) & set(observed.keys())
        return any(_unmatched([data[name] for data in datasets], observed[name]) for name in names)
    return not vary_in_shape(datasets) and size_of(observed) != size_of(datasets[0])


def _only(batch: Any) -> Any:
    if any(np.shape(part)[:1] != (1,) for part in jax.tree.leaves(batch)):
        raise ValueError(
            "With batched=True, simulate(theta, rng, size) must return `size` data sets along the "
            f"first axis, but size=1 gave shape {over_parts(np.shape, batch)}."
        )
    return over_parts(lambda x: x[0], batch)
