"""What the fits of a batch have in common: a survey of the prior, and the device."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax

from jaxsl._inference.opening import unobserved
from jaxsl._messages.arguments import is_auto
from jaxsl._messages.exceptions import Stopped
from jaxsl._model.calling import declares
from jaxsl._model.inspection import traced
from jaxsl._model.model import Model
from jaxsl._model.simulator import Simulator
from jaxsl._runner import devices
from jaxsl._runner.budget import make_budget
from jaxsl._runner.runner import digest
from jaxsl._runner.together import Together
from jaxsl.random._keys import generator
from jaxsl.stages._shared import SURVEY, SharedSearch, shared_search
from jaxsl.stages._warmup import SURVEY_SHARE

LEAST_TO_SHARE = 16  # data sets. Fewer gain too little for the thoroughness that they would lose
_THREADS_ON_CPU, _THREADS_ON_ACCELERATOR = 8, 32


class Sharing(NamedTuple):
    threads: int = 1
    together: Together | None = None
    search: SharedSearch | None = None
    simulator: Simulator | None = None  # that the search is for

    def search_for(self, simulator: Simulator) -> SharedSearch | None:
        """A fit may have switched to float64, or to the rewriting of its checkpoint."""
        return self.search if simulator == self.simulator else None


def sharing(model: Model, inputs: Sequence[Any], options: Mapping[str, Any]) -> Sharing:
    """For data sets with these inputs, and these arguments of `sample` or `emulate`."""
    if model._workers:
        return Sharing()
    simulator, count = traced(model, inputs[0])[0], len(inputs)
    threads, together = min(devices.workers(), _THREADS_ON_CPU), None
    if jax.process_count() > 1:  # hosts must keep in step
        threads = 1
    elif "chains" in options and simulator.accelerated and jax.local_device_count() == 1:
        together = Together(threads := min(count, _THREADS_ON_ACCELERATOR))
    elif "chains" in options and count >= LEAST_TO_SHARE and threads == devices.workers():
        together = Together(threads)
    automatic = "chains" in options and is_auto(options["warmup"]) and options["init"] is None
    if not automatic or options["keep_simulations"] or count < LEAST_TO_SHARE:
        return Sharing(threads, together)
    return Sharing(threads, together, _search(model, inputs, options), simulator)


def _search(model: Model, inputs: Sequence[Any], options: Mapping[str, Any]) -> SharedSearch | None:
    distinct = {digest(*jax.tree.leaves(traced(model, own)[1])) for own in inputs}
    if len(distinct) > 1 or declares(model.summarize, "observed"):
        return SharedSearch()  # each takes a survey of its own
    budget = make_budget(options["max_simulations"], options["max_seconds"], options["max_memory"])
    budget.max_simulations *= SURVEY_SHARE * len(inputs)
    budget.max_seconds *= SURVEY_SHARE * len(inputs)
    runner = unobserved(model, inputs[0], budget)
    if runner.simulator.prior.improper or budget.max_simulations < SURVEY:
        return None
    try:
        return shared_search(generator(options["seed"], "survey"), runner, len(inputs))
    except Stopped:
        return None
