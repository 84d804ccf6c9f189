"""The five studies of Picchini, Simola and Corander (2023), as published and with the defaults.

python -m benchmarks studies [STUDY ...] [--only published|defaults|others] [--chains 100]
                             [--methods METHOD ...] [--iterations N] [--starts N] [--toads FILE]
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy.stats import chi2

import jaxsl
from benchmarks import scoring
from benchmarks.problems import references
from jaxsl import covariance, likelihoods, models, proposals, refresh, stages
from jaxsl._cli.tables import read_table

SHRUNK = covariance.Warton(0.95)
METHODS = ("BSL", "ASL", "CSL", "ACSL", "semiBSL")
MIXTURE_TRUTH = {"mu1_x": -5.0, "mu1_y": 10.0, "mu2_x": 30.0, "mu2_y": 20.0}
MIXTURE_SUMMARIES = np.array([-5.0, 10, 30, 20])
MIXTURE_MODES = np.array([[a, b, 25 - a, 30 - b] for a in (-5, 30) for b in (10, 20)])


class Published(NamedTuple):
    model: Callable[[], jaxsl.Model]
    observed: np.ndarray
    likelihood: Any
    simulations: int
    starts: list[tuple[dict[str, float], int, Any]]  # each with its burn-in's steps and scale
    blocks: int
    every: int
    iterations: int
    posterior: str  # as the authors' chains have it
    methods: tuple[str, ...] = ("BSL", "ASL", "CSL", "ACSL")
    mcwm: bool = True


class Study(NamedTuple):
    full: Callable[[], jaxsl.Model]
    observed: np.ndarray
    reference: dict[str, tuple[float, float]]
    covariance: Any
    defaults: dict[str, Any]  # what defines the target, and so is not left to the defaults
    published: Published | None = None

    @property
    def moments(self) -> np.ndarray:
        return np.transpose(list(self.reference.values()))


def boom_bust_start(theta: list[float], burnin: int) -> tuple[dict[str, float], int, Any]:
    """The published steps are on the natural scale. These match them, at the start, in logits."""
    low, high, x = np.array([0, 10, 0, 0]), np.array([1, 80, 1, 1]), np.array(theta)
    scale = np.array([0.005, 0.5, 0.001, 0.001]) * (high - low) / ((x - low) * (high - x))
    return dict(zip(references.BOOM_BUST, theta, strict=True)), burnin, scale


STUDIES = {
    "g-and-k": Study(
        models.g_and_k,
        references.G_AND_K_SUMMARIES,
        references.G_AND_K,
        references.COVARIANCES["g-and-k"],
        {},
        Published(
            partial(models.g_and_k, shortcut=True, log_summaries=True),
            np.log(references.G_AND_K_SUMMARIES),
            "unbiased",
            1000,
            [({"A": 7.389, "B": 7.389, "g": 2.718, "k": 1.221}, 200, 0.025)],
            50,
            30,
            3300,
            "3.064 (0.045), 1.131 (0.103), 1.925 (0.227), 0.499 (0.105)",
        ),
    ),
    "supernova": Study(
        models.supernova,
        references.SUPERNOVA_SUMMARIES,
        references.SUPERNOVA,
        references.COVARIANCES["supernova"],
        {"likelihood": likelihoods.Gaussian(SHRUNK)},
        Published(
            partial(models.supernova, shortcut=True),
            references.SUPERNOVA_SUMMARIES,
            likelihoods.GhuryeOlkin(SHRUNK),
            100,
            [({"Omega_m": 0.896, "w0": -0.5}, 200, (0.01 / (1 - 0.896), 0.01))],
            10,
            50,
            11_200,
            "0.313 (0.092), -1.017 (0.243)",
            mcwm=False,
        ),
    ),
    "boom-bust": Study(
        models.boom_bust,
        references.BOOM_BUST_SUMMARIES,
        references.BOOM_BUST,
        references.COVARIANCES["boom-bust"],
        {},
        Published(
            models.boom_bust,
            references.BOOM_BUST_SUMMARIES,
            "unbiased",
            200,
            # The second start has r = 1, on its bound, which is infinitely far away in logits.
            [
                boom_bust_start([0.8, 65, 0.05, 0.07], 200),
                boom_bust_start([0.99, 75, 0.02, 0.07], 500),
            ],
            20,
            50,
            2000,
            "0.381 (0.023), 49.74 (1.09), 0.0987 (0.0078), 0.169 (0.059)",
            METHODS,
        ),
    ),
    # With 2,500 points in each cluster, each mean is known to 4 / 50.
    "mixture": Study(
        models.gaussian_mixture,
        MIXTURE_SUMMARIES,
        {name: (value, 0.08) for name, value in MIXTURE_TRUTH.items()},
        0.08**2 * np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0.75], [0, 0, 0.75, 1]]),
        {},
    ),
    "alpha-stable": Study(
        models.alpha_stable,
        references.ALPHA_STABLE_SUMMARIES,
        references.ALPHA_STABLE,
        references.COVARIANCES["alpha-stable"],
        {"likelihood": "unbiased", "simulations_per_step": 1000},
        Published(
            models.alpha_stable,
            references.ALPHA_STABLE_SUMMARIES,
            "unbiased",
            1000,
            [({"alpha": 0.8, "beta": 0.95, "gamma": 2.0, "delta": 1.0}, 200, 0.01)],
            50,
            30,
            5200,
            "1.012 (0.056), 0.565 (0.100), 0.892 (0.099), 0.43 (1.49)",
            ("BSL", "CSL"),
        ),
    ),
}


def inside(study: Study, draws: np.ndarray) -> np.ndarray:
    """Whether each draw is within the 99.9% ellipsoid of the reference posterior."""
    gaps = draws - study.moments[0]
    distance = np.einsum("...i,ij,...j", gaps, np.linalg.inv(study.covariance), gaps)
    return distance < chi2.ppf(0.999, gaps.shape[-1])


def settled(study: Study, draws: np.ndarray) -> np.ndarray:
    """A chain has arrived if over 80% of its last 500 draws are inside."""
    return inside(study, draws[:, -500:]).mean(1) > 0.8


def mixture_screen(seed: int = 0, chains: int = 100) -> Any:
    """The prior treats the components alike, and has no bounds, so steps are on θ's own scale."""
    model = models.gaussian_mixture(prior=dict.fromkeys(MIXTURE_TRUTH, dist.Normal(10, 25)))
    starts = np.random.default_rng(seed).uniform(-30, 50, (4, chains))
    options = {"burnin": 49, "scale": 0.2, "chains": chains, "seed": seed, "progress": False}
    init = dict(zip(MIXTURE_TRUTH, starts, strict=True))
    return jaxsl.screen(model, summaries=MIXTURE_SUMMARIES, init=init, **options)


