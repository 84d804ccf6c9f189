"""Archaeology, macroeconomics, political science and the psychology of learning."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax, random
from scipy.special import expit

from benchmarks.speed.first_written import Twins


def radiocarbon() -> Twins:
    """300 radiocarbon dates from a population's boom and bust, thinned by taphonomic loss."""
    dates, lab_error = 300, 40.0
    years = np.arange(4000.0, 7000.0, 20.0)  # cal BP
    curve = 0.88 * years + 40 * np.sin(years / 90) + 20 * np.sin(years / 33)  # a made-up one
    surviving = (years + 2176.4) ** -1.39

    def shares(xp: Any, growth: Any, decline: Any, peak: Any) -> Any:
        centuries = (years - peak) / 100
        weights = xp.exp(xp.where(centuries > 0, -growth, decline) * centuries) * surviving
        return weights / weights.sum(-1, keepdims=True)

    def simulate(growth: Any, decline: Any, peak: Any, key: Any) -> Any:
        first, second = random.split(key)
        calendar = random.choice(first, years, (dates,), p=shares(jnp, growth, decline, peak))
        return dist.Normal(jnp.interp(calendar, years, curve), lab_error).sample(second)

    def in_numpy(growth: Any, decline: Any, peak: Any, rng: Any, n: int) -> Any:
        # Generator.choice takes one p at a time. The dates are exchangeable, so counts will do.
        counts = rng.multinomial(dates, shares(np, growth, decline, peak))
        ages = np.repeat(np.tile(curve, n), counts.ravel()).reshape(n, dates)
        return rng.normal(ages, lab_error)

    def summarize(xp: Any, x: Any) -> list[Any]:
        z = (x - x.mean(-1, keepdims=True)) / x.std(-1, keepdims=True)
        return [x.mean(-1) / 1000, xp.log(x.std(-1)), (z**3).mean(-1), (z > 0).mean(-1)]

    box = [(0, 0.6), (0, 0.6), (4500, 6500)]
    return Twins(simulate, in_numpy, summarize, box, [0.2, 0.3, 5400])


def business_cycle() -> Twins:
    """160 quarters of a New Keynesian economy whose forecasters switch to the better heuristic."""
    quarters = 160

    def advance(xp: Any, state: Any, shocks: Any, sigma: Any, kappa: Any, taylor: Any) -> Any:
        gap, inflation, rate, earlier_gap, advantage = state
        # How much better extrapolating the output gap has done than expecting it to close.
        advantage = 0.7 * advantage + 0.3 * (gap**2 - (gap - earlier_gap) ** 2)
        expected_gap, expected_inflation = gap * (1 + xp.tanh(advantage)) / 2, 0.5 * inflation
        real_rate = rate - expected_inflation
        new_gap = 0.5 * expected_gap + 0.4 * gap - sigma * real_rate + shocks[0]
        inflation = 0.5 * expected_inflation + 0.5 * inflation + kappa * new_gap + shocks[1]
        rate = 0.5 * rate + 0.5 * (taylor * inflation + 0.5 * new_gap) + shocks[2]
        return new_gap, inflation, rate, gap, advantage

    def simulate(sigma: Any, kappa: Any, taylor: Any, volatility: Any, key: Any) -> Any:
        def quarter(state: Any, shocks: Any) -> Any:
            state = advance(jnp, state, shocks, sigma, kappa, taylor)
            return state, jnp.array(state[:3])

        shocks = volatility * random.normal(key, (quarters, 3))
        return lax.scan(quarter, (0.0,) * 5, shocks)[1]

    def in_numpy(sigma: Any, kappa: Any, taylor: Any, volatility: Any, rng: Any, n: int) -> Any:
        shocks = volatility[:, 0] * rng.standard_normal((quarters, 3, n))
        state, series = np.zeros((5, n)), np.empty((quarters, 3, n))
        for t in range(quarters):
            state = advance(np, state, shocks[t], sigma[:, 0], kappa[:, 0], taylor[:, 0])
            series[t] = state[:3]
        return series.transpose(2, 0, 1)

    def summarize(xp: Any, x: Any) -> list[Any]:
        spread = x.std(-2, keepdims=True)
        z = (x - x.mean(-2, keepdims=True)) / spread
        gap, inflation, rate = z[..., 0], z[..., 1], z[..., 2]
        return [
            *(xp.log(spread[..., 0, i]) for i in range(3)),
            (gap[..., 1:] * gap[..., :-1]).mean(-1),
            (inflation[..., 1:] * inflation[..., :-1]).mean(-1),
            (gap * inflation).mean(-1),
            (inflation * rate).mean(-1),
            (gap[..., 1:] * rate[..., :-1]).mean(-1),
        ]

    box = [(0.05, 0.5), (0.01, 0.3), (1, 2.5), (0.1, 1)]
    return Twins(simulate, in_numpy, summarize, box, [0.2, 0.1, 1.5, 0.5])


