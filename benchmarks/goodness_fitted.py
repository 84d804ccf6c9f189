"""The size and power of `Check.p_value` from end to end: `sample`, and then `check`.

    python -m benchmarks goodness-fitted [--replicates 40] [CASE ...]

θ comes from the prior. For the power, the data come from a rival simulator, in a quarter as many
replicates. M is fixed, so that all replicates share their compiled code.
"""

import argparse
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxsl
from jaxsl._messages.text import table

_SIZE = 200
_PRIOR = {"level": dist.Normal(0, 1), "scale": dist.LogNormal(0, 0.3)}


def _normal(theta: Any, key: jax.Array) -> jax.Array:
    return theta["level"] + theta["scale"] * jax.random.normal(key, (_SIZE,))


def _heavy(theta: Any, key: jax.Array) -> jax.Array:
    return theta["level"] + theta["scale"] * jax.random.t(key, 5, (_SIZE,))


def _moments(x: jax.Array) -> jax.Array:
    z = (x - x.mean()) / x.std()
    return jnp.array([x.mean(), jnp.log(x.std()), (z**3).mean(), (z**4).mean()])


CASES = {"normal or t": (jaxsl.Model(_PRIOR, _normal, summarize=_moments), _heavy)}


def p_values(model: jaxsl.Model, source: jaxsl.Model, replicates: int) -> np.ndarray:
    datasets = list(jaxsl.predict(source, draws=replicates).prior_predictive["data"].values[0])
    with warnings.catch_warnings(action="ignore", category=jaxsl.SamplingWarning):
        options = {"ess": 400, "simulations_per_step": 50, "progress": False}
        results = [jaxsl.sample(model, x, seed=i, **options) for i, x in enumerate(datasets)]
    return np.array([jaxsl.check(model, x, seed=i).p_value for i, x in enumerate(results)])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--replicates", type=int, default=40)
    options, rows = parser.parse_args(arguments), []
    for name in options.cases:
        model, rival = CASES[name]
        sound = p_values(model, model, options.replicates)
        wrong = p_values(model, model.replace(simulate=rival), -(-options.replicates // 4))
        uniform = stats.kstest(sound, "uniform").pvalue
        rows.append(
            [name, f"{uniform:.2g}", *(f"{np.mean(p <= 0.05):.0%}" for p in (sound, wrong))]
        )
    print(table(["", "KS p", "false alarms", "power"], rows))
