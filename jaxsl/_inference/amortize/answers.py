"""From observed data sets to their posteriors, as normal mixtures, and to warnings about them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from jaxsl._inference.amortize.describing import observed_block, observed_evidence, with_design
from jaxsl._inference.amortize.designs import beyond_training, require_form
from jaxsl._inference.amortize.knowledge import Knowledge
from jaxsl._inference.amortize.lessons import MOST_ERROR, error_after
from jaxsl._inference.amortize.reading import column_names, named_arrays, read_data
from jaxsl._learning import cascade as cascades
from jaxsl._learning.cascade import Evidence
from jaxsl._learning.ensemble import Normals, Threads
from jaxsl._learning.novelty import excess
from jaxsl._learning.rows.scores import Guess
from jaxsl._learning.rows.summarize import side_by_side
from jaxsl._messages.exceptions import ConvergenceWarning, MisfitWarning, SamplingWarning
from jaxsl._model.datasets import gaps_in
from jaxsl._model.problem import UndefinedSummaries
from jaxsl._model.simulator import Conditions, Simulator
from jaxsl._runner import devices
from jaxsl._runner.runner import Runner

_EDGE = 3.3  # prior sds, beyond which lies one simulation in a thousand
_FARTHEST = 5.5  # prior sds, beyond which there was no simulation at all
_SEVERAL = 10  # the fewest data sets whose median error is used to warn about them all
_TRAIN_AGAIN = "Narrow the prior to the plausible values, or train on more simulations."
_MOST_TRIES = 30
_TILE = 4096  # draws that the prior is evaluated at in one call


class Reading(NamedTuple):
    """One observed data set."""

    data: Any  # as arrays to store, or None
    inputs: Any
    values: np.ndarray  # its rows with their covariates, or else its summaries with its design's
    doubts: list[SamplingWarning]


def read(knowledge: Knowledge, simulator: Simulator, data: Any, inputs: Any, own: bool) -> Reading:
    """Check and convert one data set. Inputs that are not its `own` are cut to its length."""
    designs, description = knowledge.designs, knowledge.description
    if not own and designs.differ:
        raise ValueError(
            "The network was trained under several designs, so it must be told which one these "
            "data have. Give it as inputs=, or as columns of a data frame with the inputs' names."
        )
    require_form(designs, inputs, "The data set")
    any_length = designs.rows is not None and simulator.model.summarize is not None
    stored, given = read_data(simulator, data, any_length)
    arrays, rows = named_arrays(stored), None
    if designs.rows is not None:
        rows = _length(knowledge, arrays)
        covered = designs.length_of(inputs)
        if covered is not None and (covered < rows or (own and covered != rows)):
            raise ValueError(
                f"The data have {rows} rows, and their covariates have {covered}. Give each data "
                "set its own as inputs=, with an entry for each row."
            )
        inputs = designs.taken(inputs, slice(rows))
    covariates = designs.covariates(inputs, 1 if rows is None else rows)
    if description.form is None:
        values = with_design(
            _summaries(knowledge, simulator, given, inputs), [rows or 0], covariates
        )[0]
    else:
        cells = side_by_side([arrays[name][None] for name in knowledge.outline], float)[0]
        _require_values(knowledge, cells)
        rows = len(values := observed_block(description, cells, covariates))
    return Reading(
        stored,
        inputs,
        values,
        list(map(ConvergenceWarning, beyond_training(designs, inputs, rows))),
    )


def _length(knowledge: Knowledge, arrays: dict[str, np.ndarray]) -> int:
    if lacking := [name for name in knowledge.outline if name not in arrays]:
        raise ValueError(f"The data lack {lacking}, which simulate returns. Add them.")
    lengths = {name: len(x) for name, x in arrays.items()}
    if len(set(lengths.values())) > len({x[0] for x in knowledge.outline.values()}):
        raise ValueError(f"The arrays of the data differ in length: {lengths}. Pad them with NaN.")
    if not max(lengths.values()):
        raise UndefinedSummaries("The data set has no rows. Leave it out.")
    return max(lengths.values())


def _summaries(knowledge: Knowledge, simulator: Simulator, data: Any, inputs: Any) -> np.ndarray:
    if gaps_in(data) and not knowledge.description.time_outs.any():
        raise UndefinedSummaries(
            "The data have NaN in them, and the network was trained on complete data. Train it "
            "with summarize=jaxsl.summaries.exchangeable or series, or fit these by jaxsl.sample."
        )
    found = simulator.summarize_observed(data, Conditions(inputs, None))
    if broken := [x for x, y in zip(simulator.names, found, strict=True) if not np.isfinite(y)]:
        raise UndefinedSummaries(f"The observed summaries {broken[:10]} are NaN or infinite.")
    return found[None]


def _require_values(knowledge: Knowledge, cells: np.ndarray) -> None:
    ordinary = ~knowledge.description.time_outs
    for column in np.flatnonzero(ordinary & ~np.isfinite(cells).all(0)):
        name = column_names(knowledge.outline)[column]
        if np.isinf(cells[:, column]).any():
            raise UndefinedSummaries(
                f"Some values of {name} are infinite. Write NaN for a missing one."
            )
        if np.isnan(cells[:, column]).all():
            raise UndefinedSummaries(f"Every value of {name} is missing. Leave this data set out.")


def evidence_of(knowledge: Knowledge, readings: list[Reading]) -> Evidence:
    values, form = [x.values for x in readings], knowledge.description.form
    return Evidence(np.array(values), None) if form is None else observed_evidence(form, values)


def answered(
    knowledge: Knowledge, evidence: Evidence
) -> tuple[list[Normals], list[list[SamplingWarning]]]:
    """For each data set, the networks' posterior mixtures [members, K, ...] and the warnings."""
    cascade, threads = knowledge.cascade, Threads(devices.map_locally)
    found = cascades.approach(cascade, evidence, threads)
    guess = cascades.corrected(cascade.corrections[-1].ensemble, found, threads)
    mixtures = cascades.final_posteriors(cascade, found)
    novel = excess(
        knowledge.novelty, *knowledge.description.to_judge(evidence.summaries, guess.mean)
    )
    errors = np.zeros(len(novel))
    if earlier := knowledge.earlier:
        errors = _errors(cascades.earlier_guess(cascade, earlier, found, evidence, threads), guess)
    shared = [] if knowledge.warnings else _unsettled(errors)
    doubts = [_doubts(knowledge, *x) for x in zip(novel, guess.mean, errors, strict=True)]
    return list(map(Normals, *mixtures)), [own + shared for own in doubts]


