"""python -m benchmarks.gpu.counts [MODEL ...]: the accelerator's layout, compiled for an H100."""

import os
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxsl
from benchmarks import scoring
from benchmarks.gpu import h100
from jaxsl._inference.opening import opened
from jaxsl._inference.options import make_plan
from jaxsl._runner import chains, compiler, devices, layout
from jaxsl._runner.budget import Budget
from jaxsl._runner.runner import Runner
from jaxsl._runner.scans import SCAN_LENGTH, run_tile
from jaxsl.models._catalog import CATALOG
from jaxsl.stages._runs import start_run
from jaxsl.stages._warmup import population_at

CHAINS, SIMULATIONS, MEMORY = 512, 50, 60e9
SMALL_MEMORY = 4e9


def compiled_step(runner: Runner, device: Any, count: int = CHAINS) -> tuple[chains.Run, Any]:
    """The default kernel, with M = 50 or as many as the summaries need."""
    size = len(runner.problem.observed)
    plan = make_plan("gaussian", "auto", "auto", max(SIMULATIONS, 2 * size), count, False)
    positions = np.zeros((count, runner.size))
    population = population_at(positions, size, positions)
    run = start_run(np.random.default_rng(0), runner, plan, population)
    return run, runner.compiler.start(
        run_tile, run.transition, chains.tile_arguments(run), device
    ).result()


def step_rows(device: Any, names: list[str]) -> Iterator[dict[str, Any]]:
    for name in names:
        model = CATALOG[name].build()
        data = jaxsl.simulate(model, CATALOG[name].truth)
        with opened(model, data, None, None, Budget(max_memory=MEMORY)) as runner, _on(device):
            run, executable = compiled_step(runner, device)
        counts = h100.step_counts(executable.as_text(), SCAN_LENGTH)
        at_once, wanted = (
            run.group * run.transition.estimator.tile,
            CHAINS * run.settings.simulations,
        )
        yield {
            "model": name,
            "launches in a step": counts.launches,
            "waits for the host": counts.waits,
            "simulations per launch": f"{at_once:,} of {wanted:,}",
            "MB": f"{compiler.memory_of(executable) / 1e6:,.0f}",
        }


def memory_line(device: Any) -> str:
    def simulate(theta: Any, key: Any) -> Any:
        values = theta["centre"] + jax.random.normal(key, (200_000,))
        return jnp.quantile(values, jnp.array([0.25, 0.5, 0.75]))

    model = jaxsl.Model({"centre": dist.Normal(0, 10)}, simulate)
    with (
        opened(model, np.zeros(3), None, None, Budget(max_memory=SMALL_MEMORY)) as runner,
        _on(device),
    ):
        survey = runner._compiling(layout.lot_tile(runner.simulator, runner.room, 4096)).result()
        needs = [compiler.memory_of(x) / 1e9 for x in (survey, compiled_step(runner, device)[1])]
    return (
        f"3 quantiles of 200,000 values, with max_memory = {SMALL_MEMORY / 1e9:g} GB: the survey "
        f"takes {needs[0]:.2f} GB, and {CHAINS} chains take {needs[1]:.2f} GB."
    )


def padding_line() -> str:
    """This runs the accelerator's layout on the CPU, and counts what each launch simulates."""
    ran, execute, in_scans = [], compiler.execute, chains.in_scans

    def counting_lots(executable: Any, *arguments: Any) -> Any:
        if len(arguments) == 3:  # the conditions, the positions and the keys
            ran.append(len(arguments[2]))
        return execute(executable, *arguments)

    def counting_steps(scan: Any, states: Any, schedule: Any, settings: Any) -> Any:
        ran.append(schedule.keys[..., 0].size * int(settings.simulations))
        return in_scans(scan, states, schedule, settings)

    def stop(runner: Runner, *_: Any) -> None:
        raise StopIteration(runner.budget.simulations)

    model = jaxsl.models.g_and_k(shortcut=True)
    data = jaxsl.simulate(model, CATALOG["g-and-k"].truth)
    with (
        mock.patch.object(compiler, "execute", counting_lots),
        mock.patch.object(chains, "in_scans", counting_steps),
        mock.patch("jaxsl._inference.fit.drawn", stop),
    ):
        try:
            jaxsl.sample(model, data, chains=CHAINS, progress=False)
        except StopIteration as stopped:
            used = stopped.value
    return (
        f"Warm-up of g-and-k for {CHAINS} chains: {sum(ran):,} simulations run for {used:,} used, "
        f"a ratio of {sum(ran) / used:.2f}."
    )


def _on(device: Any) -> Any:
    """Compile for this device, and so size the tiles by what it needs."""
    return mock.patch.object(devices, "device_of", lambda tile: device)


def main(names: list[str]) -> None:
    device = h100.device()
    os.environ["JAXSL_LAYOUT"] = "accelerator"
    print(f"Compiled for an H100 by JAX {jax.__version__}, and not run. {CHAINS} chains.\n")
    print(scoring.markdown(list(step_rows(device, names or list(CATALOG)))), flush=True)
    print(f"\n{memory_line(device)}\n{padding_line()}")


if __name__ == "__main__":
    main(sys.argv[1:])
