"""Densities for innovations that are not normal, from the simplest to the most flexible."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from jaxsl._emulation import network
from jaxsl._emulation.emulator import Noise, standard_normal
from jaxsl._emulation.features import better_columns
from jaxsl._statistics import normal_mixtures
from jaxsl._statistics.em import Parts

_MOST_JOINT = 20  # summaries, for a density that does not treat them one by one
_NETWORK_SLOPES = 300  # a network has at most this / d² components, as each has d² slopes
_FAR_FROM_NORMAL = 25.0  # the Jarque-Bera statistic, which is χ² with two degrees if normal


class Density(NamedTuple):
    name: str
    log_density: Noise
    conditional: bool = False  # whether it varies with θ


NORMAL = Density("normal", standard_normal)


def alternatives(
    rng: np.random.Generator, points: np.ndarray, innovations: np.ndarray, held_out: np.ndarray
) -> Iterator[Density]:
    """Each density that the training rows support."""
    training, size = innovations[~held_out], innovations.shape[1]
    margins = {
        j: _mixture(training[:, [j]], 4) for j in np.flatnonzero(far_from_normal(training)).tolist()
    }
    if margins := {j: parts for j, parts in margins.items() if len(parts.weight) > 1}:
        yield Density("a mixture for each summary", _separately(margins))
    if not 0 < size <= _MOST_JOINT:
        return
    joint = _mixture(training, 16)
    if size > 1 and len(joint.weight) > 1:
        yield Density("a joint mixture", _jointly(joint))
    columns = better_columns(points)
    centre, scale = points[:, columns].mean(0), points[:, columns].std(0) + 1e-100

    def inputs(points: np.ndarray) -> np.ndarray:
        return np.clip((points[:, columns] - centre) / scale, -10, 10)

    def conditionally(weights: network.Weights) -> Noise:
        return lambda points, values: network.log_density(weights, inputs(points), values)

    starts, room = [normal_mixtures.single(training)], min(_NETWORK_SLOPES // size**2, 16)
    if min(room, len(joint.weight)) > 1:
        starts.append(joint if len(joint.weight) <= room else _mixture(training, room))
    with ThreadPoolExecutor(len(starts)) as threads:
        runs = [
            threads.submit(network.train, own, inputs(points), innovations, held_out, start)
            for own, start in zip(rng.spawn(len(starts)), starts, strict=True)
        ]
    for name, run in zip(("a normal network", "a mixture network"), runs, strict=False):
        if (weights := run.result()) is not None:
            yield Density(name, conditionally(weights), conditional=True)


def far_from_normal(values: np.ndarray) -> np.ndarray:
    """Whether each column fails a Jarque-Bera test of normality."""
    z = (values - values.mean(0)) / (values.std(0) + 1e-100)
    skewness, excess = np.mean(z * z * z, axis=0), np.mean(np.square(z * z), axis=0) - 3
    return len(z) * (skewness**2 / 6 + excess**2 / 24) > _FAR_FROM_NORMAL


def _mixture(values: np.ndarray, most: int) -> Parts:
    """The best normal mixture. It tries a narrow component in a wide one, which no split finds."""
    one = normal_mixtures.single(values)
    nested = Parts(np.full(2, 0.5), one.mean[[0, 0]], one.covariance * [[[0.3]], [[1.7]]])
    return normal_mixtures.best_mixture(values, most, 10, nested)


def _jointly(parts: Parts) -> Noise:
    def log_density(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(-1, values.shape[-1])
        return normal_mixtures.log_density(parts, flat).reshape(values.shape[:-1])

    return log_density


def _separately(margins: dict[int, Parts]) -> Noise:
    def log_density(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        rest = standard_normal(points, np.delete(values, list(margins), axis=-1))
        return rest + sum(_jointly(parts)(points, values[..., [j]]) for j, parts in margins.items())

    return log_density
