import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from abmda import InputError, NegativeBinomial, Normal, Uniform, load_model, operator
from abmda._problem.compile import compile_problem
from abmda._problem.tables import run_term
from abmda._samplers.components import sampler as module
from abmda._samplers.components.sampler import NEGLIGIBLE, ForwardBackwardSampler
from abmda._samplers.components.terms import fill_terms, new_terms
from tests.harness import misses, walk
from tests.oracles import TooLargeError, enumerate_posterior
from tests.random_models import Case, TableModel, case_of, random_model, specify, up_to_two

NO_THETA = np.zeros(0)
SURVIVORS = TableModel([[[0.7, 0.3]]], [[[0], []]])


def walker_of(problem):
    return ForwardBackwardSampler(problem).walker(NO_THETA, np.random.default_rng(0))


def log_evidence(problem):
    walker = walker_of(problem)
    while not walker.find_start():
        pass
    return walker.log_evidence(NO_THETA)


@cache
def two_components(seed):
    """A random model on two states, beside a third state that keeps to itself."""
    rng = np.random.default_rng(seed)
    while True:
        pair = random_model(rng, states=2)
        model = TableModel(
            [*pair.tables, [[0.5, 0.3, 0.2]]],
            [*pair.effects, [[2], [], [2, 2]]],
            [*pair.watched, []],
        )
        inject = [
            ("bernoulli", {"t": 0}, {"p": 0.6}),
            (up_to_two, {"t": 1, "s": 0}, {"p": 0.3}),
            ("bernoulli", {"t": 1, "s": 0}, {"p": 0.2}),
        ]
        observe = [
            ("binomial-count", {"t": 2, "s": "0..1"}, 1, {"p": 0.6}),
            ("binomial-count", {"t": 2, "s": "0..1"}, 2, {"p": 0.6}),
            ("presence", {"t": 1, "s": 1}, 1, {"miss": 0.2, "false_alarm": 0.1}),
            ("exact-count", {"t": 2, "s": 2}, 1),
        ]
        specification = specify(model, 2, inject, observe)
        try:
            exact = enumerate_posterior(specification, most_work=3000)
        except TooLargeError:
            continue
        if exact.evidence > 0:
            return Case(specification, compile_problem(specification), exact)


@pytest.mark.parametrize("seed", range(6))
def test_the_evidence_and_the_draws_are_those_of_enumeration(seed):
    case = two_components(seed)
    assert log_evidence(case.problem) == pytest.approx(
        math.log(case.exact.evidence), abs=NEGLIGIBLE
    )
    assert not misses(walk(ForwardBackwardSampler(case.problem), case.problem, 2000), case.exact)


def test_draws_from_a_wrong_target_are_found_out():
    case = two_components(0)
    observations = case.specification.observations[1:]
    wrong = compile_problem(replace(case.specification, observations=observations))
    assert misses(walk(ForwardBackwardSampler(wrong), wrong, 2000), case.exact)


def thinned(rate, seen):
    """Poisson arrivals, seen only after three steps: the count is Poisson too."""
    inject = [("poisson", {"t": 0}, {"rate": rate})]
    observe = [("binomial-count", {"t": 3}, seen, {"p": 0.1})]
    exact = stats.poisson.logpmf(seen, rate * 0.7**3 * 0.1)
    return compile_problem(specify(SURVIVORS, 3, inject, observe)), exact


@pytest.mark.parametrize(("rate", "seen"), [(0.5, 0), (40, 1), (300, 12), (1, 25)])
def test_the_caps_widen_until_what_they_cut_is_negligible(rate, seen):
    problem, exact = thinned(rate, seen)
    assert log_evidence(problem) == pytest.approx(exact, abs=NEGLIGIBLE)


def test_a_reading_far_out_in_a_tail_does_not_drive_the_caps_up():
    walker = walker_of(thinned(1, 25)[0])
    while walker.widen(NO_THETA):
        pass
    assert walker.caps.max() < 60


def test_caps_that_did_not_widen_would_be_found_out(monkeypatch):
    monkeypatch.setattr(module, "NEGLIGIBLE", math.inf)
    problem, exact = thinned(40, 1)
    assert log_evidence(problem) < exact - 1


def test_the_caps_find_weight_beyond_a_gap():
    inject = [(lambda: {0: 0.99, 60: 0.01}, {"t": 0})]
    case = case_of(specify(SURVIVORS, 1, inject, [("gaussian", {"t": 1}, 20, {"sd": 10})]))
    assert log_evidence(case.problem) == pytest.approx(
        math.log(case.exact.evidence), abs=NEGLIGIBLE
    )


def dazzled(n):
    """It reads 1 at about 1 agent, and again at about 36."""
    return Normal(n * math.exp(-n / 10), 0.1)


def test_the_caps_find_a_second_peak_of_the_likelihood():
    inject = [(lambda: NegativeBinomial(10, 1), {"t": 0})]
    sensor = operator(column="value", reading="real")(dazzled)
    problem = compile_problem(specify(SURVIVORS, 1, inject, [(sensor, {"t": 1}, 1.0)]))
    n = np.arange(400)
    weights = stats.nbinom.pmf(n, 1, 1 / 8) * stats.norm.pdf(1, n * np.exp(-n / 10), 0.1)
    assert weights[10:].sum() > 0.01 * weights.sum()
    assert log_evidence(problem) == pytest.approx(math.log(weights.sum()), abs=NEGLIGIBLE)


