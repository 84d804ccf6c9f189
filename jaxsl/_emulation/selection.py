"""The final fit: emulators compete on held-out rows near the posterior."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsl._emulation.contrast import contrast, gain
from jaxsl._emulation.emulator import (
    LEAST_ROWS,
    THOROUGH,
    Emulator,
    Task,
    fit_emulator,
    log_likelihood,
    own_log_densities,
    residuals,
)
from jaxsl._emulation.noise import NORMAL, Density, alternatives, far_from_normal
from jaxsl._emulation.roles import Roles, comparable, jittered
from jaxsl._statistics.simulations import Simulations, concatenated

_HELD_OUT, _MOST_HELD_OUT = 0.2, 4000
_TESTED, _MOST_TESTS = 0.7, 1500  # tests are the held-out rows where the observation is likeliest
# Standard errors by which a more flexible emulator must win. Several try, on the same rows.
_CLEARLY, _PROBABLY = 3.0, 1.0
# It must also gain this many nats for each summary. With many, a density that treats them apart
# counts their shared tails several times, and a small gain comes with too narrow a posterior.
_WORTHWHILE = 0.003
_ODD_SHARE = 0.25  # of the summaries, that may be far from normal in a fit that counts as normal


class Recipe(NamedTuple):
    """How to fit an emulator for each mode."""

    roles: Roles
    warp: bool = True
    merged: bool = False  # one emulator serves every mode
    noise: Density = NORMAL

    @property
    def description(self) -> str:
        return f"{self.noise.name}{', of warped summaries' * self.warp}"

    def fit(
        self, rng: np.random.Generator, task: Task, tables: list[Simulations]
    ) -> list[Emulator]:
        if self.merged and len(tables) > 1:
            every = concatenated(tables).shuffled(rng)
            return self.fit(rng, task, [every]) * len(tables)
        fitted = [fit_emulator(rng, task, self.roles, x, THOROUGH, self.warp) for x in tables]
        return self.finish(fitted)

    def finish(self, emulators: list[Emulator]) -> list[Emulator]:
        """Give fitted regressions this recipe's density."""
        density = self.noise.log_density
        return [x._replace(noise=density) if len(x.roles.continuous) else x for x in emulators]


class Candidate(NamedTuple):
    recipe: Recipe
    emulators: list[Emulator]  # which have not seen the held-out rows
    scores: np.ndarray  # of each test, by contrast
    log_densities: np.ndarray  # of each test


class Selected(NamedTuple):
    best: Candidate
    rivals: list[Candidate]  # those that did better, but not clearly
    tests: list[Simulations]  # for each mode, comparable held-out rows near the posterior


