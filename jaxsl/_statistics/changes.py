"""How far apart two posteriors are, in the terms that a user reports."""

from typing import NamedTuple

import numpy as np

_LEAST_INTEGER_SD = 0.25  # an integer that is all but known has no sd to measure a change by


class Change(NamedTuple):
    """The greatest change between two posteriors in any mean, any sd and any mode's weight."""

    mean: float  # in posterior sds
    sd: float  # relative
    weight: float  # of a mode

    def __str__(self) -> str:
        weight = f", and the weights of modes by {self.weight:.2f}" * (self.weight >= 0.01)
        return f"means by {self.mean:.2f} posterior sds, sds by {self.sd:.0%}{weight}"

    def exceeds(self, limit: "Change") -> bool:
        return not all(own <= most for own, most in zip(self, limit, strict=True))

    def times(self, factor: float) -> "Change":
        return Change(*(factor * value for value in self))


class Outline(NamedTuple):
    """The figures of a posterior that are compared."""

    mean: np.ndarray
    sd: np.ndarray
    weights: np.ndarray  # of the modes
    unit: np.ndarray  # in which a change is measured: the sd, except for an integer


def outline(values: np.ndarray, weights: np.ndarray, modes: np.ndarray, count: int = 0) -> Outline:
    """The outline of draws [n, p] whose weights sum to one, each labelled with its mode."""
    mean = weights @ values
    sd = np.sqrt(weights @ np.square(values - mean))
    floor = _LEAST_INTEGER_SD * (values == np.round(values)).all(0) + 1e-12 * np.abs(mean) + 1e-300
    return Outline(mean, sd, np.bincount(modes, weights, count), sd + floor)


def change(first: Outline, second: Outline, base: Outline) -> Change:
    """The change from `first` to `second`, in the units of `base`."""
    return Change(
        float(np.max(np.abs(first.mean - second.mean) / base.unit)),
        float(np.max(np.abs(first.sd - second.sd) / base.unit)),
        float(np.max(np.abs(first.weights - second.weights))),
    )
