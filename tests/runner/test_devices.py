"""The draws are the same on several devices and hosts, and threads leave no trace."""

import os
import socket
import subprocess
import sys
import threading

import pytest

import jaxsl
from jaxsl._runner import devices
from tests.helpers import ROOT, assert_same

FIT = """
import jaxsl
from jaxsl._runner import compiler
from tests.helpers import TOY, fit
jaxsl.save(fit(TOY, [1.0, -2.0], checkpoint=sys.argv[1] + ".checkpoint"), out)
used = {key[-1] for key in compiler._programs}
assert used == set(jax.local_devices()), used
"""
DEVICES = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 2)
out = sys.argv[1]
"""
HOSTS = """
import sys, jax
address, rank = sys.argv[2], int(sys.argv[3])
jax.distributed.initialize(address, num_processes=2, process_id=rank,
                           coordinator_bind_address=address, cluster_detection_method="deactivate")
out = f"{sys.argv[1]}.{rank}"
"""


@pytest.mark.slow
@pytest.mark.ci
def test_several_devices(toy_result, tmp_path):
    subprocess.run([sys.executable, "-c", DEVICES + FIT, tmp_path / "fit"], check=True, cwd=ROOT)
    assert_same(toy_result, jaxsl.load(tmp_path / "fit"))


BATCH = """
import threading, jaxsl
from jaxsl._inference import sharing
from jaxsl._runner import chains
from tests.helpers import TOY, assert_toy, fit
from tests.inference.test_batches import DATASETS
in_scans, running, overlaps = chains.in_scans, {}, []
def watched(scan, states, schedule, settings):
    running[threading.get_ident()] = settings.observed.device
    overlaps.append(len(set(running.copy().values())))
    try:
        return in_scans(scan, states, schedule, settings)
    finally:
        del running[threading.get_ident()]
chains.in_scans, sharing.LEAST_TO_SHARE = watched, len(DATASETS)
results = fit(TOY, DATASETS, method=jaxsl.sample_many, simulations_per_step=32)
assert max(overlaps) == 2, "only one device worked at a time"
for result, data in zip(results, DATASETS, strict=True):
    assert_toy(result, data)
"""


@pytest.mark.slow
def test_a_batch_keeps_several_accelerators_at_work_at_once(monkeypatch):
    monkeypatch.setenv("JAXSL_LAYOUT", "accelerator")
    subprocess.run([sys.executable, "-c", DEVICES + BATCH, ""], check=True, cwd=ROOT)


@pytest.mark.slow
@pytest.mark.ci
def test_two_hosts(toy_result, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", HOSTS + FIT, tmp_path / "fit", address]
    hosts = [subprocess.Popen([*command, rank], cwd=ROOT) for rank in "01"]
    try:
        assert [host.wait(300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
    for rank in "01":
        assert_same(toy_result, jaxsl.load(tmp_path / f"fit.{rank}"))


OVERLAP = """
from concurrent.futures import ThreadPoolExecutor
from jaxsl._runner import devices

def threads():
    return max([x["num_threads"] for x in devices._blas().select(user_api="blas").info()] or [1])

before = threads()
with ThreadPoolExecutor(1) as other:
    with devices.one_blas_thread():
        later = other.submit(devices.one_blas_thread).result()
        other.submit(later.__enter__).result()
    assert other.submit(threads).result() == 1
    other.submit(later.__exit__, None, None, None).result()
assert threads() == before
"""


def test_blas_is_as_it_was_once_the_last_of_overlapping_fits_ends():
    # A new process has BLAS as the environment sets it, whatever other tests have done.
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", OVERLAP], check=True, cwd=ROOT, env=env)


def test_the_hosts_work_uses_its_cores_beside_one_gpu(monkeypatch):
    monkeypatch.setattr(devices, "workers", lambda: 1)
    monkeypatch.setattr(devices, "cores", lambda: 3)
    together = threading.Barrier(3)
    assert sorted(devices.map_locally(lambda _: together.wait(20), range(3))) == [0, 1, 2]
    assert len(set(devices.map_tiles(lambda _: threading.get_ident(), 30))) == 1


def test_no_wait_for_a_tile_is_untimed_as_windows_could_not_interrupt_it(monkeypatch):
    waits, waited, real = [], threading.Event(), threading.Condition.wait

    def spy(self, timeout=None):
        if threading.current_thread() is threading.main_thread() and started.is_set():
            waits.append(timeout)
            waited.set()
        return real(self, timeout)

    def items():
        yield 3
        started.set()  # starting a thread waits too

    started = threading.Event()
    monkeypatch.setattr(threading.Condition, "wait", spy)
    assert devices.map_locally(lambda x: waited.wait(60) and 2 * x, items()) == [6]
    assert waits and None not in waits
