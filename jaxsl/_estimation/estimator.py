"""From θ and noise to a log-likelihood. It is traced with float64 on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl._estimation.selection import Selection, log_share
from jaxsl._model.simulator import Conditions, Simulator
from jaxsl._statistics.batch import Batch, RunningSums, add_rows, finish, from_rows, no_sums
from jaxsl.likelihoods import Likelihood
from jaxsl.refresh._base import Redraw, Refresh, rounded_up


class Estimate(NamedTuple):
    """What M simulations at one θ gave."""

    batch: Batch
    log_share: Any  # what failed and unmatched simulations add to the log-likelihood
    failed: Any = None
    example: Any = None  # one simulation's summaries, for the posterior predictive


def log_likelihood_of(
    likelihood: Likelihood, estimate: Estimate, observed: Any, state: Any, repair: Any = None
) -> Array:
    batch = estimate.batch._replace(repair=repair)
    return likelihood._value(batch, observed, state) + estimate.log_share


def log_likelihood_of_rows(likelihood: Likelihood, rows: Array, observed: Any, state: Any) -> Array:
    """The log-likelihood of summaries [M, d] already simulated, as `Selection.usable` gives."""
    batch = from_rows(rows)
    estimate = Estimate(batch, log_share(batch.count, (~jnp.isnan(rows[:, 0])).sum()))
    return log_likelihood_of(likelihood, estimate, observed, state)


class _Totals(NamedTuple):
    sums: RunningSums
    finite: Array
    trials: Array
    example: Array
    merit: Array  # the example's rank: 0 if none, 1 if finite, 2 if also just redrawn
    rows: Any
    noise: Any


@dataclass(frozen=True)
class Estimator:
    """Runs M simulations a tile at a time, so that M need not be known when compiling."""

    simulator: Simulator
    selection: Selection
    refresh: Refresh
    tile: int
    capacity: int | None  # M, where some part must know it when compiling
    batch_has_rows: bool
    returns_rows: bool = False

    @property
    def tiles(self) -> int:
        return -(-(self.capacity or 0) // self.tile)

    def blank(self) -> tuple[Estimate, Any]:
        """An estimate and noise of zeros, for a chain's start to fill."""
        d, capacity = len(self.selection.kept), self.capacity or 0
        fields: Any = [np.zeros(()), np.zeros(d), np.zeros((d, d))]
        fields += [np.zeros((capacity, d)), np.zeros(capacity, bool)] * self.batch_has_rows
        example = np.zeros(len(self.simulator.used), self.simulator.dtype)
        estimate = Estimate(Batch(*fields), np.zeros(()), np.zeros((), np.int32), example)
        return estimate, self.refresh._blank(self.simulator.noise_shapes, self.tiles, self.tile)

    def estimate(
        self, theta: Any, noise: Any, redraw: Redraw, observed: Array, conditions: Conditions
    ) -> tuple[Estimate, Any, Any]:
        """Return the `Estimate`, the noise with its new cache, and the rows if `returns_rows`."""
        simulator, kept = self.simulator, np.array(self.selection.kept)
        theta, size, failures = simulator.cast(theta), len(simulator.used), simulator.model.failures
        simulations = self.capacity or redraw.simulations

        def add_tile(index: Array, so_far: _Totals) -> _Totals:
            tile, noise = self.refresh._tile(so_far.noise, index, redraw)
            rows = jax.vmap(lambda noise: simulator.summaries(theta, noise, conditions))(tile)
            numbers = index * self.tile + jnp.arange(self.tile)
            masks = self.selection.masks(rows, observed, failures)
            finite, valid, trials = (mask & (numbers < simulations) for mask in masks)
            # Prefer an example from the redrawn block, as it changes at every accepted step.
            merits = finite * (1 + (redraw.block_of(numbers) == redraw.block))
            return _Totals(
                add_rows(so_far.sums, rows[:, kept] if len(kept) < size else rows, valid),
                so_far.finite + finite.sum(),
                so_far.trials + trials.sum(),
                jnp.where(merits.max() > so_far.merit, rows[merits.argmax()], so_far.example),
                jnp.maximum(merits.max(), so_far.merit),
                None if so_far.rows is None else so_far.rows.at[index].set(rows),
                noise,
            )

        stored = self.batch_has_rows or self.returns_rows
        rows = jnp.zeros((self.tiles, self.tile, size), simulator.dtype) if stored else None
        example, zero = jnp.full(size, jnp.nan, simulator.dtype), jnp.zeros((), int)
        start = _Totals(no_sums(len(kept)), zero, zero, example, zero, rows, noise)
        tiles = self.tiles or rounded_up(redraw.simulations, self.tile)
        done = lax.fori_loop(0, tiles, add_tile, start)

        batch = finish(done.sums, simulator.resolution)
        rows: Any = done.rows.reshape(-1, size)[: self.capacity] if stored else None
        if self.batch_has_rows:
            valid = self.selection.masks(rows, observed, failures)[1]
            wide = jnp.where(valid[:, None], rows[:, kept].astype(float), 0)
            batch = batch._replace(rows=wide, valid=valid)
        failed = (redraw.simulations - done.finite).astype(jnp.int32)
        estimate = Estimate(batch, log_share(batch.count, done.trials), failed, done.example)
        return estimate, done.noise, rows if self.returns_rows else None
