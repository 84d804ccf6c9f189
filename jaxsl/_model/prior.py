"""The prior as a density on unconstrained space, where every proposal works."""

import itertools
import math
import sys
from collections.abc import Callable, Generator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.extend.core import get_opaque_trace_state
from numpyro import handlers
from numpyro.distributions import (
    Distribution,
    ImproperUniform,
    MaskedDistribution,
    biject_to,
    constraints,
)

from jaxsl._model.calling import call, entry_names
from jaxsl._model.model import Model
from jaxsl._model.program import Program, program_of
from jaxsl.random._keys import as_key

# A start on a bound moves to this unconstrained value, a millionth of the range inside.
_EDGE = 14.0
_EDGE_TOLERANCE = 1e-5  # a value that moves by no more than this share was on the edge
# A bound given in float32 differs by this share from the same number typed as a Python float.
_BOUND_ROUNDING = 2e-7


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...] | None  # None for a deterministic site
    integer: bool
    improper: bool
    plates: tuple[tuple[int, str], ...]  # (axis, name)


class Point(NamedTuple):
    theta: dict[str, Array]  # with fixed and deterministic values
    log_density: Array  # of the position, Jacobian included
    log_factor: Array  # the factor, observed and scaled terms, which `Prior.draw` ignores


@dataclass(frozen=True)
class Prior:
    """The traced prior. It is hashable, so models with the same prior share compiled code."""

    program: Program | None  # None until it has been traced
    model: Model = field(compare=False)
    parameters: tuple[Parameter, ...]
    fixed: tuple[Parameter, ...]

    @property
    def free(self) -> list[Parameter]:
        return [item for item in self.parameters if item.free_shape is not None]

    @property
    def size(self) -> int:
        return sum(math.prod(item.free_shape or ()) for item in self.free)

    @property
    def free_names(self) -> list[str]:
        """The name of each scalar entry of the free parameters, on the user's scale."""
        return [entry for item in self.free for entry in entry_names(item.name, item.shape)]

    @property
    def improper(self) -> bool:
        return any(item.improper for item in self.parameters)

    def evaluate(self, position: Array, inputs: Any) -> Point:
        pieces, jacobians = self._split(position), []

        def choose(name: str, distribution: Distribution) -> Array:
            value, log_jacobian = _constrain(distribution, pieces[name])
            jacobians.append(log_jacobian)
            return value

        theta, log_density, log_factor = {}, jnp.zeros(()), jnp.zeros(())
        for name, site in _trace(self.model, inputs, choose).items():
            if site["type"] == "sample" and name in pieces:
                own = _log_probability(site)
                # A draw from the site knows nothing of `handlers.scale`.
                plain = own if site["scale"] is None else _log_probability(site | {"scale": None})
                log_density += plain
                log_factor += 0 if site["scale"] is None else own - plain
            elif site["type"] == "sample" and callable(self.model.prior):
                log_factor += _log_probability(site)
            if site["type"] == "deterministic" or name in pieces or name in self.model._fixed:
                theta[name] = jnp.asarray(site["value"])
        total = log_density + log_factor + sum(jacobians)
        return Point(theta, jnp.where(jnp.isfinite(total), total, -jnp.inf), log_factor)

    def draw(self, raw_key: Array, inputs: Any, centre: Array) -> Array:
        """Draw a position by ancestral sampling. Improper sites are scattered around `centre`."""
        centres, pieces = self._split(centre), []
        keys = (as_key(raw_key + np.array([index, 0], np.uint32)) for index in itertools.count())

        def choose(name: str, distribution: Distribution) -> Array:
            first, second = next(keys), next(keys)
            if _is_improper(distribution):
                shape, middle = centres[name].shape, centres[name]
                spread = (1 + jnp.abs(middle)) * 10 ** jax.random.uniform(first, shape, minval=-2)
                free = middle + spread * jax.random.normal(second, shape)
            else:
                within = jax.random.uniform(second, distribution.shape())
                free = _unconstrain(distribution, distribution.sample(first), within)
            pieces.append(free.ravel())
            return _constrain(distribution, free)[0]

        _trace(self.model, inputs, choose)
        return jnp.concatenate(pieces).astype(jnp.float64)

    def locate(
        self, theta: Mapping[str, Array], inputs: Any, within: Array | None = None
    ) -> tuple[Array, dict[str, Array]]:
        """The position of θ, and whether each parameter lies in its support or on its edge."""
        pieces, inside = [], {}
        offsets = self._split(jnp.full(self.size, 0.5) if within is None else within)

        def choose(name: str, distribution: Distribution) -> Array:
            value = _onto_bounds(_entry_support(distribution), theta[name])
            free = _unconstrain(distribution, value, offsets[name])
            moved = _constrain(distribution, free)[0]
            on_edge = jnp.all(jnp.abs(moved - value) <= _EDGE_TOLERANCE * (1 + jnp.abs(value)))
            inside[name] = (_in_support(distribution, value) | on_edge) & jnp.isfinite(free).all()
            pieces.append(free.ravel())
            return moved

        _trace(self.model, inputs, choose)
        return jnp.concatenate(pieces), inside

    @property
    def flat_size(self) -> int:
        return sum(math.prod(item.shape) for item in self.parameters + self.fixed)

    def flatten(self, theta: Mapping[str, Array]) -> Array:
        values = [theta[item.name] for item in self.parameters + self.fixed]
        return jnp.concatenate([jnp.ravel(value).astype(float) for value in values])

    def unflatten(self, vectors: Any) -> dict[str, Any]:
        items = self.parameters + self.fixed
        pieces = _split(vectors, {item.name: item.shape for item in items})
        return {x.name: pieces[x.name].astype(int if x.integer else float) for x in items}

    def _split(self, position: Array) -> dict[str, Array]:
        return _split(position, {item.name: item.free_shape or () for item in self.free})


