"""`abmda filter` and `abmda forecast`, as a forecaster uses them."""

import json
import resource
import signal

import pandas as pd
import pytest
import xarray as xr

import abmda
from tests.running.cases import PATIENCE, command, launched, wait_until
from tests.sequential.cases import assert_same

RUN_FILE = """\
steps = {steps}

[model]
name = "cat-mouse"

[parameters]
density = {{ prior = "uniform", low = 0.1, high = 0.9 }}

[[inject]]
name = "bernoulli"
where = {{ t = 0 }}
p = "density"

[[observe]]
name = "exact-count"
file = "counts.csv"

[statistics]
"=left" = {{ side = "left" }}
"""
FLAGS = ("--seed", 1, "--lag", 1, "--particles", 25, "--quiet")
ROWS = ["0,cat,left,1", "1,mouse,left,1", "3,cat,right,1", "4,mouse,right,1", "5,cat,left,1"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write(folder, rows, steps=6):
    (folder / "run.toml").write_text(RUN_FILE.format(steps=steps))
    (folder / "counts.csv").write_text("\n".join(["t,species,side,count", *rows]))


def filtering(*flags, out="out"):
    return command(
        "filter", "run.toml", "--out", out, *flags, *("--cores", 1) * ("--cores" not in flags)
    )


def unbroken():
    return abmda.Filter("run.toml", seed=1, lag=1, particles=25, cores=1).update().result()


def seconds_of_windows():
    return xr.load_dataset("out/posterior.nc", group="windows")["seconds"].values.tolist()


@pytest.mark.parametrize("first_steps", [3, 6])
def test_resume_takes_up_new_rows_and_redoes_no_window(folder, first_steps):
    write(folder, ROWS[:3], first_steps)
    assert filtering(*FLAGS) == 0
    first = seconds_of_windows()
    assert abmda.Result.load("out").filtered["mean"].notnull().all()
    write(folder, ROWS, 5 if first_steps == 3 else 6)
    assert filtering(*FLAGS) == 2
    assert filtering("--resume", "--quiet") == 0
    assert seconds_of_windows()[:4] == first
    resumed = abmda.Result.load("out")
    assert resumed.filtered.sel(t=slice(5)).equals(unbroken().filtered)
    assert set(resumed.posterior) == {"=left", "density"} and (folder / "out/report.html").exists()


def test_resume_reports_a_late_row_and_refuses_other_changes(folder, capsys):
    write(folder, ROWS)
    assert filtering(*FLAGS) == 0
    write(folder, [*ROWS, "2,cat,left,1"])
    assert filtering("--resume", "--quiet") == 0
    assert "counts.csv, line 7 (t = 2)" in capsys.readouterr().err
    assert "NOT USED" in json.loads((folder / "out/summary.json").read_text())["warnings"][0]
    before = (folder / "out/posterior.nc").read_bytes()
    assert filtering("--resume", "--lag", 2) == 2
    write(folder, ROWS[1:])
    assert filtering("--resume") == 2
    assert (folder / "out/posterior.nc").read_bytes() == before


def test_an_impossible_row_can_be_corrected_and_the_filter_resumed(folder, capsys):
    write(folder, [*ROWS[:4], "5,cat,left,3"])
    assert filtering(*FLAGS) == 3
    assert "line 6" in capsys.readouterr().err
    write(folder, ROWS, 5)
    assert filtering("--resume") == 0
    assert_same(abmda.Result.load("out"), unbroken())


@pytest.mark.parametrize("method", ["particle", "importance"])
def test_a_collapse_says_when_and_why_and_leaves_no_numbers_after(folder, capsys, method):
    write(folder, [*ROWS[:2], "3,cat,left,3"])
    assert filtering("--method", method, "--seed", 1) == 4
    assert "collapsed at t = 3: each of" in capsys.readouterr().err
    result = abmda.Result.load("out")
    assert result.filtered["mean"].dropna("t", how="all")["t"].values.tolist() == [0, 1, 2]
    assert not result.converged and result.posterior.sizes["draw"] == 0
    assert command("forecast", "out", "--steps", 2) == 2


def test_the_cycle_says_that_it_is_approximate(folder, capsys):
    write(folder, ROWS[:2], 2)
    assert filtering("--method", "cycle", "--particles", 25) == 0
    assert "approximate" in capsys.readouterr().out


def test_two_cores_and_a_cluster_give_the_draws_of_one_core(folder):
    distributed = pytest.importorskip("distributed")
    write(folder, ROWS, 5)
    assert filtering(*FLAGS, "--cores", 2) == 0
    assert_same(abmda.Result.load("out"), unbroken())
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 3}
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, scheduler_kwargs=no_dashboard, **loopback
    ) as cluster:
        for settings in ({"lag": 1, "particles": 25}, {"method": "particle", "particles": 4100}):
            with abmda.Filter(
                "run.toml", seed=1, scheduler=cluster.scheduler_address, **settings
            ) as f:
                local = abmda.Filter("run.toml", seed=1, cores=1, **settings)
                assert_same(f.update().result(), local.update().result())


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_signal_loses_nothing(folder, number):
    write(folder, [*ROWS, "9000,cat,left,1"], 9000)
    with launched("filter", "run.toml", "--out", "out", "--cores", 1, *FLAGS) as process:
        wait_until((folder / "out/checkpoint/filter.npz").exists, process)
        process.send_signal(number)
        _, errors = process.communicate(timeout=PATIENCE)
    reached = abmda.Filter.load("out/checkpoint/filter.npz", "run.toml").t
    if number == signal.SIGTERM:
        assert process.returncode == 143 and "--resume" in errors and "Traceback" not in errors
        assert abmda.Result.load("out").filtered["mean"].dropna("t")["t"][-1] == reached
    end = max(reached, 5) + 1
    write(folder, [*ROWS, f"{end},cat,left,1"], end)
    assert filtering("--resume", "--quiet") == 0
    assert_same(abmda.Result.load("out"), unbroken())


def test_a_full_disk_leaves_the_checkpoint_whole(folder, capsys):
    write(folder, ROWS[:3], 5)
    assert filtering(*FLAGS) == 0
    write(folder, ROWS, 5)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        code = filtering("--resume", "--quiet")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert code == 1 and "--resume" in capsys.readouterr().err
    assert filtering("--resume", "--quiet") == 0
    assert_same(abmda.Result.load("out"), unbroken())


@pytest.mark.parametrize("first", [("filter", *FLAGS), ("run", "--draws", 50, "--quiet")])
def test_forecast_goes_on_from_either_command(folder, first):
    write(folder, ROWS)
    assert command(first[0], "run.toml", "--out", "out", "--cores", 1, *first[1:]) == 0
    assert command("forecast", "out", "--steps", 3, "--simulations", 200) == 0
    table = pd.read_csv("out/forecast.csv")
    assert sorted(set(table["t"])) == [7, 8, 9] and "'=left" in set(table["series"])
    occupancy = xr.load_dataset("out/forecast.nc", group="occupancy")
    everyone = table.loc[table["series"] == "all agents", "mean"]
    assert occupancy["mean"].sum(["species", "side"]).values == pytest.approx(everyone.values)
    assert (folder / "out/forecast.png").read_bytes().startswith(b"\x89PNG")
    (folder / "run.toml").rename("moved.toml")
    assert command("forecast", "out", "--steps", 3) == 2