def chains_per_mode(screen: Any, step: int, within: float) -> np.ndarray:
    points = np.column_stack([screen.paths[name][:, step] for name in MIXTURE_TRUTH])
    return (np.abs(points[:, None] - MIXTURE_MODES).max(2) < within).sum(0)


def row(name: str, method: str, arrived: str, draws: np.ndarray, seconds: float) -> dict[str, Any]:
    flat = draws.reshape(-1, draws.shape[-1])
    moments = zip(flat.mean(0), flat.std(0), strict=True) if len(flat) else ()
    return {
        "study": name,
        "method": method,
        "arrived": arrived,
        "posterior mean (sd)": ", ".join(f"{mean:.4g} ({sd:.3g})" for mean, sd in moments),
        "least ESS": f"{scoring.least_ess(draws):.0f}" if len(flat) else "",
        "seconds": f"{seconds:.0f}",
    }


def quoted(name: str, source: str, posterior: str) -> dict[str, Any]:
    blank = row(name, source, "", np.zeros((0, 0, 1)), 0)
    return blank | {"posterior mean (sd)": posterior, "seconds": ""}


def timed(method: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return method(*arguments, progress=False, **options), time.perf_counter() - started


def with_defaults(name: str, study: Study, data: Any = None) -> dict[str, Any]:
    given = {"summaries": study.observed} if data is None else {"data": data}
    # The published posteriors are those of a synthetic likelihood, normal summaries or not.
    options = {"likelihood": "gaussian"} | study.defaults
    result, seconds = timed(jaxsl.sample, study.full(), **given, **options)
    draws, attrs = scoring.draws_of(result), result.attrs
    mean_error, sd_error = scoring.errors(draws, *study.moments)
    method = f"defaults (M = {attrs['simulations_per_step']}, G = {attrs['blocks']})"
    verdict = f"means within {mean_error:.2f} sd, sds within {sd_error:.0%}"
    return row(name, method, verdict + ", not converged" * (not attrs["converged"]), draws, seconds)


def as_published(name: str, study: Study, options: Any) -> Iterator[dict[str, Any]]:
    setup = study.published
    if setup is None:
        started, found = time.perf_counter(), mixture_screen(chains=options.chains)
        counts = [chains_per_mode(found, step, 4).sum() for step in (49, 50, 55)]
        ends = chains_per_mode(found, -1, 1)
        text = f"within 4 at steps 49, 50, 55: {', '.join(map(str, counts))}; by mode at 79: {ends}"
        yield row(name, "screen", text, np.zeros((0, 0, 4)), time.perf_counter() - started)
        return
    model, total = setup.model(), min(options.iterations or setup.iterations, setup.iterations)
    for number, (start, burnin, scale) in enumerate(setup.starts[: options.starts], 1):
        for method in options.methods or setup.methods:
            correlated, guided = "CSL" in method, 300 * method.startswith("A")
            kept = min(1000, (total - burnin - guided) // 2)
            warmup = [stages.Burnin(burnin, scale, mcwm=setup.mcwm and not correlated)]
            warmup += [stages.Guided(guided)] if guided else []
            result, seconds = timed(
                jaxsl.sample,
                model,
                summaries=setup.observed,
                chains=options.chains,
                draws=kept,
                simulations_per_step=setup.simulations,
                likelihood="semiparametric" if method == "semiBSL" else setup.likelihood,
                refresh=refresh.Blocks(setup.blocks) if correlated else refresh.Fresh(),
                warmup=[*warmup, stages.Adapt(total - burnin - guided - kept)],
                proposal=proposals.Haario(setup.every),
                init=start,
            )
            draws = scoring.draws_of(result)
            good = settled(study, draws)
            notes = [f"G = {setup.blocks}"] * correlated + [f"start {number}"] * (
                len(setup.starts) > 1
            )
            notes += ["shortcut"] * bool(model.shortcut) + [f"{total} steps"]
            label = f"{method} ({', '.join(notes)})"
            yield row(name, label, f"{good.sum()} of {options.chains}", draws[good], seconds)


def other_methods(name: str, study: Study) -> Iterator[dict[str, Any]]:
    if name != "supernova":
        return
    for method, posterior in (
        (jaxsl.bolfi, "0.289, -0.99, from a different simulator"),
        (jaxsl.abc_pmc, "0.31, -1.05"),
    ):
        result, seconds = timed(method, models.supernova(shortcut=True), summaries=study.observed)
        label = f"{method.__name__} (shortcut, {result.attrs['simulations_total']:,} simulations)"
        yield row(name, label, "", scoring.draws_of(result), seconds)
        yield quoted(name, f"published {method.__name__}", posterior)


def rows_for(name: str, study: Study, options: Any, data: Any = None) -> Iterator[dict[str, Any]]:
    yield quoted(
        name, "reference", ", ".join(f"{m:.4g} ({s:.3g})" for m, s in study.reference.values())
    )
    if study.published:
        yield quoted(name, "authors' chains", study.published.posterior)
    if options.only in (None, "defaults"):
        yield with_defaults(name, study, data)
    if options.only in (None, "published") and data is None:
        yield from as_published(name, study, options)
    if options.only in (None, "others"):
        yield from other_methods(name, study)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--only", choices=["published", "defaults", "others"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="default: the paper's")
    parser.add_argument("--chains", type=int, default=100)
    parser.add_argument("--iterations", type=int, help="cut each published run to this many steps")
    parser.add_argument("--starts", type=int, help="use only the first so many published starts")
    parser.add_argument("--toads", metavar="FILE", help="also fit the real toad data")
    options = parser.parse_args(arguments)
    jobs = [(name, STUDIES[name], None) for name in options.studies or STUDIES]
    if options.toads:
        data = read_table(options.toads).data
        model = partial(models.toad, missing=np.isnan(data))
        jobs.append(("toads", Study(model, np.zeros(0), references.TOAD, None, {}), data))
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsl.SamplingWarning)  # the table says what went wrong
        for name, study, data in jobs:
            for found in rows_for(name, study, options, data):
                print(*found.values(), sep=" | ", file=sys.stderr, flush=True)
                rows.append(found)
    print(scoring.markdown(rows))
