"""The calls that wrote the release's fixtures. The tests repeat them.

A checkpoint belongs to its call, so these models and options must go on computing the same.
"""

import gzip
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxsl
from jaxsl import covariance, likelihoods, proposals, refresh, stages

FIXTURES = Path(__file__).parents[1] / "fixtures" / "958f0cd"

# The data are x + factor @ z. The prior is narrow enough to matter, and no scale is 1, which is
# what most tuned values fall back on.
PRIOR_SD, NOISE_SD = 3.0, 2.0
PRIOR = {"x": dist.Normal(0, PRIOR_SD).expand([2])}
DATA = np.array([3.0, -4.0])
INDEPENDENT = NOISE_SD * np.eye(2)
CORRELATED = NOISE_SD * np.array([[1.0, 0.0], [0.8, 0.6]])
START = {"x": [1.0, -1.0]}


def normal_pair(key):
    return jax.random.normal(key, (2,))


def shift(theta, z, inputs):
    return theta["x"] + inputs["factor"] @ z


def numpy_shift(theta, rng):
    return theta["x"] + NOISE_SD * rng.normal(size=2)


def numpy_shifts(theta, rng, size):
    return theta["x"] + NOISE_SD * rng.normal(size=(size, 2))


def program():
    with numpyro.plate("site", 2):
        x = numpyro.sample("x", dist.Normal(0, PRIOR_SD))
    numpyro.deterministic("negated", -x)


def named_shift(theta, key):
    return {"y": theta["x"] + NOISE_SD * normal_pair(key)}


def named_summaries(data):
    return {"first": data["y"][0], "second": data["y"][1]}


def wide_normal(simulated, observed):
    """Twice the true variance, so that no bundled likelihood could pass for this one."""
    return -jnp.sum((observed - simulated.mean(0)) ** 2) / (4 * NOISE_SD**2)


MODEL = jaxsl.Model(PRIOR, shift, noise=normal_pair, inputs={"factor": INDEPENDENT})
NUMPY = jaxsl.Model.from_numpy(PRIOR, numpy_shift)
BATCHED = jaxsl.Model.from_numpy(PRIOR, numpy_shifts, batched=True)
NAMED = jaxsl.Model(program, named_shift, summarize=named_summaries)


def normal_posterior(noise_covariance):
    variance = np.linalg.inv(np.eye(2) / PRIOR_SD**2 + np.linalg.inv(noise_covariance))
    return variance @ np.linalg.solve(noise_covariance, DATA), variance


def robust_posterior():
    """Normal given each summary's adjustment, which is then integrated out by quadrature."""
    gamma = np.linspace(0.001, 10, 5000)[:, None]
    noise = NOISE_SD**2 * (1 + gamma**2)
    total = noise + PRIOR_SD**2
    weights = np.exp(-gamma / 0.5 - DATA**2 / total / 2) / np.sqrt(total)
    weights /= weights.sum(0)
    means, variances = DATA * PRIOR_SD**2 / total, noise * PRIOR_SD**2 / total
    mean = (weights * means).sum(0)
    return mean, np.diag((weights * (variances + (means - mean) ** 2)).sum(0))


class Run(NamedTuple):
    options: dict
    posterior: tuple  # its mean and covariance
    bias: float = 0.05  # in posterior sds: the estimator's own, at a finite M


PLAIN = normal_posterior(INDEPENDENT**2)
RUNS = {
    "defaults": Run({}, PLAIN),
    "published": Run(
        {
            "inputs": {"factor": CORRELATED},
            "chains": 4,
            "init": {"x": [[9.0, 9.0], [-9.0, 9.0], [9.0, -9.0], [0.0, 0.0]]},
            "warmup": [stages.Burnin(40, scale=1.0), stages.Guided(30), stages.Adapt(100)],
            "proposal": proposals.Haario(),
            "refresh": refresh.Blocks(4),
            "likelihood": "unbiased",
            "simulations_per_step": 40,
        },
        normal_posterior(CORRELATED @ CORRELATED.T),
        bias=0.0,
    ),
    "whitened": Run(
        {
            "inputs": {"factor": CORRELATED},
            "chains": 4,
            "init": START,
            "warmup": 100,
            "proposal": proposals.RobustAdaptive(),
            "refresh": refresh.CrankNicolson(0.5),
            "likelihood": likelihoods.Gaussian(covariance.Whitened()),
            "simulations_per_step": 48,
            "seed": 1,
        },
        normal_posterior(CORRELATED @ CORRELATED.T),
    ),
    "robust": Run(
        {
            "chains": 4,
            "init": START,
            "warmup": [stages.Adapt(48)],
            "likelihood": likelihoods.Misspecified(covariance=covariance.RankCorrelation()),
            "simulations_per_step": 48,
            "seed": 2,
        },
        robust_posterior(),
    ),
    "earlier-result": Run(
        {
            "init": "sample",  # the name of a released result
            "likelihood": likelihoods.Semiparametric(covariance=covariance.GraphicalLasso("auto")),
            "simulations_per_step": 96,
            "seed": 3,
        },
        # The default bandwidth, 0.9 M^(-1/5) sds, widens each margin.
        normal_posterior(INDEPENDENT**2 * (1 + (0.9 * 96**-0.2) ** 2)),
    ),
    "custom": Run(
        {
            "model": NAMED,
            "data": None,
            "summaries": {"second": DATA[1], "first": DATA[0]},
            "chains": 4,
            "warmup": [stages.Bolfi(32), stages.Adapt(48)],
            "likelihood": wide_normal,
            "simulations_per_step": 16,
            "seed": 4,
        },
        normal_posterior(INDEPENDENT**2 * (2 + 1 / 16)),
        bias=0.0,
    ),
    "numpy": Run(
        {
            "model": NUMPY,
            "chains": 2,
            "init": START,
            "warmup": [stages.Burnin(10, scale=2.0, mcwm=False), stages.Adapt(10)],
            "proposal": proposals.RandomWalk(2.5),
            "refresh": refresh.Fresh(),
            "likelihood": likelihoods.Gaussian(covariance.Warton("auto")),
            "simulations_per_step": 16,
            "keep_simulations": True,
            "ess": 500,
            "seed": 5,
        },
        PLAIN,
        bias=0.1,
    ),
    "numpy-kernel": Run(
        {
            "model": BATCHED,
            "chains": 4,
            "init": START,
            "warmup": [stages.Adapt(24)],
            "likelihood": likelihoods.Kernel(1.0),
            "simulations_per_step": 16,
            "seed": 6,
        },
        normal_posterior(2 * INDEPENDENT**2),
    ),
}

