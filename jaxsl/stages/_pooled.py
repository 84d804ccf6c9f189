"""Warm-up in growing windows that pool all chains, until the proposal stops improving."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from jaxsl._estimation.black_box import BlackBox
from jaxsl._runner.runner import Runner
from jaxsl._statistics.clouds import (
    effective_count,
    log_mean,
    log_volume,
    resample,
    shape_of,
    thinned,
)
from jaxsl._statistics.diagnostics import bulk_ess
from jaxsl._statistics.mixture import Mixture, component_log_densities, log_density, padded
from jaxsl.mcmc._step import StepInfo
from jaxsl.proposals import History, Independent
from jaxsl.proposals._independent import COMPONENTS, Tuning
from jaxsl.proposals._walks import OPTIMAL_SCALE
from jaxsl.stages._arms import Stretch, longest_tails, missed_stretches, rising_ends, with_stretches
from jaxsl.stages._base import Modes, Plan, Population, Progress, Stage
from jaxsl.stages._effort import eased, retuned
from jaxsl.stages._fitting import Halves, fit_proposal, halves
from jaxsl.stages._misfit import report_misfit
from jaxsl.stages._peaks import flattening
from jaxsl.stages._pilot import tuned_state
from jaxsl.stages._runs import run_stage, start_run
from jaxsl.stages._search import Search

_WINDOWS = (16, 32, 64, 128, 256, 256, 512)  # steps: short while the proposal is poor
_FIRST_TO_FOLLOW = 2  # from this window on, counting from 0, ridges are followed beyond the draws
_CURVED = 2  # core components beyond one for each peak, which show that the posterior is curved
_NOT_NORMAL = 0.15  # nats a draw, by which the proposal beats a normal if the posterior is not one
_SETTLED_GAIN = 0.1  # nats a draw; a refit that gains less shows that the proposal has settled
_LARGE_GAIN = 0.7  # a refit that gains more shows that the chains, and the pilot, were far off
_POOR_ACCEPTANCE = 0.15  # beyond what the likelihood's noise explains
# The share of random-walk steps, by acceptance rate. They do more where the mixture does poorly.
_WALK_SHARES = {0.08: 0.5, 0.2: 0.15, 0.35: 0.05}
_FAIR_ACCEPTANCE = 0.2  # at which the M of an earlier fit is kept
_WINDOWS_TO_MIX = 4  # after this many, chains that mix poorly are taken as they are
_SMOOTH = 0.3  # of the ESS that an independence sampler has at this acceptance rate
_LEAST_ESS, _ESS_PER_PARAMETER = 100, 15  # behind a proposal that is frozen
# Caps on sample sizes, beyond which more points only cost time.
_RECENT, _HISTORY = 2000, 200  # draws that are examined; those handed to an adaptive walk
_MOST_PROPOSALS, _RESAMPLED = 12_000, 1200  # proposals that are reweighted; each half's resample
_AUTOCORRELATION_TIMES = 3  # for forked chains to forget their start


class _Window(NamedTuple):
    mixture: Mixture  # that made its proposals
    trace: StepInfo


class _Refit(NamedTuple):
    gain: float  # in the draws' mean log density, under the new proposal against the one in use
    ess_per_step: float  # of the chains, for the parameter that mixes worst
    information: float  # how many independent draws the new proposal was in effect fitted to


@dataclass(frozen=True)
class Pooled(Stage):
    """Fits the proposal, and chooses M and G. It is `brief` when it starts from an earlier fit."""

    brief: bool = False

    def _run(self, rng: Generator, runner: Runner, plan: Plan, population: Population) -> Progress:
        windows = (8, *_WINDOWS) if self.brief else _WINDOWS
        population = yield from pool(rng, runner, plan, population, windows)
        if population.effort.pilot is not None:
            report_misfit(runner, plan.likelihood, population.effort.pilot, population)
        return population.with_effort(misfit_reported=True)


def pool(
    rng: Generator,
    runner: Runner,
    plan: Plan,
    population: Population,
    lengths: tuple[int, ...],
    until_settled: bool = True,
) -> Progress:
    """Run all the chains in windows of these lengths, and refit their proposal after each."""
    plan = plan._replace(proposal=Independent())
    population = yield from with_mixture(rng, runner, plan, population)
    inherited = population.effort.simulations is not None
    population = with_tuned_state(rng, runner, plan, population)
    past: list[_Window] = []
    stretches: list[Stretch] = []
    for number, length in enumerate(lengths):
        tuning, last = population.modes.tuning, number + 1 == len(lengths)
        assert tuning is not None
        run = population.run or start_run(rng, runner, plan, population)
        run = run._replace(settings=run.settings._replace(tuning=tuning))
        run, trace = yield from run_stage(runner, population, run, length, "adapt")
        past = [*past[-2:], _Window(tuning.mixture, trace)]
        population, refit = _refitted(rng, population, past, number > 1, stretches)
        population = population._replace(positions=run.positions, starts=run.positions, run=run)
        yield population

        # The first window's M is provisional, since chains that start badly would ask for a huge
        # one. The pilot is repeated while the chains still move far or are seldom accepted.
        acceptance = float(trace.accepted.mean())
        unsettled = refit.gain > _LARGE_GAIN or acceptance < _POOR_ACCEPTANCE
        # What a likelihood learns from the pilot moves its posterior, and so the next pilot.
        unsettled |= plan.likelihood.needs_pilot and number < 2
        if not number or (unsettled and not last):
            population = retuned(rng, runner, plan, population)
        if not last and (not number or (number == 1 and not unsettled)):
            population = eased(rng, runner, plan, population)
        if not number:
            ready = inherited and refit.gain < 3 * _SETTLED_GAIN and acceptance > _FAIR_ACCEPTANCE
            # A normal posterior has no shape left to learn, so one window can bear the search out.
            borne_out = _has_settled(refit, runner.size) and _mixes_well(refit, acceptance)
            ready |= borne_out and not unsettled and _looks_normal(population, trace)
        else:
            # Where the next window would take half of what is left, a fair proposal is accepted.
            next_cost = 2 * trace.accepted.size * (population.effort.simulations or 0)
            dear = 2 * next_cost > _unspent(runner)
            settled = _has_settled(refit, runner.size) or (dear and not unsettled)
            smooth = number >= _WINDOWS_TO_MIX or _mixes_well(refit, acceptance)
            ready = settled and smooth and population.run is not None
        if not last and (ready or number >= _FIRST_TO_FOLLOW):
            found = _beyond_the_draws(
                rng, runner.black_box(population.selection), plan, population, trace
            )
            if found:
                stretches, ready = stretches + found, False
                population = _refitted(rng, population, past, number > 1, stretches)[0]
        if until_settled and (ready or (population.effort.gross_misfit and number >= 2)):
            break
    return population


def _has_settled(refit: _Refit, parameters: int) -> bool:
    informed = refit.information > _LEAST_ESS + _ESS_PER_PARAMETER * parameters
    return refit.gain < _SETTLED_GAIN and informed


def _mixes_well(refit: _Refit, acceptance: float) -> bool:
    """Whether the ESS is near what the acceptance rate promises, as it is unless chains stick."""
    return refit.ess_per_step > _SMOOTH * acceptance / (2 - acceptance)


def _looks_normal(population: Population, trace: StepInfo) -> bool:
    """Whether a single normal density suits the draws nearly as well as the proposal does."""
    peaks, tuning, _ = population.modes
    assert tuning is not None and peaks is not None
    draws = thinned(trace.position.reshape(-1, trace.position.shape[-1]), _RECENT)
    entropy = log_volume(draws) + draws.shape[1] / 2
    gain = log_density(tuning.mixture, draws).mean() + entropy
    return len(peaks.weight) == 1 and bool(gain < _NOT_NORMAL)


def _unspent(runner: Runner) -> float:
    return runner.budget.max_simulations - runner.budget.simulations


def _beyond_the_draws(
    rng: Generator, box: BlackBox, plan: Plan, population: Population, trace: StepInfo
) -> list[Stretch]:
    """Missed stretches of a ridge, if the posterior rises at an end or the core's fit is curved."""
    peaks, tuning, normal = population.modes
    assert tuning is not None and peaks is not None
    mixture, draws = tuning.mixture, thinned(trace.position.reshape(-1, box.size), _RECENT)
    heights = thinned((trace.log_likelihood + trace.log_prior).ravel(), _RECENT)
    if population.effort.gross_misfit or not draws.std(0).all():
        return []
    headings, core = rising_ends(draws, heights), mixture.weight * (mixture.df == mixture.df.max())
    spare = np.count_nonzero(core) - len(peaks.weight)
    if spare >= _CURVED and not (normal or _looks_normal(population, trace)):
        headings = np.vstack([headings, longest_tails(draws)])
    if not len(headings):
        return []
    (rng,) = rng.spawn(1)
    return missed_stretches(rng, box, draws, headings, mixture, plan.likelihood._pilot_shrinkage)


