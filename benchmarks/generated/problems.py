"""From a seed to a model, an observation and its exact posterior."""

import ast
import hashlib
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxsl
from benchmarks.generated import (
    chains,
    extremes,
    fresh,
    independent,
    mixtures,
    parts,
    priors,
    reference,
    regressions,
    symmetries,
)

Family = Callable[[np.random.Generator], parts.Study]

CACHE = Path(__file__).parents[1] / "output" / "generated"
LAST_DEVELOPMENT_SEED, MOST_ATTEMPTS = 1000, 50
FAMILIES: tuple[Family, ...] = (
    regressions.litters,
    chains.arch,
    chains.branching,
    independent.dilutions,
    regressions.field_trial,
    extremes.floods,
    mixtures.fish_lengths,
    symmetries.oral_dose,
    independent.plant_cover,
    regressions.bird_counts,
    chains.seizures,
    extremes.claims,
    mixtures.parasites,
    symmetries.whale_call,
    independent.reaction_times,
    chains.gompertz,
)


class Generated(NamedTuple):
    family: str
    model: jaxsl.Model
    observed: np.ndarray
    exact: Callable[[], np.ndarray]  # posterior draws [n, p], in the order of the prior
    mode_of: Callable[[np.ndarray], np.ndarray] | None
    widening: float  # how many times too wide the prior is, in its widened parameters


class Candidate(NamedTuple):
    study: parts.Study
    priors: list[priors.Prior]
    truth: np.ndarray
    widening: float


def family_of(seed: int) -> Family:
    families = FAMILIES + (fresh.FAMILIES if seed > LAST_DEVELOPMENT_SEED else ())
    return families[seed % len(families)]


def candidate(seed: int, attempt: int) -> Candidate:
    """Every attempt has the same widening, so that redrawing does not favour narrow priors."""
    widening = priors.draw_widening(np.random.default_rng([seed, 0, 1]))
    rng = np.random.default_rng([seed, attempt, 2])
    study = family_of(seed)(rng)
    parameters = list(study.parameters.values())
    return Candidate(study, *priors.draw_priors(rng, parameters, widening, study.uniform), widening)


def model_of(drawn: Candidate) -> jaxsl.Model:
    names, simulator = list(drawn.study.parameters), drawn.study.simulate

    def simulate(theta: dict[str, Any], key: Any) -> Any:
        return simulator(key, *(theta[name] for name in names))

    prior = {name: x.distribution() for name, x in zip(names, drawn.priors, strict=True)}
    return jaxsl.Model(prior, simulate)


def exact_posterior(
    rng: np.random.Generator, drawn: Candidate, observed: np.ndarray
) -> np.ndarray | None:
    def log_likelihood(theta: np.ndarray) -> np.ndarray:
        return drawn.study.log_likelihood(observed, *theta.T[:, :, None])

    with threadpool_limits(1):  # The matrices are too small to share among threads.
        return reference.posterior(rng, drawn.priors, log_likelihood, drawn.study.mode_of)


def solve(seed: int) -> dict[str, Any]:
    """The first attempt whose posterior has stable sds, with its observation and draws."""
    for attempt in range(MOST_ATTEMPTS):
        drawn, rng = candidate(seed, attempt), np.random.default_rng([seed, attempt, 3])
        key = jax.random.key(int(rng.integers(2**31)))
        observed = np.asarray(jax.jit(drawn.study.simulate)(key, *drawn.truth), float)
        try:
            draws = exact_posterior(rng, drawn, observed)
        except reference.Unresolved as error:
            print(f"Seed {seed} is drawn again. {error}", file=sys.stderr)
            continue
        if draws is not None:
            return {"attempt": attempt, "observed": observed, "draws": draws}
    raise RuntimeError(f"None of {MOST_ATTEMPTS} posteriors of seed {seed} has stable sds.")


def cache_path(seed: int) -> Path:
    """It changes with the code of the family and its parts, but not with comments or layout."""
    family = family_of(seed)
    sources = map(inspect.getsource, (family, parts, priors, candidate))
    code = "".join(ast.unparse(ast.parse(source)) for source in sources)
    return CACHE / f"{seed}-{hashlib.sha256(code.encode()).hexdigest()[:12]}.npz"


def solution(seed: int) -> dict[str, Any]:
    path = cache_path(seed)
    if not path.exists():
        found = solve(seed)
        path.parent.mkdir(parents=True, exist_ok=True)
        # Another process may be reading the cache, and must never see half of a file.
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, **found)
        partial.replace(path)
    with np.load(path) as file:
        return dict(file)


def problem(seed: int) -> Generated:
    """The problem of a seed. Seeds above 1,000 also draw from the held-out families.

    Errors are measured in posterior sds, which a very heavy tail makes unstable. So where the exact
    posterior of a parameter has a kurtosis above 30, on the user's scale, everything but the family
    and the widening is drawn again. No fitted method has a say in that. The rule needs the exact
    posterior, so the first call for a seed takes seconds, and later ones read a cache.

    A problem whose exact posterior fails the check of its own error is also drawn again, with a
    line on stderr. That leaves out a few of the hardest, under the widest priors.
    """
    found = solution(seed)
    drawn = candidate(seed, int(found["attempt"]))
    name, model = family_of(seed).__name__, model_of(drawn)
    exact, mode_of = found["draws"].copy, drawn.study.mode_of
    return Generated(name, model, found["observed"], exact, mode_of, drawn.widening)
