"""The `jaxsl` command. JAX is imported only once the arguments have been read."""

import signal
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Generator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from jaxsl._cli.parser import BAD_INPUT, FAILED, INTERRUPTED, build_parser
from jaxsl._cli.streams import forgiving_streams


def main(arguments: list[str] | None = None) -> int:
    with forgiving_streams(), _sigterm_as_ctrl_c():
        return _run(build_parser().parse_args(arguments))


@contextmanager
def _sigterm_as_ctrl_c() -> Generator[None]:
    """The command saves what there is, and then ends by itself."""
    with ExitStack() as restoring:
        with suppress(ValueError):  # only the main thread has signals
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            restoring.callback(signal.signal, signal.SIGTERM, previous)
        yield


def _run(options: Namespace) -> int:
    try:
        from jaxsl._cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning  # ty: ignore[invalid-assignment]
            return getattr(commands, options.command)(options)
    except KeyboardInterrupt as interrupt:
        print(f"jaxsl: {str(interrupt) or 'Interrupted.'}", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        expected = isinstance(error, ValueError | TypeError | OSError | ImportError)
        if not expected or _in_users_code(error, getattr(options, "model", None)):
            traceback.print_exc()
            return FAILED
        print(f"jaxsl: {error}", file=sys.stderr)
        return BAD_INPUT


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"\nWarning: {message}", file=sys.stderr)


def _in_users_code(error: Exception, model: str | None) -> bool:
    """An error that the user's own file raised needs its traceback."""
    path = (model or "").rpartition(":")[0]
    frames = traceback.extract_tb(error.__traceback__)
    return bool(path) and any(frame.filename.endswith(path) for frame in frames)
