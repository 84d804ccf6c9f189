"""Likelihood estimates per second: the same random walk in jaxsl and in NumPy, and the limit."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import loky
import numpy as np
import numpyro.distributions as dist
from scipy.special import expit, logit

import jaxsl
from benchmarks import scoring
from benchmarks.problems import references
from benchmarks.speed import numpy_models, numpy_sampler
from benchmarks.speed.common import ONE_THREAD, Row, quiet_sample
from benchmarks.studies import MIXTURE_TRUTH, STUDIES
from jaxsl import models
from jaxsl._model.inspection import inspect_model
from jaxsl._model.simulator import Conditions
from jaxsl._runner import devices, layout
from jaxsl._runner.compiler import compiled, execute
from jaxsl._xla.fusion import once
from jaxsl.random._keys import consecutive

CHAINS = 128


class Case(NamedTuple):
    model: Any  # takes prior=
    simulator: str  # its NumPy twin
    simulations: int
    batch: int  # chains at a time in tuned NumPy, about the best found for each
    box: list[tuple[float, float]]
    study: str
    shrinkage: float = 1.0
    blocks: int = 1
    headline: bool = False


_G_AND_K = Case(models.g_and_k, "g_and_k", 50, 1, [(0, 10)] * 4, "g-and-k")
_SUPERNOVA = Case(models.supernova, "supernova", 100, 1, [(0, 1), (-3, 0)], "supernova", 0.95)
_AROUND = [(x - 5, x + 5) for x in MIXTURE_TRUTH.values()]
_STABLE = [(0.5, 2), (-1, 1), (0, 5), (-6, 6)]
CASES = {
    "g-and-k": _G_AND_K._replace(headline=True),
    "supernova": _SUPERNOVA._replace(headline=True),
    "boom-bust": Case(
        models.boom_bust, "boom_bust", 200, 8, [(0, 1), (10, 80), (0, 1), (0, 1)], "boom-bust"
    )._replace(headline=True),
    "mixture": Case(models.gaussian_mixture, "mixture", 20, 1, _AROUND, "mixture", headline=True),
    "alpha-stable": Case(
        models.alpha_stable, "alpha_stable", 200, 1, _STABLE, "alpha-stable", headline=True
    ),
    "MA(2)": Case(models.ma2, "ma2", 500, 8, [(-2, 2), (-1, 1)], "ma2", headline=True),
    "g-and-k, stored noise": _G_AND_K._replace(blocks=10),
    "g-and-k shortcut": _G_AND_K._replace(
        model=partial(models.g_and_k, shortcut=True), simulator="g_and_k_shortcut", batch=64
    ),
    "supernova shortcut": _SUPERNOVA._replace(
        model=partial(models.supernova, shortcut=True), simulator="supernova_shortcut", batch=16
    ),
}


def setting(case: Case) -> tuple[jaxsl.Model, np.ndarray, dict[str, Any], np.ndarray]:
    """The model, its observed summaries, and starts near the posterior: as θ, and in logits."""
    rng, box = np.random.default_rng(0), np.array(case.box, float)
    if case.study == "ma2":
        observed = references.ma2_series()
        names, starts = ("theta1", "theta2"), references.ma2_draws(observed, 512)
    else:
        study = STUDIES[case.study]
        observed, names = study.observed, study.reference
        starts = rng.multivariate_normal(study.moments[0], study.covariance, 512)
    positions = logit(np.clip((starts - box[:, 0]) / np.ptp(box, axis=1), 0.01, 0.99))
    theta = dict(zip(names, (box[:, 0] + np.ptp(box, axis=1) * expit(positions)).T, strict=True))
    prior = {name: dist.Uniform(*side) for name, side in zip(names, case.box, strict=True)}
    return case.model(prior=prior), observed, theta, positions


def walk_options(case: Case, chains: int) -> dict[str, Any]:
    model, observed, theta, positions = setting(case)
    shrunk = (
        jaxsl.covariance.Warton(case.shrinkage) if case.shrinkage < 1 else jaxsl.covariance.Sample()
    )
    return {
        "model": model,
        "summaries": observed,
        "chains": chains,
        "init": {name: np.resize(values, chains) for name, values in theta.items()},
        "warmup": 0,
        "simulations_per_step": case.simulations,
        "likelihood": jaxsl.likelihoods.Gaussian(shrunk),
        "refresh": jaxsl.refresh.Blocks(case.blocks) if case.blocks > 1 else jaxsl.refresh.Fresh(),
        "proposal": jaxsl.proposals.RandomWalk(cov=np.cov(positions.T) * 2 / positions.shape[1]),
    }


def estimates_per_second(options: dict[str, Any], draws: int, seed: int = 0) -> tuple[float, Any]:
    result = quiet_sample(**options, draws=draws, seed=seed)
    return options["chains"] * (draws + 1) / result.attrs["seconds_sampling"], result


def draws_lasting(options: dict[str, Any], seconds: float) -> int:
    rate, _ = estimates_per_second(options, 1)
    rate, _ = estimates_per_second(options, max(int(rate * seconds / 4 / options["chains"]), 1))
    return max(int(rate * seconds / options["chains"]), 2)


def limit(options: dict[str, Any], seconds: float) -> float:
    """Simulations a second from the compiled simulator and summaries alone, on every core."""
    simulator, _ = inspect_model(options["model"])
    room = layout.lanes(simulator)
    group = layout.chains_per_tile(simulator, room, options["chains"])
    tile = layout.fixed_tile(simulator, room, group, options["simulations_per_step"], 1)
    workers = devices.workers()
    if simulator.accelerated:
        group, tile = layout.accelerator_tile(
            room, options["chains"], options["simulations_per_step"]
        )
        workers = jax.local_device_count()
    conditions, theta = Conditions(None, None), {k: v[:group] for k, v in options["init"].items()}

    def one(theta: Any, raw_key: Any, always: Any) -> Any:
        draw = partial(simulator.noise, raw_key, conditions)
        noise = draw() if simulator.accelerated else once(draw, always)
        return simulator.summaries(simulator.cast(theta), noise, conditions)

    def many(theta: Any, raw_key: Any, count: Any) -> Any:
        def add(index: Any, total: Any) -> Any:
            keys = consecutive(raw_key[:, None], index * tile + jnp.arange(tile))
            return total + jax.vmap(jax.vmap(partial(one, always=count > 0), (None, 0)))(
                theta, keys
            )

        return jax.lax.fori_loop(0, count, add, jnp.zeros((group, tile, len(simulator.used))))

    raw_key = np.random.default_rng(0).integers(2**32, size=(group, 2), dtype=np.uint32)
    program = compiled(
        ("limit", simulator), many, (theta, raw_key, np.int64(1)), devices.device_of(0)
    )

    def rate(count: int) -> float:
        executable, started = program.result(), time.perf_counter()
        devices.map_tiles(lambda _: execute(executable, theta, raw_key, np.int64(count)), workers)
        return workers * count * group * tile / (time.perf_counter() - started)

    return rate(max(int(rate(20) * seconds / (workers * group * tile)), 1))


def agree(result: Any, steps: int, positions: np.ndarray, values: np.ndarray, box: Any) -> bool:
    """After equally many steps, both sides' chains must agree in θ and in the log-likelihood."""
    box, step = np.array(box, float), min(steps - 1, result.posterior.sizes["draw"]) - 1
    ours = np.column_stack(
        [
            scoring.draws_of(result)[:, step],
            result.sample_stats["synthetic_log_likelihood"][:, step],
        ]
    )
    theirs = np.column_stack([box[:, 0] + np.ptp(box, axis=1) * expit(positions), values])
    error = np.sqrt((ours.var(0) + theirs.var(0)) / len(ours))
    ratio = ours.std(0)[:-1] / theirs.std(0)[:-1]
    close = np.abs(ours.mean(0) - theirs.mean(0)) < 4.5 * error
    return bool(close.all() and (np.abs(np.log(ratio)) < 6 / np.sqrt(len(ours))).all())


