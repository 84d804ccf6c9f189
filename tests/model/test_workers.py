"""Calls outside JAX: time limits, deadlines, lots, and the programs that calls start."""

import ast
import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import psutil
import pytest

from jaxsl._messages.exceptions import Stopped
from jaxsl._model.workers import pool as module
from jaxsl._model.workers.pool import Workers
from jaxsl._model.workers.task import Call, Job
from tests.helpers import ROOT

posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no process groups")


def calls(count, size=1):
    return [Call({"x": x}, (0, x), size) for x in range(count)]


def job(act=lambda x: None):
    return Job(lambda theta, rng: (act(int(theta["x"])), theta["x"])[1], None, False, None)


def failed(results):
    assert all(x is None or x["summary"].item() == i for i, x in enumerate(results))
    return [index for index, result in enumerate(results) if result is None]


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


@contextlib.contextmanager
def hanging(folder, *where):
    """A job whose calls at `where` hang for as long as this is open."""
    (hold := folder / "hold").touch()

    def act(x):
        while x in where and hold.exists():
            (folder / f"hung {threading.get_ident()}").touch()
            time.sleep(0.05)

    try:
        yield job(act)
    finally:
        hold.unlink()


class Silent(Executor):
    """Threads whose futures, like Dask's, never say that they are running."""

    def __init__(self, count):
        self.threads, self.lots = ThreadPoolExecutor(count), []
        self.shutdown = self.threads.shutdown

    def submit(self, function, *arguments):
        def finish(inner):
            if outer.set_running_or_notify_cancel():
                outer.set_result(inner.result())

        outer = Future()
        self.lots += [len(x) for x in arguments if isinstance(x, list)]
        self.threads.submit(function, *arguments).add_done_callback(finish)
        return outer


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


@pytest.fixture
def clock(monkeypatch):
    """Lets a test skip time where calls are timed, so that limits can be long and waits short."""
    skipped, real = [0.0], time.monotonic

    class Clock:
        sleep = time.sleep

        def monotonic():
            return real() + skipped[0]

    monkeypatch.setattr(module, "_POLL_SECONDS", 0.02)
    monkeypatch.setattr(module, "time", Clock)
    return skipped


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, processes, Silent])
def test_only_hung_calls_time_out_and_not_those_queued_behind_them(
    kind, clock, tmp_path, monkeypatch
):
    """Calls 3 and 4 hang, and hold both workers until long after their time is up."""
    monkeypatch.setattr(module, "_PATIENCE_SECONDS", 1e9, raising=False)
    found = {}

    def act(x):
        (tmp_path / f"{x}").touch()
        while x in (3, 4) and not (tmp_path / "go").exists():
            time.sleep(0.02)

    def stuck():
        return all(x in found for x in range(3)) and all((tmp_path / x).exists() for x in "34")

    with kind(2) as executor:
        workers, polls = Workers(False, 8, executor, 1000, "fail"), 0
        try:
            for results in workers.stream(job(act), calls(40)):
                found.update(results)
                polls += 3 in found and 4 in found
                if polls > 10:
                    (tmp_path / "go").touch()
                elif stuck():
                    clock[0] += 2000
        finally:
            (tmp_path / "go").touch()
    assert failed([found[x] for x in range(40)]) == [3, 4]


def test_hung_calls_hold_workers_in_later_batches_and_holding_all_is_an_error(
    clock, tmp_path, monkeypatch
):
    def batch(work, count, stuck):
        found = {}
        for results in workers.stream(work, calls(count)):
            found.update(results)
            clock[0] += 2000 * stuck(found)
        return [found[x] for x in range(count)]

    def hung():
        return len(list(tmp_path.glob("hung *")))

    with ThreadPoolExecutor(2) as executor, hanging(tmp_path, 2) as work:
        workers = Workers(False, 1, executor, 1000, "fail")
        monkeypatch.setattr(module, "_PATIENCE_SECONDS", 1e9, raising=False)
        assert failed(batch(work, 10, lambda found: hung() == 1 and 2 not in found)) == [2]
        assert failed(workers.run(job(), calls(10))) == []  # on the worker that is left
        monkeypatch.setattr(module, "_PATIENCE_SECONDS", 30)
        with pytest.raises(RuntimeError, match=r"started no simulation.*held by calls"):
            batch(work, 10, lambda found: hung() == 2)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3, 8])