def doubling(steps: int) -> tuple[int, ...]:
    """Windows that double and add up to `steps`."""
    windows = [min(_WINDOWS[0], steps)]
    while steps - sum(windows) >= 2 * windows[-1]:
        windows.append(2 * windows[-1])
    windows[-1] += steps - sum(windows)
    return tuple(windows)


def with_tuned_state(
    rng: Generator, runner: Runner, plan: Plan, population: Population
) -> Population:
    if population.effort.likelihood_state is not None:
        return population
    box = runner.black_box(population.selection)
    state = tuned_state(rng, box, plan.likelihood, population.positions)
    return population.with_effort(likelihood_state=state)


def with_mixture(rng: Generator, runner: Runner, plan: Plan, population: Population) -> Progress:
    """The same population if it has an independence proposal, and otherwise a search for one."""
    if population.modes.tuning is None:
        population = yield from Search()._run(rng, runner, plan, population)
    return population


def _refitted(
    rng: Generator, population: Population, past: list[_Window], two: bool, stretches: list[Stretch]
) -> tuple[Population, _Refit]:
    """Fit the proposal, and a random walk, to the draws of the last window or the last `two`."""
    peaks, _, normal = population.modes
    assert peaks is not None
    (mixture, trace), size = past[-1], population.positions.shape[1]
    acceptance = float(trace.accepted.mean())
    draws = np.hstack([window.trace.position for window in past[-1 - two :]])
    ess = min(bulk_ess(draws[..., index]) for index in range(size))
    points, gain, information = draws.reshape(-1, size), 0.0, 0.0
    if len(np.unique(points[-_RECENT:], axis=0)) > 2 * size + 4:
        core = halves(points, max(ess, len(draws)))
        core, halo = _reweighted(rng, past, core)
        information = core.information
        halo, plain = with_stretches(rng, halo, stretches), normal and len(past) == 1
        fitted, gain = fit_proposal(core, halo, peaks, mixture, plain)
        # The score is of a fit to half of the points, so a near tie goes to the refit, unless
        # they are too few for a covariance.
        needed = -_SETTLED_GAIN if ess > size**2 else _SETTLED_GAIN
        mixture = padded(fitted, COMPONENTS) if gain > needed else mixture
    walk_share = np.interp(acceptance, list(_WALK_SHARES), list(_WALK_SHARES.values()))

    recent = thinned(points, _RECENT)
    homes = component_log_densities(peaks, recent).argmax(1)
    main, step = recent[homes == np.argmax(np.bincount(homes))], population.walks.step_covariance
    if len(np.unique(main, axis=0)) > 4 * size:
        step = shape_of(main).covariance * OPTIMAL_SCALE**2 / size
    history = np.broadcast_to(main := thinned(main, _HISTORY), (len(draws), *main.shape))
    unknown = np.full((*history.shape[:2], len(population.selection.kept)), np.nan)
    burnin = 10 + _AUTOCORRELATION_TIMES * len(points) / max(ess, 1)
    refitted = population._replace(
        modes=Modes(peaks, Tuning(mixture, np.float64(walk_share)), normal),
        walks=population.walks._replace(step_covariance=step, history=History(history, unknown)),
        burnin=int(burnin),
    )
    return refitted, _Refit(gain, ess / len(points), information)


