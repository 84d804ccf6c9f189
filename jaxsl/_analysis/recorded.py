"""Recovering, from a result, what it was fitted to and how."""

import json
from collections.abc import Generator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxsl._estimation.black_box import BlackBox
from jaxsl._estimation.selection import Selection
from jaxsl._inference.opening import opened, prior_alone, unobserved
from jaxsl._model.calling import declares
from jaxsl._model.datasets import gaps_in
from jaxsl._model.inspection import held
from jaxsl._model.model import Model
from jaxsl._model.problem import Problem
from jaxsl._model.shortened import at_length_of
from jaxsl._model.simulator import Simulator
from jaxsl._results.groups import inputs_digest
from jaxsl._results.migration import later_summaries
from jaxsl._results.netcdf import groups_of, is_amortized
from jaxsl._runner.budget import Budget
from jaxsl._runner.runner import Runner
from jaxsl.likelihoods import Gaussian
from jaxsl.likelihoods._resolve import NAMED, as_likelihood


@contextmanager
def reopened(
    model: Model, result: Any, inputs: Any, budget: Budget, progress: bool = False
) -> Generator[tuple[Runner, BlackBox]]:
    """A runner for what the result was fitted to, and the summaries that its likelihood used."""
    model = held(model)
    blank, observed = (
        unobserved(model, inputs, budget).problem,
        groups_of(result).get("observed_data"),
    )
    if observed is None or not ("summaries" in observed or is_amortized(result)):
        raise ValueError("The result holds no observed summaries. Use one from jaxsl.sample.")
    data, names = _stored_data(blank.simulator, observed), blank.simulator.names
    if is_amortized(result) and data is not None:
        model, own = at_length_of(model, blank, data)
        blank, inputs = unobserved(model, own, budget).problem, own
        _require_inputs(result, blank)
    elif inputs is None:
        _require_inputs(result, blank)
    if "summaries" in observed and (later := later_summaries(_names(observed), names)):
        model = held(model.drop_summaries(*later))
        blank = unobserved(model, inputs, budget).problem
    observation = _observation(blank.simulator, observed, data)
    with opened(model, *observation, inputs, budget, progress) as runner:
        selection, lists = None, ("summaries_used", "summaries_pinned")
        if lists[0] in result.attrs:
            index = runner.simulator.names.index
            selection = Selection(*(tuple(map(index, json.loads(result.attrs[x]))) for x in lists))
        yield runner, runner.black_box(selection)


def prior_runner(model: Model, result: Any) -> Runner:
    """A runner for the prior that the result was fitted with. No simulator runs, or need exist."""
    runner = prior_alone(model, None)
    simulator, inputs = runner.simulator, runner.problem.conditions.inputs
    fitted = result.attrs.get("inputs_digest")
    if declares(model.prior, "inputs") and fitted not in (None, inputs_digest(inputs)):  # ty: ignore[invalid-argument-type]
        raise ValueError(
            "The prior depends on inputs, and the result was fitted with other inputs than the "
            "model's. Give them again, as in model.replace(inputs=...)."
        )
    ours = {item.name: item.shape for item in simulator.prior.parameters}
    theirs = {str(k): x.shape[2:] for k, x in groups_of(result)["posterior"].data_vars.items()}
    if any(ours.get(name) != shape for name, shape in theirs.items()):
        raise ValueError(
            f"The result has parameters of the shapes {theirs}, but the model has {ours}. Give "
            "the model that was fitted."
        )
    return runner


def _require_inputs(result: Any, blank: Problem) -> None:
    if result.attrs.get("inputs_digest") not in (None, inputs_digest(blank.conditions.inputs)):
        raise ValueError(
            "The result was fitted with other inputs than the model's. Give them again as inputs=."
        )


def _names(observed: Any) -> list[str]:
    return [str(name) for name in observed["summary"].values]


def _stored_data(simulator: Simulator, observed: Any) -> Any:
    stored = {str(k): v.values for k, v in observed.data_vars.items() if k != "summaries"}
    if not isinstance(simulator.data_shapes, Mapping):
        return stored.get("data")
    labels = {k: k if k in stored else f"data_{k}" for k in simulator.data_shapes}
    return {k: stored[label] for k, label in labels.items() if label in stored} or None


def _observation(simulator: Simulator, observed: Any, data: Any) -> tuple[Any, Any]:
    """The pair (data, summaries) to reopen a fit with, of which one is None.

    The data are used if `summarize` refers to them, they have gaps, or no summaries were stored.
    """
    if "summaries" not in observed:
        return data, None
    if set(names := _names(observed)) != set(simulator.names):
        raise ValueError(
            f"The result has the summaries {names}, but the model has {simulator.names}. Give the "
            "model that was fitted."
        )
    if data is not None and (declares(simulator.model.summarize, "observed") or gaps_in(data)):
        return data, None
    values = dict(zip(names, observed["summaries"].values, strict=True))
    return None, np.array([values[name] for name in simulator.names])


def recorded_likelihood(given: Any, attrs: Mapping[str, Any]) -> Any:
    recorded = attrs.get("likelihood", repr(Gaussian()))
    known = {repr(likelihood): likelihood for likelihood in NAMED.values()}
    if given is None and recorded not in known:
        raise ValueError(f"The result was fitted with {recorded}. Give it again as likelihood=.")
    return known[recorded] if given is None else as_likelihood(given)
