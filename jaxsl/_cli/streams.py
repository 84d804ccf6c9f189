"""Output that cannot end a run: whatever its encoding, and whether or not anyone reads it."""

import errno
import os
import sys
from collections.abc import Generator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

# A closed pipe, the same on Windows, and a closed terminal.
_NO_READER = (errno.EPIPE, errno.EINVAL, errno.EIO)


@contextmanager
def forgiving_streams() -> Generator[None]:
    out, err = (stream and _Forgiving(stream) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield
        print(end="", flush=True)


class _Forgiving:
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
