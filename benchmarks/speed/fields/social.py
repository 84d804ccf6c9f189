"""Insurance, linguistics and social networks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax, random

from benchmarks.speed.first_written import Twins


def claims() -> Twins:
    """Four years of monthly claim counts and payments, under a deductible and a policy limit."""
    months, most, deductible, limit = 48, 25, 1.0, 30.0

    def simulate(rate: Any, mu: Any, sigma: Any, key: Any) -> Any:
        count_key, loss_key = random.split(key)
        counts = dist.Poisson(rate).sample(count_key, (months,))
        losses = dist.LogNormal(mu, sigma).sample(loss_key, (months, most))
        paid = jnp.clip(losses - deductible, 0, limit) * (jnp.arange(most) < counts[:, None])
        return jnp.stack([(paid > 0).sum(-1), paid.sum(-1)])

    def in_numpy(rate: Any, mu: Any, sigma: Any, rng: Any, n: int) -> Any:
        counts = np.minimum(rng.poisson(rate, (n, months)), most)
        month = np.repeat(np.arange(n * months), counts.ravel())
        losses = rng.lognormal(*(np.repeat(x[:, 0], counts.sum(1)) for x in (mu, sigma)))
        paid = np.clip(losses - deductible, 0, limit)
        totals = [np.bincount(month, x, n * months).reshape(n, months) for x in (paid > 0, paid)]
        return np.stack(totals, 1)

    def summarize(xp: Any, x: Any) -> list[Any]:
        counts, paid = x[..., 0, :], x[..., 1, :]
        severity = xp.log1p(paid / xp.maximum(counts, 1))
        return [counts.mean(-1), xp.log1p(paid.mean(-1)), severity.mean(-1), severity.std(-1)]

    return Twins(simulate, in_numpy, summarize, [(2, 10), (0, 2.5), (0.3, 1.5)], [6, 1.2, 0.7])


def vocabulary() -> Twins:
    """A text of 400 words in Simon's model: coin a word, ever more rarely, or reuse a past one."""
    length = 400
    places = np.arange(length)  # a word is named by the place where it was coined

    def simulate(novelty: Any, fading: Any, key: Any) -> Any:
        def write(text: Any, inputs: Any) -> Any:
            place, key = inputs
            coin_key, reuse_key = random.split(key)
            coined = random.bernoulli(coin_key, novelty * (1 + place / 20) ** -fading)
            reused = text[random.randint(reuse_key, (), 0, place)]
            return text.at[place].set(jnp.where(coined, place, reused)), None

        inputs = jnp.arange(1, length), random.split(key, length - 1)
        text, _ = lax.scan(write, jnp.zeros(length, int), inputs)
        return jnp.bincount(text, length=length)

    def in_numpy(novelty: Any, fading: Any, rng: Any, n: int) -> Any:
        coined = rng.random((n, length - 1)) < novelty * (1 + places[1:] / 20) ** -fading
        sources = rng.integers(0, places[1:], (n, length - 1))
        rows, text = np.arange(n), np.zeros((n, length), int)
        for i in range(1, length):
            text[:, i] = np.where(coined[:, i - 1], i, text[rows, sources[:, i - 1]])
        words = (text + length * rows[:, None]).ravel()
        return np.bincount(words, minlength=n * length).reshape(n, length)

    def summarize(xp: Any, counts: Any) -> list[Any]:
        shares = counts / length
        return [
            (counts > 0).mean(-1),
            (counts[..., :50] > 0).mean(-1),
            (counts == 1).mean(-1),
            (counts == 2).mean(-1),
            -(shares * xp.log(xp.maximum(shares, 1 / length))).sum(-1),
        ]

    return Twins(simulate, in_numpy, summarize, [(0.1, 0.85), (0, 0.8)], [0.6, 0.3])


def friendships() -> Twins:
    """The second wave of a class of 20 in an actor-oriented model, after 200 ministeps."""
    pupils, ministeps = 20, 200
    first_wave = sum(np.roll(np.eye(pupils), k, 1) for k in (-1, 1, 2, 7))

    def simulate(outdegree: Any, reciprocity: Any, transitivity: Any, key: Any) -> Any:
        def ministep(ties: Any, key: Any) -> Any:
            ego_key, alter_key = random.split(key)
            ego = random.randint(ego_key, (), 0, pupils)
            own = ties[ego]
            value = (
                outdegree + reciprocity * ties[:, ego] + transitivity * (own @ ties + ties @ own)
            )
            gain = ((1 - 2 * own) * value).at[ego].set(0)  # to choose oneself is to change nothing
            alter = random.categorical(alter_key, gain)
            return ties.at[ego, alter].set((1 - own[alter]) * (alter != ego)), None

        return lax.scan(ministep, jnp.asarray(first_wave), random.split(key, ministeps))[0]

    def in_numpy(outdegree: Any, reciprocity: Any, transitivity: Any, rng: Any, n: int) -> Any:
        rows, ties = np.arange(n), np.tile(first_wave, (n, 1, 1))
        for _ in range(ministeps):
            ego = rng.integers(0, pupils, n)
            own = ties[rows, ego]
            closed = (own[:, None] @ ties)[:, 0] + (ties @ own[..., None])[..., 0]
            value = outdegree + reciprocity * ties[rows, :, ego] + transitivity * closed
            gain = (1 - 2 * own) * value
            gain[rows, ego] = 0
            odds = np.exp(gain).cumsum(1)
            alter = (odds < rng.random((n, 1)) * odds[:, -1:]).sum(1)
            ties[rows, ego, alter] = (1 - own[rows, alter]) * (alter != ego)
        return ties

    def summarize(xp: Any, ties: Any) -> list[Any]:
        mutual, triplets = ties * xp.swapaxes(ties, -1, -2), ties * (ties @ ties)
        return [xp.sqrt(x.sum((-2, -1))) for x in (ties, mutual, triplets, ties * first_wave)]

    return Twins(simulate, in_numpy, summarize, [(-2.5, 0), (0, 3), (-0.3, 0.4)], [-1.4, 1.5, 0.1])