def rows(names: list[str], repeats: int, seconds: float) -> Iterator[Row]:
    cores, headline = devices.cores(), []
    with loky.ProcessPoolExecutor(cores, env=ONE_THREAD) as pool:
        for name in names:
            case = CASES[name]
            options, positions = walk_options(case, CHAINS), setting(case)[3][:CHAINS]
            shared = (
                getattr(numpy_models, case.simulator),
                case.simulations,
                options["summaries"],
                np.array(case.box, float),
            )
            plain = numpy_sampler.Task(*shared, case.shrinkage, options["proposal"].cov, False, 1)
            tasks = {"NumPy": plain, "tuned NumPy": plain._replace(tuned=True, batch=case.batch)}
            draws, found = draws_lasting(options, seconds), {side: [] for side in (*tasks, "limit")}
            rates, same = [], dict.fromkeys(tasks, True)
            for seed in range(repeats):
                rate, result = estimates_per_second(options, draws, seed)
                rates.append(rate)
                if case.headline:
                    found["limit"].append(limit(options, seconds / 2) / case.simulations / rate)
                for side, task in tasks.items():
                    speed, steps, ends = numpy_sampler.run_on_all(
                        pool, task, positions, seconds / 2, seed
                    )
                    found[side].append(rate / speed)
                    same[side] &= agree(result, steps, *ends, case.box)
            each = 1e6 * cores / np.median(rates) / case.simulations
            note = f"M = {case.simulations}; {np.median(rates):,.0f} estimates/s"
            wanted = "≥ 4" if case.blocks > 1 else "≥ 2" * case.headline
            yield Row("estimates/s over NumPy", name, found["NumPy"], wanted, note, same["NumPy"])
            tuned = found["tuned NumPy"], "≥ 1" * case.headline, "", same["tuned NumPy"]
            yield Row("estimates/s over tuned NumPy", name, *tuned)
            if case.headline:
                headline.append([found["NumPy"], found["tuned NumPy"]])
                note = f"{each:.2g} µs a simulation on a core"
                yield Row(
                    "step time over the limit",
                    name,
                    found["limit"],
                    "≤ 1.15" * int(each >= 5),
                    note,
                )
    if headline:
        plain, tuned = np.exp(np.log(headline).mean(0)).tolist()
        case = f"geometric mean of {len(headline)}"
        yield Row("estimates/s over NumPy", case, plain, "≥ 5")
        yield Row("estimates/s over tuned NumPy", case, tuned, "≥ 3.5")
