"""How much memory and processor time this process may use, if the user does not say."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil


def default_memory() -> float:
    """Half of the machine's memory, as others share it, and no more than the job is allowed."""
    return min(psutil.virtual_memory().total / 2, job_limit())


def job_limit(root: Path = Path("/")) -> float:
    """The tightest limit of this process's control groups, as containers and Slurm set them."""
    limits = [math.inf]
    for group in _groups("memory", root):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limits)


def cpu_quota(root: Path = Path("/")) -> float:
    """How many cores' worth of time this process's control groups allow."""
    limits = [math.inf]
    for group in _groups("cpu", root):
        old = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match _numbers(group / "cpu.max") or old:
            case [quota, period] if quota > 0:  # version 1 has -1 for no limit
                limits.append(quota / period)
    return min(limits)


def _numbers(file: Path) -> list[int]:
    try:
        return [int(number) for number in file.read_bytes().split()]
    except (OSError, ValueError):  # no such group, or "max" for no limit
        return []


def _groups(controller: str, root: Path) -> Iterator[Path]:
    try:
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        # Version 1 has a tree for each set of controllers; version 2 has one tree, and names none.
        for tree in {controllers, controller} if controllers else {""}:
            # Slurm limits the job, not its task, and a container sees its group as the root.
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                yield root / "sys/fs/cgroup" / tree / folder
