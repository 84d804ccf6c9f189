"""Do batches of random sizes, budgets and signals end on time, with every fit that had finished?

python -m benchmarks interrupted-batches [--seeds 0:200]

The batches run one after another in a child process, which is started again when SIGTERM ends it.
A batch is on time if it ends within 10 seconds of its signal, or of the sum of its budgets.
Compilation cannot be cut short, so its time is added to that.
"""

import argparse
import contextlib
import faulthandler
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist

import jaxsl
from benchmarks.generated.command import seeds_of
from jaxsl._inference import many

_SLACK, _HUNG = 10.0, 240  # seconds
_PRIOR = {"a": dist.Normal(0, 10), "b": dist.Normal(0, 10)}
_INT, _TERM = signal.SIGINT, signal.SIGTERM
_SIGNALS = {(): 0.35, (_INT,): 0.3, (_INT, _INT): 0.2, (_TERM,): 0.1, (_INT, _TERM): 0.05}


def _line(theta: Any, key: Any, inputs: Any) -> Any:
    return theta["a"] + theta["b"] * inputs + jax.random.normal(key, inputs.shape)


def _heavy_tailed(theta: Any, key: Any, inputs: Any) -> Any:
    return theta["a"] + theta["b"] * inputs + jax.random.cauchy(key, inputs.shape)


def _fragile(theta: Any, rng: Any, size: int, inputs: Any) -> Any:
    if inputs[0] > 1:
        raise KeyError("no such site")
    return theta["a"] + theta["b"] * inputs + rng.normal(size=(size, len(inputs)))


_MODELS = (
    jaxsl.Model(_PRIOR, _line, inputs=np.ones(3)),
    jaxsl.Model(_PRIOR, _line, inputs=np.ones(99)),
    jaxsl.Model(_PRIOR, _heavy_tailed, inputs=np.ones(3)),
    jaxsl.Model.from_numpy(_PRIOR, _fragile, inputs=np.zeros(3), batched=True),
)


class Batch(NamedTuple):
    arguments: dict[str, Any]
    signals: list[tuple[float, int]]  # each with its time
    resumable: bool


def batch(seed: int) -> Batch:
    rng = np.random.default_rng(seed)
    model = _MODELS[rng.choice(len(_MODELS), p=[0.5, 0.15, 0.15, 0.2])]
    signals = list(_SIGNALS)[rng.choice(len(_SIGNALS), p=list(_SIGNALS.values()))]
    resumable = model is _MODELS[0] and rng.uniform() < 0.3
    count = int(np.exp(rng.uniform(0, np.log(300 if signals and not resumable else 24))))
    inputs, noise = rng.normal(size=(2, count, len(model.inputs)))
    inputs[0, 0] = 0  # so that the fragile simulator does not fail for all
    inputs = inputs if rng.uniform() < 0.5 else inputs[[0] * count]
    arguments = {"model": model, "datasets": 1 + inputs + noise, "inputs": inputs, "seed": seed}
    if resumable or rng.uniform() < 0.3:
        arguments["max_simulations"] = int(10 ** rng.uniform(3.3, 5))
    if not resumable:  # whose draws must not depend on the clock
        arguments["max_seconds"] = rng.uniform(0.2, 1) * (2 if signals else min(5, 8 / count))
    times = np.cumsum([rng.uniform(0, 4), rng.exponential(0.1)])
    return Batch(
        arguments | {"progress": False}, list(zip(times, signals, strict=False)), resumable
    )


@contextlib.contextmanager
def _signalling(signals: list[tuple[float, int]], sent: list[float]) -> Iterator[None]:
    def send(number: int) -> None:
        sent.append(time.perf_counter())
        os.kill(os.getpid(), number)

    timers = [threading.Timer(delay, send, [number]) for delay, number in signals]
    for timer in timers:
        timer.start()
    try:
        yield
    finally:
        for timer in timers:
            timer.cancel()


def tried(seed: int, folder: str, compiling: list[float]) -> dict[str, Any]:
    (arguments, signals, resumable), (*rest, run) = batch(seed), many.METHODS["sample"]
    arguments |= {"checkpoint": f"{folder}/{seed}"} if resumable else {}
    finished, sent, results, started = [], [], [], time.perf_counter()

    def watched(call: Any, request: Any, shared: Any) -> Any:
        result = run(call, request, shared)
        if not shared.interrupted.is_set():
            finished.append(result)
            _tell(seed=seed, finished=len(finished))
        return result

    with (
        contextlib.suppress(KeyboardInterrupt, SystemExit),
        mock.patch.dict(many.METHODS, sample=(*rest, watched)),
        _signalling(signals, sent),
    ):
        results = jaxsl.sample_many(**arguments)
    budget = len(arguments["datasets"]) * arguments.get("max_seconds", np.inf)
    late = max(time.perf_counter() - min([started + budget, *sent]), 0)
    outcome = {"late": late, "on_time": late < _SLACK + sum(compiling), "signals": len(sent)}
    if resumable and not results:
        results = jaxsl.sample_many(**arguments)
    lost = sum(not any(x.posterior.equals(y.posterior) for y in results) for x in finished)
    return outcome | {"seed": seed, "finished": len(finished), "lost": lost}


def _tell(**news: Any) -> None:
    os.write(sys.stdout.fileno(), f"{json.dumps(news, default=bool)}\n".encode())


def _child(seeds: list[int]) -> None:
    compiling: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, seconds, **_: compiling.append(seconds * name.endswith("compile_duration"))
    )
    warnings.simplefilter("ignore", jaxsl.SamplingWarning)
    signal.signal(_INT, signal.default_int_handler)  # a shell's background jobs ignore it
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            faulthandler.dump_traceback_later(_HUNG, exit=True)
            compiling.clear()
            _tell(seed=seed, finished=0)
            _tell(**tried(seed, folder, compiling))
            if _TERM in dict(batch(seed).signals).values():
                return


def outcomes(seeds: list[int]) -> Iterator[dict[str, Any]]:
    while seeds:
        command = [sys.executable, "-m", __spec__.name, "--child", "--seeds"]
        command.append(",".join(map(str, seeds)))
        with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
            for news in map(json.loads, child.stdout):
                if "lost" in news:
                    yield news
        if "lost" not in news:  # it died in the batch, as SIGTERM may make it before any fit
            ended = child.returncode == -_TERM
            yield news | {"lost": news["finished"], "on_time": ended, "late": 0, "signals": 1}
        seeds = seeds[seeds.index(news["seed"]) + 1 :]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=seeds_of, default="0:200")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options, totals, latest = parser.parse_args(arguments), Counter[str](), 0.0
    if options.child:
        return _child(options.seeds)
    for found in outcomes(options.seeds):
        print(found, file=sys.stderr, flush=True)
        totals.update(batches=1, signalled=found["signals"] > 0, overdue=not found["on_time"])
        totals.update(finished=found["finished"], lost=found["lost"])
        latest = max(latest, found["late"])
    print(dict(totals), f"The latest ended {latest:.1f} s after its signal or budget.")
    sys.exit(bool(totals["lost"] or totals["overdue"]))


if __name__ == "__main__":
    main()
