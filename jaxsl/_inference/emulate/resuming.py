"""What must be the same for a checkpoint of `emulate` to belong to a run."""

from typing import Any

import numpy as np

from jaxsl._inference.emulate.rounds import jax_tile
from jaxsl._inference.emulate.runs import Runs, flat
from jaxsl._results.fingerprint import (
    PRIOR,
    fingerprint,
    refusal,
    require_same,
    same_rows,
    simulator_differs,
)
from jaxsl._results.rounds import RoundLog
from jaxsl._runner.runner import Runner, digest
from jaxsl._statistics.distances import rank_distances
from jaxsl.random._keys import seed_key

_PRIOR_POINTS, _REPEATED = 8, 2
_IF_UNSEEDED = (
    " If the simulator is the same, but does not take all its randomness from the generator that "
    "it is given, pass this file as table= and give a new checkpoint=."
)


def open_checkpoint(runner: Runner, path: Any, seed: Any, table: Runs, probes: Runs) -> RoundLog:
    """`probes` are the simulations that told us the model's shapes, if it needed any."""
    log = RoundLog(path, runner.log.warn)
    if path is None:
        return log
    settings = {
        "seed": seed_key(seed),
        "table": f"{table.size} rows ({digest(flat(table.theta), table.summaries)[:8]})",
    }
    points = np.random.default_rng(0).standard_normal((_PRIOR_POINTS, runner.size))
    identity = fingerprint(runner, settings) | {
        "prior": {"positions": points, "log_density": runner.prior(points).log_density},
        "probe": probes.summaries[-1:],
    }
    if log.identity is not None and not require_same(log.identity, identity, path):
        _require_same_model(runner, log, probes, path)
    log.start(identity)
    return log


def _require_same_model(runner: Runner, log: RoundLog, probes: Runs, path: Any) -> None:
    """Compare what it computes in the last round, which lies nearest to the posterior."""
    assert log.identity is not None
    prior = log.identity["prior"]
    if not np.allclose(runner.prior(prior["positions"]).log_density, prior["log_density"], 1e-6):
        raise refusal(path, PRIOR)
    if not (rounds := [x for x in log.rounds if x.finished.any()]):
        return
    last = rounds[-1]
    theta = runner.prior(last.positions).theta
    if not all(np.allclose(theta[name], value, 1e-6, 0) for name, value in last.theta.items()):
        raise refusal(path, PRIOR)
    rows = np.flatnonzero(last.finished)
    if runner.simulator.on_host:  # it may be costly, so only those nearest to the data
        rows = rows[
            rank_distances(runner.problem.observed, last.summaries[rows]).argsort()[:_REPEATED]
        ]
    rows = rows[: jax_tile(runner)]
    found = runner.simulate_lot(last.positions[rows], last.keys[rows], jax_tile(runner))
    stored = np.vstack([log.identity["probe"], last.summaries[rows]])
    if not same_rows(stored, np.vstack([probes.summaries[-1:], found]), last.summaries):
        simulator_differs(runner, log.identity["platform"], path, _IF_UNSEEDED)
