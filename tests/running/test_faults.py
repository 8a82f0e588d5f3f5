"""Runs that are killed, or lose a worker or their disk, and then give an unbroken run's draws."""

import random
import resource
import shutil
import signal
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

import abmda
from abmda._running import pace
from abmda._running.storage.draws import DrawFile
from tests.running.cases import (
    PATIENCE,
    assert_same,
    command,
    is_gone,
    launched,
    run,
    saved_draws,
    study,
    wait_until,
)

ENDLESS = ("--seed", 1, "--chains", 2, "--draws", 10**9, "--resume", "--quiet")


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """It would take most of these tests' time."""
    monkeypatch.setattr(abmda.Result, "_export", lambda *_, **__: None)


def assert_resumes(run_file, out):
    draws = max(saved_draws(out), 0) + 20
    resumed = run(run_file, out=out, resume=True, chains=2, draws=draws)
    assert_same(resumed, run(run_file, chains=2, draws=draws))


def test_a_run_and_a_worker_are_killed_at_random_moments(run_file, out):
    moments = random.Random(0)
    with launched("run", run_file, "--out", out, "--cores", 2, *ENDLESS) as process:
        wait_until(lambda: saved_draws(out) >= 0, process)
        time.sleep(moments.uniform(0, 0.3))
        workers = psutil.Process(process.pid).children()
        process.kill()
    assert len(workers) == 2
    wait_until(lambda: all(map(is_gone, workers)))

    before = saved_draws(out)
    with launched("run", run_file, "--out", out, "--cores", 2, *ENDLESS) as process:
        wait_until(lambda: saved_draws(out) > before, process)
        time.sleep(moments.uniform(0, 0.3))
        moments.choice(psutil.Process(process.pid).children()).kill()
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 1
    assert "died" in errors and "--resume" in errors and "Traceback" not in errors
    assert_resumes(run_file, out)


def test_sigterm_leaves_usable_results(run_file, out):
    draws = out / "checkpoint/draws.bin"
    with launched("run", run_file, "--out", out, "--cores", 2, *ENDLESS) as process:
        wait_until(lambda: draws.exists() and draws.stat().st_size > 200 * 2 * 3 * 8, process)
        process.terminate()
        process.terminate()  # as `timeout` does
        _, errors = process.communicate(timeout=PATIENCE)
    assert process.returncode == 143
    assert "Traceback" not in errors
    assert abmda.Result.load(out).posterior.sizes["draw"] == saved_draws(out) >= 100
    assert_resumes(run_file, out)


def test_ctrl_c_between_writing_draws_and_counting_them_loses_only_those(
    run_file, out, monkeypatch
):
    append = DrawFile.append

    def interrupted(file, extent, values):
        longer = append(file, extent, values)
        if extent.draws:
            signal.raise_signal(signal.SIGINT)
        return longer

    with monkeypatch.context() as patch:
        patch.setattr(DrawFile, "append", interrupted)
        assert command("run", run_file, "--out", out, "--cores", 1, *ENDLESS) == 130
    assert abmda.Result.load(out).posterior.sizes["draw"] == saved_draws(out) == 4
    assert_resumes(run_file, out)


def test_whatever_is_on_disk_at_any_moment_can_be_resumed(tmp_path, out, monkeypatch):
    """kill -9 leaves the files as they are. So copy them around every kind of write."""
    monkeypatch.setattr(pace.Pace, "should_save", True)
    monkeypatch.setattr(pace.Pace, "draws", 10)
    monkeypatch.setattr(pace.Pace, "warm_up_seconds", 0.005)
    copies = []

    def copy(_frame, event, function):
        is_write = event in ("c_call", "c_return") and function.__name__ in ("fsync", "replace")
        if is_write and function.__module__ == "posix":
            copies.append(shutil.copytree(out, tmp_path / str(len(copies))))

    unbroken = run(study(), draws=30, chains=2)
    sys.setprofile(copy)
    try:
        run(study(), out=out, draws=30, chains=2)
    finally:
        sys.setprofile(None)
    by_files = {frozenset(p.name for p in each.rglob("*")): each for each in copies}
    assert len(by_files) > 4
    for folder in {*by_files.values(), *random.Random(0).sample(copies, 8)}:
        assert_same(run(study(), out=folder, resume=True, draws=30, chains=2), unbroken)


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_disk_that_fills_halfway_through_a_write_leaves_the_checkpoint_whole(out):
    wide = study({f"cats_{i}": {"t": 0, "species": "cat"} for i in range(200)})
    run(wide, out=out, draws=5, chains=2)
    for size in (4_000, 1_000_001):
        with files_limited_to(size), pytest.raises(abmda.RunError, match="cannot write"):
            run(wide, out=out, resume=True, draws=10**9)
    assert saved_draws(out) > 5
    assert_resumes(wide, out)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("name", ["checkpoint/.run.npz.partial", ".posterior.nc.partial"])
def test_a_full_disk_exits_1_and_loses_nothing(run_file, out, name, capsys):
    old = run(run_file, out=out, draws=5, chains=2)
    (out / name).symlink_to("/dev/full")
    flags = ("--resume", "--draws", 9, "--cores", 1, "--quiet")
    assert command("run", run_file, "--out", out, *flags) == 1
    assert "No space left on device" in capsys.readouterr().err
    assert_same(abmda.Result.load(out), old)
    assert_resumes(run_file, out)
