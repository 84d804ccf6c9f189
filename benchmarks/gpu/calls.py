"""python -m benchmarks.gpu.calls NAME: one whole call, on JAX's default device.

It prints a line of JSON with the call's simulations, and the posterior's means and sds.
"""

import json
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxsl
from benchmarks.many_data_sets import diffusion
from benchmarks.scoring import draws_of
from jaxsl.models._catalog import CATALOG


def observed(model: jaxsl.Model, truth: dict[str, float]) -> np.ndarray:
    return np.asarray(jaxsl.simulate(model, truth, seed=1))


def sampled(name: str, **options: Any) -> Any:
    model = CATALOG[name].build()
    return jaxsl.sample(model, observed(model, CATALOG[name].truth), progress=False, **options)


def amortized() -> Any:
    network = jaxsl.amortize(diffusion.model(1000), rows=(10, 1000), progress=False)
    return network.fit(observed(diffusion.model(100), {"v": 0.5, "a": 1.2, "w": 0.5, "t0": 0.7}))


CALLS: dict[str, Callable[[], Any]] = {
    "g-and-k": partial(sampled, "g-and-k"),
    "g-and-k, 512 chains": partial(sampled, "g-and-k", chains=512, draws=500),
    "toads": partial(sampled, "toad"),
    "amortize, drift diffusion": amortized,
}

if __name__ == "__main__":
    result = CALLS[sys.argv[1]]()
    draws = draws_of(result)
    found = {"mean": draws.mean((0, 1)).tolist(), "sd": draws.std((0, 1)).tolist()}
    print(json.dumps(found | {"simulations": int(result.attrs["simulations_total"])}))
