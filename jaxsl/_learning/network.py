"""A mixture density network (Bishop 1994): from inputs to a mixture of normal densities.

Arrays have their batch axis last, which is the layout that a CPU can vectorise.
"""

import math
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxsl._learning.encoding import VIEWS
from jaxsl._learning.layers import Layer, ramp, random_layer
from jaxsl._xla.options import CPU_OPTIONS

BATCH, STEPS = 256, 50  # rows in a step, and steps in one call of the compiled program
SCORED = 2048  # rows in one call of the program that only evaluates
_RATE = 8e-3  # the peak learning rate
_WARMING = 30  # the steps over which the rate rises to its peak
_WIDTH, _BLOCKS = 32, 3  # the hidden units of a layer, and the number of residual blocks
_CHANNELS = 16  # of the pooling network
_MOST_LOG_SCALE = 12.0
_MOST_GRADIENT = 2.0  # gradients are clipped to this norm
_DECAY = 0.05  # the weight decay, per unit of learning rate
_COMPILING = threading.Lock()  # the members of an ensemble all ask for one program at once


def _clipped_and_decayed(direction: Any) -> Any:
    return optax.chain(
        optax.clip_by_global_norm(_MOST_GRADIENT), direction, optax.add_decayed_weights(_DECAY)
    )


def _matrices(weights: Any) -> Any:
    chosen = optax.contrib.MuonDimensionNumbers()
    return jax.tree.map(lambda x: chosen if min(x.shape) > 1 else None, weights)


# Both give the direction of ascent, which `_descend` scales by the rate.
ADAM = _clipped_and_decayed(optax.scale_by_adam(b2=0.98))
# Muon (Jordan et al. 2024) learns a weak signal from about a third of the examples that Adam needs.
MUON = _clipped_and_decayed(
    optax.contrib.muon(
        -1.0, beta=0.9, adam_b2=0.98, muon_weight_dimension_numbers=_matrices, consistent_rms=0.7
    )
)


class Pooling(NamedTuple):
    """One small network that is applied to each summary and its predecessor, and summed.

    The log-likelihood of independent values, or of a Markov chain, is such a sum. Sharing the
    weights lets every summary teach the form of its terms.
    """

    layers: tuple[Layer, Layer]
    offset: Any  # [C, d, 1], by which the summaries may differ
    weight: Any  # [C, d, 1]
    output: Layer


class Network(NamedTuple):
    pooling: Pooling | None  # None if the inputs are not measurements of one kind
    first: Layer
    blocks: tuple[tuple[Layer, Layer, Layer], ...]
    heads: tuple[Layer, ...]  # one for each field of Components


class Frames(NamedTuple):
    """A fixed location and scale for each component, so that a narrow mode is as easy as any."""

    log_weight: Any  # [K], at the start
    mean: Any  # [K, p]
    whitening: Any  # [K, p, p], lower triangular


class Components(NamedTuple):
    """The mixture that the network gives each of n rows, in the units of the frames."""

    log_weight: Any  # [K, n]
    mean: Any  # [K, p, n]
    log_scale: Any  # [K, p, n], the log of each coordinate's inverse sd given those before it
    slopes: Any  # [K, p, p, n], strictly lower triangular


def initial_weights(
    rng: np.random.Generator, summaries: int, frames: Frames, pooled: bool = True
) -> Network:
    """Random weights under which the mixture is near the frames, whatever the inputs."""
    (count, size), layer = frames.mean.shape, partial(random_layer, rng)

    def block() -> tuple[Layer, Layer, Layer]:
        return layer(_WIDTH, _WIDTH, 1), layer(_WIDTH, _WIDTH, 0.5, 1.0), layer(_WIDTH, _WIDTH, 0.3)

    heads = (
        layer(count, _WIDTH, 0.05, frames.log_weight[:, None]),
        layer(count * size, _WIDTH, 0.05, rng.normal(0, 0.3, (count * size, 1))),
        layer(count * size, _WIDTH, 0.05, rng.normal(0, 0.2, (count * size, 1))),
        layer(count * size**2, _WIDTH, 0.0),
    )
    pooling = Pooling(
        (
            layer(_CHANNELS, 3 * VIEWS, 1.5, rng.normal(0, 1, (_CHANNELS, 1))),
            layer(_CHANNELS, _CHANNELS, 1.5),
        ),
        np.zeros((_CHANNELS, summaries, 1)),
        np.ones((_CHANNELS, summaries, 1)),
        layer(_WIDTH, _CHANNELS, 0.5),
    )
    first = layer(_WIDTH, (VIEWS + pooled) * summaries, 0.5)
    weights = Network(
        pooling if pooled else None, first, tuple(block() for _ in range(_BLOCKS)), heads
    )
    return jax.tree.map(lambda x: x.astype(np.float32), weights)


