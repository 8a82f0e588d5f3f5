import signal
import subprocess
import sys
from itertools import product

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from abmda._polyhedron import cbc
from abmda._polyhedron.program import ALWAYS, Inequalities, Program
from abmda._polyhedron.propagation import tightened
from abmda._polyhedron.reduction import Reduced, reduce
from abmda._polyhedron.solver import Answer, OutOfTimeError, Solver

WIDTH = 4


def program_of(matrix, lower, upper, high, condition=ALWAYS):
    rows = Inequalities.of(sparse.csr_array(np.array(matrix)), lower, upper, condition=condition)
    zeros = np.zeros(len(high))
    return Program(rows, zeros, np.array(high, float), zeros, zeros == 0)


@st.composite
def programs(draw):
    def each(strategy, count):
        return np.array(draw(st.lists(strategy, min_size=count, max_size=count)))

    rows = draw(st.integers(1, 4))
    matrix = each(st.integers(-3, 3), rows * WIDTH).reshape(rows, WIDTH)
    condition, upper = each(st.integers(ALWAYS, 1), rows), each(st.integers(-3, 6), rows)
    lower = np.where(condition == ALWAYS, upper - each(st.integers(0, 2), rows), -np.inf)
    return program_of(matrix, lower, upper, each(st.integers(0, 3), WIDTH), condition)


def solutions(program):
    rows = program.rows
    points = np.array(
        list(product(*map(range, program.low.astype(int), program.high.astype(int) + 1)))
    )
    values = points @ rows.matrix.T
    idle = (rows.condition != ALWAYS) & (points[:, rows.condition] == 0)
    return points[(idle | ((rows.lower <= values) & (values <= rows.upper))).all(axis=1)].tolist()


@given(programs())
def test_propagation_loses_no_solution(program):
    narrower = tightened(program)
    assert (solutions(narrower) if narrower else []) == solutions(program)


def test_propagation_bounds_what_was_unbounded_and_stops_when_bounds_creep():
    found = tightened(program_of([[1, 2, -1]], 4, 4, [np.inf, np.inf, 3]))
    assert found.high.tolist() == [7, 3, 3]
    assert tightened(program_of([[1, -1], [-1, 1]], 1, np.inf, [np.inf, np.inf])).low.min() > 100


@pytest.fixture(scope="module")
def solver():
    with Solver(600) as running:
        yield running


@given(program=programs(), inside=st.lists(st.booleans(), min_size=WIDTH, max_size=WIDTH))
def test_the_solver_agrees_with_enumeration(solver, program, inside):
    answer, expected = solver.solve(reduce(program), 1000), solutions(program)
    assert answer.infeasible == (not expected)
    if expected:
        assert answer.solution.round().tolist() in expected
        assert not solver.solve(reduce(program, np.array(inside)), 1000).infeasible


@pytest.mark.parametrize("multiplier", [10**3, 10**6, 10**7, 10**8])
@pytest.mark.parametrize(("most_z", "is_feasible"), [(1, True), (0, False)])
def test_a_large_multiplier_makes_no_false_proof(solver, multiplier, most_z, is_feasible):
    """x - y - z = -1, where y needs z. It is solved by z = 1 alone."""
    high = [np.inf, np.inf, most_z]
    program = program_of([[1, -1, -1], [0, 1, -multiplier]], [-1, -np.inf], [-1, 0], high)
    answer = solver.solve(Reduced(program, np.arange(3), np.zeros(3), False), 200)
    assert answer.infeasible != is_feasible


def test_propagation_leaves_a_row_alone_if_its_sums_would_round():
    most, large = 2.0**30 + 1, 2.0**30 + 1
    rows = [[1, large, -large], [0, 1, -1]]
    program = program_of(rows, [1, 0], [1, 0], [1, most, most]).bounded(np.array([1, 2]), most)
    assert tightened(program) is not None


EASY = reduce(program_of([[1, 1]], 1, 1, [1, 1]))


def test_a_crash_settles_nothing_and_the_next_solve_has_a_new_process():
    with Solver(600) as solver:
        solver.solve(EASY)
        solver._running[0].kill()
        assert solver.solve(EASY) == Answer()
        assert solver.solve(EASY).solution.sum() == 1


def test_a_hung_process_is_killed_at_the_deadline():
    with pytest.raises(OutOfTimeError), Solver(600) as solver:
        solver.solve(EASY)
        process = solver._running[0]
        process.send_signal(signal.SIGSTOP)
        solver._deadline -= 599.5
        solver.solve(EASY)
    assert process.returncode == -signal.SIGKILL


# A market split problem, which branch and bound takes hours over.
BUSY_PARENT = """
import threading, time, numpy as np
from tests.polyhedron.test_solver import EASY, Solver, program_of, reduce
weights = np.random.default_rng(0).integers(100, size=(6, 50))
hard = program_of(weights, weights.sum(1) // 2, weights.sum(1) // 2, np.ones(50))
solver = Solver(600)
solver.solve(EASY)
threading.Timer(0.5, lambda: print(solver._running[0].pid, flush=True)).start()
solver.solve(reduce(hard), 10**9)
"""


def test_a_busy_process_dies_with_its_parent(pytestconfig):
    command = [sys.executable, "-c", BUSY_PARENT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=pytestconfig.rootpath) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    for _ in range(600):
        try:
            if child.status() == psutil.STATUS_ZOMBIE:
                return
            child.wait(0.2)
        except psutil.NoSuchProcess:
            return
        except psutil.TimeoutExpired:
            pass
    child.kill()
    pytest.fail("CBC outlived its parent")


def test_no_proof_rests_on_a_huge_multiplier_though_both_solvers_give_one(monkeypatch):
    """The same program as above, which z = 1 solves, and solvers that fail on large numbers."""
    model, by_highs = cbc._model, cbc._solve_by_highs

    def wrong(task):
        is_large = max(map(abs, task.coefficient)) >= 10**6
        return task._replace(high=[*task.high[:2], 0]) if is_large else task

    monkeypatch.setattr(cbc, "_model", lambda task: model(wrong(task)))
    monkeypatch.setattr(cbc, "_solve_by_highs", lambda task: by_highs(wrong(task)))
    columns = [0] * 3, [np.inf, np.inf, 1], [0] * 3, [True] * 3
    rows = [0, 3, 5], [0, 1, 2, 1, 2], [1, -1, -1, 1, -1e7], [-1, -np.inf], [-1, 0]
    assert cbc.solve(cbc.Task(*columns, *rows, 200)) == (False, None)
