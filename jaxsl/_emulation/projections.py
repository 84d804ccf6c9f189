"""Ways to find the functions of the summaries that carry their information on θ."""

import numpy as np

from jaxsl._emulation import normal
from jaxsl._emulation.emulator import Emulator, log_densities
from jaxsl._emulation.features import better_columns, features
from jaxsl._model.compressed import Anchors, Compression, Forms, Scaling, evaluated, scaled
from jaxsl._statistics.clouds import with_intercept
from jaxsl._statistics.simulations import Simulations

LINEAR = "linear"
_WIDE = 1e4  # in sds: the width of a scaling that is linear
_NEGLIGIBLE = 1e-5  # a singular value, over the largest; float32 rounding stays below it
_MOST_CROSSED = 6  # parameters, beyond which their products are too many to regress on
_DRAWS, _ANCHORS, _MOST_ROWS = 200, 400, 1000
_MOST_ANCHORED = 4  # parameters, beyond which the anchors lie too far apart


def linear_scaling(rows: np.ndarray) -> Scaling:
    """The linear scaling that gives each column mean 0 and sd 1."""
    sd, ones = rows.std(0), np.ones(rows.shape[1])
    return Scaling(rows.mean(0), _WIDE * np.where(sd > 0, sd, 1), 0 * ones, ones / _WIDE)


def linear_families(emulator: Emulator, table: Simulations) -> dict[str, Compression]:
    """Canonical variates, best first, of the raw summaries and of the emulator's warped ones."""
    plain, warped = linear_scaling(table.summaries), linear_scaling(table.summaries)
    for field, warp in zip(warped, emulator.warps, strict=True):
        field[emulator.roles.continuous] = warp
    scalings = {LINEAR: plain} | ({"warped": warped} if emulator.warps.curved.any() else {})
    return {
        name: _standardized(canonical_variates(x, table), table) for name, x in scalings.items()
    }


def canonical_variates(scaling: Scaling, table: Simulations) -> Forms:
    """The linear forms that are most correlated with polynomials in θ (Hotelling 1936)."""
    y = scaled(scaling, table.summaries) * (np.ptp(table.summaries, axis=0) > 0)
    (summaries, recipe), (terms, _) = _orthonormal(y), _orthonormal(_polynomials(table))
    directions = np.linalg.svd(summaries.T @ terms, full_matrices=False)[0]
    linear = recipe @ directions[:, : table.points.shape[1]]
    return Forms(scaling, linear, np.zeros((0, len(linear), len(linear))))


def quadratic_families(
    emulator: Emulator, plain: Forms, table: Simulations, draws: np.ndarray
) -> dict[str, Compression]:
    """Forms for summaries whose covariance depends on θ. `plain` has the emulator's warps."""
    size, rows = emulator.basis.size, table.summaries[:_MOST_ROWS]
    components = likelihood_components(emulator, plain.scaling, rows, draws[:_DRAWS], 2 * size)
    found = {"components": components}
    if size <= _MOST_ANCHORED:
        means = posterior_means(emulator, plain.scaling, rows, table.points[-_ANCHORS:])
        found["means"] = means._replace(linear=np.hstack([means.linear, plain.linear[:, :size]]))
    return {name: _standardized(forms, table) for name, forms in found.items()}


def posterior_means(
    emulator: Emulator, scaling: Scaling, rows: np.ndarray, points: np.ndarray
) -> Forms:
    """Forms for the mean of a posterior over `points`, under the likelihood's leading components.

    The components' own noise grows away from the posterior, which gives their normal density
    heavy tails in θ. That of a posterior mean does not.
    """
    size = emulator.basis.size
    # Twice as many as there are scores and curvatures.
    forms = likelihood_components(emulator, scaling, rows, points, size * (size + 3))
    logs = log_densities(emulator, points, rows).T
    usable = np.isfinite(logs).all(1)
    fit = np.linalg.lstsq(with_intercept(evaluated(forms, rows[usable])), logs[usable])[0]
    values = points[:, better_columns(points)]
    return forms._replace(anchors=Anchors(values - values.mean(0), fit[1:], fit[0]))


def likelihood_components(
    emulator: Emulator, scaling: Scaling, rows: np.ndarray, points: np.ndarray, most: int
) -> Forms:
    """The principal components of the normal log-likelihood, as a function of θ over `points`.

    The first are its scores, and the later ones its curvatures. Each is a quadratic form.
    """
    used, values = emulator.roles.continuous, log_densities(emulator, points, rows)
    values = values[:, np.isfinite(values).all(0)]
    values -= values.mean(0)
    weights, sizes, _ = np.linalg.svd(values - values.mean(1, keepdims=True), full_matrices=False)
    weights = weights[:, sizes > _NEGLIGIBLE * sizes[0]][:, :most]

    # At each point, the innovations are offset + y @ matrix.
    probes = np.vstack([np.zeros(len(used)), np.eye(len(used))])
    found = normal.residuals(emulator.normal, features(emulator.basis, points), probes).innovations
    offsets, matrices = found[:, :1], found[:, 1:] - found[:, :1]
    size, count = len(scaling.sd), weights.shape[1]
    linear, quadratic = np.zeros((size, count)), np.zeros((count, size, size))
    linear[used] = -(matrices * offsets).sum(-1).T @ weights
    quadratic[:, used[:, None], used] = -np.tensordot(weights.T, matrices @ matrices.mT, 1) / 2
    return Forms(scaling, linear, quadratic)


def _standardized(forms: Forms, table: Simulations) -> Compression:
    return Compression(forms, linear_scaling(evaluated(forms, table.summaries)))


def _polynomials(table: Simulations) -> np.ndarray:
    x = table.points[:, better_columns(table.points)]
    x = _orthonormal(x)[0] * np.sqrt(len(x))
    first, second = np.triu_indices(x.shape[1])
    products = x[:, first] * x[:, second] if x.shape[1] <= _MOST_CROSSED else x * x
    return np.hstack([x, products])


def _orthonormal(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis for the centred columns, and the matrix that makes it from them."""
    scale = np.where(x.std(0) > 0, x.std(0), np.inf)
    basis, sizes, rotation = np.linalg.svd((x - x.mean(0)) / scale, full_matrices=False)
    kept = sizes > _NEGLIGIBLE * sizes[0]
    return basis[:, kept], rotation[kept].T / sizes[kept] / scale[:, None]
