"""How chains and simulations are cut into tiles.

Tiles depend on the model and the platform, never on the number of cores or devices, so the draws
are the same however the tiles are shared out.
"""

import math

import jax

from jaxsl._model.inspection import size_in_bytes
from jaxsl._model.simulator import Simulator

CACHE_BYTES = 2**30  # of stored noise, over all tiles in flight


def lanes(simulator: Simulator) -> int:
    """Simulations to run side by side: on a CPU, about what fits in a core's cache."""
    on_cpu = jax.default_backend() == "cpu"
    room, most = (2**18, 1024) if on_cpu else (2**28, 2**17)
    fitting = 2 ** int(math.log2(max(room // max(simulator.width, 1), 1)))
    # Below a vector's width nothing vectorises, which costs more than leaving the cache.
    return min(max(fitting, min(32, max(2**26 // max(simulator.width, 1), 1))), most)


def chains_per_tile(simulator: Simulator, chains: int) -> int:
    if simulator.on_host:  # one call per step keeps every worker busy
        return chains
    most = max(lanes(simulator) // max(8, auto_tile(simulator)), 1)
    if jax.default_backend() == "cpu":
        most = min(most, max(chains // 2, 1), max(4, chains // 4), 32)
    return max(size for size in range(1, min(most, chains) + 1) if chains % size == 0)


def auto_tile(simulator: Simulator) -> int:
    """Simulations per tile when M is chosen at run time. M is then a multiple of it."""
    if simulator.on_host:
        return 4
    size = len(simulator.used)
    wanted = min(max(2 ** math.ceil(math.log2(size)), 8), 64)
    return min(wanted, lanes(simulator))


def fixed_tile(simulator: Simulator, group: int, simulations: int, blocks: int) -> int:
    """The tile that wastes least on padding, on loop overhead and on redrawing noise."""
    if simulator.on_host:
        return simulations
    # In units of one simulation. Many summaries make each update of the covariance costly.
    overhead = 4096 / max(simulator.width, 16) * 8 + group * len(simulator.used) / 4

    def cost(tile: int) -> float:
        tiles, block = -(-simulations // tile), simulations / blocks
        touched = min(tiles, block / tile + (block % tile > 0))
        return tiles * (overhead + 16 * -(-group * tile // 16)) + touched * group * tile

    most = min(simulations, max(lanes(simulator) // group, auto_tile(simulator)))
    return min(range(1, most + 1), key=cost)


def cached_tiles(
    simulator: Simulator, group: int, tile: int, simulations: int | None, room: float
) -> int:
    """How many tiles' noise to store within `room` bytes. The rest is drawn again from keys."""
    wanted = simulations or max(128, 16 * len(simulator.used))
    slot = group * tile * max(size_in_bytes(simulator.noise_shapes), 1)
    return max(min(-(-wanted // tile), int(room / slot - 1) // 2), 0)
