"""Draws from a prior, to set beside a posterior."""

from typing import Any

import numpy as np
from numpy.random import Generator

from jaxsl._runner.positions import prior_positions
from jaxsl._runner.runner import Runner

_DRAWS = 2**15  # enough for a smooth outline, and for hundreds to lie on a thin ridge
_FEWEST_DRAWS, _MOST_VALUES = 2**10, 2**24  # a large prior gets fewer, to spare memory


def prior_values(rng: Generator, runner: Runner) -> dict[str, np.ndarray]:
    """Each parameter's draws [n, ...], without those whose prior cannot be drawn from."""
    prior = runner.simulator.prior
    count = int(np.clip(_MOST_VALUES // prior.flat_size, _FEWEST_DRAWS, _DRAWS))
    if prior.improper:
        theta = _proper_part(int(rng.integers(2**63)), runner, count)
    else:
        try:
            theta = runner.prior(prior_positions(rng, runner, count)).theta
        except ValueError:  # its factor rejects nearly every draw
            theta = {}
    return {item.name: theta[item.name] for item in prior.parameters if item.name in theta}


def _proper_part(seed: int, runner: Runner, count: int) -> dict[str, Any]:
    """Draws of the parameters that have a proper prior.

    The prior is drawn twice from one seed, with its improper sites at two different values.
    Whatever changes depends on such a site, and so is improper too.
    """
    first, second = (
        runner.prior(runner.draw_prior(np.random.default_rng(seed), count, near))
        for near in np.multiply.outer([0.0, 1.0], np.ones((1, runner.size)))
    )
    if not (first.log_factor == first.log_factor[0]).all():
        return {}  # a factor ties the sites together in ways that these draws do not show
    return {k: x for k, x in first.theta.items() if np.array_equal(x, second.theta[k])}
