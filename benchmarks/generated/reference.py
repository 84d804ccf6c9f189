"""The posterior of any small model with a likelihood, with a check of its own error.

Tempered SMC finds the modes, and adaptive importance sampling from a mixture of Student's t weighs
them. Both work in z, where the prior is standard normal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks import scoring
from benchmarks.generated.priors import Prior

Function = Callable[[np.ndarray], np.ndarray]

DRAWS, PARTICLES, PROPOSALS, COMPONENTS, DEGREES = 40_000, 1500, 10_000, 12, 5
EFFORTS = (1, 2, 4, 8, 16)
MOST_KURTOSIS = 30
# The error of the two halves together is about half of the gap between them.
MEAN_GAP, SD_GAP, WEIGHT_GAP, LOG_EVIDENCE_GAP, LEAST_ESS = 0.06, 0.06, 0.025, 0.06, 2000


class Unresolved(RuntimeError):
    """Two independent estimates of a posterior still disagree at the greatest effort."""


class Mixture(NamedTuple):
    weights: np.ndarray  # [k]
    means: np.ndarray  # [k, p]
    roots: np.ndarray  # [k, p, p], Cholesky factors of the scale matrices

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        labels = rng.choice(len(self.weights), count, p=self.weights)
        t = rng.normal(size=(count, self.means.shape[1]))
        t /= np.sqrt(rng.chisquare(DEGREES, (count, 1)) / DEGREES)
        return self.means[labels] + np.einsum("nij,nj->ni", self.roots[labels], t)

    def terms(self, z: np.ndarray) -> np.ndarray:
        """[k, n]: each component's weighted density, up to a constant that they share."""
        terms = np.empty((len(self.weights), len(z)))
        for row, weight, mean, root in zip(terms, *self, strict=True):
            white = (z - mean) @ np.linalg.inv(root).T
            base = 1 + np.einsum("ni,ni->n", white, white) / DEGREES
            row[:] = weight / np.diag(root).prod() * base ** (-(DEGREES + z.shape[1]) / 2)
        return terms

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return np.log(self.terms(z).sum(0))


class Weighted(NamedTuple):
    theta: np.ndarray
    weights: np.ndarray
    log_evidence: float  # up to a constant that depends on p alone


def ess(weights: np.ndarray) -> float:
    return float(1 / (weights**2).sum())


def resampled(rng: np.random.Generator, weights: np.ndarray, count: int) -> np.ndarray:
    """Indices by systematic resampling, shuffled."""
    total = np.cumsum(weights)
    places = total[-1] * (rng.random() + np.arange(count)) / count
    return rng.permutation(np.searchsorted(total, places))


def kurtosis(theta: np.ndarray, weights: np.ndarray) -> float:
    """The largest among the parameters."""
    squares = (theta - weights @ theta) ** 2
    return float((weights @ squares**2 / (weights @ squares) ** 2).max())


def log_prior(z: np.ndarray) -> np.ndarray:
    return -np.einsum("ni,ni->n", z, z) / 2


def fit_mixture(rng: np.random.Generator, z: np.ndarray, components: int, steps: int) -> Mixture:
    """By EM on the moments, from the cells around random points."""
    white = (z - z.mean(0)) / z.std(0)
    centres = white[rng.choice(len(z), components, replace=False)]
    nearest = ((centres**2).sum(1)[:, None] - 2 * centres @ white.T).argmin(0)
    shares = np.eye(components)[nearest].T
    for _ in range(steps):
        shares = shares[shares.sum(1) > 2 * z.shape[1] + 2]
        counts = shares.sum(1)
        means = shares @ z / counts[:, None]
        scales = np.array([(z - m).T * s @ (z - m) for m, s in zip(means, shares, strict=True)])
        # Resampling repeats points, so a component could otherwise collapse.
        scales = scales * (1 + 1e-4 * np.eye(z.shape[1])) / counts[:, None, None]
        scales += 1e-10 * np.diag(z.var(0))
        # Student's t has a greater variance than its scale.
        mixture = Mixture(counts / counts.sum(), means, np.linalg.cholesky(0.8 * scales))
        # The power sharpens the shares, since heavy tails would blur distant components together.
        shares = mixture.terms(z) ** 1.5
        shares /= shares.sum(0)
    return mixture


def blend(mixtures: list[Mixture], shares: list[float]) -> Mixture:
    weights, means, roots = zip(*mixtures, strict=True)
    weights = np.concatenate([w * share for w, share in zip(weights, shares, strict=True)])
    return Mixture(weights / weights.sum(), np.concatenate(means), np.concatenate(roots))


def next_step(logs: np.ndarray, most: float) -> float:
    """The rise in the likelihood's power that halves the ESS of the possible particles."""
    logs = logs[np.isfinite(logs)]
    logs = logs - logs.max()
    low, high = np.log(1e-300), np.log(most)
    if ess(special.softmax(most * logs)) >= len(logs) / 2:
        return most
    for _ in range(18):
        middle = (low + high) / 2
        is_small = ess(special.softmax(np.exp(middle) * logs)) >= len(logs) / 2
        low, high = (middle, high) if is_small else (low, middle)
    return float(np.exp(low))


