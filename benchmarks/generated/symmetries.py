"""Exact and near symmetries, which give several modes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.generated import parts
from benchmarks.generated.parts import Study
from benchmarks.generated.priors import bounded, positive, real


def oral_dose(rng: np.random.Generator) -> Study:
    """A drug's concentration in one compartment. Absorption and elimination can flip-flop."""
    hours, dose = np.geomspace(0.25, 12, parts.size(rng, 6, 14)), 100

    def log_curve(xp: Any, absorption: Any, elimination: Any, clearance: Any) -> Any:
        gap = xp.maximum(xp.abs(absorption - elimination), 1e-9)
        rise = xp.log(-xp.expm1(-gap * hours) / gap)
        decay = xp.minimum(absorption, elimination) * hours
        return xp.log(dose * absorption * elimination / clearance) + rise - decay

    def simulate(key: Any, error: Any, *theta: Any) -> Any:
        return jnp.exp(log_curve(jnp, *theta) + error * jax.random.normal(key, hours.shape))

    def log_likelihood(y: Any, error: Any, *theta: Any) -> np.ndarray:
        return parts.log_normal_density(np.log(y), log_curve(np, *theta), error).sum(-1)

    parameters = {
        "error": bounded(0.05, 0.4),
        "absorption": positive(0.2, 2),
        "elimination": positive(0.1, 1),
        "clearance": positive(2, 15),
    }
    return Study(parameters, simulate, log_likelihood, lambda x: x[:, 1] < x[:, 2])


def whale_call(rng: np.random.Generator) -> Study:
    """Normal arrival times of a call at hydrophones on or near a line, which mirrors the whale."""
    hydrophones, sound_speed = parts.size(rng, 6, 12), 1.5  # kilometres a second
    along = np.linspace(-5, 5, hydrophones)
    across = rng.choice([0, 0.05, 0.15]) * rng.normal(size=hydrophones)

    def arrivals(xp: Any, east: Any, north: Any, time: Any) -> Any:
        return time + xp.hypot(east - along, north - across) / sound_speed

    def simulate(key: Any, sd: Any, *source: Any) -> Any:
        return arrivals(jnp, *source) + sd * jax.random.normal(key, (hydrophones,))

    def log_likelihood(y: Any, sd: Any, *source: Any) -> np.ndarray:
        return parts.log_normal_density(y, arrivals(np, *source), sd).sum(-1)

    parameters = {
        "sd": positive(0.03, 0.2),
        "east": real(-3, 3),
        "north": real(-4, 4),
        "time": real(0, 5),
    }
    return Study(parameters, simulate, log_likelihood, lambda x: x[:, 2] > 0)
