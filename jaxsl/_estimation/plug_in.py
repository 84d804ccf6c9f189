"""The Gaussian synthetic likelihood at many points at once, with diagnostics for each."""

from typing import NamedTuple

import numpy as np

from jaxsl._estimation.selection import log_share

_LEAST_PIVOT = 1e-5  # a correlation matrix with a smaller Cholesky pivot counts as singular


class PlugIn(NamedTuple):
    log_likelihood: np.ndarray  # [n], up to a constant, and unbiased on the log scale
    distance: np.ndarray  # [n], Q: the observed summaries' squared Mahalanobis distance
    influence: np.ndarray  # [n, M]: the log-likelihood's error is about the mean of these
    success: np.ndarray  # [n], the share of simulations that count


def plug_in(rows: np.ndarray, observed: np.ndarray, resolution: float, shrinkage: float) -> PlugIn:
    """Estimate from usable summaries [n, M, d]. A singular covariance gives -inf and Q = inf."""
    valid, trials = np.isfinite(rows[..., 0]), (~np.isnan(rows[..., 0])).sum(1)
    size, count, rows = len(observed), valid.sum(1), np.where(valid[..., None], rows, 0)
    divisor = np.maximum(count, 2)
    mean = rows.sum(1) / divisor[:, None]
    centred = (rows - mean[:, None]) * valid[..., None]
    sd = np.sqrt(np.square(centred).sum(1) / (divisor[:, None] - 1))
    varies = sd > 2 * resolution * np.abs(mean)
    sd = np.where(varies, sd, np.inf)
    centred /= sd[:, None]
    correlation = centred.mT @ centred / (divisor[:, None, None] - 1)
    factor = np.linalg.cholesky(shrinkage * correlation + (1 - shrinkage + 1e-12) * np.eye(size))
    pivots = np.diagonal(factor, axis1=1, axis2=2)
    lost = size + 2 if shrinkage == 1 else 3
    defined = varies.all(1) & (pivots.min(1) > _LEAST_PIVOT) & (count > lost)

    inverse = np.linalg.inv(factor)
    residual = np.einsum("nij,nj->ni", inverse, (observed - mean) / sd)
    residual *= np.sqrt(np.maximum(count - lost, 1) / (divisor - 1))[:, None]
    whitened = centred @ inverse.mT
    along = np.einsum("nmi,ni->nm", whitened, residual)
    distance = np.square(residual).sum(1)
    influence = along + (along**2 - np.square(whitened).sum(2) - distance[:, None] + size) / 2
    value = log_share(count, trials) - distance / 2 - np.log(pivots * sd).sum(1)
    return PlugIn(
        np.where(defined, value, -np.inf),
        np.where(defined, np.maximum(distance - size / divisor, 0), np.inf),
        influence * valid,
        valid.mean(1),
    )
