"""Long steps along the basis against exact answers, where observed totals block every route."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

from abmda import Binomial, Model
from abmda._problem.compile import compile_problem
from abmda._samplers.basis import long_steps, walker
from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.choose import choose_sampler
from tests.harness import assert_matches, misses, walk
from tests.oracles import Exact
from tests.random_models import TableModel, case_of, specify

SWEEPS = 1500


@pytest.fixture
def alone(without):
    without("route", "crowd-route", "informed-step")


class Table(Model):
    actions = ("leave",)

    def __init__(self, rows, columns):
        self.axes = {"row": range(rows), "column": range(columns)}

    def timestep(self, agent, world, p):
        return {"leave": 1.0}

    def effect(self, agent, action):
        return []


def table(priors, rows, columns):
    """A contingency table with exact margins, and a prior for each cell, row by row."""
    observe = [("exact-count", {"t": 0, "row": i}, n) for i, n in enumerate(rows)]
    observe += [("exact-count", {"t": 0, "column": j}, n) for j, n in enumerate(columns)]
    cells = zip(np.ndindex(len(rows), len(columns)), priors, strict=True)
    inject = [(name, {"t": 0, "row": i, "column": j}, given) for (i, j), (name, given) in cells]
    return specify(Table(len(rows), len(columns)), 1, inject, observe)


@cache
def small_table():
    chances = (0.7, 0.05, 0.5, 0.3, 0.6, 0.1)
    return case_of(
        table([(lambda p: Binomial(3, p), {"p": p}) for p in chances], (4, 3), (3, 2, 2))
    )


@cache
def epidemic():
    """Chances that depend on the counts, an exact total of events, and a noisy count."""
    infection = [[1 - p, p] for p in 1 - 0.9 ** np.arange(9)]
    model = TableModel([infection, [[0.7, 0.3]]], [[[0], [1]], [[1], []]], [[1], []])
    inject = [("fixed", {"t": 0, "s": s}, {"count": n}) for s, n in enumerate((8, 3))]
    infections = {"t": "0..2", "s": 0, "action": "a1"}
    observe = [("exact-count", infections, 5), ("poisson-count", {"t": 2, "s": 1}, 6)]
    return case_of(specify(model, 3, inject, observe))


@cache
def no_pivot():
    """2a + 3b = 12, where each a leaves two agents and each b three."""
    model = TableModel([[[1.0]]] * 4, [[[2, 3]], [[2, 2, 3]], [[]], [[]]])
    inject = [(lambda p: Binomial(6, p), {"t": 0, "s": "0..1"}, {"p": 0.4})]
    return case_of(specify(model, 1, inject, [("exact-count", {"t": 1, "s": "2..3"}, 12)]))


@pytest.mark.parametrize("case", [small_table, epidemic, no_pivot])
def test_long_steps_alone(case, alone):
    assert_matches(BasisSampler, case(), sweeps=SWEEPS)


def test_long_steps_among_the_other_moves():
    assert_matches(BasisSampler, epidemic(), sweeps=SWEEPS)


def test_the_harness_fails_on_a_wrong_ratio(alone, monkeypatch):
    take = long_steps.LongSteps.take

    def with_no_factorials_of_edges(self, steps, work):
        factorial = self._walk.network.factorial[: self._walk.network.edges]
        factorial[:] = 0
        taken = take(self, steps, work)
        factorial[:] = -1
        return taken

    monkeypatch.setattr(long_steps.LongSteps, "take", with_no_factorials_of_edges)
    with pytest.raises(AssertionError, match="not"):
        assert_matches(BasisSampler, epidemic(), sweeps=SWEEPS)


def test_large_and_tiny_counts_under_exact_margins():
    """Independent Poisson counts, given their margins, are hypergeometric."""
    rows, columns = np.array([1, 3000, 2, 1500]), np.array([2, 2500, 1, 1900, 100])
    rates = np.outer(rows, columns) / rows.sum()
    problem = compile_problem(table([("poisson", {"rate": r}) for r in rates.flat], rows, columns))
    assert choose_sampler(problem).sampler.name == "basis"
    sampler = BasisSampler(problem, guided=False)
    start = stats.random_table(rows, columns).rvs(random_state=0).ravel()

    def at_start(problem, theta, rng):
        return problem.empty_trajectory()._replace(injected=start.astype(np.int32))

    draws = walk(sampler, problem, 600, start=at_start)[:, : rates.size]
    law = stats.hypergeom(rows.sum(), rows[:, None], columns)
    mean, variance = law.mean().ravel(), law.var().ravel()
    assert not misses(draws, Exact(mean, variance, 1.0, list(map(str, range(rates.size)))))
    large = variance > 5
    assert np.allclose(draws.var(axis=0)[large] / variance[large], 1, atol=5 * np.sqrt(4 / 600))


def test_a_restored_walker_takes_the_same_long_steps(monkeypatch):
    monkeypatch.setattr(walker, "_WORK_A_CALL", 20)  # so that calls end among them
    sampler, no_theta = BasisSampler(epidemic().problem), np.zeros(0)
    unbroken = sampler.walker(no_theta, np.random.default_rng(0))
    assert any(unbroken.find_start() for _ in range(1000))
    for _ in range(60):
        broken = sampler.walker(no_theta, np.random.default_rng(1))
        broken.restore(unbroken.state())
        if all([unbroken.advance(), broken.advance()]):
            unbroken.tune()
            broken.tune()
        assert all(np.array_equal(broken.state()[k], v) for k, v in unbroken.state().items())
    assert unbroken._long_steps.in_a_scan
