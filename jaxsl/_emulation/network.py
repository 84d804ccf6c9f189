"""A small mixture density network (Bishop 1994) for what the regressions leave unexplained.

It starts as a mixture that does not depend on θ, and is trained only while held-out rows gain.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsl._statistics.em import Parts

_WIDTH, _BATCH, _STEPS = 48, 128, 100  # hidden units; rows a step; steps between looks
_RATE, _DECAY = 4e-3, 0.02  # AdamW's first learning rate, and its weight decay
# After _PATIENCE looks at the held-out rows with no gain, the rate is cut, up to _SLOWDOWNS times.
_PATIENCE, _SLOWDOWNS, _MOST_LOOKS = 3, 2, 60


class Weights(NamedTuple):
    layers: Any  # matrices; the last has K × (1 + 2d + d²) columns
    biases: Any


def _components(weights: Weights, inputs: Any, size: int) -> tuple[Any, Any, Any, Any]:
    """Log heights [m, K], means and inverse sds [m, K, d], and slopes [m, K, d, d]."""
    xp, hidden = inputs.__array_namespace__(), inputs
    for layer, bias in zip(weights.layers[:-1], weights.biases[:-1], strict=True):
        hidden = hidden @ layer + bias
        hidden = hidden * (1 + xp.tanh(hidden / 2)) / 2  # SiLU, for NumPy and JAX alike
    output = hidden @ weights.layers[-1] + weights.biases[-1]
    count = output.shape[1] // (1 + 2 * size + size**2)
    logits, mean, log_scale, slopes = xp.split(output, count * np.cumsum([1, size, size]), axis=1)
    mean, log_scale = (x.reshape(-1, count, size) for x in (mean, xp.clip(log_scale, -10, 10)))
    heights = (
        logits - _log_sum(logits)[:, None] + log_scale.sum(-1) - size * math.log(2 * math.pi) / 2
    )
    lower = np.tri(size, k=-1, dtype=np.float32)
    return heights, mean, xp.exp(log_scale), slopes.reshape(-1, count, size, size) * lower


def _log_sum(values: Any) -> Any:
    xp, top = values.__array_namespace__(), values.max(-1)
    return top + xp.log(xp.exp(values - top[..., None]).sum(-1))


def log_density(weights: Weights, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The log densities [m, t] of values [m, t, d], given inputs [m, q]."""
    heights, mean, scale, slopes = _components(weights, inputs.astype(np.float32), values.shape[-1])
    centred = values[:, None].astype(np.float32) - mean[:, :, None]
    whitened = (centred + centred @ slopes.mT) * scale[:, :, None]
    squares = np.einsum("mktd,mktd->mtk", whitened, whitened)
    return _log_sum(heights[:, None] - squares / 2).astype(float)


def _loss(weights: Weights, inputs: jax.Array, values: jax.Array) -> jax.Array:
    heights, mean, scale, slopes = _components(weights, inputs, values.shape[-1])
    centred = values[:, None] - mean
    whitened = (centred + (slopes * centred[:, :, None]).sum(-1)) * scale
    return -_log_sum(heights - jnp.square(whitened).sum(-1) / 2).mean()


def _optimizer(rate: Any) -> optax.GradientTransformation:
    adamw = optax.adamw(rate, b2=0.99, weight_decay=_DECAY, mask=Weights(layers=True, biases=False))
    return optax.chain(optax.clip_by_global_norm(3.0), adamw)


@jax.jit
def _descend(weights: Weights, state: Any, inputs: Any, values: Any, rate: Any) -> Any:
    """AdamW over batches [steps, batch, ...]. Returns the weights, state and averaged weights."""

    def step(carry: Any, batch: Any) -> Any:
        weights, state, total = carry
        updates, state = _optimizer(rate).update(jax.grad(_loss)(weights, *batch), state, weights)
        weights = optax.apply_updates(weights, updates)
        return (weights, state, jax.tree.map(jnp.add, total, weights)), None

    start = weights, state, jax.tree.map(jnp.zeros_like, weights)
    weights, state, total = jax.lax.scan(step, start, (inputs, values))[0]
    return weights, state, jax.tree.map(lambda x: x / len(inputs), total)


def _start(rng: np.random.Generator, inputs: int, mixture: Parts) -> Weights:
    whitening = np.linalg.inv(np.linalg.cholesky(mixture.covariance))
    scale = np.diagonal(whitening, axis1=1, axis2=2)
    parts = np.log(mixture.weight), mixture.mean, np.log(scale), whitening / scale[..., None]
    output = np.concatenate([np.ravel(part) for part in parts])
    layers = (
        rng.normal(0, 2 / np.sqrt(inputs), (inputs, _WIDTH)),
        rng.normal(0, 1 / np.sqrt(_WIDTH), (_WIDTH, _WIDTH)),
        np.zeros((_WIDTH, len(output))),
    )
    weights = Weights(layers, (rng.normal(0, 1, _WIDTH), np.zeros(_WIDTH), output))
    return jax.tree.map(lambda x: x.astype(np.float32), weights)


def train(
    rng: np.random.Generator,
    inputs: np.ndarray,
    values: np.ndarray,
    held_out: np.ndarray,
    mixture: Parts,
) -> Weights | None:
    """The weights that suit the held-out rows best, or None if training gains nothing."""
    inputs, values = inputs.astype(np.float32), values.astype(np.float32)
    training = np.flatnonzero(~held_out)

    def scores(weights: Weights) -> np.ndarray:
        return log_density(weights, inputs[held_out], values[held_out, None])[:, 0].clip(-200)

    best = weights = _start(rng, inputs.shape[1], mixture)
    first = record = scores(weights)
    rate, misses, slowdowns = _RATE, 0, 0
    with jax.enable_x64(False):
        state = jax.tree.map(
            lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(_optimizer(rate).init, weights)
        )
        for _ in range(_MOST_LOOKS):
            rows = rng.choice(training, (_STEPS, _BATCH))
            weights, state, average = jax.device_get(
                _descend(weights, state, inputs[rows], values[rows], np.float32(rate))
            )
            found = scores(average)
            misses = 0 if found.mean() > record.mean() + 1e-3 else misses + 1
            if found.mean() > record.mean():
                best, record = average, found
            if misses == _PATIENCE:
                if slowdowns == _SLOWDOWNS or record is first:
                    break
                weights, rate, misses, slowdowns = best, rate / 3, 0, slowdowns + 1
    gain = record - first
    return best if gain.mean() > 2 * gain.std() / np.sqrt(len(gain)) else None
