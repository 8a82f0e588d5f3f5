"""`--seconds` before the chains begin, and what is said of compiling."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

import abmda
from abmda._running import set_up
from abmda._running.compiling import CompileNotice
from abmda._running.display.progress import Progress
from abmda._running.workers import open_workers
from tests.running.cases import run, study


class Endless(abmda.Model):
    axes, actions = {"s": [0]}, ("stay",)

    def timestep(self, agent, world, p):
        while True:
            try:
                threading.Event().wait(0.01)
            except Exception:
                continue

    def effect(self, agent, action):
        return [agent]


@pytest.mark.parametrize("in_a_thread", [False, True])
def test_tracing_that_never_ends_does_not_outlast_the_seconds(in_a_thread, monkeypatch, out):
    monkeypatch.setattr(set_up, "_LEAST_SECONDS", 0)
    endless = abmda.Study(Endless(), 1, inject=[abmda.Inject("fixed", where={"t": 0}, count=1)])

    def attempt():
        return run(endless, seconds=0.5, out=out)

    with ThreadPoolExecutor() as pool, pytest.raises(abmda.SearchError, match="while tracing"):
        pool.submit(attempt).result() if in_a_thread else attempt()
    assert not out.exists()


def compile_in(module):
    def kernel():
        return 1

    kernel.__module__ = module
    numba.njit(kernel)()


def test_compiling_is_told_of_once_and_only_for_our_own_kernels(capsys):
    with Progress(quiet=False):
        compile_in("theirs")
        assert not capsys.readouterr().err
        compile_in("abmda._jit")
        compile_in("abmda._jit")
    assert capsys.readouterr().err.count("Compiling") == 1


def test_a_worker_tells_when_it_compiles():
    def task(module, _):
        def kernel():
            return 1

        kernel.__module__ = module
        return numba.njit(kernel)()

    told = []
    with open_workers(cores=2) as workers, CompileNotice(lambda: told.append(True)):
        assert workers.map(task, "theirs", [0]) == [1] and not told
        assert workers.map(task, "abmda._jit", [0]) == [1] and told


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_run_whose_kernels_are_ready_does_not_speak_of_compiling(capsys):
    run(study(), draws=5)
    run(study(), draws=5, quiet=False)
    assert "ompil" not in capsys.readouterr().err
