"""The lineage sampler against exact answers: whole, and with each move switched off."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from abmda._problem.compile import compile_problem
from abmda._samplers.lineage import layout, records, tuning
from abmda._samplers.lineage.records import (
    ALL_MOVES,
    CROSS,
    DETACH,
    DISPLACE,
    EXCHANGE,
    PLANT,
    REGROW,
    REPIN,
    REPLANT,
    SHIFT,
)
from abmda._samplers.lineage.sampler import LineageSampler
from tests.harness import assert_matches, misses, walk
from tests.oracles import summarise
from tests.random_models import Case, case_of, random_case, specify
from tests.samplers.scenarios import (
    BREEDERS,
    ONE_ANYWHERE,
    START,
    WALKERS,
    exactly,
    fixed,
    scenario,
)

SWEEPS = 2000
SPINE_MOVES = EXCHANGE | REPIN | DETACH | SHIFT | CROSS


def started(problem, theta, rng):
    walker = LineageSampler(problem).walker(theta, rng)
    assert any(walker.find_start() for _ in range(1000))
    return walker.trajectory()


def wrong_means(case, moves=ALL_MOVES):
    sampler = LineageSampler(case.problem, moves=moves)
    draws = walk(sampler, case.problem, 600, start=started, walkers=1)
    return [miss for miss in misses(draws, case.exact) if "ESS" not in miss]


@pytest.mark.parametrize("fermionic", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_random_models(seed, fermionic):
    assert_matches(LineageSampler, random_case(seed, fermionic), sweeps=SWEEPS)


def test_the_harness_fails_on_a_wrong_target():
    right = scenario("missed detections")
    wrong = replace(right.specification, observations=right.specification.observations[:2])
    assert wrong_means(Case(wrong, compile_problem(wrong), right.exact))


EITHER_IS_SEEN = (
    *(WALKERS, 2, [fixed(1, t=0, s=0), fixed(1, t=0, s=2)]),
    [("binomial-count", {"t": 1, "s": 1}, 1, {"p": 0.5})],
)
# Each move, the moves that could stand in for it, and a problem that needs one of them.
NEEDED = {
    "plant": (PLANT, 0, (BREEDERS, 2, START)),
    "replant": (REPLANT, 0, (WALKERS, 2, [("fixed", {"t": 0}, ONE_ANYWHERE)])),
    "regrow": (REGROW, 0, (BREEDERS, 2, [fixed(1, t=0, s=0)], [exactly(1, t=0, s=0)])),
    "detach": (DETACH, SPINE_MOVES, EITHER_IS_SEEN),
    "repin": (REPIN, SPINE_MOVES, EITHER_IS_SEEN),
    "exchange": (EXCHANGE, SPINE_MOVES, EITHER_IS_SEEN),
    "shift": (SHIFT, SPINE_MOVES, (WALKERS, 3, [fixed(1, t=0, s=0)], [exactly(1, t=3, s=1)])),
    "cross": (
        *(CROSS, SPINE_MOVES),
        (WALKERS, 1, [fixed(1, t=0, s="0..1")], [exactly(1, t=1, s=s) for s in (0, 1)]),
    ),
}


@pytest.mark.parametrize("name", NEEDED)
def test_a_move_is_exact_and_the_posterior_is_wrong_without_it(name):
    move, others, arguments = NEEDED[name]
    case, without = case_of(specify(*arguments)), ALL_MOVES & ~others & ~move
    sampler = partial(LineageSampler, moves=without | move)
    assert_matches(sampler, case, sweeps=SWEEPS, start=started)
    assert wrong_means(case, without)


@pytest.mark.parametrize("off", [DISPLACE, records.EXTEND], ids=["displace", "extend"])
def test_worms_are_exact_without_a_move_that_only_speeds_them(off):
    sampler = partial(LineageSampler, moves=ALL_MOVES & ~SPINE_MOVES & ~off | DETACH)
    assert_matches(sampler, scenario("two pins in one cell"), sweeps=SWEEPS, start=started)


def test_only_violations_let_a_cat_and_its_mouse_move_together(monkeypatch):
    case = scenario("deterministic interactions")
    start = started(case.problem, np.zeros(0), np.random.default_rng(0))
    monkeypatch.setattr(tuning, "_violated_share", lambda nodes: 1e-9)
    monkeypatch.setattr(tuning, "_DELTA", (1e-200, 1e-9))
    draws = walk(LineageSampler(case.problem), case.problem, 200, start=lambda *_: start)
    assert [miss for miss in misses(draws, case.exact) if "ESS" not in miss]


@pytest.mark.parametrize("name", ["a sum over a region", "three results"])
def test_windows_keep_the_posterior(name, monkeypatch):
    def one_state_each(problem, sites):
        windows = records.WindowRecord.many(problem.states + 1)
        windows["first_state"] = np.arange(len(windows))
        windows["first_site"] = np.searchsorted(sites % problem.states, windows["first_state"])
        return windows, 1

    monkeypatch.setattr(layout, "plan_windows", one_state_each)
    assert_matches(LineageSampler, scenario(name), sweeps=SWEEPS)


def test_loading_between_untuned_sweeps_keeps_the_posterior():
    case = scenario("two results in one state")
    walker = LineageSampler(case.problem).walker(np.zeros(0), np.random.default_rng(0))
    trajectory, draws = started(case.problem, np.zeros(0), np.random.default_rng(1)), []
    for _ in range(6000):
        walker.load(trajectory)
        assert walker.find_start()
        assert any(walker.advance() for _ in range(100))
        trajectory = walker.trajectory()
        draws.append(summarise(walker.occupancy(), trajectory.events))
    assert not misses(np.array(draws, float), case.exact)
