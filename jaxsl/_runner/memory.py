"""How much memory a run may use, if the user does not say."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path


def default_memory() -> float:
    """Half of the machine's memory, as others share it, and no more than the job is allowed."""
    try:
        half = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    except (AttributeError, ValueError, OSError):
        half = 8e9
    return min(half, job_limit())


def job_limit(root: Path = Path("/")) -> float:
    """The tightest limit of this process's control groups, as containers and Slurm set them."""
    limits = [math.inf]
    for file in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # no such group, or "max" for no limit
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 has a tree for each controller; version 2 has one tree, and names none.
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        # Slurm limits the job, not the task within it, and a container sees its group as the root.
        inner = Path(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            yield root / "sys/fs/cgroup" / controllers / folder / name
