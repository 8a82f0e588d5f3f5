"""`--seconds` and signals hold wherever the time goes, even within a kernel."""

import itertools
import signal
import threading
import time

import pytest

import abmda
from abmda._running import pace, rounds, set_up, whole_run
from abmda._running.convergence.stopping import Judge
from abmda._running.workers import open_workers
from abmda._samplers.chain import Chain
from abmda._samplers.start_search import StartSearch
from tests.running.cases import PATIENCE, assert_same, run, study

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SEEN_CAT = {"t": 1, "species": "cat", "side": "left"}


@pytest.fixture
def stall():
    """Like a kernel, it hears no exception until it returns, which is after the test."""
    gate, reached, passed = threading.Lock(), threading.Event(), []

    def stalled(*_, **__):
        reached.set()
        if gate.acquire(timeout=PATIENCE):
            gate.release()
        passed.append(True)

    stalled.reached = reached
    with gate:
        yield stalled
        assert reached.is_set() and not passed


@pytest.fixture(autouse=True)
def no_grace(monkeypatch):
    run(study(), draws=5, chains=1)  # loading the kernels is not what is timed
    for name in ("_FIRST_DRAWS", "_ROUND_SECONDS", "_CHECKS"):
        monkeypatch.setattr(pace, name, 0.2)


def endless(*_, **__):
    while True:
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("owner", "name", "doing"),
    [
        (whole_run, "choose_sampler", "preparing the sampler"),
        (StartSearch, "next_offer", "choosing where to start"),
        (Chain, "_approach", "climbing to the parameters' mode"),
        (Chain, "_step", "warming up"),
        (Chain, "draw", "drawing"),
    ],
)
def test_the_error_names_where_the_time_went(owner, name, doing, stall, monkeypatch):
    monkeypatch.setattr(owner, name, stall)
    monkeypatch.setattr(set_up, "_LEAST_SECONDS", 2)
    monkeypatch.setattr(pace, "_LEAST_SEARCH", 2)
    with pytest.raises(abmda.SearchError, match=rf"while {doing}: .* spent .*\d s {doing}"):
        run(study(), seconds=2, chains=1, sampler="lineage")


def test_a_round_that_stalls_is_dropped_and_resuming_gives_the_same_draws(stall, monkeypatch, out):
    draw, calls = Chain.draw, itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(Chain, "draw", lambda chain: draw(chain) if next(calls) < 50 else stall())
        patch.setattr(pace.Pace, "must_hurry", False)
        cut = run(study(), seconds=2, ess=1e9, chains=1, out=out)
    assert 4 <= cut.posterior.sizes["draw"] < 50
    assert any("round was dropped" in each for each in cut.warnings)
    assert_same(run(study(), draws=60, out=out, resume=True), run(study(), draws=60, chains=1))


@pytest.mark.parametrize(
    ("owner", "name", "undone"),
    [(Judge, "_prove", "to prove"), (whole_run, "standard_groups", "for the predictive checks")],
)
def test_a_slow_check_is_given_up_and_the_draws_are_kept(owner, name, undone, monkeypatch):
    monkeypatch.setattr(owner, name, endless)
    result = run(study({"seen": SEEN_CAT}), seconds=1, draws=5, chains=1)
    assert any(f"no time {undone}" in each for each in result.warnings)
    assert result.posterior.sizes["draw"] >= 4


def test_a_signal_ends_the_checks_of_a_run_without_a_limit(monkeypatch):
    monkeypatch.setattr(rounds, "_LEAST_CHECK", 0.5)
    monkeypatch.setattr(
        whole_run, "standard_groups", lambda *_: endless(signal.raise_signal(signal.SIGINT))
    )
    result = run(study(), draws=5, chains=1)
    assert any("no time for the predictive checks" in each for each in result.warnings)


@pytest.mark.parametrize("in_a_run", [True, False])
def test_a_signal_does_not_wait_for_a_kernel(in_a_run, stall, monkeypatch):
    def interrupt():
        stall.reached.wait(PATIENCE)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(StartSearch, "next_offer", stall)
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt), open_workers(cores=1) as workers:
        run(study(), sampler="lineage") if in_a_run else workers.map(stall, None, [None])


def test_the_users_statistics_are_called_in_the_users_thread():
    here = threading.get_ident()
    result = run(study(), draws=5, statistics={"here": lambda _: threading.get_ident() == here})
    assert result.posterior["here"].all()
