"""A first look across the prior, and the summaries that it shows to be of no use."""

import numpy as np

from jaxsl._estimation.black_box import BlackBox
from jaxsl._estimation.selection import Selection, same
from jaxsl._runner.runner import Runner
from jaxsl._statistics.redundancy import constant_columns, linear_sources
from jaxsl._statistics.simulations import Simulations, concatenated

USUAL_SURVEY = 4096  # simulations: enough to seed a search
_MOST_DRAWS = 2**16  # from a prior where nearly all simulations fail, before giving up
_LEAST_FOUND = 8
_PIN_POINTS, _PIN_SIMULATIONS = 8, 96  # points, and simulations in all, to find summaries to pin
_NEARLY_ALWAYS = 0.9  # with fewer matches, the summary varies enough to have a density


def take_survey(
    rng: np.random.Generator, runner: Runner, count: int, starts: np.ndarray | None = None
) -> Simulations:
    """About `count` valid prior draws, and some simulations at the starts."""
    tried = _tried(rng, runner, count, starts)
    if not len(runner.black_box().inside(tried.points)):
        raise ValueError(
            f"None of {tried.size} draws from the prior has a positive density. Check the "
            "distributions' arguments, any numpyro.factor, and any value given to model.fix."
        )
    if len((survey := tried.without_failures()).points) < _LEAST_FOUND:
        worst = runner.simulator.names[np.argmin(np.isfinite(tried.summaries).sum(0))]
        raise ValueError(
            f"Only {survey.size} of {tried.size} simulations from the prior gave finite "
            f"summaries. Most often NaN or infinite: {worst}. Try jaxsl.simulate at a plausible "
            "θ, and narrow the prior or give init= where the simulator works."
        )
    return survey


def survey_again(rng: np.random.Generator, runner: Runner, count: int) -> Simulations:
    """Another survey of the prior. It may be empty if nearly all simulations fail."""
    return _tried(rng, runner, count, None).without_failures()


def _tried(
    rng: np.random.Generator, runner: Runner, count: int, starts: np.ndarray | None
) -> Simulations:
    """Simulations at prior draws, failures included. More are run while too few have worked."""
    parts, found = [], 0
    while found < count / 2 and len(parts) * count < min(16 * count, _MOST_DRAWS):
        positions = runner.draw_prior(rng, count, starts)
        if starts is not None and not parts:
            positions[: count // 8] = np.resize(starts, (count // 8, runner.size))
        parts.append(Simulations(positions, runner.simulate(rng, positions)[:, 0]))
        found += parts[-1].worked.sum()
    return concatenated(parts)


def screen_summaries(
    rng: np.random.Generator, runner: Runner, survey: Simulations, allow_redundant: bool
) -> Selection:
    """Leave out summaries that never vary, or that others determine."""
    names, observed = runner.simulator.names, runner.problem.observed
    rows, resolution = survey.summaries, runner.simulator.resolution
    constant = constant_columns(rows, resolution)
    if len(rows) < 2048 and (constant & ~same(rows[0], observed)).any():
        rows = np.concatenate([rows, take_survey(rng, runner, 4096, survey.points[:1]).summaries])
        constant = constant_columns(rows, resolution)
    for index in np.flatnonzero(constant & ~same(rows[0], observed)):
        raise ValueError(
            f"The model cannot produce the observed {names[index]} = {observed[index]:g}: it was "
            f"{rows[0, index]:g} in all {len(rows)} simulations from the prior. Change the model, "
            f"or use model.drop_summaries({names[index]!r})."
        )
    if constant.all():
        raise ValueError("Every summary is constant. The simulator must use its noise.")
    kept = np.flatnonzero(~constant).tolist()
    if constant.any():
        _warn_constant(runner, np.flatnonzero(constant), "the same in every simulation")
    if not allow_redundant and len(rows) > 2 * len(kept):
        redundant = linear_sources(rows[: 512 + 4 * len(kept), kept], resolution)
        for index, sources in redundant.items():
            name, listed = names[kept[index]], ", ".join(names[kept[x]] for x in sources)
            runner.log.warn_of_density(
                f"The summary {name} is redundant and is left out: it is a linear function of "
                f"{listed}. To silence this, use model.drop_summaries({name!r})."
            )
        kept = [own for index, own in enumerate(kept) if index not in redundant]
    return Selection(tuple(kept), tuple(np.flatnonzero(constant).tolist()))


def pin_summaries(
    rng: np.random.Generator, runner: Runner, selection: Selection, points: np.ndarray
) -> Selection:
    """Pin the summaries that nearly always equal their observed value at any of these points.

    A pinned summary is left out of the density, and a simulation counts only if it matches it.
    """
    (kept, pinned), atoms = selection, atoms_at(rng, runner.black_box(selection), points)
    if atoms.any() and not atoms.all():
        chosen = np.array(kept)[atoms]
        _warn_constant(runner, chosen, "nearly always at the observed value near the posterior")
        rest = np.array(kept)[~atoms]
        return Selection(tuple(rest.tolist()), (*pinned, *chosen.tolist()))
    return selection


def atoms_at(rng: np.random.Generator, box: BlackBox, points: np.ndarray) -> np.ndarray:
    """Which of the kept summaries nearly always equal their observed value at these points."""
    points = np.resize(points, (_PIN_POINTS, box.size))
    rows = _simulated_in_turn(rng, box, points)
    atoms = _atoms(rows, box.observed)
    # The points may lie on both sides of the edge of a region where a summary is constant. That
    # region is the likeliest, and the Gaussian density would leave it out as singular.
    by_point = rows.reshape(-1, _PIN_POINTS, len(box.observed))
    matches = same(by_point, box.observed).sum(0)
    always = (matches >= np.maximum(np.isfinite(by_point).sum(0), 4)).sum(1)
    if always.max() > atoms.sum():
        atoms |= _atoms(_simulated_in_turn(rng, box, points[always.argmax()]), box.observed)
    # In float64, large counts and dates that differ can still be the `same`.
    near = np.where(same(rows, box.observed), np.abs(rows - box.observed), 0).max(0)
    return atoms & ((near < 1) | (box.resolution >= np.finfo(np.float32).eps))


def _simulated_in_turn(rng: np.random.Generator, box: BlackBox, points: np.ndarray) -> np.ndarray:
    return box.simulate(rng, np.resize(points, (_PIN_SIMULATIONS, box.size)))[:, 0]


def _atoms(rows: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Which summaries equal their observed value in nearly all of these simulations."""
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows) < 16:
        return np.zeros(len(observed), bool)
    # Nearly equal is not equal: a continuous summary can be far from zero and very precise.
    discrete = np.array([len(np.unique(column)) <= len(rows) / 4 for column in rows.T])
    return discrete & (same(rows, observed).mean(0) >= _NEARLY_ALWAYS)


def _warn_constant(runner: Runner, indices: np.ndarray, how: str) -> None:
    names = [runner.simulator.names[index] for index in indices]
    rounded = runner.simulator.dtype == np.float32 and abs(runner.problem.observed[indices]) > 1e3
    hint = ' If they should vary, use Model(dtype="float64").' * bool(np.any(rounded))
    runner.log.warn_of_density(
        f"Constant summaries are left out of the Gaussian density: {', '.join(names)} "
        f"({how}). A simulation still counts only if it matches them. To silence this, use "
        f"model.drop_summaries({', '.join(map(repr, names))}).{hint}"
    )
