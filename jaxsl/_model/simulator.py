"""A model's functions with their shapes and precision settled, ready to be traced."""

from collections.abc import Callable, Generator, Hashable, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsl._model.calling import call, entry_names, named_parts
from jaxsl._model.model import Model
from jaxsl._model.prior import Prior
from jaxsl._model.program import Program
from jaxsl._model.rewriting.interpreter import rewritten
from jaxsl._model.tracing import up_to_date
from jaxsl._xla import accelerator
from jaxsl.random._keys import as_key

RAW_KEY = jax.ShapeDtypeStruct((2,), np.uint32)  # the data of a Threefry key


class Conditions(NamedTuple):
    """What compiled code takes as arguments, so that new values need no compilation."""

    inputs: Any
    data: Any  # the observed data, only if `summarize` declares `observed=`


@dataclass
class Probes:
    """The simulations that showed what a NumPy simulator returns."""

    positions: list[np.ndarray] = field(default_factory=list)
    datasets: list[Any] = field(default_factory=list)  # as it made them, or None where it failed
    repeats: int = 0  # of some of them, with the same seed
    repeatable: bool = True  # whether each repeat gave the same data

    @property
    def total(self) -> int:
        return len(self.datasets) + self.repeats

    @property
    def worked(self) -> list[Any]:
        return [data for data in self.datasets if data is not None]

    @property
    def example(self) -> Any:
        return self.worked[0]


