"""One Metropolis-Hastings step for one chain.

SL, BSL, MCWM, CSL, ASL and ACSL are all this step, with different parts. It is traced with float64
on; the simulator drops to its own precision inside.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsl._estimation.estimator import Estimate, Estimator, log_likelihood_of
from jaxsl._model.simulator import Conditions
from jaxsl._xla.fusion import once
from jaxsl.likelihoods import Likelihood
from jaxsl.proposals import Outcome, Proposal
from jaxsl.random._keys import quick_split, quick_uniform, split_mix
from jaxsl.refresh._base import Redraw, select

_TURN = 3 - 5**0.5  # each step shifts the acceptance level by the golden section of its range
_JITTER = 0.002  # and by a random amount of at most this: see `_by_level`


class ChainState(NamedTuple):
    position: Any  # θ in unconstrained space
    theta: Any  # on the user's scale, flattened
    log_prior: Any
    log_likelihood: Any
    estimate: Any
    noise: Any
    adaptation: Any  # the proposal's; or, if all chains share that, the acceptance level
    likelihood_state: Any


class Settings(NamedTuple):
    """Values that all chains share, and that can change with no compilation."""

    simulations: Any  # M
    blocks: Any  # G
    repair: Any  # whether a singular covariance is regularised, as it is in warm-up
    tuning: Any  # the adaptation of a proposal that is fitted across chains
    observed: Any
    conditions: Conditions


class WarmupInfo(NamedTuple):
    mean_summaries: Any  # at the chain's position
    proposed: Any
    proposed_log_posterior: Any  # its estimate, or -inf outside the prior


class StepInfo(NamedTuple):
    position: Any
    log_prior: Any
    log_likelihood: Any
    accepted: Any
    failed: Any  # among the simulations at the proposed θ
    undefined: Any  # the proposal was inside the prior, but its likelihood was zero
    for_warmup: Any  # a `WarmupInfo`, which is not stored with the kept draws
    example: Any
    recorded: dict[str, Any]
    simulated: Any  # (θ's position, summaries) if simulations are kept


@dataclass(frozen=True)
class Transition:
    """The parts of a step. It is hashable, and keys the compiled program."""

    estimator: Estimator
    likelihood: Likelihood
    proposal: Proposal

    def step(
        self, key: Array, state: ChainState, number: Any, restart: Any, settings: Settings
    ) -> tuple[ChainState, StepInfo]:
        """Take one step. With `restart`, keep θ, redraw all the noise and always accept.

        A restart begins a chain, and is the first half of an MCWM step. It is a run-time flag so
        that the simulator is compiled only once.
        """
        gibbs_key, move_key, noise_key, accept_key, adapt_key = quick_split(key, 5)
        refresh, redraw = self.estimator.refresh, self.redraw(number, restart, settings)

        state = self._update_likelihood(gibbs_key, state, restart, settings)
        position, log_proposal_ratio = self._propose(move_key, state, restart, settings)
        noise = refresh._move(noise_key, state.noise, redraw)
        candidate, rows = self.evaluate(state, position, noise, redraw, settings)
        log_odds = _log_odds(state, candidate, log_proposal_ratio)
        probability, uniform = jnp.exp(jnp.minimum(log_odds, 0)), quick_uniform(accept_key, 1)[0]
        if self.proposal._is_pooled:
            accepted, level = _by_level(state.adaptation, log_odds, restart, uniform)
            state, candidate = (x._replace(adaptation=level) for x in (state, candidate))
        else:
            accepted = restart | (uniform < probability)
        new = select(accepted, candidate._replace(noise=None), state._replace(noise=None))
        new = new._replace(noise=refresh._keep(accepted, candidate.noise, state.noise, redraw))

        jump, observed = position - state.position, self._observed(settings)
        outcome = Outcome(
            number, new.position, jump, probability, accepted, new.estimate.batch, observed
        )
        new = new._replace(adaptation=self._adapt(adapt_key, new.adaptation, outcome, restart))
        return new, self._report(new, candidate, accepted, rows)

    def blank(self, position: Any, adaptation: Any, likelihood_state: Any) -> ChainState:
        """A chain whose first step must be a restart."""
        theta, zero = np.zeros(self.estimator.simulator.prior.flat_size), np.zeros(())
        estimate, noise = self.estimator.blank()
        return ChainState(
            position, theta, zero, zero, estimate, noise, adaptation, likelihood_state
        )

    def redraw(self, number: Any, restart: Any, settings: Settings) -> Redraw:
        """Choose the block to redraw by a hash of the step's number, so all chains share it."""
        simulator, simulations, blocks = self.estimator.simulator, *settings[:2]
        hashed = self._once(lambda: split_mix(np.zeros(2, np.uint32), number) >> np.uint64(32))
        block = hashed.astype(int) * blocks >> 32
        draw = partial(simulator.noise, conditions=settings.conditions)
        tiling = self.estimator.tile, self.estimator.capacity
        return Redraw(simulations, blocks, block, restart, *tiling, draw, self._once)

    def evaluate(
        self, state: ChainState, position: Array, noise: Any, redraw: Redraw, settings: Settings
    ) -> tuple[ChainState, Any]:
        """The chain as it would be at this position and noise, and any summaries to keep."""
        prior = self.estimator.simulator.prior

        def constrain() -> tuple[Array, Array]:
            point = prior.evaluate(position, settings.conditions.inputs)
            return prior.flatten(point.theta), point.log_density

        theta, log_prior = self._once(constrain)
        # The simulator never sees a θ outside the prior: it runs at the current one instead.
        placed, theta = select(log_prior > -jnp.inf, (position, theta), state[:2])
        estimate, noise, rows = self.estimator.estimate(
            prior.unflatten(theta), noise, redraw, settings.observed, settings.conditions
        )
        value = self._once(lambda: self.log_likelihood(estimate, state.likelihood_state, settings))
        return ChainState(placed, theta, log_prior, value, estimate, noise, *state[-2:]), rows

    def log_likelihood(self, estimate: Estimate, state: Any, settings: Settings) -> Array:
        observed = self._observed(settings)
        return log_likelihood_of(self.likelihood, estimate, observed, state, settings.repair)

    def _once(self, compute: Callable[[], Any], always: Any = None) -> Any:
        """Apply `once`, except on an accelerator, which its branch would make wait for the host."""
        return compute() if self.estimator.simulator.accelerated else once(compute, always)

    def _observed(self, settings: Settings) -> Array:
        return settings.observed[np.array(self.estimator.selection.kept)]

    def _update_likelihood(
        self, key: Array, state: ChainState, restart: Any, settings: Settings
    ) -> ChainState:
        """A Gibbs step for any unknowns of the likelihood's own, such as robust BSL's."""
        old = state.likelihood_state
        new = self.likelihood.update(key, state.estimate.batch, self._observed(settings), old)
        if new is None:
            return state
        new = select(restart, old, new)
        value = self.log_likelihood(state.estimate, new, settings)
        return state._replace(likelihood_state=new, log_likelihood=value)

    def _propose(
        self, key: Array, state: ChainState, restart: Any, settings: Settings
    ) -> tuple[Array, Array]:
        adaptation = settings.tuning if self.proposal._is_pooled else state.adaptation

        def propose() -> tuple[Array, Array]:
            position, log_ratio = self.proposal.propose(key, state.position, adaptation)
            if jnp.shape(position) != state.position.shape or jnp.ndim(log_ratio):
                raise ValueError(
                    f"{self.proposal!r} must propose a position of shape {state.position.shape} "
                    f"and one log ratio, but gave {jnp.shape(position)} and {jnp.shape(log_ratio)}."
                )
            return jnp.where(restart, state.position, position), jnp.asarray(log_ratio, float)

        return self._once(propose)

    def _adapt(self, key: Array, adaptation: Any, outcome: Outcome, restart: Any) -> Any:
        restarted = self.proposal._restart(adaptation, outcome)
        return select(restart, restarted, self.proposal.adapt(key, adaptation, outcome))

    def _report(self, new: ChainState, candidate: ChainState, accepted: Any, rows: Any) -> StepInfo:
        log_posterior = candidate.log_prior + candidate.log_likelihood
        return StepInfo(
            new.position,
            new.log_prior,
            new.log_likelihood,
            accepted,
            candidate.estimate.failed,
            (candidate.log_prior > -jnp.inf) & (candidate.log_likelihood == -jnp.inf),
            WarmupInfo(new.estimate.batch.mean, candidate.position, log_posterior),
            new.estimate.example,
            self.likelihood.recorded(new.likelihood_state),
            None if rows is None else (candidate.position, rows),
        )


def _log_odds(state: ChainState, candidate: ChainState, log_ratio: Array) -> Array:
    log_odds = candidate.log_likelihood - state.log_likelihood
    log_odds += candidate.log_prior - state.log_prior + log_ratio
    # Reject on NaN, which arises if both densities are zero or two infinite terms cancel.
    return jnp.where(jnp.isnan(log_odds), -jnp.inf, log_odds)


def _by_level(level: Array, log_odds: Array, restart: Any, uniform: Array) -> tuple[Array, Array]:
    """Whether to accept, and the next level, by the non-reversible rule of Neal (2020).

    The level is uniform on (-1, 1), and its absolute value replaces the uniform of the Metropolis
    test. Each step shifts it by the golden section, so runs of rejections vary less in length than
    with independent uniforms. An independence sampler gains a sixth more effective draws.
    """
    level = (level + _TURN + _JITTER * uniform + 1) % 2 - 1
    log_size = jnp.log(jnp.abs(level))
    accepted = log_size < log_odds
    # Rescale so that |level| times the density is unchanged, which keeps the target invariant.
    level = jnp.where(accepted, jnp.sign(level) * jnp.exp(log_size - log_odds), level)
    return restart | accepted, jnp.where(restart, 2 * uniform - 1, level)
