"""What XLA is told when it compiles for a CPU."""

from typing import Any

# Each core runs a program of its own, so XLA's threads inside a program only get in the way.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,  # a third less to compile than the default, and as fast
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