def test_two_hung_calls_on_dask(count, tmp_path):
    from distributed import Client, LocalCluster

    options = {"n_workers": 3, "threads_per_worker": 1, "dashboard_address": None}
    with (
        LocalCluster(host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
        hanging(tmp_path, 3, 20) as work,
    ):
        workers = Workers(False, count, client.get_executor(), 2, "fail")
        assert failed(workers.run(work, calls(40))) == [3, 20]
        assert failed(workers.run(job(), calls(20))) == []


def starting_programs(folder, then=lambda: time.sleep(600)):
    """A job that leaves a program, its child and an orphan running, and says which they are."""
    nap = f'"{sys.executable}" -S -c "import time; time.sleep(120)"'
    script = f"({nap} & echo $!); {nap} & echo $! $$; wait"

    def act(x):
        shell = subprocess.Popen(["/bin/sh", "-c", script], stdout=subprocess.PIPE)
        ids = shell.stdout.readline() + shell.stdout.readline() + b"%d" % os.getpid()
        (folder / "part").write_bytes(ids)
        (folder / "part").rename(folder / "ids")
        then()

    return job(act)


def assert_ended(folder):
    def alive():
        found = []
        for number in (folder / "ids").read_bytes().split():
            with contextlib.suppress(psutil.NoSuchProcess):
                process = psutil.Process(int(number))
                found += [process] if process.status() != psutil.STATUS_ZOMBIE else []
        return found

    try:
        assert eventually(lambda: not alive())
    finally:
        for process in alive():
            process.kill()


@posix
@pytest.mark.parametrize("ending", ["timeout", "interrupt", "max_seconds", "closed", "crash"])
def test_programs_end_with_their_call(ending, clock, tmp_path):
    work = starting_programs(tmp_path, *[lambda: os._exit(1)] * (ending == "crash"))
    workers = Workers(False, 1, None, 1000, "fail")
    stops = ending in ("interrupt", "max_seconds")
    with workers.open():
        with (
            pytest.raises(Stopped, match=ending) if stops else contextlib.nullcontext(),
            contextlib.closing(workers.stream(work, calls(1))) as stream,
        ):
            for _ in stream:
                if not (tmp_path / "ids").exists():
                    continue
                if ending == "closed":
                    break
                if ending == "interrupt":
                    workers.interrupted.set()
                workers.overdue = lambda: ending == "max_seconds"
                clock[0] += 2000 if ending == "timeout" else 10
        assert_ended(tmp_path)


PARENT = """
import pickle, sys
from jaxsl._model.workers.pool import Workers
Workers(False, 1, None, 1000, "fail").run(*pickle.load(sys.stdin.buffer))
"""


@posix
def test_programs_end_when_the_whole_run_is_killed(tmp_path):
    with subprocess.Popen([sys.executable, "-c", PARENT], stdin=subprocess.PIPE, cwd=ROOT) as run:
        try:
            run.stdin.write(cloudpickle.dumps((starting_programs(tmp_path), calls(1))))
            run.stdin.close()
            assert eventually((tmp_path / "ids").exists)
        finally:
            run.kill()
    assert_ended(tmp_path)


def test_a_deadline_stops_between_calls_and_those_that_finished_are_counted():
    workers, counts = Workers(False, 1, None, None, "raise"), []
    with workers.open():
        workers.on_call, workers.overdue = counts.append, lambda: len(counts) >= 3
        assert failed(workers.run(job(), calls(3, size=5))) == []  # nothing was left to stop
        counts.clear()
        with pytest.raises(Stopped, match="max_seconds"):
            workers.run(job(), calls(10, size=5))
    assert failed(workers.run(job(), calls(10))) == []  # both were reset
    assert counts == [5, 5, 5]


def test_a_deadline_is_heard_while_waiting_on_an_executor(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_POLL_SECONDS", 0.02)
    with ThreadPoolExecutor(1) as executor, hanging(tmp_path, 2) as work:
        workers, counts = Workers(False, 1, executor, None, "raise"), []
        workers.on_call = counts.append
        workers.overdue = lambda: sum(counts) == 10 and counts[-3:] == [0, 0, 0]
        with pytest.raises(Stopped, match="max_seconds"):
            for polls, _ in enumerate(workers.stream(work, calls(500, size=5))):
                assert polls < 500


def test_lots_start_at_one_call_and_grow_only_while_calls_are_quick(monkeypatch):
    with Silent(2) as executor:
        workers, counts = Workers(False, 2, executor, None, "raise"), []
        workers.on_call = counts.append
        assert failed(workers.run(job(), calls(2000))) == []
        assert executor.lots[0] == 1 and max(executor.lots) > 16 and sum(counts) == 2000
        # Now every call is slow. The large lots come back unfinished, and small ones follow.
        monkeypatch.setattr(module, "LOT_SECONDS", 0)
        monkeypatch.setattr("jaxsl._model.workers.remote.LOT_SECONDS", -1)
        counts.clear()
        assert failed(workers.run(job(), calls(500))) == []
        assert max(counts) == 1 and sum(counts) == 500 and executor.lots[-100:] == [1] * 100


def test_workers_leave_any_gpu_to_their_parent(monkeypatch):
    def platforms(theta, rng):
        import jax

        return float(jax.config.jax_platforms == "cpu")

    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    workers = Workers(False, 1, None, 1000, "raise")
    with workers.open():
        assert workers.run(Job(platforms, None, False, None), calls(1))[0]["summary"] == 1


def test_a_simulator_that_workers_cannot_load_is_not_a_failed_simulation():
    class Unloadable:
        def __reduce__(self):
            return int, ("not here",)

    workers = Workers(False, 1, None, 1000, "fail")
    with workers.open(), pytest.raises(RuntimeError, match=r"not here.*load the simulator"):
        workers.run(Job(Unloadable(), None, False, None), calls(3))


@pytest.mark.parametrize("name", ["test_docs.py", "test_layers.py"])
def test_sources_are_not_read_in_the_encoding_of_the_locale(name):
    for node in ast.walk(ast.parse((ROOT / "tests" / name).read_bytes())):
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "").endswith("_text"):
            assert "encoding" in [word.arg for word in node.keywords], node.lineno
