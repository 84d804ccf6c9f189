import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import numpyro.distributions as dist
import pytest

import jaxsl
from jaxsl import proposals, refresh, stages
from jaxsl._results import checkpoints
from jaxsl._runner import chains
from tests.helpers import ROOT, TOY, assert_same, fit, fit_warned

FIXTURES = ROOT / "tests" / "fixtures"
DATA = [1.0, -2.0]
EVERYTHING = ("posterior", "sample_stats", "posterior_predictive", "warmup_posterior")
PUBLISHED = {
    "init": {"x": [9.0, 9.0]},
    "warmup": [stages.Burnin(60, scale=0.5), stages.Guided(40), stages.Adapt(300)],
    "proposal": proposals.Haario(),
    "refresh": refresh.Blocks(4),
    "simulations_per_step": 40,
    "draws": 3000,
}


class Cut(BaseException):
    pass


def cut_after(monkeypatch, chunks):
    """End the run abruptly after this many chunks of at most seven steps."""
    real, left = chains._run_chunk, iter(range(chunks))

    def run_chunk(runner, run, length, mcwm):
        if next(left, None) is None:
            raise Cut
        return real(runner, run, min(length, 7), mcwm)

    monkeypatch.setattr(chains, "_run_chunk", run_chunk)


@pytest.mark.parametrize(
    "options", [{}, pytest.param(PUBLISHED, marks=pytest.mark.ci)], ids=["defaults", "published"]
)
def test_a_run_cut_many_times_equals_the_unbroken_run(options, tmp_path, monkeypatch):
    unbroken, path = fit(TOY, DATA, **options), tmp_path / "run"
    for chunks in (0, 2, 3, 9, 12):
        with monkeypatch.context() as patch, pytest.raises(Cut):
            cut_after(patch, chunks)
            fit(TOY, DATA, checkpoint=path, **options)
    # An hour passes.
    clock = time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 3600)
    resumed = fit(TOY, DATA, checkpoint=path, **options)
    assert_same(unbroken, resumed, EVERYTHING)
    assert resumed.attrs["simulations_total"] == unbroken.attrs["simulations_total"]
    assert sum(v for k, v in resumed.attrs.items() if k.startswith("seconds_")) < 3600


def test_a_finished_run_is_extended_or_shortened(tmp_path, monkeypatch):
    path, long = tmp_path / "run", fit(TOY, DATA, draws=900)
    short = fit(TOY, DATA, draws=400, checkpoint=path)
    assert_same(long, fit(TOY, DATA, draws=900, checkpoint=path), EVERYTHING)
    cut_after(monkeypatch, 0)
    assert_same(short, fit(TOY, DATA, draws=400, checkpoint=path))


def test_a_budget_that_ends_in_warmup_does_not_spoil_the_resume(tmp_path, toy_result):
    _, text = fit_warned(TOY, DATA, max_seconds=1e-3, checkpoint=tmp_path / "run")
    assert "during warm-up" in text
    assert_same(toy_result, fit(TOY, DATA, checkpoint=tmp_path / "run"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run"
    fit(TOY, DATA, checkpoint=path)
    return path


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"data": [1.0, -2.001]}, "data"),
        ({"seed": 3}, "seed: 0 there, and 3 here"),
        ({"chains": 4}, "chains"),
        ({"likelihood": "unbiased"}, "likelihood"),
        ({"simulations_per_step": 30}, "simulations_per_step"),
        ({"init": {"x": [0.0, 0.0]}}, "init"),
        ({"model": TOY.replace(prior={"x": dist.Normal(0, 9).expand([2])})}, "the model's prior"),
        ({"model": TOY.replace(simulate=lambda t, z: t["x"] + 1.1 * z)}, "the model's simulator"),
    ],
)
def test_another_run_is_refused_by_name(finished, change, named):
    before = finished.read_bytes()
    with pytest.raises(ValueError, match=f"differs in {named}"):
        fit(**{"model": TOY, "data": DATA, "checkpoint": finished} | change)
    assert finished.read_bytes() == before


