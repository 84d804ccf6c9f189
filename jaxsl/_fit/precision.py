"""The start-up check that float32 is enough for the summaries."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxsl._model.inspection import as_arrays
from jaxsl._model.simulator import observed_vector
from jaxsl._runner import devices
from jaxsl._runner.compiler import compiled, execute, seldom_run
from jaxsl._runner.session import Session
from jaxsl._statistics.clouds import spread
from jaxsl._warmup.survey import Survey
from jaxsl._warnings import SamplingWarning


def begin_precision_check(session: Session) -> Callable[[Survey], None]:
    """Start compiling the summaries in float64. The function returned finishes the check."""
    target, wide, future = session.target, np.dtype(np.float64), None
    if target.data is not None and target.simulator.dtype != wide and not target.simulator.on_host:
        data = as_arrays(target.data, wide, "data")
        known = as_arrays(target.known, wide, "inputs")
        arguments = data, known._replace(data=None if known.data is None else data)
        simulator = dataclasses.replace(target.simulator, dtype=wide)
        function = seldom_run(partial(observed_vector, simulator))
        # Code that insists on float32 cannot be traced in float64, and so cannot be checked.
        with contextlib.suppress(TypeError, ValueError):
            future = compiled(
                (observed_vector, simulator), function, arguments, devices.device_of(0)
            )

    def finish(survey: Survey) -> None:
        if future is not None:
            _compare(session, survey, execute(session.awaited(future), *arguments))

    return finish


def _compare(session: Session, survey: Survey, exact: Any) -> None:
    observed = session.target.observed
    error = np.abs(observed - exact)
    differs = error > 1e-4 * np.abs(exact)
    if not differs.any():
        return
    # What matters is the error beside each summary's own noise, at a θ that roughly fits.
    gaps = np.abs(survey.rows - observed).argsort(0).argsort(0).sum(1)
    rows = session.simulate(survey.positions[None, gaps.argmin()], 32)[0]
    rows = rows[np.isfinite(rows).all(1)]
    noise = spread(rows) if len(rows) > 4 else 0
    harmful = np.flatnonzero(differs & (error > 0.05 * noise) & (error > 1e-6))
    if len(harmful):
        names = session.simulator.names
        listed = [f"{names[i]} ({observed[i]:.5g} against {exact[i]:.5g})" for i in harmful[:6]]
        session.warn(
            SamplingWarning(
                f"The observed summaries differ between float32 and float64: {', '.join(listed)}. "
                'Use Model(dtype="float64"), or centre and scale inside summarize, as '
                "jaxsl.ops.regression does."
            )
        )
