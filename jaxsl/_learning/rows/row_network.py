"""A small network that is applied to each row of a data set, and summed.

In a series it also sees averages of the rows before. It takes NumPy or JAX arrays, and imports no
JAX for the first, so that the workers of a NumPy model can run it.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsl._learning.encoding import Standard
from jaxsl._learning.layers import Layer, ramp, random_layer
from jaxsl._learning.rows.fixed import Scales, asinh, pasts, pulled_in

CONTEXT_WIDTH, _WIDTH = 64, 32
_PROJECTIONS = 4
_EDGE = 0.1  # spreads: the finest distance from the least value that the network can see


class RowWeights(NamedTuple):
    """The row network. Its layers depend on a context: the estimate of θ and the data's scales."""

    context: tuple[Layer, Layer, Layer]
    projections: Layer
    shifts: Layer
    first: Layer
    second: Layer
    readout: Layer


class Stretches(NamedTuple):
    """Runs of consecutive rows. The last two fields may have one entry that serves them all."""

    cells: Any  # [n, history + rows, columns], prepared
    counted: Any  # [n, rows]: false for padding
    scales: Any  # [n, 2, 4, columns]
    context: Any  # [n, c]


def initial_row_weights(
    rng: np.random.Generator, overall: Standard, example: Stretches, outputs: int
) -> RowWeights:
    def steered(count: int, gain: float, spread: float) -> Layer:
        return random_layer(rng, count, CONTEXT_WIDTH, gain, rng.normal(0, spread, (count, 1)))

    with np.errstate(all="ignore"):  # only the shape is wanted
        views = len(_views(overall, example))
    return RowWeights(
        (
            random_layer(rng, CONTEXT_WIDTH, example.context.shape[1], 1),
            random_layer(rng, CONTEXT_WIDTH, CONTEXT_WIDTH, 1),
            random_layer(rng, CONTEXT_WIDTH, CONTEXT_WIDTH, 0.5),
        ),
        steered(_PROJECTIONS * (views + 1), 0.1, 0.1),
        steered(3 * _WIDTH, 0.3, 1),
        random_layer(rng, 2 * _WIDTH, views + _PROJECTIONS, 1),
        random_layer(rng, _WIDTH, _WIDTH, 1),
        steered(outputs * _WIDTH, 0.1, 0.3),
    )


def summed(weights: RowWeights, overall: Standard, stretches: Stretches) -> Any:
    """[n, outputs]: the sum of the network's output over the rows that count."""
    views = _views(overall, stretches).transpose(0, 2, 1)
    xp, steering = views.__array_namespace__(), steering_of(weights, stretches.context)
    shifts = weights.shifts(steering).reshape(3, _WIDTH, 1, -1)
    # A linear predictor's coefficients depend on θ, so the context chooses some of its own.
    slopes = weights.projections(steering).reshape(
        _PROJECTIONS, len(views) + 1, 1, steering.shape[1]
    )
    views = xp.concatenate([views, (slopes[:, 1:] * views).sum(1) + slopes[:, 0]])
    linear = weights.first(views.reshape(len(views), -1)).reshape(2, _WIDTH, *views.shape[1:])
    hidden = ramp(linear[0] + shifts[0])
    gate = ramp(weights.second(hidden.reshape(_WIDTH, -1)).reshape(hidden.shape) + shifts[1])
    pooled = xp.where(stretches.counted.T, hidden + gate * (linear[1] + shifts[2]), 0).sum(1)
    readout = weights.readout(steering).reshape(-1, _WIDTH, steering.shape[1])
    return (readout * pooled).sum(1).T / _WIDTH


def steering_of(weights: RowWeights, context: Any) -> Any:
    first, second, third = weights.context
    steering = first(context.T)
    return steering + third(ramp(second(ramp(steering))))


def _views(overall: Standard, stretches: Stretches) -> Any:
    """The inputs [views, n, rows]: several transforms of each value and, in a series, its past."""
    cells, count = stretches.cells.transpose(2, 0, 1), stretches.scales.shape[-1]
    own, sizes = (Scales(*x) for x in stretches.scales.transpose(1, 2, 3, 0)[..., None])
    xp, values = cells.__array_namespace__(), cells[:count]
    common = pulled_in((cells - overall.centre[:, None, None]) / overall.spread[:, None, None])
    scores = pulled_in((values - own.centre) / own.spread)
    views = [
        scores,
        scores * scores / 2,
        common[count:],
        common[:count],
        pulled_in((abs(values) - sizes.centre) / sizes.spread),
        asinh((abs(values) - sizes.lowest) / (_EDGE * sizes.spread)) / 2 - 1,
        asinh((values - own.lowest) / (_EDGE * own.spread)) / 2 - 1,
        xp.sign(values),
        xp.isnan(values),
    ]
    views = xp.nan_to_num(xp.concatenate(views)).clip(-30, 30)
    if (history := cells.shape[2] - stretches.counted.shape[1]) == 0:
        return views
    remembered = xp.concatenate([views[: count + len(cells)], views[-count:]])
    return xp.concatenate([views, *pasts(_computed(remembered))])[..., history:]


def _computed(values: Any) -> Any:
    """Make XLA compute the values once, which it would otherwise do again for each lag."""
    if isinstance(values, np.ndarray):
        return values
    from jaxsl._xla.fusion import once_on_cpu

    return once_on_cpu(lambda: values)