def test_damage_anywhere_is_refused_and_left_untouched(finished, tmp_path):
    sound, rng, path = finished.read_bytes(), np.random.default_rng(0), tmp_path / "run"
    assert b"pickle" not in sound and b"\x80\x04\x95" not in sound[:200]
    versions = [b"hello", sound[:20], sound[: len(sound) // 2], sound[:-1]]
    for place in [*range(0, 48, 3), *rng.integers(len(sound), size=20)]:
        versions.append(sound[:place] + bytes([sound[place] ^ 16]) + sound[place + 1 :])
    for damaged in versions:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            fit(TOY, DATA, checkpoint=path)
        assert path.read_bytes() == damaged


def test_a_full_disk_loses_no_earlier_checkpoint(finished, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path, before = shutil.copy(finished, tmp_path / "run"), finished.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        result, text = fit_warned(TOY, DATA, draws=2000, checkpoint=path)
    assert "No space left" in text and path.read_bytes().startswith(before)
    assert_same(result, fit(TOY, DATA, draws=2000, checkpoint=path))


def test_saving_writes_only_what_is_new(finished, tmp_path):
    path, sizes = shutil.copy(finished, tmp_path / "run"), []
    for draws in (2000, 4000, 6000, 8000):
        before = path.read_bytes()
        fit(TOY, DATA, draws=draws, checkpoint=path)
        assert path.read_bytes()[32:].startswith(before[32:])
        sizes.append(path.stat().st_size - len(before))
    assert sizes[-1] < 1.2 * sizes[1]


RUN = """
import os, random, signal, sys, threading, time
import jax, jaxsl
from jaxsl._runner import chains
from jaxsl._results import checkpoints
from tests.helpers import TOY

path, seed = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_compilation_cache_dir", path + ".cache")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
checkpoints.SECONDS_BETWEEN_SAVES, chains._chunk_length = 0, lambda *_: 4
rng, sync = random.Random(seed), os.fsync
countdown = rng.randrange(1, 12 if seed < 10 else 80)

def fsync(descriptor):
    global countdown
    countdown -= 1
    if countdown == 0 and seed % 2:  # with the record half on disk, or just committed
        if not os.readlink(f"/proc/self/fd/{descriptor}").endswith("partial"):
            os.pwrite(descriptor, b"torn", os.fstat(descriptor).st_size)
        os.kill(os.getpid(), signal.SIGKILL)
    if countdown == 0:
        threading.Timer(rng.uniform(0, 0.01), os.kill, (os.getpid(), signal.SIGKILL)).start()
    sync(descriptor)

os.fsync = fsync
jaxsl.sample(TOY, [1.0, -2.0], draws=3000, checkpoint=path, progress=False)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param((1, 12), marks=[pytest.mark.slow, pytest.mark.ci]),
        pytest.param(range(20), marks=pytest.mark.slow),
    ],
    ids=["2", "20"],
)
def test_sigkill_at_random_moments(seeds, tmp_path):
    unbroken, path = fit(TOY, DATA, draws=3000), tmp_path / "run"
    for seed in seeds:
        done = subprocess.run([sys.executable, "-c", RUN, path, str(seed)], cwd=ROOT)
        assert done.returncode == -signal.SIGKILL
        copy = tmp_path / f"copy{seed}"
        if path.exists():
            shutil.copy(path, copy)
        assert_same(unbroken, fit(TOY, DATA, draws=3000, checkpoint=copy), EVERYTHING)


def test_ctrl_c_keeps_the_draws_so_far(finished, tmp_path, monkeypatch):
    add_draws = checkpoints.Checkpoint.add_draws

    def add_then_signal(self, chunk):
        add_draws(self, chunk)
        signal.raise_signal(signal.SIGINT)

    path = shutil.copy(finished, tmp_path / "run")
    # A shell starts its background jobs with Ctrl-C ignored, and `sample` respects that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints.Checkpoint, "add_draws", add_then_signal)
        result, text = fit_warned(TOY, DATA, draws=5000, checkpoint=path)
    count, whole = result.posterior.sizes["draw"], fit(TOY, DATA, draws=5000, checkpoint=path)
    assert "interrupted" in text and 0 < count < 5000
    np.testing.assert_array_equal(result.posterior["x"], whole.posterior["x"][:, :count])


def test_files_of_format_1_still_open(tmp_path):
    stored = jaxsl.load(FIXTURES / "format-1.nc")
    assert stored.attrs["jaxsl_format"] == 1 and stored.posterior["x"].shape == (4, 50, 2)
    path = shutil.copy(FIXTURES / "format-1.checkpoint", tmp_path / "run")
    reopened, _ = fit_warned(TOY, DATA, chains=4, draws=50, checkpoint=path)
    assert_same(stored, reopened, EVERYTHING)
    longer, _ = fit_warned(TOY, DATA, chains=4, draws=600, checkpoint=path)
    np.testing.assert_array_equal(longer.posterior["x"][:, :50], stored.posterior["x"])
    assert longer.attrs["converged"]
