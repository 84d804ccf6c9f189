"""What the kernel asks of a refresh."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsl._model.parts import Part
from jaxsl.random._keys import consecutive, quick_split


class Redraw(NamedTuple):
    """One step's plan for the noise. All chains share it, which lets compiled code skip work."""

    simulations: Any  # M
    blocks: Any  # G
    block: Any  # the one to redraw
    restart: Any  # redraw them all
    tile: int  # simulations handled at a time
    capacity: int | None  # M again, if it is known when compiling
    draw: Callable[[Array], Any]  # one simulation's noise, from a raw key
    once: Callable[..., Any]  # `_xla.fusion.once`, where the layout has a use for it

    def block_of(self, simulation: Any) -> Array:
        """Blocks are runs of simulations whose sizes differ by at most one."""
        return lax.div(simulation * self.blocks, self.simulations)


class Refresh(Part):
    """The base of the refresh schemes. A subclass needs only `propose`, and must be hashable.

    Attributes:
        blocks: How many values `block` takes.
        lifetime: About how many accepted steps a simulation's noise lasts. It guides the choice of
            M, and is `blocks` by default.
    """

    blocks = 1
    _stores_noise = True  # a chain holds the noise itself, in tiles, and not keys that make it
    _axes: ClassVar[Any] = 0  # the `vmap` axes, over chains, of what `_open` returns

    @property
    def lifetime(self) -> float:
        return self.blocks

    @abstractmethod
    def propose(self, key: Array, noise: Any, fresh: Any, block: Array) -> Any:
        """New noise from the chain's and an independent draw. Their leaves are [M, ...].

        The move must be reversible under the noise's own distribution. `block` is uniform on
        0, ..., `blocks` - 1.
        """

    def _check(self, draw: Callable[[int], Any]) -> None:
        """Refuse noise that this refresh cannot move. `draw(n)` gives n samples of it."""

    def _blank(self, shapes: Any, tiles: int, tile: int) -> Any:
        """A chain's noise before it starts: zeros, which the first restart replaces."""
        return jax.tree.map(lambda x: np.zeros((tiles, tile, *x.shape), x.dtype), shapes)

    def _move(self, key: Array, held: Any, redraw: Redraw) -> Any:
        """The proposed noise, or keys, which the chain will hold if this step is accepted."""
        own_key, fresh_key = quick_split(key, 2)
        keys = consecutive(jax.random.key_data(fresh_key), np.arange(redraw.capacity or 0))
        fresh = jax.vmap(redraw.draw)(keys)
        noise = jax.tree.map(lambda x: jnp.concatenate(x)[: redraw.capacity], held)
        moved = select(redraw.restart, fresh, self.propose(own_key, noise, fresh, redraw.block))
        return jax.tree.map(lambda x, old: jnp.resize(x, old.shape).astype(old.dtype), moved, held)

    def _tile(self, held: Any, index: Array, redraw: Redraw) -> tuple[Any, Any]:
        """The noise of one tile of simulations, and `held` with any that it has cached."""
        return jax.tree.map(lambda noise: noise[index], held), held

    def _keep(self, accepted: Array, proposed: Any, held: Any, redraw: Redraw) -> Any:
        return select(accepted, proposed, held)

    def _cached(self, tiles: int) -> "Refresh":
        """The same scheme, storing the noise of this many tiles between `_open` and `_close`."""
        return self

    def _open(self, held: Any, shapes: Any, tile: int) -> Any:
        return held

    def _close(self, held: Any) -> Any:
        return held


def select(condition: Any, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def rounded_up(numerator: Any, denominator: Any) -> Array:
    """Ceiling division of non-negative integers. `lax.div` compiles to far less than `//` does."""
    return lax.div(numerator + denominator - 1, denominator)