def components(weights: Network, inputs: Any) -> Components:
    """The forward pass on encoded summaries [n, views, d], in NumPy or in JAX."""
    xp, views = inputs.__array_namespace__(), inputs.transpose(1, 2, 0)
    hidden = weights.first(views[-VIEWS - 1 :].reshape(-1, len(inputs)))
    if weights.pooling is not None:
        hidden = hidden + _pooled(weights.pooling, views)
    # Gated units (Shazeer 2020) can form products, as variances and covariances need.
    for gate, value, output in weights.blocks:
        tamed = hidden / xp.sqrt(1 + (hidden * hidden).mean(0) / 4)  # or outliers would explode
        hidden = hidden + output(ramp(gate(tamed)) * value(tamed))
    logits, mean, log_scale, slopes = (head(hidden) for head in weights.heads)
    count, size = len(logits), len(mean) // len(logits)
    return Components(
        logits - _log_sum(logits),
        mean.reshape(count, size, -1),
        xp.clip(log_scale, -_MOST_LOG_SCALE, _MOST_LOG_SCALE).reshape(count, size, -1),
        slopes.reshape(count, size, size, -1) * np.tri(size, k=-1, dtype=np.float32)[..., None],
    )


def _pooled(pooling: Pooling, views: Any) -> Any:
    xp, (first, second), size = views.__array_namespace__(), pooling.layers, views.shape[1]
    previous = xp.concatenate([xp.zeros_like(views[:VIEWS, :1]), views[:VIEWS, :-1]], axis=1)
    hidden = first(xp.concatenate([views[:-1], previous]).reshape(3 * VIEWS, -1))
    hidden = ramp(hidden.reshape(_CHANNELS, size, -1) + pooling.offset)
    hidden = ramp(second(hidden.reshape(_CHANNELS, -1))).reshape(hidden.shape)
    return pooling.output((hidden * pooling.weight).sum(1) / size**0.5)


def _log_sum(values: Any) -> Any:
    if isinstance(values, jax.Array):
        return jax.nn.logsumexp(values, axis=0)
    return np.logaddexp.reduce(values, axis=0)


def log_density(found: Components, frames: Frames, values: jax.Array) -> jax.Array:
    """The log density of each of `values` [n, p] under its own row's mixture."""
    size = values.shape[1]
    placed = (frames.whitening.reshape(-1, size) @ values.T).reshape(found.mean.shape)
    centred = placed - (frames.whitening * frames.mean[:, None]).sum(2)[..., None] - found.mean
    whitened = (centred + (found.slopes * centred[:, None]).sum(2)) * jnp.exp(found.log_scale)
    heights = jnp.log(jnp.diagonal(frames.whitening, axis1=1, axis2=2) / math.sqrt(2 * math.pi))
    terms = (found.log_scale - jnp.minimum(whitened**2, 1e30) / 2).sum(1)
    return _log_sum(found.log_weight + heights.sum(1)[:, None] + terms)


def loss(weights: Network, frames: Frames, inputs: jax.Array, values: jax.Array) -> jax.Array:
    return -log_density(components(weights, inputs), frames, values).mean()


def _descend(
    loss: Callable[..., Any], optimizer: Any, weights: Any, state: Any, fixed: Any, batches: Any
) -> Any:
    weights, unpack = _packed(optimizer, weights)

    def step(carry: Any, batch: Any) -> Any:
        (weights, state, total), (examples, rate) = carry, batch
        # One absurd row must not turn every weight into NaN.
        gradient = _packed(optimizer, jax.grad(loss)(unpack(weights), fixed, *examples))[0]
        gradient = jax.tree.map(jnp.nan_to_num, gradient)
        updates, state = optimizer.update(gradient, state, weights)
        weights = jax.tree.map(lambda x, update: x - rate * update, weights, updates)
        return (weights, state, jax.tree.map(jnp.add, total, weights)), None

    start = weights, state, jax.tree.map(jnp.zeros_like, weights)
    weights, state, total = jax.lax.scan(step, start, batches)[0]
    return unpack(weights), state, unpack(jax.tree.map(lambda x: x / STEPS, total))


