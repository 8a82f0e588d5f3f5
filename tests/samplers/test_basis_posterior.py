"""The basis sampler against exact answers: whole, and each kind of move by itself."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from abmda import Binomial
from abmda._builtin.cat_mouse import CatMouse
from abmda._problem.compile import compile_problem
from abmda._samplers.basis import walker as walker_module
from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.basis.tuning import Tuning
from abmda._samplers.basis.walk import Counter
from tests.harness import assert_matches, misses, walk
from tests.random_models import Case, TableModel, case_of, random_case, specify

SWEEPS = 2000


@pytest.fixture
def settings(monkeypatch):
    """Overrule what warm-up chooses."""

    def overrule(**chosen):
        adapt = Tuning.adapt

        def adapt_then_overrule(self, *arguments):
            adapt(self, *arguments)
            vars(self).update(chosen)

        monkeypatch.setattr(Tuning, "adapt", adapt_then_overrule)

    return overrule


@cache
def branching():
    """Births, deaths and an interaction, with a pin at each end and a missed detection."""
    tables = [[[0.2, 0.5, 0.3], [0.5, 0.4, 0.1]], [[0.3, 0.3, 0.4], [0.1, 0.7, 0.2]]]
    model = TableModel(tables, [[[], [1], [0, 1]], [[], [0], [1]]], [[1], [0, 1]])
    inject = [("bernoulli", {"t": 0}, {"p": 0.4}), ("bernoulli", {"t": 1, "s": 0}, {"p": 0.3})]
    observe = [
        ("exact-count", {"t": 3, "s": 1}, 1),
        ("binomial-count", {"t": 1, "s": 0}, 1, {"p": 0.5}),
        ("poisson-count", {"t": "0..2", "action": "a0"}, 1),
    ]
    return case_of(specify(model, 3, inject, observe))


@cache
def crowded():
    """An epidemic among 24, with an exact count and a noisy one."""
    infection = [[1 - p, p] for p in 1 - 0.96 ** np.arange(13)]
    model = TableModel([infection, [[0.8, 0.2]]], [[[0], [1]], [[1], []]], [[1], []])
    inject = [("fixed", {"t": 0, "s": s}, {"count": n}) for s, n in enumerate((18, 6))]
    observe = [("exact-count", {"t": 3, "s": 0}, 7), ("poisson-count", {"t": 2, "s": 1}, 12)]
    return case_of(specify(model, 3, inject, observe))


@pytest.mark.parametrize("fermionic", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_random_models(seed, fermionic):
    assert_matches(BasisSampler, random_case(seed, fermionic), sweeps=SWEEPS)


@pytest.mark.parametrize("case", [branching, crowded])
def test_compound_moves_alone(case, settings):
    settings(period=10**9, feasible_steps=1)
    assert_matches(BasisSampler, case(), sweeps=SWEEPS)


@pytest.mark.parametrize("case", [branching, crowded, lambda: random_case(1, True)])
def test_informed_steps_alone(case, settings):
    settings(scans=0, period=1, feasible_steps=100)
    assert_matches(BasisSampler, case(), sweeps=SWEEPS)


def test_taking_back_long_excursions_keeps_the_posterior(settings, monkeypatch):
    settings(scans=0, period=1, feasible_steps=60)
    monkeypatch.setattr(walker_module, "_LEAST_PATIENCE", 0)
    monkeypatch.setattr(walker_module, "_PATIENCE_A_STEP", 3)
    assert_matches(BasisSampler, branching(), sweeps=3 * SWEEPS)


def test_the_harness_fails_on_a_wrong_target():
    right = branching()
    wrong = replace(right.specification, observations=right.specification.observations[:2])
    with pytest.raises(AssertionError, match="not"):
        case = Case(right.specification, compile_problem(wrong), right.exact)
        assert_matches(BasisSampler, case, sweeps=SWEEPS)


def test_only_infeasible_states_let_a_cat_and_its_mouse_move_together(settings):
    anywhere = {"count": 1, "scatter": True}
    inject = [("fixed", {"t": 0, "species": each}, anywhere) for each in ("cat", "mouse")]
    case = case_of(specify(CatMouse(), 2, inject))
    assert_matches(BasisSampler, case, sweeps=SWEEPS)
    settings(period=10**9, feasible_steps=1, coldness=50.0)
    assert misses(walk(BasisSampler(case.problem), case.problem, SWEEPS), case.exact)


def test_an_equality_with_no_valid_pivot_is_still_met():
    model = TableModel([[[1.0]]] * 3, [[[2, 2]], [[2, 2, 2]], [[2]]])
    inject = [(lambda p: Binomial(3, p), {"t": 0, "s": "0..1"}, {"p": 0.6})]
    case = case_of(specify(model, 1, inject, [("exact-count", {"t": 1, "s": 2}, 6)]))
    draws = walk(BasisSampler(case.problem), case.problem, 600)
    assert {tuple(each) for each in draws[:, :2]} == {(3, 0), (0, 2)}
    assert not misses(draws, case.exact)


def test_a_crowd_of_thousands_meets_no_bound_and_moves_in_large_steps():
    model = TableModel([[[0.7, 0.3]]], [[[0], []]])
    inject = [("poisson", {"t": 0}, {"rate": 5000.0})]
    observe = [("binomial-count", {"t": 2}, 1300, {"p": 0.5})]
    problem = compile_problem(specify(model, 2, inject, observe))
    sampler, walkers = BasisSampler(problem, guided=False), []
    make = sampler.walker
    sampler.walker = lambda *arguments: walkers.append(make(*arguments)) or walkers[-1]
    first = walk(sampler, problem, SWEEPS)[:, 0]
    unseen = 5000 * (1 - 0.5 * 0.7**2)  # those who are never seen stay Poisson
    assert np.corrcoef(first[1:], first[:-1])[0, 1] < 0.3
    assert abs(first.mean() - 1300 - unseen) < 5 * np.sqrt(2 * unseen / SWEEPS)
    assert abs(first.var() / unseen - 1) < 5 * np.sqrt(2 * 2 / SWEEPS)
    counters = walkers[0]._walk.counters
    assert 0.25 < counters[Counter.CROWD_ACCEPTED] / counters[Counter.CROWD_MOVES] < 0.55
