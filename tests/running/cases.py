"""A small run file, and ways to run it as a user would."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
import xarray as xr

import abmda
from abmda._cli import main

PATIENCE = 600  # seconds: a cold cache on a loaded machine. A test that passes never waits it out

RUN_FILE = """\
steps = 3

[model]
name = "cat-mouse"

[parameters]
density = { prior = "uniform", low = 0.1, high = 0.9 }

[[inject]]
name = "bernoulli"
where = { t = 0 }
p = "density"

[[observe]]
name = "exact-count"
file = "counts.csv"

[statistics]
cats = { t = 0, species = "cat" }
left_mice = { t = 3, species = "mouse", side = "left" }
"""


def write_case(folder, count=1):
    (folder / "counts.csv").write_text(f"t,species,side,count\n1,cat,left,{count}\n")
    (folder / "run.toml").write_text(RUN_FILE)
    return folder / "run.toml"


def study(statistics=None, *, p=0.5, observe=None):
    """The same model with no free parameter. One cat is seen on the left at t = 1."""
    seen = abmda.Observe("exact-count", where={"t": 1, "species": "cat", "side": "left"}, count=1)
    return abmda.Study(
        abmda.load_model("cat-mouse"),
        3,
        inject=[abmda.Inject("bernoulli", where={"t": 0}, p=p)],
        observe=[seen] if observe is None else observe,
        statistics={"cats": {"t": 0, "species": "cat"}} if statistics is None else statistics,
    )


def run(study, **options):
    return abmda.run(study, **{"seed": 1, "cores": 1, "quiet": True} | options)


def command(*arguments):
    """The exit code of a command, run in this process."""
    with pytest.raises(SystemExit) as stop:
        main([str(each) for each in arguments])
    return stop.value.code


@contextmanager
def launched(*arguments):
    """A command in a process of its own."""
    line = [sys.executable, "-m", "abmda", *map(str, arguments)]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, process=None):
    end = time.monotonic() + PATIENCE
    while not condition():
        assert process is None or process.poll() is None, process.stderr.read()
        assert time.monotonic() < end
        time.sleep(0.02)


def saved_draws(out):
    """The draws a chain in the last checkpoint, read as the docs describe it; -1 with none."""
    with suppress(FileNotFoundError), np.load(out / "checkpoint/run.npz") as file:
        return json.loads(file["header"].tobytes())["facts"]["extent"][0]
    return -1


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


def assert_same(first, second):
    """All the numbers, down to those of the thinned sample."""
    assert set(first._groups) == set(second._groups)
    for name, group in first._groups.items():
        xr.testing.assert_equal(group, second._groups[name])
