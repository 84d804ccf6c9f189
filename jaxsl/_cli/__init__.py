"""The `jaxsl` command. JAX is imported only once the arguments have been read."""

import errno
import gc
import os
import signal
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Generator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

from jaxsl._cli.parser import BAD_INPUT, FAILED, INTERRUPTED, build_parser

# The errors of writing to a closed pipe, to a closed pipe on Windows, and to a closed terminal.
_NO_READER = (errno.EPIPE, errno.EINVAL, errno.EIO)


def main(arguments: list[str] | None = None) -> int:
    if owns_process := arguments is None:
        # Imports and traces leave millions of objects and little garbage, so collect seldom.
        gc.set_threshold(100_000)
    out, err = (stream and _ForgivingStream(stream) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err), ExitStack() as restoring:
        # On SIGTERM as on Ctrl-C, the command saves what there is, and then ends by itself.
        with suppress(ValueError):  # only the main thread has signals
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            restoring.callback(signal.signal, signal.SIGTERM, previous)
        status = _run(build_parser().parse_args(arguments))
        print(end="", flush=True)
    if owns_process:
        gc.freeze()  # or Python would go through them all once more as it exits
    return status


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
        if not expected or _in_users_code(error, options.model):
            traceback.print_exc()
            return FAILED
        print(f"jaxsl: {error}", file=sys.stderr)
        return BAD_INPUT


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"\nWarning: {message}", file=sys.stderr)


def _in_users_code(error: Exception, model: str | None) -> bool:
    """Whether the error passed through the user's model file, and so needs its traceback."""
    path = (model or "").rpartition(":")[0]
    frames = traceback.extract_tb(error.__traceback__)
    return bool(path) and any(frame.filename.endswith(path) for frame in frames)


class _ForgivingStream:
    """A stream on which neither an unencodable character nor a closed pipe can end the run."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        encoding = getattr(self.stream, "encoding", None) or "utf-8"
        with self._unless_unread():
            self.stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._unless_unread():
            self.stream.flush()

    @contextmanager
    def _unless_unread(self) -> Generator[None]:
        try:
            yield
        except OSError as error:
            if not isinstance(error, BrokenPipeError) and error.errno not in _NO_READER:
                raise
            # Python flushes again as it exits, and would fail there.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self.stream.fileno())
