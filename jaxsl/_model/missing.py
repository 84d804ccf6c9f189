"""What a NaN in the observed data means.

If the simulator fills that cell, it is a missing value, and must be left out of each simulation.
If simulations like the data have NaN of their own, it is an outcome, such as a time-out or padding.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsl._model.datasets import gaps_in
from jaxsl._model.gaps import WithGaps, arrays_of
from jaxsl._model.host import HostSimulator
from jaxsl._model.inspection import TRACING, inspect_model, size_in_bytes
from jaxsl._model.simulator import Conditions, Simulator, observed_vector
from jaxsl._model.tracing import up_to_date
from jaxsl._statistics.distances import rank_distances
from jaxsl.random._keys import random_keys
from jaxsl.summaries import exchangeable, series

_SIMULATIONS = 256  # prior simulations of a JAX model, run to see where it gives NaN
_MOST_BYTES = 2**26  # fewer are run if their data would take more memory than this
_NEAREST = 32  # only those nearest the data are read: distant ones may have NaN from overflow


def heeding_gaps(simulator: Simulator, data: Any, conditions: Conditions) -> Simulator:
    """The simulator, with a `summarize` that does not count a NaN in these data as a value."""
    model, gaps = simulator.model, gaps_in(data)
    if model.summarize is None or not gaps:
        return simulator
    is_ready = ready_made(model.summarize) is not None
    found = [arrays_of(x) for x in _like_the_data(simulator, data, conditions, is_ready)]
    missing, recoded = [], []
    for name, own in gaps.items():
        made = [np.isnan(np.asarray(x[name], float)) for x in found]
        made = [x for x in made if not x.all()]  # data that are all NaN mark a failed simulation
        if not any(x.any() for x in made):
            _require_same_shape(own, made)
            missing += [name] * (not is_ready)  # ready-made summaries skip missing cells
        elif is_ready and not all(np.array_equal(x, made[0]) for x in made):
            recoded.append(name)
    if not (missing or recoded):
        return simulator
    summarize = WithGaps(model.summarize, tuple(missing), tuple(recoded))
    return with_summarize(simulator, summarize, conditions)


def ready_made(summarize: Any) -> Callable[..., Any] | None:
    """Return `exchangeable` or `series` if `summarize` is or wraps one, and otherwise None."""
    function = summarize.function if isinstance(summarize, WithGaps) else summarize
    return function if function in (exchangeable, series) else None


def timing_out(summarize: Any) -> tuple[Any, ...]:
    """The arrays of the data in which ready-made summaries take a NaN for an outcome."""
    return summarize.recoded if isinstance(summarize, WithGaps) else ()


def with_summarize(simulator: Simulator, summarize: Any, conditions: Conditions) -> Simulator:
    """Replace `summarize`, without simulating. A shortcut gives the old summaries, so it goes."""
    model = simulator.model.replace(summarize=summarize, shortcut=None, _traces=None)
    if not isinstance(simulator, HostSimulator):
        return inspect_model(model, conditions.inputs)[0]
    changed = dataclasses.replace(
        simulator, prior=dataclasses.replace(simulator.prior, model=model)
    )
    parts = changed.job(conditions).summaries_of_one(simulator.in_simulated_order(conditions.data))
    return dataclasses.replace(changed, parts=tuple((k, x.shape[1:]) for k, x in parts.items()))


def _require_same_shape(gaps: np.ndarray, made: list[np.ndarray]) -> None:
    if any(x.shape != gaps.shape for x in made):
        raise ValueError(
            "The data have NaN in them, and the simulated data vary in length, so the same cells "
            "cannot be left out of each simulation. Remove the NaN from the data, and make the "
            "simulator lose values in the way that these were lost."
        )


def _like_the_data(
    simulator: Simulator, data: Any, conditions: Conditions, filled: bool
) -> list[Any]:
    """Prior simulations near the data. A NumPy model is costly, so its probes are used instead."""
    if simulator.on_host:
        return simulator.probed.worked
    count = int(np.clip(_MOST_BYTES // size_in_bytes(simulator.data_shapes), 8, _SIMULATIONS))
    keys = random_keys(np.random.default_rng(0), 2 * count).reshape(count, 2, 2)
    with TRACING, jax.enable_x64(True):
        datasets, rows = jax.device_get(_from_prior(simulator, filled)(keys, conditions))
    order = np.argsort(rank_distances(simulator.summarize_observed(data, conditions), rows))
    return [jax.tree.map(lambda x, index=index: x[index], datasets) for index in order[:_NEAREST]]


@functools.lru_cache(4)
def _from_prior(simulator: Simulator, filled: bool) -> Callable[..., Any]:
    """Compile a prior-predictive draw of data and summaries. `filled` mean-imputes NaN first."""

    def one(keys: Any, conditions: Conditions) -> Any:
        prior, inputs = simulator.prior, conditions.inputs
        theta = prior.evaluate(prior.draw(keys[0], inputs, jnp.ones(prior.size)), inputs).theta
        data = simulator.data(simulator.cast(theta), keys[1], inputs)
        with simulator.precision():
            whole = jax.tree.map(_filled, data) if filled else data
            return data, observed_vector(simulator, whole, conditions)

    return jax.jit(up_to_date(jax.vmap(one, (0, None))))


def _filled(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(values), jnp.nanmean(values, 0), values)
