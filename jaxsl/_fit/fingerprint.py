"""What must be the same for a checkpoint to belong to a run."""

import contextlib
import platform
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsl._fit.starts import Start
from jaxsl._runner.budget import Budget
from jaxsl._runner.session import Session
from jaxsl._warnings import SamplingWarning

_PROBES = 8


def fingerprint(
    session: Session,
    settings: dict[str, Any],
    start: Start,
    stored: dict[str, Any] | None,
    path: Any,
) -> dict[str, Any]:
    """This run's fingerprint. If one is stored, refuse to go on unless they agree."""
    target = session.target
    numbers = {
        "data": jax.tree.leaves(target.data),
        "observed summaries": [target.observed],
        "inputs": jax.tree.leaves(target.known.inputs),
        "init": [] if start.positions is None else [start.positions],
    }
    identity = {"described": described(session, settings), "numbers": numbers}
    if stored is not None:
        require_same(stored, identity, path)
    probes = _probe(session, start, None if stored is None else stored["probes"]["positions"])
    for name in ("prior", "simulator") if stored is not None else ():
        assert stored is not None
        if _close([stored["probes"][name]], [probes[name]], 1e-4):
            continue
        if name == "prior":
            raise refusal(path, "the model's prior")
        simulator_differs(session, stored["platform"], path)
    return identity | {"probes": probes, "platform": describe_platform()}


def described(session: Session, settings: dict[str, Any]) -> dict[str, Any]:
    simulator = session.simulator
    return {
        "parameters": [f"{item.name}{list(item.shape)}" for item in simulator.prior.free],
        "summaries": simulator.names,
        "dtype": str(simulator.dtype),
        "failures": simulator.model.failures,
        **settings,
    }


def require_same(stored: dict[str, Any], found: dict[str, Any], path: Any) -> None:
    for name, value in stored["described"].items():
        if found["described"][name] != value:
            raise refusal(path, f"{name}: {value} there, and {found['described'][name]} here")
    for name, arrays in stored["numbers"].items():
        tolerance = 0 if name in ("data", "inputs") else 1e-4
        if not _close(arrays, found["numbers"][name], tolerance):
            raise refusal(path, name)


def simulator_differs(session: Session, written_on: str, path: Any, advice: str = "") -> None:
    """Refuse, unless the platform differs: a chaotic simulator magnifies any change in rounding."""
    if written_on == describe_platform():
        raise refusal(path, "the model's simulator", advice)
    session.warn(
        SamplingWarning(
            f"The simulator's output differs from when {path} was written, on {written_on}. If you "
            "have changed the model, start a new checkpoint."
        )
    )


def _probe(session: Session, start: Start, positions: np.ndarray | None) -> dict[str, np.ndarray]:
    """Code cannot be compared, so compare what it computes at a few points."""
    probe = Session(session.target, np.random.default_rng(0), Budget())
    if positions is None:
        centre = None if start.positions is None else start.positions[0]
        drawn = probe.draw_prior(512, centre)
        positions = drawn[np.argsort(~np.isfinite(probe.prior(drawn).log_density))[:_PROBES]]
        positions[0] = positions[0] if centre is None else centre
    probe.rng = np.random.default_rng(1)
    point = probe.prior(positions)
    values = [np.ravel(value) for value in jax.tree.leaves(point.theta)]
    found = {
        "positions": positions,
        "prior": np.concatenate([point.log_density, *values]),
        "simulator": probe.simulate(positions),
    }
    session.seconds_compile += probe.seconds_compile
    return found


def _close(stored: list[Any], found: list[Any], tolerance: float) -> bool:
    return len(stored) == len(found) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, tolerance, tolerance * 1e-2, True)
        for a, b in zip(stored, found, strict=True)
    )


def refusal(path: Any, difference: str, advice: str = "") -> ValueError:
    return ValueError(
        f"The checkpoint {path} is from another run, which differs in {difference}. Repeat the "
        f"original call, or give another path.{advice}"
    )


def describe_platform() -> str:
    processor = platform.processor()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(x for x in lines if x.startswith("model name")).partition(":")[2].strip()
    return f"JAX {jax.__version__}, NumPy {np.__version__}, {jax.default_backend()}, {processor}"