def select(
    rng: np.random.Generator, task: Task, roles: Roles, tables: list[Simulations]
) -> Selected:
    """Choose the best emulator on held-out rows. `tables` has each mode's rows, in random order."""
    held_out = held_out_rows(tables)
    training = [x.take(~mask) for x, mask in zip(tables, held_out, strict=True)]
    recipe = Recipe(roles)
    first = recipe.fit(rng, task, training)
    tests = [
        _tests(rng, emulator, x.take(mask), _MOST_TESTS // len(tables))
        for emulator, x, mask in zip(first, tables, held_out, strict=True)
    ]

    def judged(recipe: Recipe, emulators: list[Emulator]) -> Candidate:
        scores = [contrast(*pair).log_weight for pair in zip(emulators, tests, strict=True)]
        levels = np.concatenate(list(map(own_log_densities, emulators, tests)))
        return Candidate(recipe, emulators, np.concatenate(scores), levels)

    if len(tables) > 1:
        merged = recipe._replace(merged=True).fit(rng, task, training)
        if _merging_helps(first, merged, tests):
            recipe, first = recipe._replace(merged=True), merged

    plain = recipe._replace(warp=False)
    curved = any(emulator.warps.curved.any() for emulator in first)
    best, rivals = judged(plain, plain.fit(rng, task, training) if curved else first), []

    def challengers() -> Iterator[Candidate]:
        if curved:
            yield judged(recipe, first)
        base = best  # the winner so far
        for density in _densities(rng, base.emulators, tables, held_out):
            shaped = base.recipe._replace(noise=density)
            yield judged(shaped, shaped.finish(base.emulators))

    for challenger in challengers():
        if _wins(rng, challenger, best, tables):
            best, rivals = challenger, []
        elif gain(best.scores, challenger.scores) > _PROBABLY:
            rivals.append(challenger)
    return Selected(best, rivals, tests)


def held_out_rows(tables: list[Simulations]) -> list[np.ndarray]:
    share = min(_HELD_OUT, _MOST_HELD_OUT / sum(len(x.points) for x in tables))
    return [np.arange(len(x.points)) < int(share * len(x.points)) for x in tables]


def _merging_helps(apart: list[Emulator], merged: list[Emulator], tests: list[Simulations]) -> bool:
    """Whether one emulator for all modes is better. The modes' weights rest on log density."""
    before, after = (list(map(own_log_densities, x, tests)) for x in (apart, merged))
    harmless = min(map(gain, before, after)) > -_CLEARLY / 2
    return harmless and gain(np.concatenate(before), np.concatenate(after)) > 0


def _wins(
    rng: np.random.Generator, challenger: Candidate, best: Candidate, tables: list[Simulations]
) -> bool:
    margin, recipe = gain(best.scores, challenger.scores), challenger.recipe
    if best.recipe.noise is not NORMAL and margin > _PROBABLY:  # no simplicity is left to protect
        return True
    # With few tests a contrast is weak, and a clearly better density may speak for it.
    if max(margin, gain(best.log_densities, challenger.log_densities)) <= _CLEARLY:
        return False
    # Warps that make the summaries normal give the right model, however little that gains.
    if recipe.noise is NORMAL and _is_normal(rng, challenger.emulators, tables):
        return margin > -_PROBABLY
    return bool(
        np.mean(challenger.scores - best.scores) > _WORTHWHILE * len(recipe.roles.continuous)
    )


def _is_normal(
    rng: np.random.Generator, emulators: list[Emulator], tables: list[Simulations]
) -> bool:
    """Whether the innovations pass for normal, as those of lognormal summaries do once warped."""
    found = [_innovations(rng, *pair)[1] for pair in zip(emulators, tables, strict=True)]
    return all(far_from_normal(x).sum() <= _ODD_SHARE * x.shape[1] for x in found if len(x))


def _innovations(
    rng: np.random.Generator, emulator: Emulator, table: Simulations
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are comparable, and their innovations."""
    kept = comparable(emulator.roles, table.summaries, emulator.observed)
    points, rows = table.take(kept)
    return kept, residuals(emulator, points, jittered(rng, emulator.roles, rows)).innovations


def _tests(
    rng: np.random.Generator, emulator: Emulator, held_out: Simulations, most: int
) -> Simulations:
    tests = held_out.take(comparable(emulator.roles, held_out.summaries, emulator.observed))
    order = np.argsort(-log_likelihood(emulator, tests.points))
    tests = tests.take(np.sort(order[: int(_TESTED * len(order))])[:most])
    tests.summaries[:, emulator.roles.continuous] = jittered(rng, emulator.roles, tests.summaries)
    return tests


def _densities(
    rng: np.random.Generator,
    emulators: list[Emulator],
    tables: list[Simulations],
    held_out: list[np.ndarray],
) -> Iterator[Density]:
    """Non-normal densities for the innovations, which are standardised and so pooled over modes."""
    parts = []
    for emulator, table, mask in zip(emulators, tables, held_out, strict=True):
        if len(emulator.roles.continuous):
            kept, found = _innovations(rng, emulator, table)
            parts.append((table.points[kept], found.clip(-30, 30), mask[kept]))
    if sum(part[2].sum() for part in parts) >= LEAST_ROWS:
        order = rng.permutation(sum(len(part[0]) for part in parts))
        joined = (np.concatenate(column)[order] for column in zip(*parts, strict=True))
        yield from alternatives(rng, *joined)
