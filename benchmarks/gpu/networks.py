"""python -m benchmarks.gpu.networks: the networks' programs, compiled for an H100.

Small calls run on the CPU, and each program that they run is then compiled for the other device.
"""

import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxsl
from benchmarks import scoring
from benchmarks.gpu import h100
from benchmarks.many_data_sets import diffusion
from jaxsl._learning import network
from jaxsl._runner import compiler

SIMULATIONS, DATA_SETS = 2000, 100
Row = dict[str, Any]


def rows_of(label: str, call: Callable[[], Any], device: Any, every: bool = False) -> Iterator[Row]:
    """Count the networks' programs that `call` runs or, with `every`, the model's too.

    A program that is run on several shapes is given the greatest of its counts.
    """
    programs: dict[str, dict[Hashable, Callable[[], Any]]] = defaultdict(dict)
    run, compiled = network.run, compiler.compiled

    def running(function: Any, *arguments: Any, static: tuple[Any, ...] = ()) -> Any:
        later = partial(_network_for, device, function, static, arguments)
        programs[_name(function, static)][static, _shapes(arguments)] = later
        return run(function, *arguments, static=static)

    def fetching(name: Any, function: Any, arguments: Any, *rest: Any) -> Any:
        def later() -> Any:
            return compiled(name, function, arguments, device).result()

        if every:
            programs[_name(name[1][0], ())][name, _shapes(arguments)] = later
        return compiled(name, function, arguments, *rest)

    with (
        mock.patch.object(network, "run", running),
        mock.patch.object(compiler, "compiled", fetching),
        warnings.catch_warnings(action="ignore"),  # such short training does not settle
    ):
        call()
    for name, shapes in programs.items():
        counts = [h100.call_counts(later().as_text()) for later in shapes.values()]
        yield {
            "call": label,
            "program": name,
            "launches": f"{max(x.launches for x in counts):,}",
            "waits for the host": max(x.waits for x in counts),
        }


def _shapes(arguments: Any) -> str:
    return str(jax.tree.map(np.shape, arguments))


def _name(function: Any, static: tuple[Any, ...]) -> str:
    if not static:
        return function.__name__.strip("_")
    optimizer = "Adam" if static[-1] is network.ADAM else "Muon"
    return f"{network.STEPS} steps of {optimizer}" if len(static) > 1 else f"{optimizer}'s start"


def _network_for(device: Any, function: Any, static: tuple[Any, ...], arguments: Any) -> Any:
    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
    )
    with jax.enable_x64(False):
        return network.lowered(function, static, shapes).compile()


def learned_rows(device: Any) -> Iterator[Row]:
    def simulate(theta: Any, key: Any) -> Any:
        return theta["x"] + jnp.exp(2 * jax.random.normal(key, (2,)))

    def call() -> None:
        model = jaxsl.Model({"x": dist.Normal(0, 3).expand([2])}, simulate)
        result = jaxsl.sample(model, np.ones(2), max_simulations=30_000, progress=False)
        assert result.attrs["method"] == "learned posterior"

    return rows_of("sample, learned", call, device)


def amortized_rows(name: str, model: jaxsl.Model, device: Any) -> Iterator[Row]:
    trained = []

    def train() -> None:
        trained.append(jaxsl.amortize(model, simulations=SIMULATIONS, progress=False))

    yield from rows_of(f"amortize, {name}", train, device)
    datasets = jaxsl.predict(model, draws=DATA_SETS).prior_predictive["data"].values[0]
    yield from rows_of(f"fit_many, {name}", lambda: trained[0].fit_many(datasets), device, True)


def main() -> None:
    device, model = h100.device(), diffusion.model(100)
    os.environ["JAXSL_LAYOUT"] = "accelerator"
    print(f"\nThe networks, compiled for an H100 by JAX {jax.__version__}, and not run.\n")
    rows = [
        *learned_rows(device),
        *amortized_rows("exchangeable", model, device),
        *amortized_rows("series", model.replace(summarize=jaxsl.summaries.series), device),
    ]
    print(scoring.markdown(rows))


if __name__ == "__main__":
    main()
