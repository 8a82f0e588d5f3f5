from dataclasses import replace

import numpy as np
import pytest

from abmda._builtin.cat_mouse import CatMouse
from abmda._polyhedron.constraints import ConstraintKind, build_polyhedron
from abmda._polyhedron.reachability import reach
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density
from abmda._problem.simulation import simulate
from tests.random_models import TableModel, random_case, specify

NO_THETA = np.zeros(0)


def cat_mouse(*inject, observe=(), fermionic=False):
    return compile_problem(specify(CatMouse(), 2, inject, observe, fermionic=fermionic))


def written_out(polyhedron, kind):
    """Each row as ({(t, state, action): coefficient}, lower, upper)."""
    shape = polyhedron.columns.problem.empty_trajectory().events.shape
    names = [tuple(map(int, np.unravel_index(event, shape))) for event in polyhedron.columns.events]
    return [
        ({names[j]: int(row[j]) for j in np.flatnonzero(row)}, lower, upper)
        for row, lower, upper, each in zip(
            polyhedron.matrix.toarray(),
            polyhedron.lower,
            polyhedron.upper,
            polyhedron.kind,
            strict=True,
        )
        if each == kind
    ]


def test_cat_mouse_has_the_constraints_of_the_paper():
    seen = ("exact-count", {"t": 1, "species": "cat", "side": "left"}, 1)
    problem = cat_mouse(("bernoulli", {"t": 0}, {"p": 0.5}), observe=[seen], fermionic=True)
    polyhedron = build_polyhedron(problem)
    expected = [
        row
        for t in (0, 1)
        for row in [
            ({(t, 0, 0): -1, (t, 0, 1): -1, (t, 2, 0): 1}, -np.inf, 0),
            ({(t, 1, 0): -1, (t, 1, 1): -1, (t, 3, 0): 1}, -np.inf, 0),
            ({(t, 0, 0): 1, (t, 0, 1): 1, (t, 2, 1): 2}, -np.inf, 2),
            ({(t, 1, 0): 1, (t, 1, 1): 1, (t, 3, 1): 2}, -np.inf, 2),
        ]
    ]
    found = written_out(polyhedron, ConstraintKind.SUPPORT)
    assert len(found) == len(expected) and all(row in found for row in expected)
    assert written_out(polyhedron, ConstraintKind.OBSERVATION) == [
        ({(1, 0, 0): 1, (1, 0, 1): 1}, 1, 1)
    ]


@pytest.mark.parametrize("fermionic", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_every_possible_trajectory_is_inside(seed, fermionic):
    case, rng = random_case(seed, fermionic), np.random.default_rng(seed)
    polyhedron = build_polyhedron(case.problem)
    prior = compile_problem(replace(case.specification, observations=[]))
    unobserved = build_polyhedron(prior)
    observations, rows = case.problem.observations, polyhedron.kind == ConstraintKind.OBSERVATION
    for _ in range(100):
        trajectory = simulate(prior, NO_THETA, rng)
        assert unobserved.contains(trajectory)
        seen = case.problem.totals(observations.sums, trajectory)
        values = polyhedron.matrix @ polyhedron.columns.point(trajectory)
        assert (values[rows] == seen[polyhedron.source[rows]]).all()
        fits = ((observations.low <= seen) & (seen <= observations.high)).all()
        assert polyhedron.contains(trajectory) == fits
        assert fits or log_density(case.problem, trajectory, NO_THETA) == -np.inf


def test_no_chosen_bound_cuts_off_a_crowd():
    problem = cat_mouse(("poisson", {"t": 0}, {"rate": 600.0}))
    assert build_polyhedron(problem).contains(simulate(problem, NO_THETA, np.random.default_rng(0)))


def test_a_mouse_that_stays_with_a_cat_is_outside():
    problem = cat_mouse(("fixed", {"t": 0, "side": "left"}, {"count": 1}))
    polyhedron, trajectory = build_polyhedron(problem), problem.empty_trajectory()
    trajectory.injected[:] = 1
    trajectory.events[0, 0, 0] = trajectory.events[1, 1, 0] = trajectory.events[0, 2, 0] = 1
    trajectory.events[1, 3] = 1, 0
    assert polyhedron.contains(trajectory)
    trajectory.events[1, 3] = 0, 1
    assert not polyhedron.contains(trajectory)


def test_what_cannot_be_reached_is_dropped():
    chain = TableModel([[[0.5, 0.5]]] * 4, [[[0], [1]], [[1], [2]], [[2], []], [[3], [0]]])
    problem = compile_problem(specify(chain, 3, [("fixed", {"t": 0, "s": 0}, {"count": 5})]))
    assert reach(problem).occupancy.tolist() == [[5, 0, 0, 0], [5, 5, 0, 0], *[[5, 5, 5, 0]] * 2]
    assert len(build_polyhedron(problem).columns.events) == 2 * (1 + 2 + 3)
    within = np.ones((4, 4), bool)
    within[1, 1] = False
    assert reach(problem, within).occupancy[2].tolist() == [5, 5, 0, 0]


def test_an_action_whose_support_is_out_of_reach_is_dropped():
    problem = cat_mouse(("poisson", {"t": 0, "species": "mouse"}, {"rate": 1.0}))
    assert not reach(problem).events[:, :, 0].any()
