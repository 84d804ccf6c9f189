"""An autoregressive move of standard normal noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsl.refresh._base import Refresh

_LONGEST_LIFETIME = 16  # counting on a longer one would choose too small an M
# The test for standard normal noise is lenient, so that valid noise is almost never refused.
_MOST_STANDARD_ERRORS = 7  # for the means, variances and correlations
_LEAST_P_VALUE = 1e-9  # for the Kolmogorov-Smirnov test


@dataclass(frozen=True)
class CrankNicolson(Refresh):
    """Moves all the noise a little at each step: u' = rho u + sqrt(1 - rho²) ε.

    This leaves only independent standard normal noise unchanged in law, so any other is refused.

    Example:
        >>> CrankNicolson(0.95)
        CrankNicolson(rho=0.95)
    """

    rho: float

    def __post_init__(self) -> None:
        if not 0 <= self.rho < 1:
            raise ValueError(f"rho must be at least 0 and below 1, but got {self.rho}.")
        object.__setattr__(self, "rho", float(self.rho))

    @property
    def lifetime(self) -> float:
        return min(1 / (1 - self.rho**2), _LONGEST_LIFETIME)

    def propose(self, key: Array, noise: Any, fresh: Any, block: Array) -> Any:
        share = (1 - self.rho**2) ** 0.5
        return jax.tree.map(lambda old, new: self.rho * old + share * new, noise, fresh)

    def _check(self, draw: Callable[[int], Any]) -> None:
        if not _standard_normal(jax.tree.leaves(draw(512))):
            raise ValueError(
                "CrankNicolson needs a model whose noise= returns independent standard normal "
                "values, and this one does not. Draw normals and transform them in simulate, or "
                "use refresh.Blocks, which works with any noise."
            )


def _standard_normal(leaves: list[Any]) -> bool:
    from scipy import stats  # slow to import

    if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
        return False
    columns = [np.asarray(leaf, float).reshape(len(leaf), -1) for leaf in leaves]
    values = np.concatenate(columns, axis=1)
    count = len(values)
    some = values[:, np.unique(np.linspace(0, values.shape[1] - 1, 64).astype(int))]
    crossed = (some.T @ some / count - np.eye(some.shape[1])).ravel()
    neighbours = (values[:, 1:] * values[:, :-1]).mean(0)
    errors = np.concatenate([values.mean(0), (values.var(0) - 1) / 2, crossed / 1.4, neighbours])
    shapes = [stats.kstest(column.ravel()[:100_000], special.ndtr).pvalue for column in columns]
    return bool(
        np.abs(errors).max() * np.sqrt(count) < _MOST_STANDARD_ERRORS
        and min(shapes) > _LEAST_P_VALUE
    )
