"""A posterior from a Gaussian process on the distance between summaries."""

from typing import Any, Literal

import numpy as np
from numpy.random import Generator

from jaxsl._estimation.black_box import BlackBox
from jaxsl._inference.estimates import estimation_plan, warn_of_stop
from jaxsl._inference.opening import opened
from jaxsl._messages.arguments import whole_number
from jaxsl._messages.exceptions import ConvergenceWarning, SamplingWarning
from jaxsl._model.model import Model
from jaxsl._results.fit import Fit, result_of
from jaxsl._results.netcdf import Result
from jaxsl._results.starts import read_start
from jaxsl._runner.budget import make_budget
from jaxsl._runner.driver import attempt, drive
from jaxsl._statistics import mixture
from jaxsl._statistics.clouds import Shape, effective_count, resample, shape_of, spread, tempering
from jaxsl.likelihoods import Kernel
from jaxsl.random._keys import generator
from jaxsl.stages import Bolfi
from jaxsl.stages._acquisition import Landscape, around
from jaxsl.stages._warmup import begin

_LOT, _MOST_FITS = 2000, 5  # importance samples at a time; refits of their proposal
_PAIRS = 20  # pairs of real simulations at the draws, which check the posterior
_FAR = 5.0  # sds of a summary's own noise; under the exact posterior the median gap is about 1


def bolfi(
    model: Model,
    data: Any = None,
    *,
    summaries: Any = None,
    inputs: Any = None,
    simulations: int = 700,
    acquisition: Literal["variance", "lcb"] = "variance",
    draws: int = 1000,
    init: Any = None,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    seed: Any = 0,
    progress: bool = True,
) -> Result:
    """A rough posterior from few simulations, by BOLFI (Gutmann and Corander 2016).

    A Gaussian process models the log Euclidean distance between simulated and observed summaries,
    and chooses where to simulate next. Each summary is scaled by its MAD: over the prior at first,
    then over the latest simulations. The likelihood is the modelled chance of a distance below the
    least mean distance. Its sds are often off by a factor of two, and under a wide prior by far
    more. It warns if real simulations at its draws miss the data. Its search is weak, and
    `emulate` is far more accurate with as many simulations.

    Args:
        model, data, summaries, inputs, seed, progress: As in `sample`.
        simulations: How many to acquire, after a survey of 256 from the prior. Another 40 check
            the posterior.
        acquisition: "variance", the expected integrated variance (Järvenpää et al. 2019), seeks an
            accurate posterior. "lcb", the lower confidence bound, seeks only the optimum.
        draws: How many, from the surrogate. They cost no simulations.
        init: A plausible θ to include in the survey. An improper prior needs one.
        max_simulations, max_seconds: Stop acquiring, with a warning, rather than pass these.

    Returns:
        An ArviZ result. `attrs["ess"]` is that of the importance sampling behind the draws.

    Example:
        >>> import jax, jaxsl, numpyro.distributions as dist
        >>> prior = {"level": dist.Normal(0, 100)}
        >>> model = jaxsl.Model(prior, lambda theta, key: theta["level"] + jax.random.normal(key))
        >>> result = jaxsl.bolfi(model, 7.0, simulations=100, progress=False)
        >>> round(float(result.posterior["level"].median()))
        7
    """
    stage, draws = Bolfi(simulations, acquisition), whole_number("draws", draws)
    rng, budget = generator(seed, "bolfi"), make_budget(max_simulations, max_seconds)
    with opened(model, data, summaries, inputs, budget, progress) as runner:
        # Under a kernel, redundant summaries do no harm.
        plan = estimation_plan(Kernel(1.0), "auto", len(runner.problem.observed))
        population = begin(rng, runner, plan, [stage], read_start(rng, runner, init, 1), 1)
        box, survey = runner.black_box(population.selection), population.survey
        explored = drive(stage._explore(rng, runner, box, survey)).unless_interrupted()
        landscape, stopped = explored.answer(), explored.stopped
        warn_of_stop(runner, stopped, f"the posterior rests on {len(landscape.rows)} simulations")
        points, log_weights = _weighted(rng, box, landscape, shape_of(survey.points), draws)
        positions, ess = points[resample(rng, log_weights, draws)], effective_count(log_weights)
        doubts, late = attempt(_doubts, rng, box, landscape, positions, ess).unless_interrupted()
        warn_of_stop(runner, "" if stopped else late, "it could not be checked")
        fit = Fit(
            "bolfi",
            positions[None],
            selection=population.selection,
            doubts=doubts or [],
            stopped=stopped or late,
            attrs={"acquisition": acquisition, "ess": ess},
        )
        return result_of(runner, fit)


