"""How chains and simulations are cut into tiles.

On a CPU, tiles fit a core's cache. They depend on the model, never on the number of cores or
devices, so the draws are the same however the tiles are shared out. On an accelerator, each device
takes one tile as large as memory allows. `room` is how many simulations fit in a tile's memory.
"""

import math

import jax

from jaxsl._model.inspection import size_in_bytes
from jaxsl._model.simulator import Simulator

CACHE_BYTES = 2**30  # of stored noise, over all tiles in flight
_MOST_LANES = 2**22  # simulations at once on an accelerator, which is saturated well before this
_LOT_TILES = (2**8, 2**11, 2**14, 2**17)  # an accelerator's tile sizes: few, as each is compiled
_CALL_ROWS, _CALL_VALUES = (
    512,
    2**16,
)  # simulations in one call on a CPU, and their summaries in all
_CORE_CACHE_BYTES = 2**18  # a CPU tile's noise and data should fit in this much cache


def lanes(simulator: Simulator) -> int:
    """How many simulations to run side by side, given unlimited memory."""
    if simulator.accelerated:
        return _MOST_LANES
    fitting = 2 ** int(math.log2(max(_CORE_CACHE_BYTES // max(simulator.width, 1), 1)))
    # Prefer at least 32: fewer would not vectorise, which costs more than overflowing the cache.
    return min(max(fitting, min(32, max(2**26 // max(simulator.width, 1), 1))), 1024)


def lot_tile(simulator: Simulator, room: int, count: int) -> int:
    """The tile size for `count` simulations outside the chains, chosen to limit the padding."""
    if not simulator.accelerated:
        return room
    return min(max([_LOT_TILES[0], *(tile for tile in _LOT_TILES if tile <= 2 * count)]), room)


def looped_tiles(simulator: Simulator, tile: int) -> int:
    """The most tiles in one call outside the chains. A loop would make an accelerator wait."""
    if simulator.accelerated:
        return 1
    return max(min(_CALL_ROWS, _CALL_VALUES // len(simulator.used)) // tile, 1)


def chains_per_tile(simulator: Simulator, room: int, chains: int) -> int:
    """How many chains share a tile on a CPU. If there is a remainder, the last tile is padded."""
    if simulator.on_host:  # one call per step keeps every worker busy
        return chains
    most = max(room // max(8, auto_tile(simulator)), 1)
    most = min(most, max(chains // 2, 1), max(4, chains // 4), 32)
    divisor = max(size for size in range(1, min(most, chains) + 1) if chains % size == 0)
    return divisor if 2 * divisor > most else _evenly(chains, most)


def accelerator_tile(room: int, chains: int, simulations: int) -> tuple[int, int]:
    """Return the number of chains in a tile, and how many simulations each runs at once."""
    devices = jax.device_count()
    rounds = -(-chains // (devices * room))
    group = -(-chains // (devices * rounds))
    return group, _evenly(simulations, room // group)


def _evenly(count: int, most: int) -> int:
    """The size of the fewest equal parts, none above `most`, that cover `count`."""
    return -(-count // -(-count // most))


def auto_tile(simulator: Simulator) -> int:
    """Simulations per tile when M is chosen at run time. M is then a multiple of it."""
    if simulator.on_host:
        return 4
    size = len(simulator.used)
    wanted = min(max(2 ** math.ceil(math.log2(size)), 8), 64)
    return min(wanted, lanes(simulator))


def fixed_tile(simulator: Simulator, room: int, group: int, simulations: int, blocks: int) -> int:
    """The tile size for a fixed M that wastes least on padding, looping and redrawing noise."""
    if simulator.on_host:
        return simulations
    # A tile's fixed cost, in simulations. It grows with d, as each tile updates the covariance.
    overhead = 4096 / max(simulator.width, 16) * 8 + group * len(simulator.used) / 4

    def cost(tile: int) -> float:
        tiles, block = -(-simulations // tile), simulations / blocks
        touched = min(tiles, block / tile + (block % tile > 0))
        return tiles * (overhead + 16 * -(-group * tile // 16)) + touched * group * tile

    most = min(simulations, max(room // group, min(auto_tile(simulator), room)))
    return min(range(1, most + 1), key=cost)


def cached_tiles(
    simulator: Simulator, group: int, tile: int, simulations: int | None, memory: float
) -> int:
    """How many tiles' noise to store within `memory` bytes. The rest is drawn again from keys."""
    wanted = simulations or max(128, 16 * len(simulator.used))
    slot = group * tile * max(size_in_bytes(simulator.noise_shapes), 1)
    return max(min(-(-wanted // tile), int(memory / slot - 1) // 2), 0)
