"""The default `max_memory` heeds the limit of a container or a cluster job."""

import math

import pytest

import jaxsl
from jaxsl._runner import memory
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


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_limit_on_the_process_is_found(system, tmp_path):
    groups, limits, expected = SYSTEMS[system]
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.job_limit(tmp_path) == expected


def test_a_run_that_the_job_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "job_limit", lambda: 1e6)
    with pytest.raises(ValueError, match=r"max_memory is 0\.001 GB"):
        jaxsl.sample(TOY, [0.0, 0.0], draws=10_000, progress=False)
