import json
import re
import subprocess
import sys

import pytest

import abmda
from abmda._results.diagnostics import Diagnosis
from abmda._results.result import FILES
from abmda._running.display.progress import Progress
from abmda._running.storage.folder import claim
from tests.running.cases import assert_same, command, run, write_case


@pytest.fixture
def abmda_run(run_file, out):
    return lambda *flags: command("run", run_file, "--out", out, "--cores", 1, *flags)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_help_lists_every_command_and_imports_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "abmda", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    for name in ("run", "filter", "forecast", "simulate", "check", "report", "new-plugin"):
        assert name in done.stdout
    imported = {each.split("|")[-1].strip() for each in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "pandas", "pydantic", "xarray"}


def test_a_run_writes_the_results_and_shows_its_progress(abmda_run, out, capsys):
    assert abmda_run("--seed", 7, "--ess", 500) == 0
    assert all((out / name).is_file() for name in FILES)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["format"], summary["seed"], summary["converged"]) == (1, 7, True)
    assert set(summary["seconds"]) == {"setup", "warmup", "sampling"}
    printed = capsys.readouterr()
    assert f"{summary['sampler']} sampler, because" in printed.err
    assert re.search(r"least ESS \d+ of 500, greatest R̂ \d", printed.err)
    assert "left_mice" in printed.out


def test_a_terminal_gets_a_table_in_which_names_stay_text(monkeypatch, capsys):
    for name, value in {"TERM": "xterm", "FORCE_COLOR": "1", "TTY_INTERACTIVE": "1"}.items():
        monkeypatch.setenv(name, value)
    diagnoses = {f"x{i}": Diagnosis(0, 1, 500 + i, 1.0) for i in range(20)}
    diagnoses["[/bold]\x1b[2J"] = Diagnosis(0, 1, 123, 1.456)
    with Progress(quiet=False) as progress:
        progress.show("Sampling", "", diagnoses, 400)
    shown = capsys.readouterr().err
    assert all(each in shown for each in (r"[/bold]\x1b[2J", "123", "1.456", "and 11 more"))


def test_quiet_prints_only_the_warning_of_a_run_that_has_not_converged(abmda_run, out, capsys):
    assert abmda_run("--quiet", "--draws", 1) == 0
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.startswith("warning: Not converged")
    assert json.loads((out / "summary.json").read_text())["converged"] is False


@pytest.mark.parametrize(
    "flags",
    [
        ["--draws", 0],
        ["--chains", 0],
        ["--cores", 0],
        ["--seed", -1],
        ["--ess", "nan"],
        ["--seconds", 0],
        ["--sampler", "linage"],
        ["--resume", "--overwrite"],
        ["--scheduler", "tcp://127.0.0.1:1"],  # with --cores
    ],
)
def test_bad_flags_exit_2_and_leave_nothing(abmda_run, out, flags, capsys):
    assert abmda_run("--quiet", *flags) == 2
    assert flags[0].strip("-") in capsys.readouterr().err
    assert not out.exists()


def test_impossible_data_exit_3_and_cost_no_old_results(abmda_run, out, tmp_path):
    abmda_run("--draws", 5)
    before = contents(out)
    write_case(tmp_path, count=3)
    assert abmda_run("--overwrite") == 3
    assert contents(out) == before


def test_results_are_overwritten_only_when_asked(abmda_run, out, capsys):
    abmda_run("--draws", 9)
    (out / "notes.txt").write_text("mine")
    before = contents(out)
    assert abmda_run("--draws", 5) == 2
    assert "--resume" in capsys.readouterr().err
    assert contents(out) == before
    assert abmda_run("--draws", 5, "--overwrite") == 0
    assert abmda.Result.load(out).posterior.sizes["draw"] == 5
    assert (out / "notes.txt").read_text() == "mine"
    (out / "checkpoint/run.npz").unlink()
    assert abmda_run("--resume") == 2


def test_a_folder_in_use_and_a_file_in_the_way_are_refused(abmda_run, out, capsys):
    with claim(out, resume=False, overwrite=False):
        assert abmda_run("--resume") == 2
    assert "another abmda command" in capsys.readouterr().err
    out.write_text("mine")
    assert abmda_run("--overwrite") == 2
    assert out.read_text() == "mine"


def test_resume_starts_afresh_extends_and_keeps_the_settings(abmda_run, run_file, out):
    assert abmda_run("--resume", "--seed", 3, "--chains", 2, "--draws", 7) == 0
    assert abmda_run("--resume", "--draws", 150) == 0
    assert_same(abmda.Result.load(out), run(run_file, seed=3, chains=2, draws=150))
    assert abmda_run("--resume", "--ess", 300) == 0
    converged = abmda.Result.load(out)
    assert converged.summary().ess.min() >= 300
    assert abmda_run("--resume", "--ess", 300) == 0
    assert_same(abmda.Result.load(out), converged)


def test_resume_refuses_any_change_and_touches_nothing(abmda_run, run_file, out, tmp_path, capsys):
    abmda_run("--seed", 3, "--draws", 7, "--sampler", "lineage")
    before = contents(out)

    def refusal(*flags):
        capsys.readouterr()
        assert abmda_run("--resume", "--quiet", *flags) == 2
        return capsys.readouterr().err

    assert "seed 3, not 4" in refusal("--seed", 4)
    assert "chains 4, not 2" in refusal("--chains", 2)
    assert "'lineage', not 'basis'" in refusal("--sampler", "basis")
    assert "already holds 7 draws" in refusal("--draws", 6)
    write_case(tmp_path, count=2)
    assert "have changed" in refusal()
    text = write_case(tmp_path).read_text()
    for old, new in (("0.9", "0.8"), ("steps = 3", "steps = 4"), ("t = 3", "t = 2")):
        run_file.write_text(text.replace(old, new))
        assert "have changed" in refusal()
    assert contents(out) == before
