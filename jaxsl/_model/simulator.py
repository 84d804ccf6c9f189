"""A model's functions with their shapes and precision settled, ready to be traced."""

from collections.abc import Callable, Generator, Hashable, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import lru_cache, partial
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
from jaxsl._model.rewriting.keys import Derive, child, child_as_written
from jaxsl._model.tracing import up_to_date
from jaxsl._xla import accelerator
from jaxsl.random._keys import as_key

RAW_KEY = jax.ShapeDtypeStruct((2,), np.uint32)  # the data of a Threefry key


class Conditions(NamedTuple):
    """The inputs and data. Compiled code takes them as arguments, so new values compile nothing."""

    inputs: Any
    data: Any  # the observed data, only if `summarize` declares `observed=`


@dataclass
class Probes:
    """The simulations that showed what a NumPy simulator returns."""

    positions: list[np.ndarray] = field(default_factory=list)
    datasets: list[Any] = field(default_factory=list)  # each one's output, or None if it failed
    repeats: int = 0  # how many were run a second time with the same seed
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
    """A model's traced functions. It is hashable, and is the cache key for compiled programs."""

    prior: Prior
    dtype: np.dtype
    options: Hashable  # the rest of the model that compiled code depends on
    program: Program | None = None  # None if JAX cannot trace the simulator
    parts: tuple[tuple[str, tuple[int, ...]], ...] = ()  # the name and shape of each summary
    rewrites: bool = False  # whether slow operations are swapped for fast ones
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
        """Whether the model draws its noise with a `noise` function, and not from a bare key."""
        return (self.model.shortcut or self.model).noise is not None

    @property
    def all_names(self) -> list[str]:
        return [entry for name, shape in self.parts for entry in entry_names(name, shape)]

    @property
    def used(self) -> list[int]:
        """The indices in `all_names` of the summaries that the user has not dropped."""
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
        return self._noise(function, raw_key, conditions.inputs, child)

    def _noise(self, function: Any, raw_key: Array, inputs: Any, derive: Derive) -> Any:
        def drawn(key: Array, inputs: Any) -> Any:
            return call(function, key, inputs=inputs)

        return raw_key if function is None else self._traced(drawn, as_key(raw_key), inputs, derive)

    def summaries(self, theta: dict[str, Array], noise: Any, conditions: Conditions) -> Array:
        """One vector of summaries, from θ in the simulator's precision."""
        return self.run(self.written_summaries, theta, noise, conditions)

    def run(self, function: Callable[..., Any], theta: Any, noise: Any, conditions: Any) -> Any:
        """Call `function(theta, given, conditions)`. `given` is the drawn noise, or a PRNG key."""
        return self._on_noise(function, (theta, noise, conditions), self.has_noise, child)

    def _on_noise(
        self, function: Callable[..., Any], arguments: Any, drawn: bool, derive: Derive
    ) -> Any:
        def keyed(key: Array | None, arguments: Any) -> Any:
            theta, noise, rest = arguments
            return function(theta, noise if drawn else key, rest)

        return self._traced(keyed, None if drawn else as_key(arguments[1]), arguments, derive)

    def _traced(self, function: Callable[..., Any], key: Any, rest: Any, derive: Derive) -> Any:
        with self.precision():
            if self.rewrites:
                return rewritten(function, key, rest, derive=derive)
            return function(key, rest)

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
        """One data set from the real simulator, by the samplers that a fit uses.

        Keys are derived as in JAX, so samplers that are not rewritten give their usual draws.
        """
        noise = self._noise(self.model.noise, raw_key, inputs, child_as_written)
        drawn = self.model.noise is not None
        return self._on_noise(self._written_data, (theta, noise, inputs), drawn, child_as_written)

    def _written_data(self, theta: dict[str, Array], given: Any, inputs: Any) -> Any:
        assert self.model.simulate is not None
        output = call(self.model.simulate, self._ordered(theta), given, inputs=inputs)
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
            return np.asarray(_summarizer(self)(data, conditions), float)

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


@lru_cache(16)  # as a static argument of one jit, every model would be kept for ever
def _summarizer(simulator: Simulator) -> Callable[..., Array]:
    return jax.jit(up_to_date(partial(observed_vector, simulator)))


def narrowed(dtype: Any, precision: np.dtype) -> Any:
    """The type that a value of `dtype` has in a simulator of this precision."""
    if jnp.issubdtype(dtype, jnp.floating):
        return precision
    if precision == np.float32 and dtype in (np.int64, np.uint64, np.complex128):
        return {"i": np.int32, "u": np.uint32, "c": np.complex64}[np.dtype(dtype).kind]
    return dtype
