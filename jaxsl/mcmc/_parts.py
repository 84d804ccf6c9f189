"""Refusing parts that cannot work, before anything is compiled."""

from typing import Any

import jax
import numpy as np

from jaxsl._messages.arguments import is_auto
from jaxsl._model.problem import Problem
from jaxsl._model.tracing import up_to_date
from jaxsl.likelihoods import Likelihood
from jaxsl.proposals import Proposal
from jaxsl.random._keys import random_keys
from jaxsl.refresh import Refresh


def check_kinds(likelihood: Likelihood, proposal: Any, refresh: Any) -> None:
    for name, part, kind, example in (
        ("likelihood", likelihood, Likelihood, ""),
        ("proposal", proposal, Proposal, "jaxsl.proposals.Haario()"),
        ("refresh", refresh, Refresh, "jaxsl.refresh.Blocks(10)"),
    ):
        if not is_auto(part) and not isinstance(part, kind):
            error = ValueError if isinstance(part, str) else TypeError
            raise error(f'{name} must be "auto" or an object such as {example}, not {part!r}.')
        try:
            hash(part)
        except TypeError:
            raise TypeError(
                f"The {name} {part!r} must be hashable. Make it a plain class, or a "
                "dataclass(frozen=True, eq=False)."
            ) from None


def check_simulations(
    simulations: int, likelihood: Likelihood, refresh: Refresh | None, summaries: int
) -> None:
    if simulations < (least := likelihood.least_simulations(summaries)):
        raise ValueError(
            f"simulations_per_step={simulations} is too small: {likelihood!r} needs at least "
            f'{least} with {summaries} summaries. Raise it, or use "auto".'
        )
    if refresh is not None and refresh.blocks > simulations:
        raise ValueError(
            f"{refresh!r} has more blocks than simulations_per_step={simulations}. "
            "Use fewer blocks."
        )


def check_noise(refresh: Refresh, problem: Problem) -> None:
    def draw(count: int) -> Any:
        noise = jax.jit(up_to_date(jax.vmap(problem.simulator.noise, (0, None))))
        with jax.enable_x64(True):
            return noise(random_keys(np.random.default_rng(0), count), problem.conditions)

    refresh._check(draw)


def modest_simulations(likelihood: Likelihood, refresh: Refresh | None, summaries: int) -> int:
    """A small M, for chains that may be far from the posterior, where noise matters less."""
    blocks = 1 if refresh is None else refresh.blocks
    return max(24 + 4 * summaries, likelihood.least_simulations(summaries), blocks)
