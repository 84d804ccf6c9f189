"""`jaxsl.compress`: a model with fewer summaries, learned from a result's simulations."""

import contextlib
from typing import Any

import numpy as np

from jaxsl._emulation.compression import Learned, learn_compression, surroundings
from jaxsl._inference.emulate.runs import Runs, as_table, as_task, least_rows, value_names
from jaxsl._inference.emulate.table import read_runs
from jaxsl._inference.opening import running_on
from jaxsl._model.compressed import Compressed, Compression
from jaxsl._model.inspection import held, traced
from jaxsl._model.model import Model, Shortcut
from jaxsl._model.problem import Problem, bind_without_simulating
from jaxsl._model.simulator import Simulator
from jaxsl._results.groups import inputs_digest
from jaxsl._results.migration import later_summaries
from jaxsl._results.netcdf import groups_of, is_result
from jaxsl._results.starts import posterior_values
from jaxsl._runner.budget import make_budget
from jaxsl._runner.log import Log
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import spread
from jaxsl.random._keys import generator

_MOST_ROWS, _MOST_DRAWS = 200_000, 4000
_ROWS_PER_SUMMARY = 5  # near the posterior; with fewer, a regression on them is mostly noise
_SAME = 0.01  # in spreads of a summary: rounding stays below it
_ADVICE = "Give the model that was fitted."


def compress(model: Model, result: Any, *, inputs: Any = None) -> Model:
    """A model with p to 2p summaries, which say what this one's do near the posterior.

    They are learned from the simulations stored in the result, and no new ones are run. They suit
    only data like those that were fitted, and θ near that posterior, so give `init=result`.

    Args:
        model: The model that was fitted. One with at most 2p summaries comes back as it is.
        result: From `emulate`, or from `sample` with `keep_simulations=True`, fresh or loaded.
        inputs: Replaces the model's. Give the same as to the fit.

    Returns:
        A `Model`, with a `jaxsl.SamplingWarning` if its posterior differs from the result's.

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 10)}
        >>> model = jaxsl.Model(prior, lambda x, key: x["level"] + jax.random.normal(key, (10,)))
        >>> rough = jaxsl.emulate(model, [3.0] * 10, simulations=1000, progress=False)
        >>> jaxsl.compress(model, rough).summarize
        <10 summaries compressed to 1>
    """
    groups, log = _groups(result), Log(make_budget(None, None))
    problem = _fitted_problem(held(model), result, groups, inputs)
    model = model if inputs is None else model.replace(inputs=inputs)
    with running_on(problem, log, interruptible=False) as runner:
        if len(problem.observed) <= 2 * runner.size:
            return model
        rng, task = generator(0, "compress"), as_task(runner)
        table = as_table(rng, runner, read_runs(runner, _thinned(groups["simulations"])))
        near = surroundings(rng, table, _posterior_points(rng, runner, result))
        _require_enough(runner, near.table.summaries)
        learned = learn_compression(rng, task, near)
        _warn_of_loss(runner, learned)
    return _with_compression(model, problem.simulator, learned.compression)


def _groups(result: Any) -> Any:
    if not is_result(result):
        raise TypeError(f"result must be one from jaxsl.emulate, but is a {type(result).__name__}.")
    groups = groups_of(result)
    if "simulations" not in groups or "observed_data" not in groups:
        raise ValueError(
            "The result kept no simulations to learn from. Use one from emulate, or from sample "
            "with keep_simulations=True."
        )
    return groups


