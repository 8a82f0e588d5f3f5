"""The basis sampler's running sums against slow ones, its start, its tuning and its state."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abmda._builtin.cat_mouse import CatMouse
from abmda._builtin.predator_prey import PredatorPrey
from abmda._errors import InputError, SearchError
from abmda._jit import kernel
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density
from abmda._problem.simulation import simulate
from abmda._samplers.basis import sampler as sampler_module
from abmda._samplers.basis import walker as walker_module
from abmda._samplers.basis.density import add, add_to_sums, correct_all, keep, undo, weigh_edit
from abmda._samplers.basis.informed import walk_informed
from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.basis.sum_tree import add_up, pick, set_weight
from abmda._samplers.basis.walk import Counter
from tests.random_models import random_case, specify

NO_THETA = np.zeros(0)


def started(problem, seed=0):
    walker = BasisSampler(problem).walker(NO_THETA, np.random.default_rng(seed))
    assert any(walker.find_start() for _ in range(1000))
    return walker


def sweep(walker, times):
    for _ in range(times):
        while not walker.advance():
            pass


@pytest.fixture(scope="module")
def predator_prey():
    seen = [("predator", 6, 1, 1), ("prey", 5, 4, 1), ("prey", 2, 0, 2), ("prey", 3, 3, 0)]
    observe = [("exact-count", {"species": s, "t": t, "x": x, "y": x}, n) for s, t, x, n in seen]
    inject = [("bernoulli", {"t": 0}, {"p": 0.05})]
    return compile_problem(specify(PredatorPrey(6), 6, inject, observe, fermionic=True))


@kernel
def edit(walk, changes):
    """Weigh these changes of edges and nodes. Keep them if feasible, else undo them."""
    correct_all(walk)
    for count in range(len(changes)):
        if changes[count]:
            add(walk, count, changes[count])
    add_to_sums(walk)
    weigh_edit(walk)
    if walk.edit.outside or walk.edit.barred:
        undo(walk)
        return -math.inf
    keep(walk)
    return walk.edit.log_approximation + walk.edit.log_correction


@pytest.mark.parametrize("fermionic", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_each_edit_changes_the_density_as_the_slow_one_does(seed, fermionic):
    case, rng = random_case(seed, fermionic), np.random.default_rng(seed)
    problem, walker = case.problem, started(case.problem)
    prior = compile_problem(replace(case.specification, observations=[], fermionic=False))
    walk, kept = walker._walk, 0
    sources = problem.injections.sums.member_start[:-1]
    for _ in range(300):
        other = simulate(prior, NO_THETA, rng)
        edges = np.r_[other.events.ravel()[walker._events], other.injected[walker._sites]]
        after = log_density(problem, other, NO_THETA)
        if edges.sum() < other.events.sum() + other.injected.sum():  # it uses a dropped event
            assert after == -math.inf
            continue
        nodes = problem.occupancy(other).ravel(), np.add.reduceat(other.injected, sources)
        counts = np.concatenate([edges, *nodes])
        before = log_density(problem, walker.trajectory(), NO_THETA)
        change = edit(walk, counts - walk.counts[: len(counts)])
        assert change == pytest.approx(after - before, abs=1e-9)
        walker._is_written, kept = False, kept + (change > -math.inf)
        assert (walker.occupancy() == problem.occupancy(walker.trajectory())).all()
    assert kept > 1


def test_informed_steps_keep_their_sums_equal_to_fresh_ones(predator_prey):
    for problem in (predator_prey, random_case(0).problem, random_case(3).problem):
        walk, seen = started(problem)._walk, set()
        for _ in range(30):
            _, infeasibility = walk_informed(walk, 2.0, 0.0, 10**6, 25, 10**9)
            running = [each.copy() for each in (walk.gain, walk.tree, walk.correction, walk.counts)]
            walker_module.expand(walk)
            assert walk_informed(walk, 2.0, 0.0, 10**6, 0, 10**9) == (0, infeasibility)
            fresh = walk.gain, walk.tree, walk.correction, walk.counts
            assert all(map(np.array_equal, running, fresh))
            seen.add(infeasibility)
        assert len(seen) > 1


@given(st.lists(st.integers(0, 5), min_size=2, max_size=9).filter(any))
def test_the_sum_tree_picks_in_proportion(weights):
    tree = np.r_[np.zeros(len(weights)), np.ones(len(weights))]
    add_up(tree)
    for i, weight in enumerate(weights):
        set_weight(tree, i, float(weight))
    picked = [pick(tree, (i + 0.5) / sum(weights)) for i in range(sum(weights))]
    assert np.bincount(picked, minlength=len(weights)).tolist() == weights
    assert weights[pick(tree, 1.0)] > 0


def test_the_walk_finds_a_different_start_for_each_chain(predator_prey):
    starts = [started(predator_prey, seed).trajectory() for seed in range(3)]
    assert all(log_density(predator_prey, each, NO_THETA) > -math.inf for each in starts)
    assert len({each.events.tobytes() for each in starts}) == 3


def test_a_feasible_trajectory_is_loaded_as_it_is_and_another_is_mended(predator_prey):
    given, walker = started(predator_prey, 1).trajectory(), started(predator_prey, 2)
    walker.load(given)
    assert walker.find_start() and (walker.trajectory().events == given.events).all()
    walker.load(predator_prey.empty_trajectory())
    assert any(walker.find_start() for _ in range(100))
    assert log_density(predator_prey, walker.trajectory(), NO_THETA) > -math.inf


@pytest.mark.parametrize("counts", [(1, 2), (5, 5)])
def test_the_walk_gives_up_when_nothing_fits(counts):
    cats = [("exact-count", {"t": t, "species": "cat"}, n) for t, n in enumerate(counts)]
    with pytest.raises(SearchError):
        started(
            compile_problem(specify(CatMouse(), 2, [("bernoulli", {"t": 0}, {"p": 0.5})], cats))
        )


def test_a_problem_with_no_agents_or_no_freedom_is_sampled():
    one_mouse = ("fixed", {"t": 0, "species": "mouse", "side": "left"}, {"count": 1})
    for inject, agents in (([], 0), ([one_mouse], 3)):
        walker = started(compile_problem(specify(CatMouse(), 2, inject)))
        sweep(walker, 2)
        walker.tune()
        sweep(walker, 2)
        assert walker.occupancy().sum() == agents


def test_warm_up_makes_half_to_four_fifths_of_informed_steps_infeasible(predator_prey):
    walker = started(predator_prey)
    for _ in range(12):
        sweep(walker, 10)
        walker.tune()
    walker._tuning.feasible_steps = 30_000  # enough to measure the share to a few per cent
    sweep(walker, 1)
    counters = walker._walk.counters
    assert 0.5 < 1 - counters[Counter.FEASIBLE_STEPS] / counters[Counter.INFORMED_STEPS] < 0.8


def test_a_restored_walker_goes_on_exactly_from_any_point(predator_prey, monkeypatch):
    monkeypatch.setattr(walker_module, "_WORK_A_CALL", 60)  # so that calls end inside sweeps
    sampler = BasisSampler(predator_prey)
    unbroken = sampler.walker(NO_THETA, np.random.default_rng(0))
    state, sampler = unbroken.state(), pickle.loads(pickle.dumps(sampler))
    found, sweeps, calls = False, 0, 0
    while sweeps < 6:
        broken = sampler.walker(NO_THETA, np.random.default_rng(1))
        broken.restore(state)
        done = [each.advance() if found else each.find_start() for each in (unbroken, broken)]
        if found and done[0] and sweeps % 2:
            unbroken.tune()
            broken.tune()
        sweeps, found, calls = sweeps + (found and done[0]), found or done[0], calls + 1
        state = broken.state()
        assert all(np.array_equal(state[name], each) for name, each in unbroken.state().items())
    assert calls > 5 * sweeps


def test_a_problem_that_would_not_fit_in_memory_is_refused(predator_prey, monkeypatch):
    monkeypatch.setattr(sampler_module, "_EVENT_BYTES", 10**12)
    with pytest.raises(InputError, match="too large for the basis sampler"):
        BasisSampler(predator_prey)