def test_the_caps_find_a_crowd_that_would_crash():
    """From 12 agents up nearly all die, so a low count may come of a high one."""
    crashing = TableModel([[[0.9, 0.1]] * 12 + [[0.05, 0.95]]], [[[0], []]], [[0]])
    inject = [("poisson", {"t": 0}, {"rate": 6})]
    problem = compile_problem(specify(crashing, 1, inject, [("exact-count", {"t": 1}, 0)]))
    n = np.arange(100)
    exact = stats.poisson.pmf(n, 6) @ np.where(n < 12, 0.1, 0.95) ** n
    assert log_evidence(problem) == pytest.approx(math.log(exact), abs=NEGLIGIBLE)


def test_the_caps_find_a_rare_crowd_that_fits_far_better():
    inject = [(lambda: {0: 1 - 1e-7, 60: 1e-7}, {"t": 0})]
    problem = compile_problem(
        specify(SURVIVORS, 1, inject, [("gaussian", {"t": 1}, 42, {"sd": 7})])
    )
    n = np.arange(61)
    chances = (1 - 1e-7) * (n == 0) + 1e-7 * stats.binom.pmf(n, 60, 0.7)
    exact = chances @ stats.norm.pdf(42, n, 7)
    assert log_evidence(problem) == pytest.approx(math.log(exact), abs=NEGLIGIBLE)


def whole_number(most, p):
    inject = [("fixed", {"t": 0}, {"count": "k - k % 1"})]
    observe = [("binomial-count", {"t": 1}, 2, {"p": p})]
    priors = {"k": Uniform(0, most)}
    return compile_problem(specify(SURVIVORS, 1, inject, observe, parameters=priors))


def test_the_caps_widen_for_a_theta_that_lies_wholly_beyond_them_and_only_if_it_matters():
    walker = ForwardBackwardSampler(whole_number(900, 0.2)).walker(
        np.array([3.5]), np.random.default_rng(0)
    )
    for n, floor in ((40, -10), (1, -10), (800, -10)):
        found, exact = (
            walker.log_evidence(np.array([n + 0.5]), floor),
            stats.binom.logpmf(2, n, 0.14),
        )
        assert found == pytest.approx(exact) if exact > floor else found < floor
    assert walker.caps.max() < 100
    assert not walker.warnings()


def test_proposals_past_the_widest_cap_are_reported(monkeypatch):
    monkeypatch.setattr(module, "_MOST_NUMBERS", 2000)
    sampler = ForwardBackwardSampler(whole_number(200, 0.02))
    walker = sampler.walker(np.array([3.5]), np.random.default_rng(0))
    for n in (100, 150):
        walker.log_evidence(np.array([n + 0.5]), -10)
    assert "cut short" in walker.warnings()[0]


def test_a_posterior_past_the_widest_cap_is_never_cut_in_silence(monkeypatch):
    monkeypatch.setattr(module, "_MOST_NUMBERS", 2000)
    for rate, is_cut in ((3, False), (40, True)):
        walker = walker_of(thinned(rate, 1)[0])
        assert any(walker.find_start() for _ in range(99))
        assert any(walker.advance() for _ in range(99))
        assert any("cut short" in each for each in walker.warnings()) == is_cut


@cache
def every_operator():
    observe = [
        ("binomial-count", {"t": 0}, 2, {"p": "x"}),
        ("poisson-count", {"t": 0}, 3, {"rate": "x - 0.5"}),
        ("poisson-count", {"t": 0}, 3, {"background": "1 / x"}),
        ("negative-binomial-count", {"t": 0}, 3, {"dispersion": "x"}),
        ("gaussian", {"t": 0}, 90.5, {"sd": "x + 0.5"}),
        ("presence", {"t": 0}, 1, {"miss": "x"}),
        ("interval", {"t": 0}, 0, {"low": 2, "high": "10 * x"}),
    ]
    return compile_problem(specify(SURVIVORS, 1, [], observe, parameters={"x": Uniform(0, 1)}))


@given(x=st.floats(0, 1, allow_subnormal=False), size=st.integers(1, 20))
def test_the_tape_gives_the_same_on_all_counts_at_once(x, size):
    problem, theta = every_operator(), np.array([x])
    tables, kinds = problem.tables(theta), problem.kinds
    terms = new_terms(problem.tape, np.full(len(kinds.program), size, np.int32))
    fill_terms(problem.tape, kinds, terms, theta, True)
    for kind, (weight, shift) in enumerate(zip(terms.weight, terms.shift, strict=True)):
        slow = np.array(
            [run_term(problem.tape, kinds, tables, kind, n, theta) for n in range(size)]
        )
        assert weight == pytest.approx(np.nan_to_num(np.exp(slow - shift)), rel=1e-9, abs=1e-300)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"fermionic": True}, "Fermionic"),
        ({"observe": [("presence", {"t": "0..1"}, 1)]}, "spans several times"),
        ({"observe": [("presence", {"t": 0, "action": "move"}, 1)]}, "counts events"),
        ({"inject": [("fixed", {"t": 0}, {"count": 1, "scatter": True})]}, "at random"),
        ({"inject": [("fixed", {"t": 0}, {"count": 500})]}, "2,000 agents"),
        ({"model": load_model("predator-prey", size=3)}, "18 states depend on each other"),
    ],
)
def test_a_problem_of_another_form_is_refused_with_the_cause(changes, cause):
    specification = specify(**{"model": load_model("cat-mouse"), "steps": 2} | changes)
    with pytest.raises(InputError, match=cause):
        ForwardBackwardSampler(compile_problem(specification))
