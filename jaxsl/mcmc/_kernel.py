"""The step as two pure functions, which work in a program of either precision."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from jaxsl._estimation.estimator import Estimator
from jaxsl._estimation.selection import everything
from jaxsl._messages.arguments import is_auto, whole_number
from jaxsl._model.model import Model
from jaxsl._model.problem import bind
from jaxsl._model.simulator import narrowed
from jaxsl._model.tracing import up_to_date
from jaxsl._model.values import single
from jaxsl._xla.bits import as_halves, from_halves
from jaxsl._xla.float64 import in_float64
from jaxsl.likelihoods._resolve import as_likelihood
from jaxsl.likelihoods._standalone import standalone_state
from jaxsl.mcmc import _parts
from jaxsl.mcmc._step import ChainState, Settings, Transition
from jaxsl.proposals import Haario, History, RandomWalk
from jaxsl.random._keys import as_key, quick_split
from jaxsl.refresh import Fresh

_MOST_AT_ONCE = 32  # simulations: under a vmap over chains, more would leave a CPU's cache


class State(NamedTuple):
    """One chain. Make it with `init`, and change it only with `step`.

    Attributes:
        theta: Each parameter by name, on your scale.
        log_prior: The density in unconstrained space, Jacobian included.
        log_likelihood: The estimate that the chain holds.
        steps: How many it has taken.
        bits: The noise, the adaptation and all else, as integers, which no setting of JAX rounds.
    """

    theta: dict[str, Array]
    log_prior: Array
    log_likelihood: Array
    steps: Array
    bits: Any


class Info(NamedTuple):
    """What one step did. Stacked over steps, it is a `history` for `init`.

    Attributes:
        accepted: Whether the chain moved.
        position, mean_summaries: Where it now is in unconstrained space, and the mean there.
        failed: How many simulations at the proposed θ were not finite.
        undefined: Whether the proposal was inside the prior, but had a likelihood of zero.
        recorded: The likelihood's own unknowns, such as robust BSL's "adjustment".
    """

    accepted: Array
    position: Array
    mean_summaries: Array
    failed: Array
    undefined: Array
    recorded: dict[str, Array]


def build_kernel(
    model: Model,
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    simulations_per_step: int | str = "auto",
    likelihood: Any = "gaussian",
    refresh: Any = "auto",
    proposal: Any = "auto",
    mcwm: bool = False,
    pilot: Any = None,
) -> "MarkovKernel":
    """The step that `sample` takes, with no warm-up, no screening of summaries and no warnings.

    Args:
        model, data, summaries, inputs, likelihood: As in `sample`. The simulator must be in JAX.
        simulations_per_step: M. "auto" is 24 + 4d.
        refresh: An object from `jaxsl.refresh`. "auto" is `Fresh()`, and `Blocks` gives CSL.
        proposal: An object from `jaxsl.proposals`. "auto" is `Haario()`, and `GuidedProposal`
            gives ASL.
        mcwm: Estimate the current likelihood afresh before each step (Monte Carlo within
            Metropolis). It costs double and is not exact, but cannot stick.
        pilot: Summaries [n, d] simulated near the posterior, for a likelihood that is tuned.

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 100)}
        >>> model = jaxsl.Model(prior, lambda theta, key: theta["level"] + jax.random.normal(key))
        >>> kernel = jaxsl.mcmc.build_kernel(model, 7.0)
        >>> state = kernel.init(jax.random.key(0), {"level": 5.0})
        >>> state, info = kernel.step(jax.random.key(1), state)
        >>> bool(state.theta["level"] != 5) == bool(info.accepted)
        True
    """
    likelihood = as_likelihood(likelihood)
    _parts.check_kinds(likelihood, proposal, refresh)
    proposal = Haario() if is_auto(proposal) else proposal
    refresh = Fresh() if is_auto(refresh) else refresh
    if getattr(model, "_workers", None):
        raise ValueError("JAX cannot trace a model from Model.from_numpy. Use jaxsl.sample.")
    problem = bind(model, data, summaries, inputs)
    size = len(problem.observed)
    if is_auto(simulations_per_step):
        simulations_per_step = _parts.modest_simulations(likelihood, refresh, size)
    count = whole_number("simulations_per_step", simulations_per_step)
    _parts.check_simulations(count, likelihood, refresh, size)
    _parts.check_noise(refresh, problem)
    likelihood._program(count, size)

    tile = -(-count // -(-count // _MOST_AT_ONCE))
    has_rows = likelihood.needs_rows or proposal.needs_rows
    estimator = Estimator(problem.simulator, everything(size), refresh, tile, count, has_rows)
    counts = np.int64(count), np.int64(refresh.blocks)
    settings = Settings(*counts, None, (), problem.observed, problem.conditions)
    state = standalone_state(likelihood, problem.observed, pilot)
    return MarkovKernel(Transition(estimator, likelihood, proposal), settings, state, bool(mcwm))


class MarkovKernel:
    """What `build_kernel` returns. Its two methods are pure."""

    def __init__(
        self, transition: Transition, settings: Settings, likelihood_state: Any, mcwm: bool
    ) -> None:
        self._transition, self._settings, self._mcwm = transition, settings, mcwm
        self._likelihood_state = likelihood_state
        self._prior = transition.estimator.simulator.prior
        self._compiled_init = jax.jit(partial(_run, self._init), static_argnums=0)
        self._compiled_step = jax.jit(partial(_run, self._step), static_argnums=0)

    def init(self, key: Array, theta: Any, history: Info | None = None, scale: Any = 0.1) -> State:
        """A chain at θ, with a first estimate of the likelihood.

        Args:
            key: A JAX PRNG key.
            theta: A value for each parameter. One outside the prior is an error or, under a JAX
                transformation, gives a chain whose θ is NaN.
            history: This chain's `Info`, stacked over earlier steps, for the proposal to use.
            scale: The sd of a random-walk step in unconstrained space, for a proposal that has
                none of its own: one number, or one per coordinate.
        """
        sizes = self._prior.size, len(self._settings.observed)
        past = History(*(jnp.zeros((0, size)) for size in sizes))
        if history is not None:
            past = History(jnp.asarray(history.position), jnp.asarray(history.mean_summaries))
        if [x.shape[1:] for x in past] != [(size,) for size in sizes]:
            raise ValueError("history must be the Info of one chain of this model, over its steps.")
        if not isinstance(scale, Tracer):
            RandomWalk(scale)._covariance(self._prior.size)
        arguments = key, single(self._prior, theta), past, jnp.asarray(scale, float)
        state = self._compiled_init(jnp.result_type(float), *arguments)
        if not isinstance(state.log_prior, Tracer) and state.log_prior == -np.inf:
            raise ValueError(f"theta is outside the prior: {theta}. Start where the prior allows.")
        return state

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One Metropolis-Hastings step. Give each step a new key."""
        return self._compiled_step(jnp.result_type(float), key, state)

    def _init(self, key: Array, theta: Any, history: History, scale: Array) -> State:
        theta, history, scale = jax.tree.map(lambda x: x.astype(float), (theta, history, scale))
        prior, inputs = self._prior, self._settings.conditions.inputs
        position, inside = prior.locate(theta, inputs)
        position = jnp.where(jnp.array(list(inside.values())).all(), position, jnp.nan)
        covariance = jnp.square(scale) * jnp.eye(prior.size)
        adaptation = self._transition.proposal.init(position, covariance, history)
        chain = self._transition.blank(position, adaptation, self._likelihood_state)
        # Any θ inside the prior, for the simulator to run at if the start is not.
        harmless = prior.flatten(prior.evaluate(jnp.zeros(prior.size), inputs).theta)
        chain, steps = jax.tree.map(jnp.asarray, chain._replace(theta=harmless)), jnp.int32(0)
        return self._state(self._take(key, chain, steps, restart=True)[0], steps)

    def _step(self, key: Array, state: State) -> tuple[State, Info]:
        restart_key, key = quick_split(key, 2)
        chain = jax.tree.map(_unpacked, state.bits, is_leaf=lambda x: isinstance(x, _Bits))
        if self._mcwm:
            chain, _ = self._take(restart_key, chain, state.steps, restart=True)
        chain, info = self._take(key, chain, state.steps, restart=False)
        where = info.position, info.for_warmup.mean_summaries
        info = Info(info.accepted, *where, info.failed, info.undefined, info.recorded)
        return self._state(chain, state.steps + 1), info

    def _take(self, key: Array, chain: ChainState, steps: Array, restart: bool) -> Any:
        settings = jax.tree.map(jnp.asarray, self._settings)
        return self._transition.step(key, chain, steps.astype(int), jnp.array(restart), settings)

    def _state(self, chain: ChainState, steps: Array) -> State:
        values = self._prior.unflatten(jnp.where(chain.log_prior > -jnp.inf, chain.theta, jnp.nan))
        theta = {item.name: values[item.name] for item in self._prior.parameters}
        return State(theta, *chain[2:4], steps, jax.tree.map(_packed, chain))


def _run(method: Any, precision: np.dtype, key: Array, *arguments: Any) -> Any:
    def rounded(raw_key: Array, *arguments: Any) -> Any:
        results = up_to_date(method)(as_key(raw_key), *arguments)
        return jax.tree.map(lambda x: x.astype(narrowed(x.dtype, precision)), results)

    return in_float64(rounded, jax.random.bits(key, (2,), np.uint32), *arguments)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Bits:
    """A 64-bit array, which a float32 program would round."""

    halves: Array
    dtype: Any = field(metadata={"static": True})


def _packed(array: Array) -> Any:
    if array.dtype not in (np.float64, np.int64):
        return array
    return _Bits(as_halves(array), array.dtype)


def _unpacked(leaf: Any) -> Array:
    return from_halves(leaf.halves, leaf.dtype) if isinstance(leaf, _Bits) else leaf
