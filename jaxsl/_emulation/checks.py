"""Whether an emulated posterior can be trusted and, if it cannot, why not."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxsl._emulation.contrast import contrast
from jaxsl._emulation.emulator import Emulator, Task, log_likelihood, residuals
from jaxsl._emulation.features import values_in
from jaxsl._emulation.noise import NORMAL
from jaxsl._emulation.posterior import NOTABLE_WEIGHT, Posterior, is_explored, own_rows, weights_of
from jaxsl._emulation.roles import comparable
from jaxsl._messages.exceptions import ConvergenceWarning
from jaxsl._statistics.changes import Change, Outline, change, outline
from jaxsl._statistics.simulations import Simulations

_LEAST_TESTS, _LEAST_EACH_SIDE = 20, 10  # simulations, in each mode
_EDGE, _AT_EDGE = 0.9, 0.03  # of a region's radius; the share of draws that may lie beyond it
_SIGNIFICANT = 4.0  # standard errors; many things are tested
_SUMMARY_LIMITS, _PARAMETER_LIMITS = (0.3, 1.35), (0.25, 1.25)  # most bias (sds), most sd ratio
MORE = "Run more simulations: emulate(..., table=result, simulations=N) carries on from these."


class Names(NamedTuple):
    parameters: list[str]  # of the p values in a point
    summaries: list[str]


MOST_ERROR, MOST_DISAGREEMENT = Change(0.25, 0.17, 0.07), Change(0.5, 0.35, 0.15)


def estimation_error(rng: np.random.Generator, task: Task, posterior: Posterior) -> Change:
    """The posterior's estimated error: half the change between fits to two halves of the rows."""
    recipe, whole = posterior.selected.best.recipe, posterior.emulators
    if recipe.noise.conditional:
        recipe = recipe._replace(noise=NORMAL)
        whole = [x._replace(noise=NORMAL.log_density) for x in whole]
    halves = [
        recipe.fit(rng, task, [table.take(np.s_[side::2]) for table in posterior.tables])
        for side in (0, 1)
    ]
    return _change(task, posterior, whole, *halves).times(0.5)


def doubts(
    task: Task, posterior: Posterior, error: Change, names: Names
) -> list[ConvergenceWarning]:
    """At most one warning, for the first failed check: too few simulations fail later ones too."""
    best, rivals, tests = posterior.selected
    notable = np.flatnonzero(weights_of(posterior) > NOTABLE_WEIGHT).tolist()
    found = [_unexplored(task, posterior, index, names) for index in notable]
    if error.exceeds(MOST_ERROR):
        found.append(
            "Too few simulations: fits to two halves of them disagree, which suggests errors of "
            f"{error}. {MORE}"
        )
    found += [_bad_summary(best.emulators[index], tests[index], names) for index in notable]
    found += [_miscalibrated(best.emulators[index], tests[index], names) for index in notable]
    for rival in rivals:
        moved = _change(task, posterior, best.emulators, best.emulators, rival.emulators)
        if moved.exceeds(MOST_DISAGREEMENT):
            found.append(
                "Too few simulations to tell the shape of the summaries' noise: another shape fits "
                f"as well, and moves {moved}. {MORE} Summaries nearer to normal help too."
            )
    return [ConvergenceWarning(message) for message in found if message][:1]


