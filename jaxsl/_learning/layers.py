"""The pieces that every network is made of, for NumPy and JAX arrays alike. It imports no JAX."""

import math
from typing import Any, NamedTuple

import numpy as np


class Layer(NamedTuple):
    matrix: Any  # [outputs, inputs]
    bias: Any  # [outputs, 1]

    def __call__(self, inputs: Any) -> Any:
        return self.matrix @ inputs + self.bias


def random_layer(
    rng: np.random.Generator, outputs: int, inputs: int, gain: float, bias: Any = 0.0
) -> Layer:
    matrix = rng.normal(0, gain / math.sqrt(inputs), (outputs, inputs))
    return Layer(np.float32(matrix), np.float32(np.zeros((outputs, 1)) + bias))


def ramp(values: Any) -> Any:
    """SiLU, the sigmoid linear unit."""
    return values / 2 * (1 + values.__array_namespace__().tanh(values / 2))
