"""The default `max_memory` and the count of cores heed the limits of a container or a job."""

import math
import os

import psutil
import pytest

import jaxsl
from jaxsl._runner import devices, memory
from tests.helpers import TOY

UNLIMITED = 9223372036854771712  # how version 1 says it
SYSTEMS = {
    "version 2 container": ("0::/", {"memory.max": 2000}, 2000),
    "version 2 job": (
        "0::/slurm/job_7/task_0",
        {
            "slurm/memory.max": 9000,
            "slurm/job_7/memory.max": 3000,
            "slurm/job_7/task_0/memory.max": "max",
            "slurm/job_8/memory.max": 10,
        },
        3000,
    ),
    "version 1 container": ("4:memory:/docker/ab", {"memory/memory.limit_in_bytes": 4000}, 4000),
    "version 1 job": (
        "5:cpu,cpuacct:/other\n4:memory:/job:7\n0::/",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/job:7/memory.limit_in_bytes": 5000,
            "memory/other/memory.limit_in_bytes": 10,
        },
        5000,
    ),
    "no limit": ("0::/user", {"user/memory.max": "max"}, math.inf),
    "not Linux": (None, {}, math.inf),
}
QUOTAS = {
    "version 2 container": ("0::/", {"cpu.max": "150000 100000"}, 2),
    "version 2 job": (
        "0::/job/task",
        {"cpu.max": "800000 100000", "job/cpu.max": "150000 50000", "job/task/cpu.max": "max 1000"},
        3,
    ),
    "version 1 container": (
        "3:cpuset:/\n2:cpuacct,cpu:/docker/ab",
        {"cpu/cpu.cfs_quota_us": 20000, "cpu/cpu.cfs_period_us": 100000},
        1,
    ),
    "version 1 job": (
        "2:cpu,cpuacct:/job\n0::/",
        {
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/job/cpu.cfs_quota_us": 400000,
            "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
        },
        4,
    ),
    "more than there is": ("0::/", {"cpu.max": "9900000 100000"}, 64),
    "no limit": ("0::/", {"cpu.max": "max 100000"}, 64),
    "not Linux": (None, {}, 64),
}


def write_tree(root, groups, limits):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n", encoding="utf-8")


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_limit_on_the_process_is_found(system, tmp_path):
    groups, limits, expected = SYSTEMS[system]
    write_tree(tmp_path, groups, limits)
    assert memory.job_limit(tmp_path) == expected


@pytest.mark.parametrize("system", QUOTAS)
def test_the_count_of_cores_heeds_a_quota(system, tmp_path, monkeypatch):
    groups, limits, expected = QUOTAS[system]
    write_tree(tmp_path, groups, limits)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.setattr(devices, "_quota", lambda: memory.cpu_quota(tmp_path))
    assert devices.cores() == expected


def test_memory_is_measured_without_sysconf_as_on_windows(monkeypatch):
    machine = psutil.virtual_memory()._replace(total=6 * 10**9)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    monkeypatch.setattr(memory, "job_limit", lambda: math.inf)
    assert memory.default_memory() == 3e9


def test_a_run_that_the_job_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "job_limit", lambda: 1e6)
    with pytest.raises(ValueError, match=r"max_memory is 0\.001 GB"):
        jaxsl.sample(TOY, [0.0, 0.0], draws=10_000, progress=False)
