"""What must be the same for a checkpoint of `emulate` to belong to a run."""

from typing import Any

import jax
import numpy as np

from jaxsl._arguments import seed_words
from jaxsl._fit.fingerprint import (
    describe_platform,
    described,
    refusal,
    require_same,
    simulator_differs,
)
from jaxsl._inference.rounds import jax_tile
from jaxsl._inference.runs import Runs, flat
from jaxsl._runner.session import Session, digest
from jaxsl._statistics.clouds import spread
from jaxsl._storage.rounds import RoundLog

_REPLAYED = 8
_TOLERANCE = 1e-3  # of a summary's spread within a round
_IF_UNSEEDED = (
    " If the simulator is the same, but does not take all its randomness from the generator that "
    "it is given, pass this file as table= and give a new checkpoint=."
)


def open_checkpoint(session: Session, path: Any, seed: Any, table: Runs, probes: Runs) -> RoundLog:
    """`probes` are the simulations that told us the model's shapes, if it needed any."""
    log, target = RoundLog(path, session.warn), session.target
    if path is None:
        return log
    settings = {
        "seed": seed_words(seed),
        "table": f"{table.size} rows ({digest(flat(table.theta), table.summaries)[:8]})",
    }
    points = np.random.default_rng(0).standard_normal((_REPLAYED, session.size))
    identity = {
        "described": described(session, settings),
        "numbers": {
            "data": jax.tree.leaves(target.data),
            "observed summaries": [target.observed],
            "inputs": jax.tree.leaves(target.known.inputs),
        },
        "prior": {"positions": points, "log_density": session.prior(points).log_density},
        "probe": probes.summaries[-1:],
        "platform": describe_platform(),
    }
    if log.identity is not None:
        require_same(log.identity, identity, path)
        _require_same_model(session, log, probes, path)
    log.start(identity)
    return log


def _require_same_model(session: Session, log: RoundLog, probes: Runs, path: Any) -> None:
    """Code cannot be compared, so compare what it computes. A costly simulator is not run again."""
    assert log.identity is not None
    prior = log.identity["prior"]
    if not np.allclose(session.prior(prior["positions"]).log_density, prior["log_density"], 1e-6):
        raise refusal(path, "the model's prior")
    if not (rounds := [x for x in log.rounds if x.finished.any()]):
        return
    last = rounds[-1]
    rows = np.flatnonzero(last.finished)[:_REPLAYED]
    theta = session.prior(last.positions).theta
    if not all(np.allclose(theta[name], value, 1e-6, 0) for name, value in last.theta.items()):
        raise refusal(path, "the model's prior")
    stored, found = log.identity["probe"], probes.summaries[-1:]
    if not session.simulator.on_host:
        stored = last.summaries[rows]
        found = session.simulate_rows(last.positions[rows], last.keys[rows], jax_tile(session))
    worked = last.summaries[np.isfinite(last.summaries).all(1)]
    slack = _TOLERANCE * spread(worked) if len(worked) else 0
    if not np.isclose(stored, found, 1e-9, slack, equal_nan=True).all():
        simulator_differs(session, log.identity["platform"], path, _IF_UNSEEDED)
