"""Noise that is a function of one key per block."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl._messages.arguments import whole_number
from jaxsl.random._keys import consecutive
from jaxsl.refresh._base import Redraw, Refresh, rounded_up, select


class _Keyed(Refresh):
    """A chain holds one raw key for each block, and `propose` acts on those."""

    _stores_noise = False

    def propose(self, key: Array, noise: Any, fresh: Any, block: Array) -> Any:
        return jnp.where((np.arange(self.blocks) == block)[:, None], fresh, noise)

    def _blank(self, shapes: Any, tiles: int, tile: int) -> np.ndarray:
        return np.zeros((self.blocks, 2), np.uint32)

    def _move(self, key: Array, held: Any, redraw: Redraw) -> Any:
        # Blocks count along the first half of a raw key, and simulations along the second.
        fresh = jax.random.key_data(key) + np.outer(range(self.blocks), [1, 0]).astype(np.uint32)
        return jnp.where(redraw.restart, fresh, self.propose(key, held, fresh, redraw.block))

    def _tile(self, held: Any, index: Array, redraw: Redraw) -> tuple[Any, Any]:
        return redraw.once(lambda: _generate(held, index, redraw), redraw.simulations > 0), held

    def _cached(self, tiles: int) -> Refresh:
        return _Caching(self.blocks, tiles) if tiles else Blocks(self.blocks)


@dataclass(frozen=True)
class Fresh(_Keyed):
    """New noise for all M simulations at every step, as in ordinary synthetic likelihood."""


@final
@dataclass(frozen=True)
class Blocks(_Keyed):
    """Correlated synthetic likelihood (CSL; Picchini, Simola and Corander 2023).

    The noise of the M simulations is part of the chain's state, in `count` blocks. Each step
    proposes θ together with new noise for one block, so that successive log-likelihoods have
    correlation near 1 - 1/count. The posterior is unchanged. `count` need not divide M.

    Example:
        >>> Blocks(10)
        Blocks(count=10)
    """

    count: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", whole_number("Blocks' count", self.count))

    @property
    def blocks(self) -> int:
        return self.count


class _Cache(NamedTuple):
    keys: Any
    slots: Any  # the first K tiles' noise, then the same tiles as proposed, then one of scratch
    filled: Any  # [K]. All chains share it, so that a branch on it stays a branch under vmap


@dataclass(frozen=True)
class _Caching(_Keyed):
    """`Blocks`, drawing only the noise that has changed."""

    blocks: int = field()
    tiles: int
    _axes: ClassVar[Any] = _Cache(0, 0, None)

    def _open(self, held: Any, shapes: Any, tile: int) -> _Cache:
        size = 2 * self.tiles + 1, tile
        slots = jax.tree.map(lambda x: lax.empty((*size, *x.shape), x.dtype), shapes)
        return _Cache(held, slots, jnp.zeros(self.tiles, bool))

    def _close(self, held: _Cache) -> Array:
        return held.keys

    def _move(self, key: Array, held: _Cache, redraw: Redraw) -> _Cache:
        return held._replace(keys=super()._move(key, held.keys, redraw))

    def _tile(self, held: _Cache, index: Array, redraw: Redraw) -> tuple[Any, _Cache]:
        size, (first, last) = self.tiles, _touched(redraw)
        touched, stored = (first <= index) & (index < last), (index < size) & (redraw.blocks > 1)
        slot = jnp.where(stored, index + size * touched, 2 * size)
        missing = touched | ~stored | ~held.filled[jnp.minimum(index, size - 1)]

        def fill(at: Array, slots: Any) -> Any:
            return _write(slots, _generate(held.keys, at, redraw), slot)

        # A loop of one trip or none updates in place, where `cond` would copy the cache. The noise
        # must depend on the loop's counter, or XLA hoists it out and draws it every time.
        slots = lax.fori_loop(index, index + missing, fill, held.slots)
        filled = held.filled | (jnp.arange(size) == index) & stored & ~touched
        return _read(slots, slot), _Cache(held.keys, slots, filled)

    def _keep(self, accepted: Array, proposed: _Cache, held: _Cache, redraw: Redraw) -> _Cache:
        """Only the redrawn tiles are written back: selecting on the whole cache would copy it."""

        def keep(index: Array, slots: Any) -> Any:
            kept = select(accepted, _read(slots, index + self.tiles), _read(slots, index))
            return _write(slots, kept, index)

        first, last = _touched(redraw)
        last = jnp.where(redraw.blocks > 1, jnp.minimum(last, self.tiles), 0)
        slots = lax.fori_loop(first, last, keep, proposed.slots)
        return _Cache(select(accepted, proposed.keys, held.keys), slots, proposed.filled)


def _generate(keys: Array, index: Array, redraw: Redraw) -> Any:
    simulations = index * redraw.tile + jnp.arange(redraw.tile)
    blocks = jnp.minimum(redraw.block_of(simulations), len(keys) - 1)
    return jax.vmap(redraw.draw)(consecutive(keys[blocks], simulations))


def _touched(redraw: Redraw) -> tuple[Array, Array]:
    """The range of tiles that hold a redrawn simulation."""
    simulations, blocks, block, restart = redraw[:4]
    start = jnp.where(restart, 0, rounded_up(block * simulations, blocks))
    stop = jnp.where(restart, simulations, rounded_up((block + 1) * simulations, blocks))
    return lax.div(start, redraw.tile), rounded_up(stop, redraw.tile)


def _read(slots: Any, slot: Array) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, slot, keepdims=False), slots)


def _write(slots: Any, noise: Any, slot: Array) -> Any:
    def update(old: Array, new: Array) -> Array:
        return lax.dynamic_update_slice(old, new[None], (slot, *[jnp.zeros_like(slot)] * new.ndim))

    return jax.tree.map(update, slots, noise)