def _change(
    task: Task,
    posterior: Posterior,
    base: list[Emulator],
    first: list[Emulator],
    second: list[Emulator],
) -> Change:
    """How the posterior moves from `first` to `second`, by reweighting it from `base`."""
    weights = weights_of(posterior)
    modes = np.flatnonzero(weights)
    points = [task.place(posterior.particles[index].positions)[0] for index in modes]
    values = np.concatenate(points)[:, points[0].shape[1] // 2 :]

    def log_likelihoods(emulators: list[Emulator]) -> np.ndarray:
        return np.array(
            [log_likelihood(emulators[i], x) for i, x in zip(modes, points, strict=True)]
        )

    offset = np.log(weights[modes, None]) - log_likelihoods(base)

    labels = np.repeat(np.arange(len(modes)), len(points[0]))

    def moments(emulators: list[Emulator]) -> Outline:
        return outline(values, softmax(offset + log_likelihoods(emulators)).ravel(), labels)

    return change(moments(first), moments(second), moments(base))


def _unexplored(task: Task, posterior: Posterior, index: int, names: Names) -> str | None:
    region, table = posterior.modes[index].region, posterior.tables[index]
    draws, size = task.place(posterior.particles[index].positions)[0], len(names.parameters)
    where = "the posterior" if len(posterior.modes) == 1 else "one of the posterior's modes"
    middle = np.median(draws[:, size:], axis=0)
    sides = np.minimum(
        (values_in(table.points) <= middle).sum(0), (values_in(table.points) >= middle).sum(0)
    )
    if sides.min() < _LEAST_EACH_SIDE or np.mean(region.reach(draws) > _EDGE) > _AT_EDGE:
        return (
            f"Too few simulations: {where} lies at the edge of those run so far, most of all in "
            f"{names.parameters[int(np.argmin(sides))]}, so it may be cut off or misplaced. {MORE}"
        )
    if (
        not is_explored(posterior, index)
        or len(posterior.selected.tests[index].points) < _LEAST_TESTS
    ):
        kept = comparable(posterior.emulators[index].roles, table.summaries, task.observed)
        usable = int((own_rows(posterior, index) & kept).sum())
        return (
            f"Too few simulations: only {usable} usable ones lie near {where}, so the emulator "
            f"cannot be tested there. {MORE}"
        )
    return None


def _worst_departure(
    errors: np.ndarray, variances: np.ndarray, most_bias: float, most_ratio: float
) -> tuple[int, float, float] | None:
    """The column that most exceeds a limit, significantly: its bias in sds, and its sd's ratio."""
    scale = variances.mean(0) + 1e-300

    def significant(values: np.ndarray) -> np.ndarray:
        clear = np.abs(values.mean(0)) > _SIGNIFICANT * values.std(0) / np.sqrt(len(values))
        return np.where(clear, values.mean(0), 0)

    bias = significant(errors) / np.sqrt(scale)
    ratio = np.sqrt(np.maximum(1 + significant(np.square(errors) - variances) / scale, 1e-18))
    badness = np.maximum(np.abs(bias) / most_bias, np.abs(np.log(ratio)) / np.log(most_ratio))
    worst = int(np.argmax(badness))
    return (worst, bias[worst], ratio[worst]) if badness[worst] > 1 else None


def _bad_summary(emulator: Emulator, tests: Simulations, names: Names) -> str | None:
    used = emulator.roles.continuous
    if tests.size < _LEAST_TESTS or not len(used) or emulator.noise is not NORMAL.log_density:
        return None
    errors = residuals(emulator, tests.points, tests.summaries[:, used]).innovations
    if not (departure := _worst_departure(errors, np.ones(errors.shape), *_SUMMARY_LIMITS)):
        return None
    worst, bias, ratio = departure
    return (
        f"The summary {names.summaries[used[worst]]} fits badly near the posterior: in simulations "
        f"that the emulator had not seen, it is off by {bias:+.2f} sds, with "
        f"{ratio:.2f} times the sd expected. Transform it, or leave it out with "
        f"model.drop_summaries. Or: {MORE}"
    )


def miscalibration(emulator: Emulator, tests: Simulations) -> tuple[int, float, float] | None:
    """The worst parameter's index, bias and sd ratio, if the tests' posteriors are clearly off."""
    if tests.size < _LEAST_TESTS:
        return None
    found = contrast(emulator, tests)
    return _worst_departure(found.errors, found.variances, *_PARAMETER_LIMITS)


def _miscalibrated(emulator: Emulator, tests: Simulations, names: Names) -> str | None:
    if not (departure := miscalibration(emulator, tests)):
        return None
    worst, bias, ratio = departure
    return (
        f"The summaries fit badly together: in simulations that the emulator had not seen, it "
        f"misses {names.parameters[worst]} by {bias:+.2f} sds on average, and its errors "
        f"are {ratio:.2f} times the size that it claims. {MORE} Fewer or smoother "
        "summaries help too, or refine the result with jaxsl.sample(..., init=result)."
    )
