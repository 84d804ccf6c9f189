"""Whole steps of the same random walk, on simulators as first written and on their NumPy twins."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax.numpy as jnp
import loky
import numpy as np
import numpyro.distributions as dist
from scipy.special import expit, logit

import jaxsl
from benchmarks.speed import numpy_sampler
from benchmarks.speed.against_numpy import CHAINS, agree, draws_lasting, estimates_per_second
from benchmarks.speed.common import ONE_THREAD, Row
from benchmarks.speed.fields import FIELDS
from benchmarks.speed.first_written import DEVELOPED_ON, Twins
from benchmarks.speed.held_out import HELD_OUT
from jaxsl._runner import devices

SIMULATIONS, BLOCKS = 64, 8
BATCHES = 1, 4, 16, 64  # chains at a time, of which NumPy takes its fastest
SUITES = {"developed on": DEVELOPED_ON | FIELDS, "held out": HELD_OUT}


def model_of(twins: Twins) -> jaxsl.Model:
    return jaxsl.Model(
        {f"x{i}": dist.Uniform(*side) for i, side in enumerate(twins.box)},
        lambda theta, key: twins.simulate(*theta.values(), key),
        summarize=lambda x: jnp.stack(twins.summarize(jnp, x)),
    )


def numpy_rows(twins: Twins, theta: np.ndarray, rng: Any, simulations: int, _: Any = None) -> Any:
    """[chains, M, d], from θ [chains, p]."""
    values = np.repeat(theta, simulations, axis=0).T[..., None]
    data = twins.in_numpy(*values, rng, values.shape[1])
    return np.stack(twins.summarize(np, data), -1).reshape(len(theta), simulations, -1)


def setting(twins: Twins) -> tuple[dict[str, Any], numpy_sampler.Task, np.ndarray]:
    """The chains start from a normal approximation to the posterior, in logits."""
    rng, box = np.random.default_rng(0), np.array(twins.box, float)
    centre = logit((twins.truth - box[:, 0]) / np.ptp(box, axis=1))

    def theta_at(positions: np.ndarray) -> np.ndarray:
        return box[:, 0] + np.ptp(box, axis=1) * expit(positions)

    moves = np.vstack([0 * centre, 0.1 * np.eye(len(box))])
    rows = numpy_rows(twins, theta_at(centre + moves), rng, 1000)
    observed, slopes = rows[0].mean(0), (rows[1:].mean(1) - rows[0].mean(0)) / 0.1
    precision = slopes @ np.linalg.solve(np.cov(rows[0].T), slopes.T) + np.eye(len(box))
    positions = rng.multivariate_normal(centre, np.linalg.inv(precision), CHAINS)
    step, model = np.linalg.inv(precision) * 2 / len(box), model_of(twins)
    options = {
        "model": model,
        "summaries": observed,
        "chains": CHAINS,
        "init": dict(zip(model.prior, theta_at(positions).T, strict=True)),
        "warmup": 0,
        "simulations_per_step": SIMULATIONS,
        "proposal": jaxsl.proposals.RandomWalk(cov=step),
    }
    task = numpy_sampler.Task(
        partial(numpy_rows, twins), SIMULATIONS, observed, box, 1, step, False, 1
    )
    return options, task, positions


def compared(pool: Any, twins: Twins, repeats: int, seconds: float) -> Iterator[tuple[Any, ...]]:
    """For each way to run it: the ratios to NumPy, µs a simulation on a core, and agreement."""
    options, task, positions = setting(twins)
    trial = partial(pool.submit, numpy_sampler.run, positions=positions[:64], seconds=0, seed=0)
    task = max((task._replace(batch=x) for x in BATCHES), key=lambda x: trial(x).result()[0])
    ways = {
        "": options,
        ", with Blocks": options | {"refresh": jaxsl.refresh.Blocks(BLOCKS)},
        ", rewrite=False": options | {"model": options["model"].replace(rewrite=False)},
    }
    draws = {way: draws_lasting(own, seconds) for way, own in ways.items()}
    found: dict[str, list[Any]] = {way: [] for way in ways}
    for seed in range(repeats):
        speed, steps, ends = numpy_sampler.run_on_all(pool, task, positions, seconds, seed)
        for way, own in ways.items():
            rate, result = estimates_per_second(own, draws[way], seed)
            each = 1e6 * devices.cores() / rate / SIMULATIONS
            found[way].append((rate / speed, each, agree(result, steps, *ends, twins.box)))
    for way, runs in found.items():
        ratios, each, same = zip(*runs, strict=True)
        yield way, list(ratios), np.median(each), all(same)


def rows(names: list[str] | None, repeats: int, seconds: float) -> Iterator[Row]:
    with loky.ProcessPoolExecutor(devices.cores(), env=ONE_THREAD) as pool:
        for suite, members in SUITES.items():
            ratios: dict[str, list[Any]] = {}
            for name in (x for x in members if not names or x in names):
                for way, found, each, same in compared(pool, members[name](), repeats, seconds):
                    ratios.setdefault(way, []).append(found)
                    note, target = f"{each:.3g} µs a simulation on a core", "≥ 1.5" * (not way)
                    yield Row(f"as first written, over NumPy{way}", name, found, target, note, same)
            for way, found in ratios.items():
                case, mean = (
                    f"geometric mean of {len(found)} {suite}",
                    np.exp(np.log(found).mean(0)),
                )
                yield Row(
                    f"as first written, over NumPy{way}", case, mean.tolist(), "≥ 3" * (not way)
                )