def _weighted(
    rng: Generator, box: BlackBox, landscape: Landscape, wide: Shape, draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """Importance samples of the surrogate posterior, after rounds that fit the proposal."""

    def sampled(density: mixture.Mixture) -> tuple[np.ndarray, np.ndarray]:
        points = mixture.draw(density, rng, _LOT)
        log_weights = landscape.log_likelihood(points) + box.log_prior(points)
        inside = np.isfinite(log_weights)
        return points[inside], (log_weights - mixture.log_density(density, points))[inside]

    safety = density = around(landscape, wide)
    for _ in range(_MOST_FITS):
        points, log_weights = sampled(density)
        if effective_count(log_weights) > _LOT / 4:
            break
        log_weights *= tempering(log_weights, len(points) / 20)
        shape = shape_of(points[resample(rng, log_weights, _LOT)])
        fitted = mixture.student_mixture([1], [shape.mean], [shape.covariance], 5)
        density = mixture.blend([(0.7, fitted), (0.3, safety)])
    lots = [sampled(density) for _ in range(max(-(-4 * draws // _LOT), 2))]
    points, log_weights = map(np.concatenate, zip(*lots, strict=True))
    return points, log_weights


def _unmatched(rng: Generator, box: BlackBox, positions: np.ndarray) -> np.ndarray | None:
    """The observed summaries that most real simulations at the draws miss by far.

    The process can put its minimum in the wrong place, or make it far too broad, with no sign.
    None means that too many simulations fail to tell.
    """
    pairs = box.simulate(rng, np.resize(positions, (_PAIRS, box.size)), 2)
    pairs = pairs[np.isfinite(pairs).all((1, 2))]
    if len(pairs) < 4:
        return None
    rows, noise = np.concatenate(pairs), spread(pairs[:, 0] - pairs[:, 1]) / np.sqrt(2)
    gaps = np.median(np.abs(rows - box.observed), axis=0)
    return gaps > _FAR * np.where(noise > 0, noise, spread(rows)) + 1e-12


def _doubts(
    rng: Generator, box: BlackBox, landscape: Landscape, positions: np.ndarray, ess: float
) -> list[SamplingWarning]:
    far = _unmatched(rng, box, positions)
    # Simulations among the draws: with few, the posterior is the process's guess.
    cloud = shape_of(positions)
    radii = [np.linalg.norm(cloud.whiten(x), axis=1) for x in (positions, landscape.positions)]
    among = radii[1] <= np.quantile(radii[0], 0.9)
    problem = ""
    if far is None:
        problem = "most simulations at its draws fail, so the posterior cannot be checked"
    elif far.any():
        names = np.array(box.names)[far].tolist()
        problem = f"the posterior is misplaced or too wide: most draws miss the observed {names}"
    elif len(positions) >= 100 and among.sum() < 10 * box.size:
        problem = f"only {among.sum()} simulations lie within the posterior"
    elif ess < 100:
        problem = f"its draws are worth only {ess:.0f} independent ones"
    found: list[SamplingWarning] = []
    if problem:
        remedy = "Raise simulations, check that the model can produce the data, or use jaxsl.sample"
        found.append(ConvergenceWarning(f"BOLFI has not converged: {problem}. {remedy}."))
    failed = ~np.isfinite(landscape.rows[among]).all(1)
    if failed.sum() > 0.1 * len(failed):
        found.append(
            SamplingWarning(
                f"{failed.mean():.0%} of the simulations within the posterior failed. BOLFI avoids "
                "regions that fail, but does not weigh θ by its failure rate. Use jaxsl.sample."
            )
        )
    return found