def ballots() -> Twins:
    """150 voters in two camps rank 5 parties by ideological distance, valence and whim."""
    voters = 150
    platforms = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
    incumbent = np.array([0.0, 0.0, 0.0, 1.0, 0.0])

    def simulate(right: Any, polarisation: Any, salience: Any, valence: Any, key: Any) -> Any:
        def voter(key: Any) -> Any:
            keys = random.split(key, 3)
            camp = jnp.where(random.bernoulli(keys[0], right), 1.0, -1.0)
            ideal = camp * polarisation + 0.5 * random.normal(keys[1])
            utility = valence * incumbent - salience * jnp.abs(platforms - ideal)
            return jnp.argsort(-(utility + random.gumbel(keys[2], (5,))))

        return jax.vmap(voter)(random.split(key, voters))

    def in_numpy(
        right: Any, polarisation: Any, salience: Any, valence: Any, rng: Any, n: int
    ) -> Any:
        camp = np.where(rng.random((n, voters)) < right, 1.0, -1.0)
        ideal = camp * polarisation + 0.5 * rng.standard_normal((n, voters))
        distance = np.abs(platforms - ideal[..., None])
        utility = valence[..., None] * incumbent - salience[..., None] * distance
        return np.argsort(-(utility + rng.gumbel(size=(n, voters, 5))))

    def summarize(xp: Any, order: Any) -> list[Any]:
        first, second, last = order[..., 0], order[..., 1], order[..., -1]
        return [
            *((first == party).mean(-1) for party in (0, 1, 3, 4)),
            xp.abs(first - second).mean(-1),
            xp.abs(first - last).mean(-1),
            last.mean(-1),
        ]

    box = [(0.2, 0.8), (0, 2), (0.2, 3), (-1, 2)]
    return Twins(simulate, in_numpy, summarize, box, [0.45, 1, 1.2, 0.5])


def bandit() -> Twins:
    """Rescorla-Wagner learning with a sticky softmax, over 400 trials of a reversal task."""
    trials = 400
    first_is_better = np.arange(trials) // 40 % 2 == 0
    payoffs = np.where(first_is_better[:, None], [0.75, 0.25], [0.25, 0.75])

    def simulate(alpha: Any, beta: Any, stickiness: Any, key: Any) -> Any:
        def trial(state: Any, inputs: Any) -> Any:
            (values, previous), (payoff, key) = state, inputs
            first, second = random.split(key)
            choice = random.categorical(first, beta * values + stickiness * previous)
            reward = random.bernoulli(second, payoff[choice])
            values = values.at[choice].add(alpha * (reward - values[choice]))
            return (values, jax.nn.one_hot(choice, 2)), jnp.array([choice, reward])

        start = jnp.full(2, 0.5), jnp.zeros(2)
        return lax.scan(trial, start, (payoffs, random.split(key, trials)))[1]

    def in_numpy(alpha: Any, beta: Any, stickiness: Any, rng: Any, n: int) -> Any:
        alpha, beta, stickiness, rows = alpha[:, 0], beta[:, 0], stickiness[:, 0], np.arange(n)
        values, previous, data = np.full((n, 2), 0.5), 0, np.empty((n, trials, 2), int)
        for t in range(trials):
            log_odds = beta * (values[:, 1] - values[:, 0]) + stickiness * previous
            choice = (rng.random(n) < expit(log_odds)).astype(int)
            reward = rng.random(n) < payoffs[t, choice]
            values[rows, choice] += alpha * (reward - values[rows, choice])
            previous, data[:, t, 0], data[:, t, 1] = 2 * choice - 1, choice, reward
        return data

    def summarize(xp: Any, data: Any) -> list[Any]:
        choice, won = data[..., 0], data[..., 1] == 1
        stay, correct = choice[..., 2:] == choice[..., 1:-1], (choice == 0) == first_is_better
        last, before = won[..., 1:-1], won[..., :-2]
        histories = last & before, last & ~before, ~last & before, ~last & ~before
        staying = [((stay & x).sum(-1) + 0.5) / (x.sum(-1) + 1) for x in histories]
        just_reversed = np.arange(trials) % 40 < 10
        return [*staying, correct.mean(-1), (correct & just_reversed).mean(-1)]

    return Twins(simulate, in_numpy, summarize, [(0.05, 0.9), (0.5, 10), (-1, 2)], [0.35, 3, 0.4])