def _packed(optimizer: Any, weights: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The weights as the optimiser takes them, and the way back.

    Adam treats all weights alike, and XLA compiles its update far sooner for one vector than for
    each of dozens of arrays.
    """
    return ravel_pytree(weights) if optimizer is ADAM else (weights, lambda same: same)


def _initial_state(optimizer: Any, weights: Any) -> Any:
    return optimizer.init(_packed(optimizer, weights)[0])


def _score(weights: Network, frames: Frames, inputs: jax.Array, values: jax.Array) -> jax.Array:
    found = components(weights, inputs)
    return jax.lax.map(lambda own: log_density(found, frames, own), values)


def moments(weights: Network, frames: Frames, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean [p, n] of each row's mixture, and the mean of its outer products [p, p, n]."""
    log_weight, mean, log_scale, slopes = components(weights, inputs)
    size, unwhitening = mean.shape[1], jnp.linalg.inv(frames.whitening)
    # Each coordinate is its own noise, less its slopes on the coordinates before it.
    factor = jnp.eye(size)[..., None] * jnp.exp(-log_scale)[:, None]
    for row in range(1, size):
        factor = factor.at[:, row].add(-(slopes[:, row, :, None] * factor).sum(1))
    factor = jnp.einsum("kij,kjln->kiln", unwhitening, factor)
    mean, weight = frames.mean[..., None] + unwhitening @ mean, jnp.exp(log_weight)[:, None]
    squares = (factor[:, :, None] * factor[:, None]).sum(3) + mean[:, :, None] * mean[:, None]
    return (weight * mean).sum(0), (weight[:, None] * squares).sum(0)


def initial_state(weights: Any, optimizer: Any) -> Any:
    return run(_initial_state, weights, static=(optimizer,))


def descend(
    loss: Callable[..., Any],
    weights: Any,
    state: Any,
    fixed: Any,
    examples: Any,
    rates: Any,
    optimizer: Any,
) -> Any:
    """Take STEPS gradient steps on `loss(weights, fixed, *batch)`, at the learning `rates`.

    The examples have the leading axes [STEPS, BATCH]. Returns the new weights, the optimiser's
    state, and the weights averaged over the steps, which are less noisy.
    """
    return run(_descend, weights, state, fixed, (examples, rates), static=(loss, optimizer))


def learning_rates(stretches: int, calls: int) -> np.ndarray:
    """A schedule [stretches, calls, STEPS] that rises briefly, then falls linearly to zero."""
    steps = np.arange(stretches * calls * STEPS)
    rates = _RATE * np.minimum((steps + 1) / _WARMING, 1 - steps / len(steps))
    return rates.astype(np.float32).reshape(stretches, calls, STEPS)


def log_densities(
    weights: Network, frames: Frames, inputs: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The log densities [t, n] of `values` [t, n or 1, p], given each of n inputs."""
    values, parts = np.broadcast_to(values, (len(values), len(inputs), values.shape[2])), []
    for start in range(0, len(inputs), SCORED):
        rows = np.minimum(np.arange(start, start + SCORED), len(inputs) - 1)
        parts.append(run(_score, weights, frames, inputs[rows], values[:, rows]))
    return np.hstack(parts)[:, : len(inputs)]


def run(function: Any, *arguments: Any, static: tuple[Any, ...] = ()) -> Any:
    """`function(*static, *arguments)` in float32, compiled once for each shape."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((x.shape, x.dtype) for x in leaves)
    with jax.enable_x64(False):
        with _COMPILING:
            executable = _compiled(function, static, structure, shapes)
        return jax.device_get(executable(*arguments))


@lru_cache(32)
def _compiled(function: Any, static: Any, structure: Any, shapes: tuple[Any, ...]) -> Any:
    abstract = structure.unflatten([jax.ShapeDtypeStruct(*shape) for shape in shapes])
    options = CPU_OPTIONS if jax.default_backend() == "cpu" else None
    return lowered(function, static, abstract).compile(options)


def lowered(function: Any, static: tuple[Any, ...], abstract: Any) -> Any:
    with jax.default_matmul_precision("highest"):  # a GPU would round a narrow mode away
        return jax.jit(partial(function, *static)).lower(*abstract)