def _fitted_problem(model: Model, result: Any, groups: Any, inputs: Any) -> Problem:
    """The model bound to what the result was fitted to, once it is shown to be the same model."""
    (simulator, arrays), observed = traced(model, inputs), groups["observed_data"]
    if result.attrs.get("inputs_digest") not in (None, inputs_digest(arrays)):
        raise ValueError("The result was fitted with other inputs. Give them again as inputs=.")
    ours = {item.name: item.shape for item in simulator.prior.parameters}
    theirs = {name: x.shape[2:] for name, x in groups["posterior"].data_vars.items()}
    if ours != theirs:
        raise ValueError(f"The result has the parameters {theirs}, the model {ours}. {_ADVICE}")
    names = [str(name) for name in observed["summary"].values]
    stored = dict(zip(names, observed["summaries"].values, strict=True))
    problem = _from_data(model, simulator, observed, inputs)
    own = (problem.simulator if problem else simulator).names or names
    if later := later_summaries(names, own):
        return _fitted_problem(held(model.drop_summaries(*later)), result, groups, inputs)
    if missing := [name for name in own if name not in stored]:
        raise ValueError(f"The result lacks the model's summaries {missing[:10]}. {_ADVICE}")
    values = np.array([stored[name] for name in own])
    if problem is None:
        # This needs no data, even if summarize does.
        blank = Model(model.prior, inputs=arrays, failures=model.failures, _fixed=model._fixed)
        kept = {name: stored[name] for name in own if _is_kept(name, model)}
        problem = bind_without_simulating(blank, None, kept, None, [])
        return problem._replace(simulator=simulator) if simulator.parts else problem
    rows = groups["simulations"]["summaries"].sel(summary=own).values[:_MOST_DRAWS]
    slack = _SAME * spread(np.vstack([rows[np.isfinite(rows).all(1)], values]))
    for index in np.flatnonzero(~np.isclose(problem.observed, values, 1e-5, slack))[:1]:
        raise ValueError(
            f"For the result's data, the model's summary {own[index]} is "
            f"{problem.observed[index]:.6g}, but the result has {values[index]:.6g}. {_ADVICE}"
        )
    return problem


def _is_kept(name: str, model: Model) -> bool:
    return not {name, name.rpartition("[")[0]} & set(model._dropped)


def _from_data(model: Model, simulator: Simulator, observed: Any, inputs: Any) -> Problem | None:
    stored = {str(k): v.values for k, v in observed.data_vars.items() if k != "summaries"}
    reserved = {f"data_{k}": k for k in ("summary", "summaries", "chain", "draw")}
    data = {reserved.get(name, name): value for name, value in stored.items()}
    if list(data) == ["data"] and not isinstance(simulator.data_shapes, dict):
        data = data["data"]
    # A result keeps plain arrays, which the summarize of a NumPy model may not take.
    with contextlib.suppress(*([] if simulator.parts else [Exception])):
        return bind_without_simulating(model, data, None, inputs, []) if stored else None
    return None


def _thinned(simulations: Any) -> Any:
    step = -(-simulations.sizes["simulation"] // _MOST_ROWS)
    return simulations.isel(simulation=slice(None, None, max(step, 1)))


def _posterior_points(rng: np.random.Generator, runner: Runner, result: Any) -> np.ndarray:
    theta, batch = posterior_values(runner, result)
    draws = Runs(theta, np.zeros((int(np.prod(batch)), 0)))
    points = as_table(rng, runner, draws.take(rng.permutation(draws.size)[:_MOST_DRAWS])).points
    if len(points) < 0.99 * min(draws.size, _MOST_DRAWS):
        raise ValueError(f"Some of the result's draws are outside this model's prior. {_ADVICE}")
    if len(np.unique(points, axis=0)) < least_rows(runner):
        raise ValueError("The result has too few distinct draws. Run it again, for more draws.")
    return points


def _require_enough(runner: Runner, rows: np.ndarray) -> None:
    if len(rows) < (least := 4 * least_rows(runner) + _ROWS_PER_SUMMARY * rows.shape[1]):
        raise ValueError(
            f"Only {len(rows)} of the result's simulations worked and lie near its posterior, and "
            f"at least {least} must. Add more with emulate(..., table=result, simulations=N)."
        )
    if not np.ptp(rows, axis=0).any():
        raise ValueError("No summary varies near the posterior, so there is nothing to compress.")


def _warn_of_loss(runner: Runner, learned: Learned) -> None:
    _, shift, ratio = learned
    if learned.loss[worst := int(np.argmax(learned.loss))] > 1:
        runner.log.warn(
            "The compressed summaries may lose information: under them, the posterior of "
            f"{value_names(runner.simulator.prior)[worst]} has {ratio[worst]:.2f} times the "
            f"result's sd, and its mean moves by {shift[worst]:.2f} sds. Keep the full model, or "
            "add simulations with emulate(..., table=result, simulations=N) and compress again."
        )


def _with_compression(model: Model, simulator: Simulator, compression: Compression) -> Model:
    on_host = model.simulate is None or model._workers is not None
    batched = bool(model._workers and model._workers.batched)
    names = tuple(simulator.names), tuple(simulator.all_names)
    summarize = Compressed(model.summarize, *names, compression, on_host, batched)
    shortcut = model.shortcut
    if shortcut:
        shortcut = Shortcut(summarize._replace(function=shortcut.simulate), shortcut.noise)
    return model.replace(summarize=summarize, shortcut=shortcut, _dropped=())