def _split(vectors: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    """The last axis, cut into arrays of these shapes."""
    pieces, end = {}, 0
    for name, shape in shapes.items():
        start, end = end, end + math.prod(shape)
        pieces[name] = vectors[..., start:end].reshape(vectors.shape[:-1] + shape)
    return pieces


def describe_prior(model: Model, inputs: Any) -> Prior:
    """Find the parameters, without running anything."""
    parameters: list[Parameter] = []
    fixed: list[Parameter] = []

    def choose(name: str, distribution: Distribution) -> Array:
        if _entry_support(distribution).is_discrete and _integer_range(distribution) is None:
            raise ValueError(
                f"The prior of {name!r} is discrete and is not a bounded range of integers. Use "
                "DiscreteUniform(low, high) or Categorical, or a continuous prior that the "
                "simulator rounds."
            )
        try:
            return _constrain(distribution, jnp.zeros(_free_shape(distribution)))[0]
        except NotImplementedError:
            raise ValueError(
                f"The prior of {name!r}, a {type(distribution).__name__}, lies on a set that "
                f"NumPyro cannot unfold ({distribution.support}). Sample its angles or other free "
                "coordinates, and build it from those with numpyro.deterministic."
            ) from None

    def inspect(inputs: Any) -> None:
        sites = _trace(model, inputs, choose)
        if unknown := [name for name in model._fixed if sites.get(name, {}).get("fn") is None]:
            raise ValueError(f"Cannot fix {unknown}: the prior samples no such parameter.")
        for name, site in sites.items():
            drawn = site["type"] == "sample" and not site["is_observed"]
            if name in model._fixed:
                fixed.append(_describe(name, site, False))
            elif site["type"] == "deterministic" or drawn:
                parameters.append(_describe(name, site, drawn))

    program_of(inspect, inputs)
    prior = Prior(None, model, tuple(parameters), tuple(fixed))
    if not prior.size:
        raise ValueError("The prior has no free parameter. Sample one, or fix fewer.")
    return prior


def _describe(name: str, site: dict[str, Any], drawn: bool) -> Parameter:
    shape = jnp.shape(site["value"])
    batch = len(shape) - (site["fn"].event_dim if drawn else 0)
    frames = site.get("cond_indep_stack", ())
    plates = tuple(
        (batch + frame.dim, frame.name)
        for frame in frames
        if batch + frame.dim >= 0 and shape[batch + frame.dim] == frame.size
    )
    integer = not jnp.issubdtype(jnp.result_type(site["value"]), jnp.inexact)
    free_shape = _free_shape(site["fn"]) if drawn else None
    return Parameter(name, shape, free_shape, integer, drawn and _is_improper(site["fn"]), plates)


def _trace(
    model: Model, inputs: Any, choose: Callable[[str, Distribution], Array]
) -> dict[str, dict[str, Any]]:
    """Run the prior, with `choose` giving the value of each free parameter."""
    outermost = get_opaque_trace_state()

    def substitute(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, distribution = site["name"], site["fn"]
        if site["kwargs"].get("sample_shape"):
            distribution = distribution.expand_by(site["kwargs"]["sample_shape"])
            site["fn"], site["kwargs"]["sample_shape"] = distribution, ()
        if get_opaque_trace_state() != outermost:
            raise ValueError(
                f"The prior samples {name!r} inside scan or cond, which is not supported. Sample "
                "all its innovations at once, as with dist.Normal().expand([n]), and build it from "
                "them with numpyro.deterministic; or use a Python loop, with a name for each step."
            )
        if name not in model._fixed:
            return choose(name, distribution)
        kind = int if distribution.support.is_discrete else float
        return jnp.broadcast_to(jnp.asarray(model._fixed[name], kind), distribution.shape())

    # The block keeps these sites out of any NumPyro model that is calling us.
    with handlers.block(), handlers.trace() as sites, handlers.substitute(substitute_fn=substitute):
        if isinstance(model.prior, Mapping):
            for name, distribution in model.prior.items():
                numpyro.sample(name, distribution)
        else:
            with _able_to_factor():
                call(model.prior, inputs=inputs)
    return sites


@contextmanager
def _able_to_factor() -> Generator[None]:
    """After ArviZ 1's lazy import, NumPyro can lack the submodule that `numpyro.factor` needs."""
    names = vars(numpyro.distributions)
    lacking = "distribution" not in names
    names.setdefault("distribution", sys.modules[Distribution.__module__])
    try:
        yield
    finally:
        if lacking:
            del names["distribution"]


def _log_probability(site: dict[str, Any]) -> Array:
    distribution, value = site["fn"], site["value"]
    scale = 1.0 if site["scale"] is None else site["scale"]
    total = jnp.sum(scale * distribution.log_prob(value))
    return jnp.where(_in_support(distribution, value), total, -jnp.inf)


def _in_support(distribution: Any, value: Array) -> Array:
    return jnp.all(distribution.support(value))


def _entry_support(distribution: Distribution) -> Any:
    support: Any = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _onto_bounds(support: Any, value: Array) -> Array:
    for bound in (getattr(support, side, None) for side in ("lower_bound", "upper_bound")):
        if bound is not None and not support.is_discrete:
            near = jnp.abs(value - bound) <= _BOUND_ROUNDING * jnp.abs(value)
            value = jnp.where(near, bound, value)
    return value


def _is_improper(distribution: Any) -> bool:
    """Whether the prior is flat. A masked one is, although it draws from its base distribution."""
    masked = isinstance(distribution, MaskedDistribution) and distribution._mask is not True
    if masked or isinstance(distribution, ImproperUniform):
        return True
    return hasattr(distribution, "base_dist") and _is_improper(distribution.base_dist)


def _integer_range(distribution: Distribution) -> tuple[Any, Any] | None:
    """The lowest value and the number of values of a bounded integer distribution."""
    support = _entry_support(distribution)
    if isinstance(support, type(constraints.boolean)):
        return 0, 2
    if isinstance(support, constraints.integer_interval):
        return support.lower_bound, support.upper_bound - support.lower_bound + 1
    return None


def _free_shape(distribution: Distribution) -> tuple[int, ...]:
    if _integer_range(distribution):
        return distribution.shape()
    return tuple(biject_to(distribution.support).inverse_shape(distribution.shape()))


def _constrain(distribution: Distribution, free: Array) -> tuple[Array, Array]:
    if span := _integer_range(distribution):
        # Each integer owns a unit interval of a continuous variable, with its mass as density.
        lowest, count = span
        offset = jnp.minimum(jnp.floor(count * jax.nn.sigmoid(free)), count - 1)
        slope = jnp.log(count) + jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return (lowest + offset).astype(int), slope.sum()
    transform = biject_to(distribution.support)
    value = transform(free)
    return value, jnp.sum(transform.log_abs_det_jacobian(free, value))


def _unconstrain(distribution: Distribution, value: Any, within: Any) -> Array:
    if span := _integer_range(distribution):
        return jax.scipy.special.logit((value - span[0] + within) / span[1])
    free = biject_to(distribution.support).inv(jnp.asarray(value, float))
    return jnp.where(jnp.isinf(free) & jnp.isfinite(value).all(), jnp.sign(free) * _EDGE, free)
