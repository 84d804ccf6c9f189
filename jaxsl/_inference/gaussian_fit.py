"""What `optimize` and `variational` share: the start, the Optax loop and the Gaussian's draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr
from numpy.random import Generator

from jaxsl._estimation.black_box import BlackBox
from jaxsl._estimation.selection import Selection
from jaxsl._inference.estimates import (
    TunedLikelihood,
    ample_simulations,
)
from jaxsl._messages.exceptions import ConvergenceWarning
from jaxsl._model.calling import entry_names
from jaxsl._results.fit import Fit
from jaxsl._results.starts import read_start
from jaxsl._runner.driver import Ending, completed
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import Shape
from jaxsl.stages import Search
from jaxsl.stages._base import Plan
from jaxsl.stages._misfit import report_misfit
from jaxsl.stages._pilot import run_pilot
from jaxsl.stages._search import search
from jaxsl.stages._warmup import begin

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]  # a loss and its gradient

_RIVAL = 0.6  # of the first peak's weight in the proposal: about 4 nats less mass


class Descent:
    """An Optax optimiser on a loss that is computed outside JAX."""

    def __init__(self, optimizer: Any, start: np.ndarray) -> None:
        self.optimizer, self.point = optax.with_extra_args_support(optimizer), start
        with jax.enable_x64(True):
            self.state = self.optimizer.init(jnp.asarray(start))

    def step(self, objective: Objective, value: float, gradient: np.ndarray) -> None:
        # Without jit a line search runs in Python, and so can call the simulator.
        with jax.enable_x64(True), jax.disable_jit():
            point, slope = jnp.asarray(self.point), jnp.asarray(gradient)
            extra = {"value": jnp.asarray(value), "grad": slope, "value_fn": _for_jax(objective)}
            change, self.state = self.optimizer.update(slope, self.state, point, **extra)
        self.point = self.point + np.asarray(change)
        if not np.isfinite(self.point).all():
            raise ValueError("The optimizer diverged. Lower its learning rate, or leave it out.")


class Approximation(NamedTuple):
    """A Gaussian in unconstrained space, and the steps that the optimiser took to reach it."""

    shape: Shape
    steps: int


class Summit(NamedTuple):
    """Where an optimiser starts, and the likelihood that it climbs."""

    frame: Shape  # the rough shape of the heaviest peak, whose sds are the optimiser's units
    tuned: TunedLikelihood
    selection: Selection


def checked_optimizer(optimizer: Any) -> Any:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an object such as optax.adam(0.1), not {optimizer!r}.")
    return optimizer


def find_peak(rng: Generator, runner: Runner, plan: Plan, init: Any) -> Summit:
    """Run the search of `sample`. It warns if the model misfits, or there are several peaks."""
    population = begin(rng, runner, plan, [Search()], read_start(rng, runner, init, 1), 32)
    population = completed(search(rng, runner, plan, population, thorough=False))
    peaks, box = population.modes.peaks, runner.black_box(population.selection)
    assert peaks is not None, "the search sets them"
    pilot = run_pilot(rng, box, plan.likelihood, population.positions)
    report_misfit(runner, plan.likelihood, pilot, population)
    if (count := np.sum(peaks.weight > _RIVAL * peaks.weight.max())) > 1:
        runner.log.warn(
            f"The search found {count} peaks or stretches of a ridge, and one Gaussian covers "
            "only the heaviest. Use jaxsl.sample, or choose one with init=.",
            ConvergenceWarning,
        )
    best, simulations = peaks.weight.argmax(), ample_simulations(len(box.observed))
    tuned = TunedLikelihood(box, plan.likelihood, pilot.state, plan.simulations or simulations)
    return Summit(Shape(peaks.mean[best], peaks.factor[best]), tuned, population.selection)


def gaussian_fit(
    rng: Generator,
    method: str,
    summit: Summit,
    found: Ending[Approximation],
    draws: int,
) -> Fit:
    (shape, steps), free = found.answer(), summit.tuned.box.free
    names = [entry for x in free for entry in entry_names(x.name, x.free_shape or ())]
    unconstrained = xr.Dataset(
        {"location": ("row", shape.mean), "covariance": (("row", "column"), shape.covariance)},
        {"row": names, "column": names},
    )
    attrs = {
        "likelihood": repr(summit.tuned.likelihood),
        "simulations_per_step": summit.tuned.simulations,
        "steps": steps,
    }
    return Fit(
        method,
        _draws(rng, summit.tuned.box, shape, draws)[None],
        selection=summit.selection,
        stopped=found.stopped,
        groups={"unconstrained": unconstrained},
        attrs=attrs,
    )


def undefined_likelihood() -> ValueError:
    return ValueError(
        "The likelihood is zero or undefined around the peak. Raise simulations_per_step or, if "
        "some summaries are functions of the others, drop them or shrink the covariance, as in "
        "likelihood=likelihoods.Gaussian(covariance.Warton(0.95))."
    )


def _draws(rng: Generator, box: BlackBox, shape: Shape, count: int) -> np.ndarray:
    """Draws from a Gaussian in unconstrained space, cut to where the prior allows."""
    positions = np.zeros((0, box.size))
    for _ in range(100):
        more = box.inside(shape.mean + shape.noise(rng, max(count, 512)))
        if len(positions := np.concatenate([positions, more])) >= count:
            return positions[:count]
    raise ValueError("The fitted Gaussian lies mostly outside the prior. Use jaxsl.sample.")


def _for_jax(objective: Objective) -> Callable[[Any], Any]:
    def on_host(point: Any) -> tuple[float, np.ndarray]:
        with jax.disable_jit(False):
            return objective(np.asarray(point))

    @jax.custom_vjp
    def loss(point: Any) -> Any:
        return jnp.asarray(on_host(point)[0])

    def forward(point: Any) -> tuple[Any, Any]:
        value, gradient = on_host(point)
        return jnp.asarray(value), jnp.asarray(gradient)

    loss.defvjp(forward, lambda gradient, scale: (scale * gradient,))
    return loss
