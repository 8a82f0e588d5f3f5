import errno
import json
import os

import arviz
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from abmda import InputError, Result, RunError
from abmda._cli import main
from abmda._results import result as result_module
from abmda._results.build import Moments
from abmda._results.result import FILES
from tests.results.prior_results import ODD_LABELS, ODD_NAMES, oddly_named, on_a_grid

DATES = np.datetime64("2024-02-27", "s") + np.arange(6) * np.timedelta64(1, "D")


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def command(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    prior, folder = on_a_grid(), tmp_path_factory.mktemp("results") / "new" / "out"
    result = prior.result(dates=DATES, trajectories=prior.trajectories[:3])
    result.save(folder)
    return result, folder


def test_the_files_follow_the_contract(saved):
    prior, (_, folder) = on_a_grid(), saved
    assert set(contents(folder)) == set(FILES)
    with xr.open_datatree(folder / "posterior.nc", engine="h5netcdf") as tree:
        assert tree["posterior"]["survival"].dims == ("chain", "draw")
        mean = tree["occupancy"]["mean"].load()
    assert mean.dims == ("t", "species", "x", "y")
    assert mean.sel(t=0, species="cat", x=1, y=0) == 30
    assert mean["date"].sel(t=3) == np.datetime64("2024-03-01")
    summary = strict_json(folder / "summary.json")
    assert (summary["format"], summary["seed"], summary["converged"]) == (1, 2**70, True)
    survival = summary["variables"]["survival"]
    assert list(survival) == ["mean", "sd", "ess", "r_hat", "ess_bulk", "ess_tail", "frozen"]
    assert survival["mean"] == pytest.approx(prior.theta[:, 0].mean())


def test_arviz_opens_it_and_agrees(saved):
    result, folder = saved
    theirs = arviz.summary(arviz.from_netcdf(folder / "posterior.nc"), round_to="none")
    pd.testing.assert_frame_equal(
        theirs[["mean", "sd"]], result.summary()[["mean", "sd"]], check_names=False
    )


def test_loading_gives_back_all_that_was_saved(saved):
    result, folder = saved
    loaded = Result.load(str(folder))
    assert loaded._about == result._about and list(loaded._groups) == list(result._groups)
    for name, group in result._groups.items():
        xr.testing.assert_identical(loaded._groups[name], group)
    events = loaded.trajectories["events"].sel(sample=2, step=1, species="cat", x=1, y=1)
    assert events.values.tolist() == on_a_grid().trajectories[2].events[1, 4].tolist()


def test_the_tables_hold_the_same_numbers(saved):
    result, folder = saved
    summary = pd.read_csv(folder / "summary.csv", index_col="variable")
    pd.testing.assert_frame_equal(summary, result.summary())
    table = pd.read_csv(folder / "occupancy.csv", parse_dates=["date"])
    expected = result.occupancy.to_dataframe().reset_index()[table.columns]
    assert list(table) == ["t", "date", "species", "x", "y", "mean", "sd"]
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-5)


def test_a_filter_leaves_the_times_past_its_collapse_empty(tmp_path):
    prior = on_a_grid()
    mean = np.where(np.arange(6)[:, None] < 3, prior.occupancy.mean(axis=0), np.nan)
    record = {"command": "filter", "converged": False, "collapse": "At t = 3."}
    prior.result(record, occupancy=None, filtered=Moments(mean, mean)).save(tmp_path)
    table = pd.read_csv(tmp_path / "occupancy.csv", keep_default_na=False, na_values="")
    assert table["filtered_mean"].isna().tolist() == (table["t"] >= 3).tolist()
    assert table["filtered_sd"][:72].tolist() == pytest.approx(mean[:3].ravel(), rel=1e-5)


def test_odd_names_survive(tmp_path):
    result = oddly_named().result()
    result.save(tmp_path)
    loaded = Result.load(tmp_path)
    assert tuple(strict_json(tmp_path / "summary.json")["variables"]) == ODD_NAMES
    pd.testing.assert_frame_equal(loaded.summary(), result.summary())
    assert loaded.posterior["a/b"].mean() == pytest.approx(result.summary()["mean"]["a/b"])
    assert loaded.posterior["chain_"].mean() == pytest.approx(result.summary()["mean"]["chain"])
    assert loaded.occupancy["mean_"].values.tolist() == list(map(str, ODD_LABELS))
    assert len(arviz.summary(arviz.from_netcdf(tmp_path / "posterior.nc"))) == len(ODD_NAMES)


