"""Drawing a prior and a truth, given the values that someone in the field would expect."""

from typing import Any, Literal, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import special


class Parameter(NamedTuple):
    """A plausible range. Only a bounded parameter's prior always stays inside it."""

    support: Literal["real", "positive", "bounded"]
    low: float
    high: float


def real(low: float, high: float) -> Parameter:
    return Parameter("real", low, high)


def positive(low: float, high: float) -> Parameter:
    return Parameter("positive", low, high)


def bounded(low: float, high: float) -> Parameter:
    return Parameter("bounded", low, high)


class Prior(NamedTuple):
    kind: str  # the name of a NumPyro distribution
    arguments: tuple[float, ...]

    def distribution(self) -> Any:
        return getattr(dist, self.kind)(*map(float, self.arguments))

    def from_normal(self, z: Any) -> Any:
        """The quantile at Φ(z), so that every prior is standard normal in z."""
        match self.kind, self.arguments:
            case "Uniform", (low, high):
                return low + (high - low) * special.ndtr(z)
            case "Normal", (mean, sd):
                return mean + sd * z
            case "LogNormal", (mean, sd):
                return np.exp(mean + sd * z)
            case "HalfNormal", (scale,):
                return -scale * special.ndtri(special.ndtr(-z) / 2)
            case "Exponential", (rate,):
                return -special.log_ndtr(-z) / rate
        raise ValueError(f"No quantile function is known for {self}.")


KINDS = {
    "real": ("Normal", "Normal", "Uniform"),
    "positive": ("LogNormal", "HalfNormal", "Exponential", "Uniform"),
    "bounded": ("Uniform",),
}


def draw_widening(rng: np.random.Generator) -> float:
    return 1.0 if rng.random() < 0.5 else float(np.round(3 * (1000 / 3) ** rng.random()))


def prior_over(parameter: Parameter, kind: str, widening: float) -> Prior:
    """A prior that covers the plausible range, or one `widening` times as wide."""
    support, low, high = parameter
    middle, reach = (low + high) / 2, widening * (high - low) / 2
    if kind == "Normal":
        return Prior(kind, (middle, reach / 1.5))
    if kind == "LogNormal":
        # Only the upper end moves, as it does for the other priors of a positive parameter.
        bottom, top = np.log(low), np.log(widening * high)
        return Prior(kind, ((bottom + top) / 2, (top - bottom) / 3.5))
    if kind == "HalfNormal":
        return Prior(kind, (widening * high / 1.5,))
    if kind == "Exponential":
        return Prior(kind, (2 / (widening * high),))
    if support == "real":
        return Prior(kind, (middle - reach, middle + reach))
    return Prior(kind, (low, low + 2 * reach))


def narrowed(rng: np.random.Generator, parameter: Parameter) -> Parameter:
    """A part of the range, as an earlier study would leave it."""
    support, low, high = parameter
    width = rng.uniform(0.15, 0.4) * (high - low)
    start = rng.uniform(low, high - width)
    return Parameter(support, start, start + width)


def plausible_value(rng: np.random.Generator, parameter: Parameter) -> float:
    support, low, high = parameter
    share = rng.uniform(0.03, 0.97)
    return low * (high / low) ** share if support == "positive" else low + (high - low) * share


def draw_priors(
    rng: np.random.Generator, parameters: list[Parameter], widening: float, uniform: bool
) -> tuple[list[Prior], np.ndarray]:
    """The priors and the truth. Parameters with one range share a prior, which keeps symmetries."""
    distinct = list(dict.fromkeys(parameters))
    unbounded = [x for x in distinct if x.support != "bounded"]
    widened = {unbounded[rng.integers(len(unbounded))]}
    widened |= {x for x in unbounded if rng.random() < 0.5}
    is_tight = widening == 1 and not uniform and rng.random() < 0.3
    ranges = {x: narrowed(rng, x) if is_tight else x for x in distinct}
    priors = {}
    for x in distinct:
        factor = widening if x in widened else 1.0
        kinds = ("Uniform",) if uniform and factor == 1 else KINDS[x.support]
        # A density that peaks at zero cannot be tight around a value far from it.
        kinds = [k for k in kinds if not (is_tight and k in ("HalfNormal", "Exponential"))]
        priors[x] = prior_over(ranges[x], kinds[rng.integers(len(kinds))], factor)
    truth = np.array([plausible_value(rng, ranges[x]) for x in parameters])
    return [priors[x] for x in parameters], truth
