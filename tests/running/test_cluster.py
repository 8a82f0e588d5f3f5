"""A real dask scheduler and worker processes, on loopback."""

import random
import signal
import socket
import threading
import time

import psutil
import pytest

import abmda
from abmda._jit.cache import source_digest
from abmda._running.workers import cluster, open_workers
from tests.running.cases import assert_same, command, run, saved_draws, study, wait_until

distributed = pytest.importorskip("distributed")
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, scheduler_kwargs=NO_DASHBOARD, **LOOPBACK) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        yield client


def test_an_address_gives_the_draws_of_a_local_run(client, run_file, out):
    flags = ("--seed", 1, "--draws", 50, "--scheduler", client.scheduler.address)
    assert command("run", run_file, "--out", out, *flags) == 0
    assert_same(abmda.Result.load(out), run(run_file, draws=50))


def test_a_batch_needs_none_of_its_files_on_the_workers(client, run_file):
    studies = [abmda.load(run_file), study()]
    for path in list(run_file.parent.iterdir()):
        path.unlink()
    results = abmda.run_many(studies, seed=1, draws=20, scheduler=client, quiet=True)
    for seed, (each, result) in enumerate(zip(studies, results, strict=True), 1):
        assert_same(result, run(each, seed=seed, draws=20))


def test_an_error_on_a_worker_keeps_its_exit_code_and_the_client_stays_open(client):
    three_cats = abmda.Observe("exact-count", where={"t": 1, "species": "cat"}, count=3)
    with pytest.raises(abmda.ImpossibleError):
        run(study(observe=[three_cats]), cores=None, scheduler=client)
    assert client.status == "running"


def test_a_worker_with_other_source_is_refused(client, monkeypatch):
    edited = cluster._SOFTWARE.replace(source_digest(), "edited")
    monkeypatch.setattr(cluster, "_SOFTWARE", edited)
    with open_workers(scheduler=client) as workers, pytest.raises(abmda.RunError, match="edited"):
        workers.map(max, 0, [1])


def test_an_interrupted_batch_frees_the_workers(client, tmp_path):
    def begun(trajectory):
        (tmp_path / str(psutil.Process().pid)).touch()
        return trajectory["events"].values.sum()

    def interrupt():
        wait_until(lambda: any(tmp_path.iterdir()))
        signal.raise_signal(signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    options = {"draws": 10**9, "statistics": {"x": begun}, "scheduler": client, "quiet": True}
    with pytest.raises(KeyboardInterrupt):
        abmda.run_many([study()] * 3, **options)
    wait_until(
        lambda: not any(client.run(lambda dask_worker: len(dask_worker.active_threads)).values())
    )


def test_killing_every_worker_in_mid_run_changes_no_draw(client, out):
    def slow(trajectory):
        time.sleep(0.005)
        return trajectory["events"].values.sum()

    workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
    draws, at_death = out / "checkpoint/draws.bin", []

    def kill():
        wait_until(lambda: draws.exists() and draws.stat().st_size)
        time.sleep(random.Random(0).uniform(0, 0.2))
        for worker in workers:
            worker.kill()
        at_death.append(saved_draws(out))

    killer = threading.Thread(target=kill, daemon=True)
    killer.start()
    options = {"draws": 300, "chains": 2}
    result = run(study(), out=out, cores=None, scheduler=client, statistics={"x": slow}, **options)
    killer.join()
    assert at_death[0] < 300
    quick = {"x": lambda trajectory: trajectory["events"].values.sum()}
    assert_same(result, run(study(), statistics=quick, **options))


def test_a_scheduler_without_workers_and_then_a_lost_one_are_errors(monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 0)
    with (
        distributed.LocalCluster(n_workers=0, scheduler_kwargs=NO_DASHBOARD, **LOOPBACK) as local,
        open_workers(scheduler=local.scheduler_address) as workers,
    ):
        with pytest.raises(abmda.RunError, match="no worker"):
            workers.map(max, 0, [1])
        monkeypatch.setattr(cluster, "PATIENCE", 600)
        threading.Timer(0.3, local.close).start()
        with pytest.raises(abmda.RunError, match="scheduler"):
            workers.map(max, 0, [1])


def test_a_scheduler_that_is_not_there_exits_1(run_file, out, capsys):
    import dask

    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert command("run", run_file, "--out", out, "--scheduler", address) == 1
    assert "cannot reach" in capsys.readouterr().err
