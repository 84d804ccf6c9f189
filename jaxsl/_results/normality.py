"""Whether the posterior would change, were the summaries not taken to be normal.

Many simulations are run at each of some posterior draws. If they are not normal, each draw is
weighed by the ratio of a flexible density to the normal one, at the observed summaries. Both come
from the same simulations, so most of their noise cancels.
"""

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from jaxsl._estimation.black_box import BlackBox
from jaxsl._messages.exceptions import NormalityWarning
from jaxsl._statistics.replicates import (
    complete,
    flexible_log_density,
    higher_moments,
    normal_log_density,
    responds,
    whitened,
)

_SHARE, _MOST_SHARE = 0.05, 0.1  # of the run's simulations: what is aimed at, and allowed
_LEAST_POINTS, _MOST_POINTS = 48, 160
# Evidence against normality, in standard errors. A normal summary exceeds 4.5 once in 25,000 times.
_SUSPECT, _PROVEN = 3.5, 4.5
_LIMITS = np.array([[0.2], [0.15], [0.1]])  # of the change in a mean, an sd and a probability
_CLEARLY = 2.5  # standard errors by which a change must exceed chance
_SHUFFLES = 32  # of the weights, to estimate those standard errors
_CAPPED = 0.95  # the quantile of the weights, above which they are mostly noise
_LEAST_EFFECTIVE = 0.5  # share of the draws: with less, the two posteriors hardly overlap
_MOST_NAMED = 6


def second_opinion(
    rng: Generator, box: BlackBox, draws: np.ndarray, parameters: list[str], spent: int
) -> list[NormalityWarning] | None:
    """A warning if assuming normality distorts these draws [n, p]. None if it cannot tell."""
    size = len(box.observed)
    repeats = int(np.clip(_SHARE * spent / _MOST_POINTS, 32 + 4 * size, 80 + 8 * size))
    count = int(np.clip(_SHARE * spent / repeats, _LEAST_POINTS, _MOST_POINTS))
    if count * repeats > _MOST_SHARE * spent or len(np.unique(draws, axis=0)) < count:
        return None
    points = rng.permutation(draws)[:count]
    # Most models pass on the first quarter of the simulations.
    first = box.simulate(rng, points[: count // 4], repeats)
    if (evidence := _evidence(complete(first)[1], box.observed)) < _SUSPECT:
        return None if np.isnan(evidence) else []
    rest = box.simulate(rng, points[count // 4 :], repeats)
    worked, rows = complete(np.concatenate([first, rest]))
    if not (evidence := _evidence(rows, box.observed)) >= _PROVEN:
        return None if np.isnan(evidence) else []
    if ((box.observed < rows.min((0, 1))) | (box.observed > rows.max((0, 1)))).any():
        return None  # no density can be estimated out there, and the fault is a misfit
    odd = higher_moments(rows).evidence > _PROVEN
    log_weights = flexible_log_density(rng, rows, box.observed, odd)
    log_weights -= normal_log_density(rows, box.observed)
    values = box.free_values(box.prior(points[worked]))
    effect = _effect(rng, values, log_weights, parameters)
    return [_warning(rows, odd, box.names, effect)] if effect else []


def _evidence(rows: np.ndarray, observed: np.ndarray) -> float:
    """The evidence against normality in any summary, alone or given the earlier ones, or NaN."""
    if len(rows) < _LEAST_POINTS // 6 or rows.shape[1] < 16 + 2 * rows.shape[2]:
        return np.nan
    both = rows, whitened(rows, observed[None])[0]
    return float(max(higher_moments(x).evidence.max() for x in both))


def _effect(rng: Generator, values: np.ndarray, log_weights: np.ndarray, names: list[str]) -> str:
    """The clearest change that the weights make, in words, if any is beyond its limit."""
    weights = softmax(np.minimum(log_weights, np.quantile(log_weights, _CAPPED)))
    signed = changes(values, weights)
    by_chance = changes(values, rng.permuted(np.tile(weights, (_SHUFFLES, 1)), axis=1))
    clear = np.abs(signed) > _CLEARLY * by_chance.std(0) + np.abs(by_chance.mean(0))
    excess = clear * np.abs(signed) / _LIMITS
    kind, index = np.unravel_index(np.argmax(excess), excess.shape)
    if excess[kind, index] <= 1:
        overlap = 1 / (weights @ weights) / len(weights)
        return "" if overlap > _LEAST_EFFECTIVE else "the posterior changes too much to say how"
    name, change = names[index], signed[kind, index]
    return (
        f"the mean of {name} moves by about {change:+.1f} sd",
        f"the sd of {name} changes by about {np.expm1(change):+.0%}",
        f"the shape of the posterior of {name} changes",
    )[kind]


def changes(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How the weights change each mean (in sds), log sd and CDF (at most): shape [..., 3, p]."""
    # A lone draw far out in a tail would otherwise decide the sd.
    z = np.clip((values - values.mean(0)) / values.std(0).clip(1e-300), -3, 3)
    equal = np.full(len(z), 1 / len(z))

    def moments(weights: np.ndarray) -> np.ndarray:
        mean = weights @ z
        return np.stack([mean, np.log((weights @ z**2 - mean**2).clip(1e-6)) / 2], axis=-2)

    order = np.argsort(z, axis=0)
    steps = np.diff(np.sort(z, axis=0), axis=0, append=np.inf) > 0  # not within a tie
    gaps = np.abs(np.cumsum((weights - equal)[..., order], axis=-2)) * steps
    return np.concatenate([moments(weights) - moments(equal), gaps.max(-2, keepdims=True)], axis=-2)


def _warning(rows: np.ndarray, odd: np.ndarray, names: list[str], effect: str) -> NormalityWarning:
    moments = higher_moments(rows)
    # A summary that ignores θ is not to blame, however odd it is.
    blamed = odd & responds(rows) if (odd & responds(rows)).any() else odd
    if not blamed.any():
        blamed = higher_moments(whitened(rows, rows[0, :1])[0]).evidence > _PROVEN
    chosen = [j for j in np.argsort(-moments.evidence) if blamed[j]]

    def fault(j: int) -> str:
        skewness, kurtosis = moments.skewness[j], moments.excess_kurtosis[j]
        if not odd[j]:
            return "given the others"
        if skewness**2 / 6 > kurtosis**2 / 24 or abs(skewness) > 1:
            return f"skewness {skewness:+.1f}"
        return "heavy tails" if kurtosis > 0 else "flat, or with several peaks"

    listed = ", ".join(f"{names[j]} ({fault(j)})" for j in chosen[:_MOST_NAMED])
    more = f" and {len(chosen) - _MOST_NAMED} more" * (len(chosen) > _MOST_NAMED)
    return NormalityWarning(
        f"The summaries are far enough from normal to change the posterior: {listed}{more}. "
        f"Without that assumption, {effect}. Leave likelihood, proposal, refresh, warmup and "
        "simulations_per_step at their defaults, and sample learns the posterior without it."
    )
