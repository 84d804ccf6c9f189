"""Writing a file so that it is replaced only by a complete one, and by one run at a time."""

import errno
import os
import uuid
import zlib
from collections.abc import Generator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
from filelock import FileLock, Timeout

_LONGEST = 100  # of a target's name in another's, since file systems limit the whole
# For each target, the latest new file that could not take its place.
_stranded: dict[Path, Path] = {}


def require_writable(path: str | os.PathLike[str]) -> None:
    """Raise if the path cannot be written, so that this is known before the run."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {path}: it is not an ordinary file. Give a file name.")
    if not target.parent.is_dir():
        raise ValueError(f"Cannot write {path}: its folder does not exist. Create the folder.")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"Cannot write {path}: the file is read-only. Choose another name.")
    try:
        (probe := _beside(target)).touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


@contextmanager
def exclusive(checkpoint: str | os.PathLike[str] | None) -> Generator[None]:
    """Lock a checkpoint for one run. The lock is on a file beside it, since it gets replaced."""
    if checkpoint is None or jax.process_index():  # only the first host writes
        yield
        return
    require_writable(checkpoint)
    target = Path(checkpoint).resolve()
    name = f".{target.name[:_LONGEST]}.{zlib.crc32(os.fsencode(target.name)):08x}.lock"
    try:
        lock = FileLock(target.with_name(name)).acquire(blocking=False)
    except Timeout:
        raise ValueError(
            f"Another run is using the checkpoint {checkpoint}. Wait for it to end, or give each "
            "run its own file."
        ) from None
    with lock:
        yield


@contextmanager
def replacing(path: str | os.PathLike[str], *, keep_each: bool = False) -> Generator[Path]:
    """Yields a temporary path, which takes the place of `path` if all goes well.

    If only that last step fails, the new file is kept, and the OSError says where. A later try
    removes the copy, so that retries do not fill the folder, unless `keep_each` is set.
    """
    target = Path(path).resolve()
    temporary = _beside(target)
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    if outdated := _stranded.pop(target, None):
        with suppress(OSError):
            outdated.unlink()
    try:
        os.replace(temporary, target)
    except OSError as error:
        kept = _made_visible(temporary, target)
        if not keep_each:
            _stranded[target] = kept
        cause = (
            f"{error.strerror or error}, so {path} was not replaced. The new file is kept as "
            f"{kept}. Close any program that has the old one open, and rename the new one"
        )
        raise type(error)(error.errno or errno.EIO, cause) from error


def _made_visible(temporary: Path, target: Path) -> Path:
    visible = f"{target.stem[:_LONGEST]}.new-{uuid.uuid4().hex[:8]}{target.suffix}"
    with suppress(OSError):
        return temporary.rename(target.with_name(visible))
    return temporary


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:_LONGEST]}.{uuid.uuid4().hex[:8]}.partial")
