"""What the fits of a batch have in common: a survey of the prior, and the device."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxsl._inference.opening import unobserved
from jaxsl._inference.options import Arguments, Request
from jaxsl._model.calling import declares
from jaxsl._model.inspection import traced
from jaxsl._model.simulator import Simulator
from jaxsl._runner import devices
from jaxsl._runner.budget import make_budget
from jaxsl._runner.driver import attempt
from jaxsl._runner.runner import digest
from jaxsl._runner.together import Together
from jaxsl.random._keys import generator
from jaxsl.stages._shared import SURVEY, SharedSearch, shared_search
from jaxsl.stages._warmup import SURVEY_SHARE

LEAST_TO_SHARE = 16  # data sets. Fewer gain too little for the thoroughness that they would lose
_THREADS_ON_CPU, _THREADS_ON_ACCELERATOR = 8, 32


class Sharing(NamedTuple):
    """What a batch's fits share. A fit that is given one leaves its warnings to the batch."""

    interrupted: threading.Event
    threads: int = 1
    together: Together | None = None
    search: SharedSearch | None = None
    simulator: Simulator | None = None  # that the search is for

    def search_for(self, simulator: Simulator) -> SharedSearch | None:
        """The shared search, or None for a fit that has switched to float64."""
        return self.search if simulator == self.simulator else None


def sharing(call: Arguments, inputs: Sequence[Any], request: Request | None) -> Sharing:
    """What data sets with these inputs can share. `request` is None unless `sample` fits them."""
    interrupted, count = threading.Event(), len(inputs)
    if call.model._workers:
        return Sharing(interrupted)
    simulator = traced(call.model, inputs[0])[0]
    threads, together = min(devices.workers(), _THREADS_ON_CPU), None
    if jax.process_count() > 1:  # hosts must keep in step
        threads = 1
    elif request and simulator.accelerated:
        if jax.local_device_count() == 1:  # taking turns would leave any other devices idle
            together = Together(threads := min(count, _THREADS_ON_ACCELERATOR))
    elif request and count >= LEAST_TO_SHARE and threads == devices.workers():
        together = Together(threads)
    searches = request and request.schedule is None and request.init is None
    if not searches or request.plan.keep_simulations or count < LEAST_TO_SHARE:
        return Sharing(interrupted, threads, together)
    return Sharing(interrupted, threads, together, _search(call, inputs), simulator)


def _search(call: Arguments, inputs: Sequence[Any]) -> SharedSearch | None:
    distinct = {digest(*jax.tree.leaves(traced(call.model, own)[1])) for own in inputs}
    if len(distinct) > 1 or declares(call.model.summarize, "observed"):
        return SharedSearch()  # each takes a survey of its own
    budget = make_budget(call.max_simulations, call.max_seconds, call.max_memory)
    budget.max_simulations *= SURVEY_SHARE * len(inputs)
    budget.max_seconds *= SURVEY_SHARE * len(inputs)
    runner = unobserved(call.model, inputs[0], budget)
    if runner.simulator.prior.improper or budget.max_simulations < SURVEY:
        return None
    return attempt(shared_search, generator(call.seed, "survey"), runner, len(inputs)).latest