@dataclass(frozen=True)
class Simulator:
    """Hashable, so that it keys compiled programs."""

    prior: Prior
    dtype: np.dtype
    options: Hashable  # the rest of the model that compiled code depends on
    program: Program | None = None  # None if JAX cannot trace the simulator
    parts: tuple[tuple[str, tuple[int, ...]], ...] = ()  # the name and shape of each summary
    rewrites: bool = False  # whether `noise` and `summaries` swap slow operations for fast ones
    accelerated: bool = False  # whether its programs are laid out for an accelerator
    data_shapes: Any = field(default=None, compare=False)
    noise_shapes: Any = field(default=RAW_KEY, compare=False)
    width: int = field(default=0, compare=False)  # bytes of noise and data in one simulation
    probed: Probes = field(default_factory=Probes, compare=False)
    on_host: ClassVar[bool] = False  # whether this is a `HostSimulator`

    @property
    def probes(self) -> int:
        return self.probed.total

    @property
    def model(self) -> Model:
        return self.prior.model

    @property
    def has_noise(self) -> bool:
        """Whether there is more to store than a key."""
        return (self.model.shortcut or self.model).noise is not None

    @property
    def all_names(self) -> list[str]:
        return [entry for name, shape in self.parts for entry in entry_names(name, shape)]

    @property
    def used(self) -> list[int]:
        """Which of `all_names` the user has not dropped."""
        owners = [name for name, shape in self.parts for _ in entry_names(name, shape)]
        pairs = enumerate(zip(self.all_names, owners, strict=True))
        return [index for index, names in pairs if not set(names) & set(self.model._dropped)]

    @property
    def names(self) -> list[str]:
        names = self.all_names
        return [names[index] for index in self.used]

    @property
    def resolution(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def running(self, interrupted: Any, conditions: Conditions) -> AbstractContextManager[Any]:
        return nullcontext()

    def host_errors(self) -> AbstractContextManager[Any]:
        return nullcontext()

    @contextmanager
    def precision(self) -> Generator[None]:
        with jax.enable_x64(self.dtype == np.float64), accelerator.full_products():
            yield

    def cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf.astype(narrowed(leaf.dtype, self.dtype)), tree)

    def noise(self, raw_key: Array, conditions: Conditions) -> Any:
        """The randomness of one simulation, by the shortcut if there is one."""
        function = (self.model.shortcut or self.model).noise
        if function is None:
            return raw_key
        return self.run(
            lambda key, inputs: call(function, key, inputs=inputs),
            as_key(raw_key),
            conditions.inputs,
        )

    def summaries(self, theta: dict[str, Array], noise: Any, conditions: Conditions) -> Array:
        """One vector of summaries, from θ in the simulator's precision."""
        return self.run(self.written_summaries, theta, self.as_given(noise), conditions)

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self.precision():
            return rewritten(function, *arguments) if self.rewrites else function(*arguments)

    def as_given(self, noise: Any) -> Any:
        """The noise as `simulate` takes it."""
        return noise if self.has_noise else as_key(noise)

    def written_summaries(
        self, theta: dict[str, Array], given: Any, conditions: Conditions
    ) -> Array:
        output = self.output(theta, given, conditions)
        if self.model.shortcut:
            return self.flatten(named_parts(output, jnp))
        return self.flatten(self.summarize(output, conditions))

    def output(self, theta: dict[str, Array], given: Any, conditions: Conditions) -> Any:
        """What the shortcut returns or, if there is none, the simulator."""
        source = self.model.shortcut or self.model
        assert source.simulate is not None
        return call(source.simulate, self._ordered(theta), given, inputs=conditions.inputs)

    def data(self, theta: dict[str, Array], raw_key: Array, inputs: Any) -> Any:
        """One data set from the real simulator."""
        model = self.model
        assert model.simulate is not None
        with self.precision():
            key = as_key(raw_key)
            noise = key if model.noise is None else call(model.noise, key, inputs=inputs)
            output = call(model.simulate, self._ordered(theta), noise, inputs=inputs)
            if output is None:
                raise TypeError("simulate returned None. Is a return statement missing?")
            return dict(output) if isinstance(output, Mapping) else jnp.asarray(output)

    def summarize(self, data: Any, conditions: Conditions) -> dict[str, Array]:
        if self.model.summarize is not None:
            data = call(
                self.model.summarize, data, inputs=conditions.inputs, observed=conditions.data
            )
        return named_parts(data, jnp)

    def summarize_observed(self, data: Any, conditions: Conditions) -> np.ndarray:
        """The summaries of real data, as float64."""
        with self.precision():
            return np.asarray(_summarize_observed(self, data, conditions), float)

    def flatten(self, parts: Mapping[str, Array]) -> Array:
        if list(parts) == ["summary"]:  # a shortcut may return a bare vector for named summaries
            vector = jnp.ravel(parts["summary"])
        else:
            vector = jnp.concatenate([jnp.ravel(parts[name]) for name, _ in self.parts])
        vector = vector.astype(self.dtype)
        return vector[np.array(self.used)] if self.model._dropped else vector

    def in_simulated_order(self, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        return {name: data[name] for name in self.data_shapes if name in data}

    def _ordered(self, theta: dict[str, Array]) -> dict[str, Array]:
        # JAX sorts the keys of a dict that crosses a transformation.
        order = self.model.prior if isinstance(self.model.prior, Mapping) else ()
        names = [*order, *(item.name for item in self.prior.parameters), *self.model._fixed]
        return {name: theta[name] for name in names}


def observed_vector(simulator: Simulator, data: Any, conditions: Conditions) -> Array:
    return simulator.flatten(simulator.summarize(simulator.in_simulated_order(data), conditions))


@jax.jit(static_argnums=0)
def _summarize_observed(simulator: Simulator, data: Any, conditions: Conditions) -> Array:
    return up_to_date(partial(observed_vector, simulator))(data, conditions)


def narrowed(dtype: Any, precision: np.dtype) -> Any:
    """The type that a value of `dtype` has in a simulator of this precision."""
    if jnp.issubdtype(dtype, jnp.floating):
        return precision
    if precision == np.float32 and dtype in (np.int64, np.uint64, np.complex128):
        return {"i": np.int32, "u": np.uint32, "c": np.complex64}[np.dtype(dtype).kind]
    return dtype