def _errors(before: Guess, after: Guess) -> np.ndarray:
    """Each fit's estimated error in posterior sds, from how far the last round moved it.

    Held-out fits measure the error over the whole prior, but real data may lie in one corner of it.
    So `error_after` is applied to each new posterior's Kullback-Leibler divergence from the old
    one.
    """
    size, factor = after.mean.shape[1], before.whitening @ np.linalg.inv(after.whitening)
    squares = np.square(factor).sum((1, 2)) + np.square(before.whitened(after.mean)).sum(1)
    divergences = (squares - size) / 2 - np.log(np.einsum("nii->ni", factor)).sum(1)
    return error_after(divergences / size)


def _unsettled(errors: np.ndarray) -> list[SamplingWarning]:
    """Warn of all fits if the median error is large, since the small errors are then just luck."""
    if len(errors) < _SEVERAL or np.median(errors) < MOST_ERROR:
        return []
    return [
        ConvergenceWarning(
            "The network has not settled in the part of the prior where these data sets lie. Its "
            f"error there is {np.median(errors):.2f} posterior sds or more. {_TRAIN_AGAIN}"
        )
    ]


def _doubts(
    knowledge: Knowledge, novel: np.ndarray, mean: np.ndarray, error: float
) -> list[SamplingWarning]:
    found: list[SamplingWarning] = list(map(ConvergenceWarning, knowledge.warnings))
    refine = "jaxsl.sample(model, data, init=result) fits it afresh."
    if novel.max() > 1:
        names = np.array(knowledge.description.names)[~knowledge.description.of_design]
        worst = list(dict.fromkeys(names[np.argsort(-novel)[: np.sum(novel > 1)]]))[:3]
        found.append(
            MisfitWarning(
                f"The data are unlike any that were simulated, in {' and in '.join(worst)}. So the "
                "model may be wrong for them, and the network's answer too. Look for outliers, "
                f"other units or a prior that is too narrow. {refine}"
            )
        )
    if np.abs(mean).max() > _EDGE:
        found.append(
            ConvergenceWarning(
                "The posterior lies at the edge of the prior, where the network had few "
                f"simulations. Train it with a prior that covers these data. {refine}"
            )
        )
    elif error > MOST_ERROR:
        found.append(
            ConvergenceWarning(
                "The last round of training moved this posterior, so it has not settled. Its error "
                f"is {error:.2f} posterior sds or more. {_TRAIN_AGAIN} {refine}"
            )
        )
    return found


def drawn(
    rng: Generator, knowledge: Knowledge, runner: Runner, mixture: Normals, count: int
) -> dict[str, np.ndarray]:
    """Draw each parameter from the mixture. Fewer than `count` means the prior excludes most."""
    weight, mean, factor = (
        x.reshape(-1, *x.shape[2:]) for x in mixture._replace(log_weight=np.exp(mixture.log_weight))
    )
    parts, found = [], 0
    while found < count and len(parts) < _MOST_TRIES:
        noise = rng.standard_normal((count, mean.shape[1]))
        ends = np.cumsum(rng.multinomial(count, weight / weight.sum()))
        points = np.vstack(
            [a + x @ b.T for a, b, x in zip(mean, factor, np.split(noise, ends[:-1]), strict=True)]
        )
        points = points.take(rng.permutation(count), axis=0)
        positions = knowledge.scale.points(points.clip(-_FARTHEST, _FARTHEST))
        point = runner.prior(positions, _TILE)
        kept = np.isfinite(point.log_density)
        parts.append({name: x if kept.all() else x[kept] for name, x in point.theta.items()})
        found += kept.sum()
    return {
        x.name: np.concatenate([own[x.name] for own in parts], dtype=int if x.integer else float)[
            :count
        ]
        for x in runner.simulator.prior.parameters
    }