def _reweighted(rng: Generator, past: list[_Window], draws: Halves) -> tuple[Halves, Halves]:
    """Samples for the core and the halo from every recent proposal, rejected ones too.

    Under a good proposal these hold more information than the chains' own `draws`.
    """
    size = draws.train.shape[1]
    tried = np.hstack([window.trace.for_warmup.proposed for window in past]).reshape(-1, size)
    values = np.hstack([window.trace.for_warmup.proposed_log_posterior for window in past]).ravel()
    stride = -(-len(tried) // _MOST_PROPOSALS)
    tried, values = tried[::stride], values[::stride]
    sources = [np.log(x.trace.accepted.size) + log_density(x.mixture, tried) for x in past]
    core, halo = (
        _resampled(rng, tried, power * values - logsumexp(sources, axis=0))
        for power in (1, flattening(size))
    )
    core = core if core.information > max(1.5 * draws.information, 200) else draws
    return core, halo if halo.information > 4 * size + 8 else core


def _resampled(rng: np.random.Generator, points: np.ndarray, log_weights: np.ndarray) -> Halves:
    parts, information = [], 0.0
    for own, logs in zip(np.array_split(points, 2), np.array_split(log_weights, 2), strict=True):
        if np.isfinite(logs).sum() < 8:
            return Halves(own, own, 0)
        # No one point may take more than a small share, however far out it was found.
        for _ in range(3):
            logs = np.minimum(logs, log_mean(logs) + np.log(len(logs)) / 2)
        parts.append(own[resample(rng, logs, _RESAMPLED)])
        information += effective_count(logs)
    return Halves(parts[0], parts[1], information)
