"""The ways in which a result can be untrustworthy, and in which a run is ended early."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class SamplingWarning(UserWarning):
    """Something about the result needs attention. The message says what to do."""


class ConvergenceWarning(SamplingWarning):
    """The draws may not represent the posterior: too few, in disagreement, stuck or cut short."""


class MisfitWarning(SamplingWarning):
    """The model cannot produce the observed summaries, or not without defying its prior."""


class NormalityWarning(SamplingWarning):
    """The summaries are far enough from normal to change the posterior."""


class Stopped(Exception):
    """The run must end now. `_runner/driver.py` catches this, and turns it into a status."""

    def __init__(self, reason: str) -> None:
        self.reason = reason  # "interrupt", a limit such as "max_seconds", or a method's own


def warn_user(message: str | Warning, kind: type[Warning] = SamplingWarning) -> None:
    """Raise a warning at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)
