"""The networks' compiled descent takes the steps that its optimiser defines."""

import jax
import numpy as np

from jaxsl._learning import network
from jaxsl._learning.layers import random_layer


def squared_error(layers, scale, inputs, values):
    return scale * ((layers[1](layers[0](inputs)) - values) ** 2).mean()


def test_adam_on_one_vector_is_adam_on_each_array():
    rng, scale, adam = np.random.default_rng(0), np.float32(5), network.ADAM
    weights = random_layer(rng, 3, 2, 1), random_layer(rng, 1, 3, 1)
    examples = tuple(rng.normal(size=(network.STEPS, n, 8)).astype(np.float32) for n in (2, 1))
    rates, state = network.learning_rates(1, 1)[0, 0], network.initial_state(weights, adam)
    found, _, mean = network.descend(squared_error, weights, state, scale, examples, rates, adam)

    @jax.jit
    def step(weights, state, rate, *batch):
        gradient = jax.grad(squared_error)(weights, scale, *batch)
        updates, state = adam.update(gradient, state, weights)
        return jax.tree.map(lambda x, update: x - rate * update, weights, updates), state

    state, path = jax.jit(adam.init)(weights), []
    for batch in zip(rates, *examples, strict=True):
        weights, state = step(weights, state, *batch)
        path.append(weights)
    expected = weights, jax.tree.map(lambda *x: np.mean(x, 0), *path)
    for ours, theirs in zip(*map(jax.tree.leaves, ((found, mean), expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