def temper(
    rng: np.random.Generator, log_likelihood: Function, size: int, count: int
) -> tuple[np.ndarray, list[Mixture]]:
    """Particles from the posterior, and one t for the prior and each stage on the way."""
    z = rng.normal(size=(10 * count, size))
    logs, power, path = log_likelihood(z), 0.0, [fit_mixture(rng, z, 1, 1)]
    while power < 1 - 1e-9:
        step = next_step(logs, 1 - power)
        kept = resampled(rng, special.softmax(step * logs), count)
        z, logs, power = z[kept], logs[kept], power + step
        mixture = fit_mixture(rng, z, COMPONENTS // 2, 4)
        for move in range(6):
            if move % 2:  # Differences of particles suit any scale and follow ridges.
                scale = 10 ** rng.uniform(-1.5, 0, (count, 1))
                new, correction = z + scale * (rng.permutation(z) - rng.permutation(z)), 0.0
            else:
                new = mixture.draw(rng, count)
                correction = mixture.log_density(z) - mixture.log_density(new)
            new_logs = log_likelihood(new)
            ratio = power * (new_logs - logs) + log_prior(new) - log_prior(z) + correction
            moves = -rng.exponential(size=count) < ratio
            z, logs = np.where(moves[:, None], new, z), np.where(moves, new_logs, logs)
        path.append(fit_mixture(rng, z, 1, 1))
    return z, path


def estimate(
    rng: np.random.Generator, log_likelihood: Function, to_theta: Function, size: int, effort: int
) -> Weighted:
    particles, path = temper(rng, log_likelihood, size, effort * PARTICLES)
    components = round(COMPONENTS * effort**0.5)
    first = fitted = fit_mixture(rng, particles, components, 8)
    # The last stages are a little wider than the posterior, and cover its far tails.
    path = path[:: -max(1, len(path) // 6)] + path[:1]
    for count in effort * PROPOSALS * np.array([1, 1, 4]):
        # The particles' own mixture stays in the proposal, so that adapting cannot lose a mode.
        proposal = blend([fitted, first, *path], [0.65, 0.2, *[0.15 / len(path)] * len(path)])
        z = proposal.draw(rng, count)
        densities = [proposal.log_density(x) for x in np.array_split(z, count // 5000)]
        logs = [log_likelihood(x) for x in np.array_split(z, count // 5000)]
        log_weights = np.concatenate(logs) + log_prior(z) - np.concatenate(densities)
        weights = special.softmax(log_weights)
        if count == effort * PROPOSALS:
            # One huge weight would draw every component to its point.
            capped = np.minimum(weights, 0.005)
            points = z[resampled(rng, capped, 2 * len(particles))]
            fitted = fit_mixture(rng, points, components, 8)
    log_evidence = special.logsumexp(log_weights) - np.log(len(z))
    return Weighted(to_theta(z[weights > 0]), weights[weights > 0], float(log_evidence))


def agree(halves: list[Weighted], draws: list[np.ndarray], mode_of: Function | None) -> bool:
    mean_gap, sd_gap = scoring.errors(draws[0], draws[1].mean(0), draws[1].std(0))
    return bool(
        mean_gap <= MEAN_GAP
        and sd_gap <= SD_GAP
        and np.ptp(scoring.mode_weights(mode_of, *draws), axis=0).max() <= WEIGHT_GAP
        and abs(halves[0].log_evidence - halves[1].log_evidence) <= LOG_EVIDENCE_GAP
        and min(ess(half.weights) for half in halves) >= LEAST_ESS
    )


def posterior(
    rng: np.random.Generator,
    priors: list[Prior],
    log_likelihood: Function,
    mode_of: Function | None = None,
) -> np.ndarray | None:
    """Draws [n, p], or None if a parameter's kurtosis is above `MOST_KURTOSIS`.

    `log_likelihood` maps θ [n, p] to [n]. The effort doubles until two independent halves agree.
    """

    def to_theta(z: np.ndarray) -> np.ndarray:
        return np.column_stack([prior.from_normal(x) for prior, x in zip(priors, z.T, strict=True)])

    def in_z(z: np.ndarray) -> np.ndarray:
        # Far in the prior's tails, a parameter rounds to its bound and the likelihood is undefined.
        with np.errstate(all="ignore"):
            logs = log_likelihood(to_theta(z))
        return np.where(
            np.isfinite(logs) & (np.abs(z).max(1) < 30), np.maximum(logs, -1e200), -np.inf
        )

    for effort in EFFORTS:
        halves = [estimate(rng, in_z, to_theta, len(priors), effort) for _ in range(2)]
        tails = [kurtosis(half.theta, half.weights) for half in halves]
        draws = [half.theta[resampled(rng, half.weights, DRAWS // 2)] for half in halves]
        if min(tails) > MOST_KURTOSIS:
            return None
        if max(tails) > MOST_KURTOSIS:
            # A tail that only one half reached is either rare and real, or one stray weight.
            if effort >= 4:
                return None
        elif agree(halves, draws, mode_of):
            return np.concatenate(draws)
    raise Unresolved(f"Two estimates of the posterior disagree at {EFFORTS[-1]} times the effort.")
