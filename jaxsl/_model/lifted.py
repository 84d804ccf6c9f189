"""A simulator that was written with a key, as if it had been written with `noise=`."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import jax
from jax import Array

from jaxsl._model.inspection import TRACING, size_in_bytes
from jaxsl._model.rewriting.lifting import Lifted, is_costly, lifted
from jaxsl._model.simulator import RAW_KEY, Conditions, Simulator

_MOST_BYTES = 2**14  # the most noise to store per simulation: more is quicker to draw than to fetch


@dataclass(frozen=True)
class LiftedSimulator(Simulator):
    """A simulator split into `noise` and the rest. The same keys give the same summaries."""

    halves: Lifted = field(kw_only=True, compare=False)

    @property
    def has_noise(self) -> bool:
        return True

    def noise(self, raw_key: Array, conditions: Conditions) -> Any:
        with self.precision():
            return self.halves.noise(raw_key, jax.tree.leaves(conditions))

    def summaries(self, theta: dict[str, Array], noise: Any, conditions: Conditions) -> Array:
        with self.precision():
            return self.halves.simulate(noise, *map(jax.tree.leaves, (theta, conditions)))[0]


def with_noise_lifted(simulator: Simulator, conditions: Conditions) -> Simulator:
    """Return a `LiftedSimulator` if there is noise worth storing, or else `simulator` itself."""
    if simulator.has_noise or not simulator.rewrites:
        return simulator
    if (halves := _halves(simulator, *_form(conditions))) is None:
        return simulator
    return LiftedSimulator(**vars(replace(simulator, noise_shapes=halves.shapes)), halves=halves)


def has_costly_noise(simulator: Simulator, conditions: Conditions) -> bool:
    """Whether its noise is worth storing between steps."""
    if isinstance(simulator, LiftedSimulator) or not simulator.has_noise:
        return simulator.has_noise
    return _is_costly(simulator, *_form(conditions))


def _form(conditions: Conditions) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(conditions)
    return structure, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves)


@functools.lru_cache(maxsize=8)
def _is_costly(simulator: Simulator, structure: Any, shapes: tuple[Any, ...]) -> bool:
    with TRACING, jax.enable_x64(True):
        program = jax.make_jaxpr(lambda *x: simulator.noise(*x))(
            RAW_KEY, structure.unflatten(shapes)
        )
    return any(map(is_costly, program.jaxpr.eqns))


@functools.lru_cache(maxsize=8)
def _halves(simulator: Simulator, structure: Any, shapes: tuple[Any, ...]) -> Lifted | None:
    prior, conditions = simulator.prior, structure.unflatten(shapes)

    def theta_at(position: Array, inputs: Any) -> Any:
        return simulator.cast(prior.evaluate(position, inputs).theta)

    with TRACING, jax.enable_x64(True):
        theta = jax.eval_shape(
            theta_at, jax.ShapeDtypeStruct((prior.size,), float), conditions.inputs
        )
        with simulator.precision():
            program = jax.make_jaxpr(lambda *x: simulator.summaries(*x))(theta, RAW_KEY, conditions)
            halves = lifted(program, len(jax.tree.leaves(theta)))
    return halves if halves and size_in_bytes(halves.shapes) <= _MOST_BYTES else None