# Far too few to make any run's held draws again, so those can only have come from its checkpoint.
TOO_FEW_SIMULATIONS = 100


def unpack(name, folder, release=FIXTURES):
    """A fixture's own bytes in a new file, which a run may write to."""
    path = Path(folder) / name
    path.write_bytes(gzip.decompress((release / f"{name}.gz").read_bytes()))
    return path


def resume(name, checkpoint, **changes):
    options = {"model": MODEL, "data": DATA, "progress": False} | RUNS[name].options | changes
    if isinstance(options.get("init"), str):
        options["init"] = jaxsl.load(unpack(f"{options['init']}.nc", checkpoint.parent))
    return jaxsl.sample(**options, checkpoint=checkpoint)


@cache
def short_fit():
    return jaxsl.sample(MODEL, DATA, draws=40, progress=False)


@cache
def many_fits():
    return jaxsl.sample_many(MODEL, [DATA, np.full(2, np.nan)], draws=10, progress=False)


@cache
def screened():
    options = {"chains": 4, "simulations_per_step": 40, "progress": False}
    return jaxsl.screen(MODEL, DATA, burnin=20, guided=5, **options)


QUIET = {"progress": False}
RESULTS = {
    "sample": short_fit,
    "sample-robust": lambda: resume("robust", None, draws=10),
    "sample-named": lambda: resume("custom", None, draws=10),
    "sample-simulations": lambda: resume("numpy", None, draws=10),
    "sample_many": lambda: many_fits()[0],
    "sample_many-unfitted": lambda: many_fits()[1],
    "predict-prior": lambda: jaxsl.predict(MODEL, draws=10),
    "predict-posterior": lambda: jaxsl.predict(MODEL, short_fit(), draws=10),
    "optimize": lambda: jaxsl.optimize(MODEL, DATA, steps=10, draws=20, **QUIET),
    "variational": lambda: jaxsl.variational(MODEL, DATA, steps=10, draws=20, **QUIET),
    "bolfi": lambda: jaxsl.bolfi(MODEL, DATA, simulations=32, draws=20, **QUIET),
    "abc_pmc": lambda: jaxsl.abc_pmc(MODEL, DATA, particles=100, max_simulations=5000, **QUIET),
}
REPORTS = {
    "check": lambda: jaxsl.check(MODEL, short_fit(), simulations=200),
    "calibrate": lambda: jaxsl.calibrate(MODEL, 2, draws=10, **QUIET),
    "screen": screened,
    "screen.clusters[0]": lambda: screened().clusters[0],
    "profile": lambda: jaxsl.profile(MODEL),
}


# Every word that the command's flags take, under the attribute that reports what it meant.
WORDS = {
    "likelihood": [
        "--likelihood gaussian",
        "--likelihood unbiased --covariance sample",
        "--likelihood semiparametric:silverman --covariance glasso:0.2",
        "--likelihood misspecified:mean:0.3 --covariance rank",
        "--likelihood kernel:0.5:2",
        "--covariance warton:auto",
        "--covariance whitened:0.5",
    ],
    "proposal": [
        "--proposal independent",
        "--proposal random-walk:0.5",
        "--proposal haario:20",
        "--proposal robust-adaptive:0.2",
    ],
    "refresh": [
        "--refresh fresh",
        "--refresh blocks:5",
        "--refresh crank-nicolson:0.9",
        "--proposal haario",
    ],
    "warmup": [
        "--warmup 500",
        "--warmup 500 --init x=[1,-1]",
        "--warmup bolfi:300:lcb,search,burnin:200:0.025:false,guided:300:5,adapt:500",
    ],
}
