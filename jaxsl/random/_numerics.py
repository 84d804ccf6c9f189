"""Arithmetic that the variates share."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from scipy import special


def as_floats(u: ArrayLike, *parameters: ArrayLike) -> list[Array]:
    """Cast to one float type. Nothing is broadcast, so work on parameters alone is done once."""
    if isinstance(u, Array) and (
        jnp.issubdtype(u.dtype, jax.dtypes.prng_key) or u.dtype == jnp.uint32
    ):
        raise TypeError(
            "The first argument is uniform noise, not a PRNG key. "
            "Pass `jaxsl.random.uniform(key, shape)`."
        )
    arrays = [jnp.asarray(x) for x in (u, *parameters)]
    shapes = [x.shape for x in arrays]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"The noise and the parameters have shapes {shapes}, which do not broadcast. "
            "Draw one uniform for each variate."
        ) from None
    dtype = jnp.result_type(*arrays, float)
    return [x.astype(jnp.promote_types(dtype, jnp.float32)) for x in arrays]


def in_unit_interval(u: Array) -> Array:
    return (u >= 0) & (u <= 1)


def interior(u: Array) -> Array:
    """Move 0 and 1 inwards by the spacing of floats just below 1."""
    gap = float(jnp.finfo(u.dtype).epsneg)
    return jnp.clip(u, gap, 1 - gap)


def horner(x: Any, coefficients: Sequence[Any]) -> Any:
    """The polynomial whose coefficients start with the constant."""
    return functools.reduce(lambda total, c: total * x + c, reversed(coefficients))


def normal_quantile(u: Array) -> Array:
    """Φ⁻¹(u), for u that has been through `interior`."""
    if u.dtype == jnp.float64:
        return ndtri(u)
    # One polynomial with no branch for the tails is four times faster than `ndtri`.
    root = jnp.sqrt(2 - jnp.log(4 * u * (1 - u)))
    return (2 * u - 1) * horner(root - 2, _normal_coefficients())


@functools.cache
def _normal_coefficients() -> list[float]:
    def ratio(t: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(2 - (t + 2) ** 2))
        return np.sqrt(2) * special.erfinv(x) / x

    fit = np.polynomial.Chebyshev.interpolate(ratio, 12, domain=(np.sqrt(2) - 2, 2.16))
    return fit.convert(kind=np.polynomial.Polynomial).coef.tolist()


def cornish_fisher(z: Array, variance: Array, ratios: Sequence[Any]) -> Array:
    """The quantile at Φ(z), less the mean, given cumulants 3 to 6 divided by the variance.

    The error falls as variance⁻² (Abramowitz and Stegun 26.2.49).
    """
    a, b, c, d = ratios
    aa, zz, inverse_sd = a * a, z * z, lax.rsqrt(variance)
    first = a / 6 * (zz - 1)
    second = z * (b * horner(zz, _B) + aa * horner(zz, _AA))
    third = c * horner(zz, _C) + a * (b * horner(zz, _AB) + aa * horner(zz, _AAA))
    fourth = z * (
        d * horner(zz, _D)
        + b * b * horner(zz, _BB)
        + a * c * horner(zz, _AC)
        + aa * (b * horner(zz, _AAB) + aa * horner(zz, _AAAA))
    )
    return z * variance * inverse_sd + horner(inverse_sd, [first, second, third, fourth])


# The polynomials in z² that multiply each product of cumulants.
_B = (-3 / 24, 1 / 24)
_AA = (5 / 36, -2 / 36)
_C = (3 / 120, -6 / 120, 1 / 120)
_AB = (-2 / 24, 5 / 24, -1 / 24)
_AAA = (17 / 324, -53 / 324, 12 / 324)
_D = (15 / 720, -10 / 720, 1 / 720)
_BB = (-29 / 384, 24 / 384, -3 / 384)
_AC = (-21 / 180, 17 / 180, -2 / 180)
_AAB = (107 / 288, -103 / 288, 14 / 288)
_AAAA = (-1511 / 7776, 1688 / 7776, -252 / 7776)
