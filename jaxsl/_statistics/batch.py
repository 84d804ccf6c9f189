"""What a likelihood knows about the M simulations made at one θ."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Batch(NamedTuple):
    """The summaries of the simulations that succeeded, in float64.

    Attributes:
        count, mean, covariance: How many, and their moments, with divisor count - 1. A summary that
            is constant up to rounding has an exactly zero row and column in `covariance`.
        rows, valid: All of them [M, d], zero where not valid [M], if a part `needs_rows`.
        repair: True in warm-up, where a singular covariance may be moved to a nearby sound one.
    """

    count: Array
    mean: Array
    covariance: Array
    rows: Any = None
    valid: Any = None
    repair: Any = None


class RunningSums(NamedTuple):
    """Running sums over tiles of simulations, so that M need not be known when compiling."""

    count: Array
    shift: Array  # near the mean, which keeps the sums free of cancellation
    first: Array
    second: Array


def no_sums(size: int) -> RunningSums:
    return RunningSums(jnp.zeros(()), jnp.zeros(size), jnp.zeros(size), jnp.zeros((size, size)))


def add_rows(sums: RunningSums, rows: Array, valid: Array) -> RunningSums:
    """Add `rows[valid]`. The other rows may hold anything."""
    shift = jnp.where(
        sums.count > 0, sums.shift, rows[lax.argmax(valid, 0, jnp.int32)].astype(jnp.float64)
    )
    shift = jnp.where(jnp.isfinite(shift), shift, 0.0)
    centred = jnp.where(valid[:, None], rows.astype(jnp.float64) - shift, 0.0)
    return RunningSums(
        sums.count + valid.sum(),
        shift,
        sums.first + centred.sum(0),
        sums.second + jnp.matmul(centred.T, centred, precision=lax.Precision.HIGHEST),
    )


def finish(sums: RunningSums, resolution: float) -> Batch:
    """The moments. `resolution` is the relative rounding error of one summary."""
    offset = sums.first / jnp.maximum(sums.count, 1)
    mean = sums.shift + offset
    covariance = (sums.second - jnp.outer(sums.first, offset)) / jnp.maximum(sums.count - 1, 1)
    varies = (covariance * jnp.eye(len(mean))).sum(1) > (2 * resolution * mean) ** 2
    return Batch(sums.count, mean, jnp.where(varies[:, None] & varies, covariance, 0.0))


def from_rows(rows: Array) -> Batch:
    """A batch from summaries [M, d]. Rows that are not finite count as failed."""
    valid, wide = jnp.isfinite(rows).all(1), rows.astype(jnp.float64)
    batch = finish(add_rows(no_sums(rows.shape[1]), wide, valid), float(jnp.finfo(rows.dtype).eps))
    return batch._replace(rows=jnp.where(valid[:, None], wide, 0), valid=valid)
