"""The shape of the summaries' noise, from R simulations at each of K points: arrays [K, R, d]."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from jaxsl._statistics.clouds import k_means, safe_factor

_PLACES = 8  # at which a tied observed value is tried, within its tie
_ROUNDS = 12  # of expectation-maximisation
_MOST_COMPONENTS, _ROWS_PER_COEFFICIENT = 12, 20
_MOST_ROWS = 6000  # that the components are fitted to
_NARROWEST = 0.02  # a component's least variance: each point's mean is no better known
_SHARED = 3.0  # imagined simulations for each component, that hold a point's weights to the rest


class HigherMoments(NamedTuple):
    """Each summary's moments about each point's own mean, averaged over the points."""

    skewness: np.ndarray
    excess_kurtosis: np.ndarray
    count: int

    @property
    def evidence(self) -> np.ndarray:
        """The evidence against normality, in standard errors: the root of Jarque-Bera."""
        return np.sqrt(self.count * (self.skewness**2 / 6 + self.excess_kurtosis**2 / 24))


def complete(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points where enough simulations worked and varied, and equally many from each."""
    valid = np.isfinite(rows).all(2)
    count = max(int(np.quantile(valid.sum(1), 0.1)), 1)
    order = np.argsort(~valid, axis=1, kind="stable")[:, :count]
    rows = rows if valid.all() else np.take_along_axis(rows, order[..., None], axis=1)
    worked = (valid.sum(1) >= count) & (rows.max(1) > rows.min(1)).all(1)
    return worked, rows[worked]


def higher_moments(rows: np.ndarray) -> HigherMoments:
    points, repeats, _ = rows.shape
    centred = rows - rows.mean(1, keepdims=True)
    squares = centred * centred
    variance = squares.mean(1).clip(1e-300)
    with np.errstate(all="ignore"):
        third = (squares * centred).mean(1) / variance**1.5
        fourth = (squares * squares).mean(1) / variance**2 - 3 * (repeats - 1) / (repeats + 1)
    return HigherMoments(
        np.nan_to_num(third).mean(0), np.nan_to_num(fourth).mean(0), points * repeats
    )


def responds(rows: np.ndarray) -> np.ndarray:
    """Whether each summary's distribution differs between the points, at any of its quartiles."""
    points, repeats, _ = rows.shape
    quartiles = np.quantile(rows[:, :32], [0.25, 0.5, 0.75], axis=(0, 1))
    shares = (rows <= quartiles[:, None, None]).mean(2)
    binomial = shares.mean(1) * (1 - shares.mean(1)) / repeats
    return (shares.var(1) > binomial * (1 + 4 * np.sqrt(2 / points))).any(0)


def whitened(rows: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows and observed values [n, d] under each point's own moments, and the log determinants."""
    mean = rows.mean(1, keepdims=True)
    centred = rows - mean
    factor = safe_factor(centred.mT @ centred / rows.shape[1], mean[:, 0])
    inverse = np.linalg.inv(factor).mT
    log_determinant = np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(1)
    residuals = (observed - mean) @ inverse
    # Estimated moments give the predictive density Student's tails, and these do the same.
    share = np.square(residuals).sum(2, keepdims=True).clip(1e-9) / rows.shape[1]
    return centred @ inverse, residuals * np.sqrt(np.log1p(share) / share), log_determinant


def normal_log_density(rows: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The normal log density of the observed summaries at each point, up to a constant."""
    _, residual, log_determinant = whitened(rows, observed[None])
    return -np.square(residual[:, 0]).sum(1) / 2 - log_determinant


def flexible_log_density(
    rng: np.random.Generator, rows: np.ndarray, observed: np.ndarray, odd: np.ndarray
) -> np.ndarray:
    """The log density of the observed summaries at each point, without assuming normality.

    The `odd` summaries become normal scores, by one map for all points, whose Jacobian is thus a
    constant. What is left, once each point is whitened, gets a normal mixture. The points share
    its components, and each has its own weights, so that the shape can change with θ.
    """
    rows, places = rows.copy(), np.tile(observed, (_PLACES, 1))
    for index in np.flatnonzero(odd):
        rows[..., index], places[:, index] = _normal_scores(rng, rows[..., index], observed[index])
    residuals, places, log_determinant = whitened(rows, places)
    return logsumexp(_mixture_log_density(rng, residuals, places), axis=1) - log_determinant


def _normal_scores(
    rng: np.random.Generator, values: np.ndarray, observed: float
) -> tuple[np.ndarray, np.ndarray]:
    """Scores of the values and the observation. Ties are broken at random, to give a density."""
    shuffled = rng.permutation(values.size)
    ranks = np.empty(values.size)
    ranks[shuffled[np.argsort(values.ravel()[shuffled])]] = np.arange(values.size)
    below, ties = (values < observed).sum(), (values == observed).sum()
    places = below + ties * rng.permutation(np.arange(0.5, _PLACES)) / _PLACES
    scores = ndtri((ranks + 1) / (values.size + 1)).reshape(values.shape)
    return scores, ndtri((places + 0.5) / (values.size + 1))


def _mixture_log_density(
    rng: np.random.Generator, residuals: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """Log densities at places [K, n, d]: of a mixture, if it beats the standard normal by AIC."""
    points, repeats, size = residuals.shape
    pooled = rng.permutation(residuals.reshape(-1, size))[:_MOST_ROWS]
    normal = -np.square(places).sum(2) / 2
    coefficients = (size + 1) * (size + 2) // 2
    count = min(len(pooled) // (_ROWS_PER_COEFFICIENT * coefficients), _MOST_COMPONENTS)
    if count < 2:
        return normal
    features = _quadratic(pooled)
    shares = (k_means(rng, pooled, count) == np.arange(count)[:, None]) + 1e-6
    for _ in range(_ROUNDS):
        weights, slopes = _components(shares, features, size)
        logs = slopes @ features.T + np.log(weights)[:, None]
        shares = softmax(logs, axis=0)
    gain = logsumexp(logs, axis=0).sum() + np.square(pooled).sum() / 2
    if gain < count * coefficients:  # Akaike's criterion
        return normal
    densities = softmax(_quadratic(residuals) @ slopes.T, axis=2)
    own = np.tile(weights, (points, 1))
    for _ in range(3):
        counts = own * (densities.mT @ (1 / (densities @ own[..., None])))[..., 0]
        own = (counts + _SHARED * count * weights) / (repeats + _SHARED * count)
    return logsumexp(_quadratic(places) @ slopes.T + np.log(own)[:, None], axis=2)


def _quadratic(values: np.ndarray) -> np.ndarray:
    """The products of 1 and the values in pairs, in which a normal's log density is linear."""
    extended = np.concatenate([np.ones((*values.shape[:-1], 1)), values], axis=-1)
    first, second = np.triu_indices(extended.shape[-1])
    return extended[..., first] * extended[..., second]


def _components(
    shares: np.ndarray, features: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and each component's log density as slopes on the features."""
    first, second = np.triu_indices(size + 1)
    sums = np.empty((len(shares), size + 1, size + 1))
    sums[:, first, second] = sums[:, second, first] = shares @ features
    counts = sums[:, 0, 0].clip(1e-9)
    products = sums / counts[:, None, None] + np.diag([1e-12] + [_NARROWEST] * size)
    # The inverse of this matrix of moments holds the precision, and the mean's terms with it.
    precision = np.linalg.inv(products)
    slopes = -precision[:, first, second] * np.where(first == second, 0.5, 1)
    slopes[:, 0] += (1 - np.linalg.slogdet(products)[1]) / 2
    return counts / counts.sum(), slopes
