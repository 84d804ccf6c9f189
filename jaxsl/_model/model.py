"""The model as the user writes it."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, field
from types import MappingProxyType, MethodType
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from jaxsl._model.program import array_digest
from jaxsl._model.workers.pool import Workers


@dataclass(frozen=True)
class Shortcut:
    """An exact way to draw the summaries without making the data.

    Args:
        simulate: `simulate(theta, noise)` returns what the model's `summarize` would.
        noise: `noise(key)`, as for `Model`.
    """

    simulate: Callable[..., Any]
    noise: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        _require_function("Shortcut's simulate", self.simulate)
        _require_function("Shortcut's noise", self.noise, optional=True)


@dataclass(frozen=True, eq=False)
class Model:
    """A prior and a simulator. Models are immutable. Those that compute the same share their code.

    Args:
        prior: A dict of NumPyro distributions, or a NumPyro model function.
        simulate: `simulate(theta, noise)` returns one data set: an array or a dict of arrays.
            With None, it runs elsewhere, and only `emulate` and `suggest` take the model.
        noise: `noise(key)` returns the randomness of one simulation, free of θ. With None,
            `simulate` gets a PRNG key.
        summarize: Maps a data set to a vector, or to a dict of named scalars and vectors. With
            None, the summaries are the flattened data. It may declare `observed=`.
        inputs: Known quantities, passed as `inputs=` to each function that declares it.
        dtype: The precision of the simulator and summaries. None is JAX's default.
        failures: A simulation with a non-finite summary is left out. "penalize" also adds the
            log of the share that succeeded to the log-likelihood; "condition" does not.
        shortcut: A `Shortcut`, which sampling uses in place of the simulator.
        rewrite: Swap slow operations for fast ones with the same distribution.
            False runs the functions exactly as written.
        coords: Labels for each dimension, as in ArviZ.
        dims: The dimensions of each parameter or data array, as in ArviZ.

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> model = jaxsl.Model(
        ...     prior={"level": dist.Normal(0, 10)},
        ...     noise=lambda key: jax.random.normal(key, (5,)),
        ...     simulate=lambda theta, z: theta["level"] + z,
        ... )
        >>> jaxsl.simulate(model, {"level": 3.0}).shape
        (5,)
    """

    prior: Mapping[str, Distribution] | Callable[..., Any]
    simulate: Callable[..., Any] | None = None
    _: KW_ONLY
    noise: Callable[..., Any] | None = None
    summarize: Callable[..., Any] | None = None
    inputs: Any = None
    dtype: Any = None
    failures: str = "penalize"
    shortcut: Shortcut | None = None
    coords: Mapping[str, Any] | None = None
    dims: Mapping[str, Sequence[str]] | None = None
    rewrite: bool = True
    _fixed: Mapping[str, Any] = field(default_factory=dict, repr=False)
    _dropped: tuple[str, ...] = field(default=(), repr=False)
    _workers: Workers | None = field(default=None, repr=False)
    _traces: dict[Any, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_prior(self.prior)
        _require_function("simulate", self.simulate, optional=self._workers is None)
        _require_function("noise", self.noise, optional=True)
        _require_function("summarize", self.summarize, optional=True)
        if self.failures not in ("penalize", "condition"):
            raise ValueError(f'failures must be "penalize" or "condition", not {self.failures!r}.')
        if not isinstance(self.rewrite, bool):
            raise TypeError(f"rewrite must be True or False, not {self.rewrite!r}.")
        if not isinstance(self.shortcut, Shortcut | None):
            raise TypeError("shortcut must be a jaxsl.Shortcut(simulate, noise).")
        if self.simulate is None and (self.noise or self.shortcut):
            raise ValueError("noise= and shortcut= belong to a simulator. Give simulate too.")
        if self._workers is not None and (self.noise or self.shortcut):
            raise ValueError("A NumPy model takes no noise= or shortcut=: it draws from its rng.")
        if self.dtype is not None:
            if np.dtype(self.dtype) not in (np.float32, np.float64):
                raise ValueError(f"dtype must be float32 or float64, not {self.dtype!r}.")
            object.__setattr__(self, "dtype", np.dtype(self.dtype))
        if isinstance(self.prior, Mapping):
            object.__setattr__(self, "prior", MappingProxyType(dict(self.prior)))

    @classmethod
    def from_numpy(
        cls,
        prior: Mapping[str, Distribution] | Callable[..., Any],
        simulate: Callable[..., Any],
        *,
        summarize: Callable[..., Any] | None = None,
        batched: bool = False,
        workers: int = 1,
        executor: Executor | None = None,
        timeout: float | None = None,
        on_error: str = "raise",
        **fields: Any,
    ) -> "Model":
        """A model whose simulator JAX cannot trace. The draws do not depend on `workers`.

        Args:
            prior: As for `Model`.
            simulate: `simulate(theta, rng)`, with a `numpy.random.Generator` for all randomness.
            summarize: As for `Model`, on NumPy arrays.
            batched: The simulator is `simulate(theta, rng, size)` and makes `size` data sets at
                one θ. Both functions then work on a leading axis.
            workers: Processes to simulate in. With `executor`, the calls that it can run at once.
            executor: Any `concurrent.futures.Executor`, to use in place of our own processes.
            timeout: Seconds that one call may take.
            on_error: When a call raises, dies or times out: "raise" stops the run and names θ,
                and "fail" counts it as a failed simulation.
            **fields: `inputs`, `dtype` (float64 by default), `failures`, `coords` and `dims`.
        """
        running = Workers(bool(batched), workers, executor, timeout, on_error)
        fields["dtype"] = fields.get("dtype") or np.float64
        return cls(prior, simulate, summarize=summarize, _workers=running, **fields)

    def replace(self, **fields: Any) -> "Model":
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **fields)

    def fix(self, **values: Any) -> "Model":
        """A copy in which the named parameters are known. The simulator still gets them."""
        if isinstance(self.prior, Mapping) and (unknown := set(values) - set(self.prior)):
            raise ValueError(f"Cannot fix {sorted(unknown)}: the prior has {list(self.prior)}.")
        fixed = {name: np.array(value) for name, value in values.items()}
        return self.replace(_fixed={**self._fixed, **fixed})

    def drop_summaries(self, *names: str) -> "Model":
        """A copy without the named summaries: whole ones ("acov") or entries ("acov[3]")."""
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f'Give summaries by name, as in drop_summaries("a", "b"), not {names}.')
        return self.replace(_dropped=(*self._dropped, *names))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and _comparable(vars(self)) == _comparable(vars(other))

    def __hash__(self) -> int:
        return hash((_comparable(self.simulate), self.failures))

    def __reduce__(self) -> tuple[Any, ...]:
        prior = dict(self.prior) if isinstance(self.prior, Mapping) else self.prior
        return _rebuild, (vars(self) | {"prior": prior},)  # a read-only view cannot be pickled


def _rebuild(fields: dict[str, Any]) -> Model:
    """Unpickle a `Model`. Saved pickles refer to this function, so do not rename or move it."""
    return Model(**fields)


def _comparable(value: Any) -> Hashable:
    """A key that compares data by value and functions by identity, valid while `value` lives."""
    if value is None or isinstance(value, bool | int | float | str | np.dtype | MethodType):
        return type(value), value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return array_digest(value)
    if isinstance(value, functools.partial):
        return _comparable((value.func, value.args, value.keywords))
    if isinstance(value, Shortcut):
        return _comparable(vars(value))
    if isinstance(value, Mapping):
        return dict, tuple((key, _comparable(item)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return type(value), tuple(_comparable(item) for item in value)
    # A user's subclass of a NumPyro class may have attributes that it does not declare.
    leaves, structure = jax.tree.flatten(
        value, is_leaf=lambda x: not type(x).__module__.startswith("numpyro.")
    )
    return id(value) if leaves and leaves[0] is value else (str(structure), _comparable(leaves))


def _require_function(name: str, value: Any, optional: bool = False) -> None:
    if not callable(value) and not (optional and value is None):
        raise TypeError(f"{name} must be a function, but got {type(value).__name__}.")


def _check_prior(prior: Any) -> None:
    example = "as in {'rate': numpyro.distributions.HalfNormal(1)}"
    if isinstance(prior, Mapping):
        if not prior:
            raise ValueError(f"The prior is empty. Name each parameter, {example}.")
        for name, value in prior.items():
            if not isinstance(name, str) or not isinstance(value, Distribution):
                raise TypeError(
                    f"The prior of {name!r} is a {type(value).__name__}. It must be a NumPyro "
                    f"distribution under a string, {example}; for a known value use model.fix."
                )
    elif isinstance(prior, Distribution) or not callable(prior):
        raise TypeError(f"prior must be a dict, {example}, or a NumPyro model function.")
