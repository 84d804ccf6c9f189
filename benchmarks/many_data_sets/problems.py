"""From a seed to a model, its data sets, and their exact posteriors."""

import inspect
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats
from threadpoolctl import threadpool_limits

import jaxsl
from benchmarks.generated import parts, priors
from benchmarks.generated.problems import CACHE
from benchmarks.many_data_sets.families import FAMILIES, RowStudy
from jaxsl._runner.runner import digest
from jaxsl._statistics.clouds import effective_count, safe_factor, tempering

ROWS = 50, 1000
_DRAWS, _FINAL_DRAWS, _MOST_ROUNDS = 1000, 6000, 60
_LEAST_EFFECTIVE = 800  # which leaves an error of 0.035 sd in a mean


class Cohort(NamedTuple):
    """The priors are drawn as for `benchmarks.generated`, so half are 3 to 1,000 times too wide."""

    family: str
    study: RowStudy
    priors: list[priors.Prior]
    widening: float
    datasets: list[np.ndarray]
    designs: list[np.ndarray]  # [rows, covariates], even where there are none
    truths: np.ndarray

    @property
    def model(self) -> jaxsl.Model:
        """It makes the most rows."""
        return self._model(self.designs[0] if self.study.covariates else np.zeros((ROWS[1], 0)))

    def model_for(self, index: int) -> jaxsl.Model:
        """It makes data like one data set."""
        return self._model(self.designs[index])

    def _model(self, design: np.ndarray) -> jaxsl.Model:
        study, names = self.study, list(self.study.parameters)

        def simulate(theta: dict[str, Any], key: Any, inputs: Any) -> Any:
            x = inputs if study.covariates else design
            return study.simulate(key, x, *(theta[name] for name in names))

        return jaxsl.Model(
            {name: x.distribution() for name, x in zip(names, self.priors, strict=True)},
            simulate,
            summarize=jaxsl.summaries.series if study.in_time else jaxsl.summaries.exchangeable,
            inputs=design if study.covariates else None,
        )

    @property
    def inputs(self) -> list[np.ndarray] | None:
        return self.designs if self.study.covariates else None


def cohort(seed: int, count: int = 50) -> Cohort:
    """Develop on seeds up to 1,000, and report above."""
    rng, family = np.random.default_rng([seed, 4]), FAMILIES[seed % len(FAMILIES)]
    study, widening = family(rng), priors.draw_widening(rng)
    drawn = partial(priors.draw_priors, parameters=list(study.parameters.values()))
    chosen, _ = drawn(rng, widening=widening, uniform=False)
    truths = np.array([_truth(rng, study, chosen, widening) for _ in range(count)])
    lengths = np.exp(rng.uniform(*np.log(ROWS), count)).round().astype(int)
    designs = np.array([parts.covariates(rng, ROWS[1], study.covariates).T for _ in truths])
    keys = jax.random.split(jax.random.key(seed), count)
    full = np.asarray(jax.jit(jax.vmap(study.simulate))(keys, designs, *truths.T), float)
    cut = ([x[:n] for x, n in zip(y, lengths, strict=True)] for y in (full, designs))
    return Cohort(family.__name__, study, chosen, widening, *cut, truths)


def _truth(rng: np.random.Generator, study: RowStudy, chosen: Any, widening: float) -> list[float]:
    """From the prior. If that was widened, from the plausible range, where real data lie."""
    if widening == 1:
        return [prior.from_normal(rng.normal()) for prior in chosen]
    return [priors.plausible_value(rng, x) for x in study.parameters.values()]


def exact_posteriors(seed: int, problem: Cohort) -> np.ndarray:
    """`exact_moments` of every data set. They are kept on disk, under a digest of the problem."""
    code = [
        np.frombuffer(
            f"{problem.priors}{inspect.getsource(FAMILIES[seed % len(FAMILIES)])}".encode(),
            np.uint8,
        )
    ]
    path = CACHE / f"cohort-{seed}-{digest(*code, *problem.datasets)[:12]}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
            np.save(
                path, list(pool.map(partial(exact_moments, problem), range(len(problem.truths))))
            )
    return np.load(path)


def exact_moments(problem: Cohort, index: int) -> np.ndarray:
    """The means and sds [2, p], by tempered importance sampling. NaN if too few draws count."""
    rng, size = np.random.default_rng(index), len(problem.priors)
    mean, covariance, power = np.zeros(size), np.eye(size), 0.0
    proposal = stats.multivariate_t(mean, covariance, df=4)

    def drawn(count: int) -> tuple[np.ndarray, ...]:
        noise = proposal.rvs(count, random_state=rng)
        z = mean + noise @ safe_factor(1.2 * covariance, mean).T
        theta = np.array(
            [x.from_normal(y.clip(-8, 8)) for x, y in zip(problem.priors, z.T, strict=True)]
        )
        data = problem.datasets[index], problem.designs[index]
        with np.errstate(all="ignore"):
            found = problem.study.log_likelihood(*data, *theta[..., None])
        kept = np.isfinite(found) & (abs(z) < 8).all(1)
        base = -np.square(z).sum(1) / 2 - proposal.logpdf(noise)
        return z[kept], theta.T[kept], base[kept], found[kept]

    for _ in range(_MOST_ROUNDS):
        z, _, base, found = drawn(_DRAWS)
        if len(z) <= 2 * size:
            return np.full((2, size), np.nan)
        last, power = power == 1, power + tempering(found, len(z) / 5, max(1 - power, 1e-9))
        weights = special.softmax(base + (power := min(power, 1.0)) * found) + 1e-3 / len(z)
        mean, covariance = weights @ z / weights.sum(), np.cov(z.T, aweights=weights)
        if last:
            break
    for count in (_FINAL_DRAWS, 3 * _FINAL_DRAWS, 8 * _FINAL_DRAWS):
        z, theta, base, found = drawn(count)
        weights = special.softmax(base + found)
        if effective_count(base + found) >= _LEAST_EFFECTIVE:
            return np.array([weights @ theta, np.sqrt(weights @ (theta - weights @ theta) ** 2)])
        weights += 1e-3 / len(z)
        mean, covariance = weights @ z / weights.sum(), np.cov(z.T, aweights=weights)
    return np.full((2, size), np.nan)
