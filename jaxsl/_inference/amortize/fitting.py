"""`jaxsl.Amortized`: a trained network, and what can be done with it."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

from jaxsl._inference.amortize.answers import Reading, answered, drawn, evidence_of, read
from jaxsl._inference.amortize.blanks import Blanks
from jaxsl._inference.amortize.describing import joined_evidence, simulated_evidence
from jaxsl._inference.amortize.groups import group_of, likelihood_of, population_error
from jaxsl._inference.amortize.identity import (
    GLANCES,
    errors_differ,
    identity_of,
    require_same_model,
)
from jaxsl._inference.amortize.knowledge import Knowledge, load_knowledge, save_knowledge
from jaxsl._inference.amortize.reading import Given, as_inputs, given_many, given_one, misnamed
from jaxsl._inference.amortize.source import Sweep, glance
from jaxsl._inference.many import trouble_in, unfitted, warn_of_trouble
from jaxsl._inference.opening import probing
from jaxsl._learning.cascade import Evidence, final_guess
from jaxsl._learning.ensemble import Normals, Threads
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.exceptions import ConvergenceWarning, SamplingWarning, warn_user
from jaxsl._model.calling import declares
from jaxsl._model.inspection import held, inspect_model, traced
from jaxsl._model.model import Model
from jaxsl._model.problem import Problem, UndefinedSummaries
from jaxsl._model.simulator import Conditions, Probes, Simulator
from jaxsl._results.groups import (
    common_attrs,
    inputs_digest,
)
from jaxsl._results.netcdf import Result
from jaxsl._results.table import Results
from jaxsl._runner import devices
from jaxsl._runner.budget import make_budget
from jaxsl._runner.log import Log
from jaxsl._runner.positions import prior_positions
from jaxsl._runner.runner import Runner
from jaxsl.random._keys import generator, random_keys

_AT_ONCE = 2048  # data sets
_DESIGNS_TO_CALIBRATE = 50
_SHARE_TO_RECOGNISE = 0.03  # `load` may simulate this share of the training's count, as a test
_MOST_POPULATION_ERROR = 0.3  # posterior sds
_FEW_DRAWS = 1000  # enough to rank a true θ, or to find a posterior's range


class Amortized:
    """A network from `jaxsl.amortize`. It fits any data set of its model, with no simulation."""

    def __init__(
        self,
        knowledge: Knowledge,
        simulator: Simulator,
        datasets: list[Any],
        interrupted: bool = False,
    ) -> None:
        """Use `jaxsl.amortize` or `Amortized.load`. Simulated `datasets` show the data's form."""
        if simulator.on_host:
            simulator = replace(simulator, probed=Probes(datasets=datasets))
        self._knowledge, example = knowledge, knowledge.designs.examples[0]
        self._runner = _runner_for(simulator, example)
        self._interrupted, model = interrupted, simulator.model
        self._inputs = example if model.inputs is None else traced(model, None)[1]
        self._prior_takes_inputs = callable(model.prior) and declares(model.prior, "inputs")

    def __repr__(self) -> str:
        rows, spent = self._knowledge.designs.rows, self._knowledge.simulations
        names = ", ".join(self._runner.simulator.prior.free_names)
        lengths = f", for {rows[0]} to {rows[1]} rows" if rows else ""
        return f"<Amortized posterior of {names}{lengths}, from {spent:,} simulations>"

    def fit(self, data: Any, *, inputs: Any = None, draws: int = 4000, seed: Any = 0) -> Result:
        """The posterior of one data set, as `jaxsl.sample` would return it.

        Args:
            data: Shaped like a simulated data set, but for its length. NaN is a missing cell or, if
                the simulator gives NaN in that column, a time-out. A data frame may also hold the
                covariates, if the model's inputs are a dict with the names of their columns.
            inputs: Replaces the model's.
            draws: How many. They are independent, and come as one chain.
            seed: An int or a PRNG key.
        """
        (reading,) = self._read(given_one(data, inputs, self._inputs), named=False)
        if isinstance(reading, UndefinedSummaries):
            raise reading
        (result,), (doubts,) = self._results(
            [reading], _keys(seed, 1), Blanks(self._runner, whole_number("draws", draws))
        )
        for warning in doubts:
            warn_user(warning)
        return result

    def fit_many(
        self, datasets: Any, *, inputs: Any = None, draws: int = 4000, seed: Any = 0
    ) -> Results:
        """The posterior of each data set, as `jaxsl.sample_many` would return them.

        One warning names those in trouble. One that cannot be fitted gets a result with no draws.

        Args:
            datasets: A list, or a pandas `groupby` of a long data frame. The labels of its groups
                are kept in `attrs["dataset"]`, and in the table.
            inputs: A list as long, or a `groupby` with the same groups.
            draws, seed: As for `fit`.
        """
        given = given_many(datasets, inputs, self._inputs)
        results = self._fit_all(given, whole_number("draws", draws), seed)
        warn_of_trouble(given.labels, results)
        return results

    def log_likelihood(self, datasets: Any, *, inputs: Any = None) -> Callable[..., jax.Array]:
        """A differentiable JAX function for the likelihood of each data set, up to a constant.

        It takes a dict of θ on its own scale, with a leading axis of data sets, and gives a value
        for each. A parameter without that axis is shared by all. Give its sum to `numpyro.factor`
        to put a hierarchy over the data sets. The population must lie within the model's prior.

        Args:
            datasets, inputs: As for `fit_many`.
        """
        given, knowledge, prior = (
            given_many(datasets, inputs, self._inputs),
            self._knowledge,
            self._runner.simulator.prior,
        )
        readings, rng = self._read(given), np.random.default_rng(0)
        for label, reading in zip(given.labels, readings, strict=True):
            if not isinstance(reading, Reading):
                raise ValueError(f"Data set {label!r}: {reading}")
        mixtures, doubts = answered(knowledge, evidence_of(knowledge, readings))
        doubts = [x.doubts + more for x, more in zip(readings, doubts, strict=True)]
        if trouble := trouble_in(
            given.labels, [list(map(str, x)) for x in doubts], list(map(_converged, doubts))
        ):
            warn_user(trouble)
        if (error := population_error(knowledge.bias, mixtures)) > _MOST_POPULATION_ERROR:
            warn_user(
                f"The network's errors add up over these {len(readings)} data sets, and may move a "
                f"population's mean by {error:.1f} of its posterior sd. That grows as the root of "
                "their number. Narrow the prior to the population and train again, or widen its "
                f"intervals by {np.hypot(1, error) - 1:.0%}."
            )
        wide, groups = self._runner.prior(prior_positions(rng, self._runner, _FEW_DRAWS)).theta, []
        for reading, mixture in zip(readings, mixtures, strict=True):
            runner = self._runner_with(reading.inputs)
            if runner is not self._runner:
                wide = runner.prior(prior_positions(rng, runner, _FEW_DRAWS)).theta
            groups.append(
                group_of(prior, mixture, drawn(rng, knowledge, runner, mixture, _FEW_DRAWS), wide)
            )
        own = [x.inputs for x in readings] if self._prior_takes_inputs else None
        return likelihood_of(prior, knowledge.scale, groups, own)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one `.npz` file, with no pickle. It holds up to 64 of the designs, and no data."""
        return save_knowledge(self._knowledge, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Model) -> "Amortized":
        """Read what `save` wrote. A few simulations make sure that the model is the same."""
        model, budget = held(model), make_budget(None, None)
        knowledge = load_knowledge(path, traced(model, None)[1])
        example = knowledge.designs.examples[0]
        simulator, example = inspect_model(model, example, probing(budget)._replace(repeat=True))
        datasets = glance(runner := _runner_for(simulator, example), GLANCES)
        network, found = cls(knowledge, simulator, datasets), identity_of(runner, datasets)
        require_same_model(
            knowledge.identity, found, runner, f"The network {path}", network._fits_otherwise
        )
        return network

    def _fit_all(self, given: Given, draws: int, seed: Any) -> Results:
        readings, keys, found = self._read(given), _keys(seed, len(given.labels)), {}
        sound = [i for i, x in enumerate(readings) if isinstance(x, Reading)]
        blanks = Blanks(self._runner, draws)
        for start in range(0, len(sound), _AT_ONCE):
            some = sound[start : start + _AT_ONCE]
            fitted = self._results([readings[i] for i in some], keys[some], blanks)[0]
            found.update(zip(some, fitted, strict=True))
        for index, label in enumerate(given.labels):
            if index not in found:
                model = self._runner.simulator.model
                found[index] = unfitted(model, self._inputs, str(readings[index]))
            found[index].attrs["dataset"] = label
        return Results(found[index] for index in range(len(readings)))

    def _read(self, given: Given, named: bool = True) -> list[Any]:
        """Each data set's `Reading`, or its `UndefinedSummaries`. Malformed data raise at once."""
        simulator, found = self._runner.simulator, []
        for label, data, inputs in zip(*given, strict=True):
            try:
                arrays = as_inputs(inputs, self._inputs, simulator.dtype)
                found.append(read(self._knowledge, simulator, data, arrays, inputs is not None))
                found[-1].doubts.extend(
                    misnamed(data, inputs, self._inputs, self._knowledge.outline)
                )
            except UndefinedSummaries as error:
                found.append(error)
            except (ValueError, TypeError) as error:
                raise (type(error)(f"Data set {label!r}: {error}") if named else error) from None
        return found

    def _runner_with(self, inputs: Any) -> Runner:
        runner = self._runner
        return _runner_for(runner.simulator, inputs) if self._prior_takes_inputs else runner

    def _results(
        self, readings: list[Reading], keys: np.ndarray, blanks: Blanks
    ) -> tuple[list[Any], list[list[SamplingWarning]]]:
        with devices.one_blas_thread():
            mixtures, doubts = answered(self._knowledge, evidence_of(self._knowledge, readings))
            doubts = [x.doubts + more for x, more in zip(readings, doubts, strict=True)]
            return self._built(readings, mixtures, doubts, keys, blanks), doubts

    def _built(
        self,
        readings: list[Reading],
        mixtures: list[Normals],
        doubts: list[Any],
        keys: np.ndarray,
        blanks: Blanks,
    ) -> list[Any]:
        knowledge, model = self._knowledge, self._runner.simulator.model
        common = common_attrs(self._runner, "amortize") | {
            "simulations_total": knowledge.simulations,
            "stopped": "interrupt" * self._interrupted,
        }

        def draws_of(reading: Reading, mixture: Normals, key: np.ndarray) -> Any:
            runner = self._runner_with(reading.inputs)
            return drawn(np.random.default_rng(key), knowledge, runner, mixture, blanks.draws)

        def built(reading: Reading, theta: Any, doubts: list[SamplingWarning]) -> Any:
            if len(next(iter(theta.values()))) < blanks.draws:
                doubts.append(
                    ConvergenceWarning("The prior excludes the network's draws, so there are none.")
                )
                return unfitted(model, self._inputs, "\n".join(map(str, doubts)))
            own = {
                "converged": int(_converged(doubts)),
                "warnings": json.dumps(list(map(str, doubts))),
                "inputs_digest": inputs_digest(reading.inputs),
            }
            summaries = reading.values if knowledge.description.form is None else None
            return blanks.filled(theta, reading.data, summaries, common | own)

        return list(map(built, readings, map(draws_of, readings, mixtures, keys), doubts))

    def _simulated(
        self, rng: Generator, count: int, theta: Any = None
    ) -> list[tuple[np.ndarray, Any, Evidence]]:
        """Simulate across the designs. Returns each batch's positions, inputs and `Evidence`."""
        knowledge, found = self._knowledge, []
        source = Sweep(self._runner, knowledge.designs, knowledge.outline)
        with self._runner.watching_workers():
            for some in np.array_split(range(count), min(count, _DESIGNS_TO_CALIBRATE)):
                lot, inputs = source.lot(rng, len(some), theta)
                uncut = lot._replace(lengths=lot.lengths[:1])
                owners, evidence = simulated_evidence(rng, knowledge.description, uncut, 0)
                found += [(lot.positions[owners], inputs, evidence)] if len(owners) else []
        return found

    def _replicated(
        self, rng: Generator, count: int, theta: Any
    ) -> tuple[dict[str, np.ndarray], list[Any]]:
        """For `calibrate`: the θ of new simulations, and their fits."""
        if not (lots := self._simulated(rng, count, theta)):
            return {}, []
        truths = [self._runner_with(inputs).prior(positions).theta for positions, inputs, _ in lots]
        readings = [Reading(None, inputs, x, []) for _, inputs, own in lots for x in own.summaries]
        answers = answered(self._knowledge, joined_evidence([own for *_, own in lots]))
        keys, blanks = random_keys(rng, len(readings)), Blanks(self._runner, _FEW_DRAWS)
        results = self._built(readings, *answers, keys, blanks)
        return jax.tree.map(lambda *x: np.concatenate(x), *truths), results

    def _fits_otherwise(self) -> bool:
        """Whether the network's errors on new simulations differ from those after training."""
        knowledge = self._knowledge
        count = min(len(knowledge.errors), int(_SHARE_TO_RECOGNISE * knowledge.simulations))
        if not (lots := self._simulated(np.random.default_rng(0), count)):
            return True
        positions, _, parts = zip(*lots, strict=True)
        points = knowledge.scale.normal(np.vstack(positions))
        guess = final_guess(knowledge.cascade, joined_evidence(parts), points.shape[1], Threads())
        return errors_differ(knowledge.errors, (points - guess.mean) / guess.sds)


def _runner_for(simulator: Simulator, inputs: Any) -> Runner:
    problem = Problem(simulator, Conditions(inputs, None), np.zeros(len(simulator.used)), None)
    return Runner(problem, Log(make_budget(None, None)))


def _keys(seed: Any, count: int) -> np.ndarray:
    return random_keys(generator(seed, "amortized fits"), count)


def _converged(doubts: list[SamplingWarning]) -> bool:
    return not any(isinstance(x, ConvergenceWarning) for x in doubts)
