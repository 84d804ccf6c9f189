"""The ten tasks of sbibm (Lueckmann et al. 2021), and its classifier two-sample test (C2ST).

Observations, reference draws and fixed arrays are read from a folder, and are not redistributed.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxsl

BUDGETS = (1000, 10_000, 100_000)
# The best of all published methods at those numbers of simulations, over ten observations.
MLP_RECORDS = {
    "gaussian_linear": (0.614, 0.536, 0.505),
    "gaussian_linear_uniform": (0.631, 0.527, 0.507),
    "gaussian_mixture": (0.669, 0.551, 0.531),
    "two_moons": (0.610, 0.528, 0.518),
    "slcp": (0.921, 0.713, 0.578),
    "slcp_distractors": (0.970, 0.931, 0.753),
    "bernoulli_glm": (0.634, 0.554, 0.515),
    "bernoulli_glm_raw": (0.841, 0.658, 0.536),
    "sir": (0.637, 0.561, 0.525),
    "lotka_volterra": (0.909, 0.738, 0.695),
}
FOREST_RECORDS = {
    "gaussian_linear": (0.546, 0.508, 0.500),
    "gaussian_mixture": (0.642, 0.510, 0.501),
    "two_moons": (0.583, 0.522, 0.502),
    "slcp": (0.876, 0.654, 0.534),
    "bernoulli_glm": (0.639, 0.585, 0.544),
    "sir": (0.525, 0.513, 0.505),
    "lotka_volterra": (0.619, 0.579, 0.544),
}


def box(limit: float, size: int) -> Any:
    return dist.Uniform(-limit, limit).expand([size])


def gaussian_linear(x: Any, key: Any) -> Any:
    return x + np.sqrt(0.1) * jax.random.normal(key, (10,))


def gaussian_mixture(x: Any, key: Any) -> Any:
    coin, noise = jax.random.split(key)
    return x + jnp.where(jax.random.bernoulli(coin), 1, 0.1) * jax.random.normal(noise, (2,))


def two_moons(x: Any, key: Any) -> Any:
    first, second = jax.random.split(key)
    angle = np.pi * (jax.random.uniform(first) - 0.5)
    radius = 0.1 + 0.01 * jax.random.normal(second)
    moon = jnp.array([radius * jnp.cos(angle) + 0.25, radius * jnp.sin(angle)])
    return moon + jnp.array([-jnp.abs(x[0] + x[1]), x[1] - x[0]]) / np.sqrt(2)


def slcp(x: Any, key: Any) -> Any:
    first, second = jax.random.normal(key, (2, 4))
    variance, covariance = x[2:4] ** 4 + 1e-6, jnp.tanh(x[4]) * x[2] ** 2 * x[3] ** 2
    slope = covariance / jnp.sqrt(variance[0])
    u = x[0] + jnp.sqrt(variance[0]) * first
    v = x[1] + slope * first + jnp.sqrt(variance[1] - slope**2) * second
    return jnp.column_stack([u, v]).ravel()


def slcp_distractors(constants: Any) -> Callable[[Any, Any], Any]:
    centres, factors, order = (
        constants[f"distractor_{name}"] for name in ("loc", "scale_tril", "permutation")
    )

    def simulate(x: Any, key: Any) -> Any:
        keys = jax.random.split(key, 4)
        chosen = jax.random.randint(keys[0], (), 0, len(centres))
        noise = jnp.asarray(factors)[chosen] @ jax.random.normal(keys[1], (92,))
        useless = jnp.asarray(centres)[chosen] + noise / jnp.sqrt(jax.random.exponential(keys[2]))
        return jnp.concatenate([slcp(x, keys[3]), useless])[order]

    return simulate


def spikes(design: np.ndarray, raw: bool) -> Callable[[Any, Any], Any]:
    def simulate(x: Any, key: Any) -> Any:
        y = 1.0 * jax.random.bernoulli(key, jax.nn.sigmoid(design @ x))
        return y if raw else y @ design

    return simulate


def solved(slope: Callable[[Any], Any], start: Any, gap: float, steps: int, times: int = 10) -> Any:
    """The state at each time, `gap` apart from 0, by the classical Runge-Kutta method."""
    size = gap / steps

    def step(_: Any, state: Any) -> Any:
        first = slope(state)
        second = slope(state + size / 2 * first)
        third = slope(state + size / 2 * second)
        return state + size / 6 * (first + 2 * second + 2 * third + slope(state + size * third))

    def advance(state: Any, _: Any) -> Any:
        return jax.lax.fori_loop(0, steps, step, state), state

    return jax.lax.scan(advance, jnp.asarray(start), length=times)[1]


def sir(x: Any, key: Any) -> Any:
    def slope(state: Any) -> Any:
        infections = x[0] * state[0] * state[1]
        return jnp.array([-infections, infections - x[1] * state[1]])

    infected = solved(slope, [1 - 1e-6, 1e-6], 17, 34)[:, 1].clip(0, 1)
    return (jax.random.uniform(key, (1000, 10)) < infected).sum(0)


def lotka_volterra(x: Any, key: Any) -> Any:
    def slope(logs: Any) -> Any:
        prey, predators = jnp.exp(logs)
        return jnp.array([x[0] - x[1] * predators, x[3] * prey - x[2]])

    counts = jnp.exp(solved(slope, np.log([30.0, 1.0]), 2.1, 42)).T.ravel().clip(1e-10, 1e4)
    return counts * jnp.exp(0.1 * jax.random.normal(key, (20,)))


def model(task: str, folder: Path) -> jaxsl.Model:
    constants = dict(np.load(folder / "constants.npz"))
    precision, design = constants["glm_prior_precision"], constants["glm_design"]
    smooth = dist.MultivariateNormal(np.zeros(10), np.linalg.inv(precision.astype(float)))
    prior, simulate = {
        "gaussian_linear": (dist.Normal(0, np.sqrt(0.1)).expand([10]), gaussian_linear),
        "gaussian_linear_uniform": (box(1, 10), gaussian_linear),
        "gaussian_mixture": (box(10, 2), gaussian_mixture),
        "two_moons": (box(1, 2), two_moons),
        "slcp": (box(3, 5), slcp),
        "slcp_distractors": (box(3, 5), slcp_distractors(constants)),
        "bernoulli_glm": (smooth, spikes(design, False)),
        "bernoulli_glm_raw": (smooth, spikes(design, True)),
        "sir": (dist.LogNormal(np.log([0.4, 0.125]), np.array([0.5, 0.2])), sir),
        "lotka_volterra": (dist.LogNormal(np.array([-0.125, -3, -0.125, -3]), 0.5), lotka_volterra),
    }[task]
    return jaxsl.Model({"x": prior}, lambda theta, key: simulate(theta["x"], key), dtype=float)


def observation(task: str, folder: Path, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The summaries and the reference draws of observation `number`, which counts from 1."""
    twin = task.removesuffix("_raw").removesuffix("_distractors")
    observed = np.load(folder / f"{task}.npz")["observed"][number - 1]
    return observed, np.load(folder / f"{twin}.npz")["reference"][number - 1]


def c2st(reference: np.ndarray, draws: np.ndarray, forest: bool = False, folds: int = 5) -> float:
    """The accuracy of a classifier at telling the two apart, on the first `folds` of 5 folds."""
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    points = (np.vstack([reference, draws]) - reference.mean(0)) / reference.std(0)
    labels = np.arange(len(points)) >= len(reference)
    classifier = MLPClassifier((10 * points.shape[1],) * 2, max_iter=10_000, random_state=1)
    classifier = RandomForestClassifier(random_state=1) if forest else classifier
    splits = list(KFold(5, shuffle=True, random_state=1).split(points))[:folds]
    return float(cross_val_score(classifier, points.astype(np.float32), labels, cv=splits).mean())
