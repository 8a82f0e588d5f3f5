import itertools
import tracemalloc

import numpy as np
import pytest

import abmda
from abmda._running import pace
from abmda._samplers.chain import Chain
from tests.running.cases import assert_same, run, study

SEEN_CAT = {"t": 1, "species": "cat", "side": "left"}


def test_a_run_goes_on_until_every_variable_has_converged(run_file):
    result = run(run_file, ess=700)
    summary = result.summary()
    assert result.converged
    assert list(summary.index) == ["cats", "left_mice", "density"]
    assert 700 <= summary.ess.min() < 3 * 700
    assert summary.r_hat.max() <= 1.01


def test_draws_alone_are_taken_exactly_and_with_ess_they_are_a_limit():
    assert dict(run(study(), draws=700, chains=3).posterior.sizes) == {"chain": 3, "draw": 700}
    assert run(study(), draws=10**6, ess=50).posterior.sizes["draw"] < 2000
    with pytest.warns(RuntimeWarning, match="Not converged"):
        short = run(study(), draws=10, ess=50)
    assert short.posterior.sizes["draw"] == 10
    assert not short.converged


@pytest.mark.parametrize("sampler", ["auto", "basis", "lineage"])
def test_neither_the_draws_nor_the_stopping_point_depend_on_the_clock(
    run_file, monkeypatch, sampler
):
    options = {"sampler": sampler, "ess": 40, "chains": 2, "trajectories": 5}
    usual = run(run_file, **options)
    lengths = itertools.cycle([1, 17, 3, 40])
    monkeypatch.setattr(pace.Pace, "draws", property(lambda _: next(lengths)))
    monkeypatch.setattr(pace.Pace, "warm_up_seconds", property(lambda _: next(lengths) * 1e-4))
    assert_same(run(run_file, **options), usual)


def test_chains_and_seeds_differ_and_a_new_seed_is_recorded(run_file):
    first, second = (run(run_file, seed=None, draws=5, chains=2) for _ in range(2))
    densities = np.concatenate([first.posterior["density"], second.posterior["density"]])
    assert len(np.unique(densities, axis=0)) == 4
    assert_same(run(run_file, seed=first._about["seed"], draws=5, chains=2), first)


@pytest.fixture
def clock_of_work(monkeypatch):
    """Time passes only as chains advance: a millisecond a call."""
    now, advance = [0.0], Chain.advance

    def timed(chain):
        now[0] += 1e-3
        return advance(chain)

    monkeypatch.setattr(Chain, "advance", timed)
    for module in ("compiling", "pace", "set_up", "segments", "rounds", "whole_run"):
        monkeypatch.setattr(f"abmda._running.{module}.monotonic", lambda: now[0])
    monkeypatch.setattr("abmda._api.run.monotonic", lambda: now[0])
    return now


def test_seconds_are_used_up_and_not_exceeded(clock_of_work):
    result = run(study(), seconds=3, ess=1e9)
    assert 2.9 < clock_of_work[0] < 3.1
    assert sum(result._about["seconds"].values()) == pytest.approx(clock_of_work[0])
    assert result._about["stopped"] == "seconds"
    assert not result.converged


def test_too_few_seconds_cut_the_warm_up_short_and_still_give_draws(clock_of_work):
    result = run(study(), seconds=0.001)
    assert result.posterior.sizes["draw"] == 4
    assert any("warm-up ended" in each for each in result.warnings)


def test_a_search_that_runs_out_of_seconds_says_so(clock_of_work, monkeypatch, out):
    monkeypatch.setattr(Chain, "_search", lambda _: None)
    with pytest.raises(
        abmda.SearchError, match=r"ran out of time while choosing.*spent 8\.0 s choosing"
    ):
        run(study(), seconds=8, out=out)
    assert clock_of_work[0] == pytest.approx(8, abs=0.1)
    assert not out.exists()


def test_a_statistic_that_the_constraints_fix_is_not_stuck():
    result = run(study({"seen": SEEN_CAT, "cats": {"t": 0, "species": "cat"}}), ess=50)
    assert result.converged
    assert result._about["constant"] == ["seen"]


def test_a_statistic_that_could_move_and_never_does_is_stuck():
    rare = study({"mice": {"t": 0, "species": "mouse"}}).replace(
        inject=[
            abmda.Inject("bernoulli", where={"t": 0, "species": "cat"}, p=0.5),
            abmda.Inject("bernoulli", where={"t": 0, "species": "mouse"}, p=1e-12),
        ]
    )
    with pytest.warns(RuntimeWarning, match="Never moved: mice"):
        result = run(rare, ess=8)
    assert not result.converged
    assert result._about["stopped"] == "stuck"


@pytest.mark.parametrize("statistics", [{}, {"seen": SEEN_CAT}])
def test_with_nothing_else_that_moves_the_density_and_occupancies_are_watched(statistics):
    result = run(study(statistics), ess=100)
    watched = result.summary().drop(list(statistics))
    assert result.converged
    assert "log_density" in watched.index
    assert any(name.startswith("agents[t=") for name in watched.index)
    assert watched.ess.min() >= 100


def test_a_problem_with_one_trajectory_converges():
    alone = abmda.Inject("fixed", where={"t": 0, "species": "mouse", "side": "left"}, count=1)
    result = run(study({}, observe=[]).replace(inject=[alone]))
    assert result.converged
    assert result._about["constant"] == ["log_density"]


def test_memory_does_not_grow_with_the_draws(monkeypatch):
    monkeypatch.setattr(pace, "_MOST_DRAWS", 200)
    wide = study({f"cats_{i}": {"t": 0, "species": "cat"} for i in range(100)})
    held, wait = [], pace.Pace.note

    def note(*arguments):
        held.append(tracemalloc.get_traced_memory()[0])
        wait(*arguments)

    monkeypatch.setattr(pace.Pace, "note", note)
    monkeypatch.setattr("abmda._results.sample._MOST_NUMBERS", 1)
    run(wide, draws=5, chains=1)
    tracemalloc.start()
    try:
        run(wide, draws=4000, chains=1)
    finally:
        tracemalloc.stop()
    early, late = max(held[-16:-12]), max(held[-4:])
    assert late - early < 0.25 * (12 * 200 * 100 * 8)  # what the draws in between would take
