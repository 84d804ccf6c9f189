"""A `Simulator` whose simulations run outside JAX. Its noise is each simulation's seed."""

import dataclasses
import math
from collections.abc import Generator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl._arguments import random_keys
from jaxsl._calling import declares
from jaxsl._external.task import Call, Job, over_parts
from jaxsl._external.workers import Workers
from jaxsl._model.simulator import Known, Simulator


class Probing(NamedTuple):
    """How to find a simulation that works, from which to learn the shapes."""

    seed: int = 0
    most: int = 64


@dataclass(frozen=True)
class HostSimulator(Simulator):
    @property
    def on_host(self) -> bool:
        return True

    @property
    def workers(self) -> Workers:
        assert self.model._workers is not None
        return self.model._workers

    def cast(self, tree: Any) -> Any:
        return tree

    def noise(self, words: Array, known: Known) -> Array:
        return words

    def summaries(self, theta: dict[str, Array], noise: Any, known: Known) -> Array:
        # Callbacks may run on threads where float64 is off, so values cross as their bits.
        kinds = {name: _wide(value.dtype) for name, value in theta.items()}
        bits = {
            k: lax.bitcast_convert_type(v.astype(kinds[k]), jnp.uint32) for k, v in theta.items()
        }
        size, workers = len(self.used), self.workers

        def callback(bits: dict[str, Any], words: Any) -> np.ndarray:
            batch, count = words.shape[:-1], math.prod(words.shape[:-1])
            rows = np.full((count, size), np.nan)
            if workers.error is None and workers.job is not None:
                values = {
                    k: np.ascontiguousarray(v).view(kinds[k])[..., 0] for k, v in bits.items()
                }
                flat = {k: v.reshape(count, *v.shape[len(batch) :]) for k, v in values.items()}
                try:
                    rows = self._run(workers.job, flat, np.reshape(np.asarray(words), (count, 2)))
                except BaseException as error:
                    workers.error = error
            return np.ascontiguousarray(rows, float).view(np.uint32).reshape(*batch, size, 2)

        shape = jax.ShapeDtypeStruct((size, 2), jnp.uint32)
        rows = jax.pure_callback(callback, shape, bits, noise, vmap_method="broadcast_all")
        return lax.bitcast_convert_type(rows, jnp.float64).astype(self.dtype)

    def summarize_observed(self, data: Any, known: Known) -> np.ndarray:
        if isinstance(data, Mapping):
            data = {name: data[name] for name in self.data_shapes if name in data}
        data = over_parts(lambda x: x[None], data) if self.workers.batched else data
        return self._rows(self.job(known).summaries(data), 1)[0].astype(float)

    def run_on_host(self, theta: Any, keys: np.ndarray, known: Known) -> np.ndarray:
        with self.workers.open():
            return self._run(self.job(known), theta, keys)

    def stream_on_host(
        self, theta: Any, keys: np.ndarray, known: Known, lot: int
    ) -> Generator[tuple[np.ndarray, np.ndarray]]:
        """Indices and their summaries, as they finish. Each row is a call of its own."""
        calls, none = self._calls(theta, keys, join=False), np.zeros((0, len(self.used)))
        with (
            self.workers.open(),
            closing(self.workers.stream(self.job(known), calls, lot)) as found,
        ):
            for results in found:
                rows = np.concatenate([none, *(self._rows(parts, 1) for _, parts in results)])
                yield np.array([index for index, _ in results], int), rows

    def data_on_host(self, theta: Any, keys: np.ndarray, inputs: Any) -> Any:
        job = self.job(Known(inputs, None))._replace(wants_data=True)
        with self.workers.open():
            results = self.workers.run(job, self._calls(theta, keys))
        lost = over_parts(lambda x: np.full((1, *x.shape), np.nan), self.data_shapes)
        results = [lost if result is None else result for result in results]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)

    @contextmanager
    def running(self, interrupted: Any, known: Known) -> Generator[None]:
        with self.workers.open():
            self.workers.interrupted, self.workers.job = interrupted, self.job(known)
            yield

    @contextmanager
    def host_errors(self) -> Generator[None]:
        self.workers.error = None
        yield
        if self.workers.error is not None:
            raise self.workers.error

    def job(self, known: Known) -> Job:
        return Job(self.model.simulate, self.model.summarize, self.workers.batched, *known)

    def _run(self, job: Job, theta: Any, keys: np.ndarray) -> np.ndarray:
        calls = self._calls(theta, keys)
        results = zip(calls, self.workers.run(job, calls), strict=True)
        return np.concatenate([self._rows(parts, item.size) for item, parts in results])

    def _calls(self, theta: Any, keys: np.ndarray, join: bool = True) -> list[Call]:
        """A batched simulator gets each run of consecutive keys at one θ, which is one block."""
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
                f"{found}. They must keep one shape; return NaN for a simulation that fails."
            )
        rows = np.concatenate([parts[name].reshape(count, -1) for name in expected], axis=1)
        return (rows[:, self.used] if self.model._dropped else rows).astype(self.dtype)


def probed(blank: Simulator, inputs: Any, probing: Probing) -> HostSimulator:
    """Learn the shapes from a real simulation, at the first prior draw that works."""
    simulator, prior = HostSimulator(**vars(blank)), blank.prior

    def draw(words: Array) -> Any:
        position = prior.draw(words, inputs, jnp.ones(prior.size))
        return position, prior.evaluate(position, inputs)

    keys = random_keys(np.random.default_rng(probing.seed), Probing().most)
    with jax.enable_x64(True):
        positions, points = jax.device_get(jax.jit(jax.vmap(draw))(keys))
    job, workers = simulator.job(Known(inputs, None)), simulator.workers
    calls = simulator._calls(points.theta, keys)
    allowed = np.flatnonzero(np.isfinite(points.log_density))[: probing.most]
    with workers.open():
        for probes, index in enumerate(allowed, 1):
            (batch,) = workers.run(job._replace(wants_data=True), [calls[index]])
            if batch is not None:
                tried = positions[allowed[:probes]], batch
                return _with_shapes(dataclasses.replace(simulator, probed=tried), job, batch)
        raise ValueError(
            f"The simulator failed at each of {len(allowed)} draws from the prior. "
            f"{workers.first_failure or ''} Mend it, or narrow the prior."
        )


def _with_shapes(simulator: HostSimulator, job: Job, batch: Any) -> HostSimulator:
    if any(np.shape(part)[:1] != (1,) for part in jax.tree.leaves(batch)):
        raise ValueError(
            "With batched=True, simulate(theta, rng, size) must return `size` data sets along the "
            f"first axis, but size=1 gave shape {over_parts(np.shape, batch)}."
        )
    data = over_parts(lambda x: x[0], batch)
    job = job._replace(observed=data if declares(job.summarize, "observed") else None)
    parts = job.summaries(batch if job.batched else data)
    return dataclasses.replace(
        simulator,
        parts=tuple((name, part.shape[1:]) for name, part in parts.items()),
        data_shapes=over_parts(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), data),
        noise_shapes=jax.ShapeDtypeStruct((2,), np.uint32),
        width=8 * sum(part.size for part in parts.values()),
    )


def _wide(dtype: Any) -> Any:
    return np.float64 if jnp.issubdtype(dtype, jnp.floating) else np.int64