def test_no_cell_of_a_table_is_a_formula(tmp_path):
    oddly_named().result().save(tmp_path)
    assert "'=1+1" in pd.read_csv(tmp_path / "summary.csv")["variable"].tolist()
    labels = pd.read_csv(tmp_path / "occupancy.csv")["mean_"].unique().tolist()
    assert labels == ["'=1+1" if each == "=1+1" else str(each) for each in ODD_LABELS]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "draws",
    [
        {},
        {"cats": np.zeros((4, 0), int), "survival": np.zeros((4, 0))},
        {"cats": np.ones((1, 1), int), "survival": np.full((1, 1), 0.5)},
        {"apart": np.repeat([[0], [1]], 9, axis=1), "flag": np.eye(2, 9, dtype=bool)},
        {"nan": np.full((2, 9), np.nan), "inf": np.where(np.eye(2, 9), -np.inf, 1.0)},
        {"huge": 1e300 * np.eye(2, 9), "tiny": 1e-300 * np.eye(2, 9), "far": 1e17 + np.eye(2, 9)},
    ],
    ids=["no variables", "no draws", "one draw", "stuck", "not finite", "extreme"],
)
def test_any_draws_can_be_saved(draws, tmp_path):
    nothing = np.full((6, 24), np.nan)
    parts = {"draws": draws, "sample": None, "occupancy": Moments(nothing, nothing)}
    on_a_grid().result({"converged": False}, **parts).save(tmp_path)
    assert list(strict_json(tmp_path / "summary.json")["variables"]) == list(draws)
    assert list(Result.load(tmp_path).summary().index) == list(draws)
    assert "Not converged" in (tmp_path / "report.html").read_text("utf-8")


def test_results_are_not_replaced_unasked(saved):
    _, folder = saved
    before = contents(folder)
    with pytest.raises(InputError, match="overwrite=True"):
        oddly_named().result().save(folder)
    assert contents(folder) == before


def test_a_full_disk_leaves_the_old_files_whole(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    _, folder = saved
    before = contents(folder)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match=r"posterior\.nc: cannot write it: No space"):
        oddly_named().result().save(folder, overwrite=True)
    assert contents(folder) == before


def test_the_command_makes_the_same_report_from_the_posterior_alone(saved, tmp_path, capsys):
    before = contents(saved[1])
    (tmp_path / "posterior.nc").write_bytes(before["posterior.nc"])
    assert command("report", tmp_path) == 0
    assert contents(tmp_path) == {k: v for k, v in before.items() if k != "summary.json"}
    assert str(tmp_path / "report.html") in capsys.readouterr().out


def test_a_long_table_waits_for_the_command(tmp_path, monkeypatch):
    monkeypatch.setattr(result_module, "_SPREADSHEET_ROWS", 143)
    (tmp_path / "occupancy.csv").write_text("an older run's")
    on_a_grid().result().save(tmp_path, overwrite=True)
    assert "occupancy.csv" not in contents(tmp_path)
    assert "more rows than a spreadsheet" in (tmp_path / "report.html").read_text("utf-8")
    assert command("report", tmp_path) == 0
    assert len(pd.read_csv(tmp_path / "occupancy.csv")) == 144


def newer(path):
    with h5py.File(path, "a") as file:
        file.attrs["format"] = 2


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (os.remove, "no posterior.nc here"),
        (lambda path: os.truncate(path, 3000), "damaged"),
        (lambda path: path.write_text("t,count"), "damaged"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path), "abmda did not write it"),
        (newer, "its format is 2"),
    ],
)
def test_the_command_refuses_what_it_cannot_read(saved, damage, message, tmp_path, capsys):
    (tmp_path / "posterior.nc").write_bytes((saved[1] / "posterior.nc").read_bytes())
    damage(tmp_path / "posterior.nc")
    assert command("report", tmp_path) == 2
    assert message in capsys.readouterr().err
