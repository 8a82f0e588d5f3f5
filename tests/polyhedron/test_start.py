import math
from dataclasses import replace

import numpy as np
import pytest

from abmda import ImpossibleError, Model, SearchError, Uniform
from abmda._builtin.cat_mouse import CatMouse
from abmda._builtin.predator_prey import PredatorPrey
from abmda._polyhedron.fixed import provably_fixed
from abmda._polyhedron.start import find_start
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density
from abmda._problem.simulation import simulate
from tests.random_models import TableModel, specify

NO_THETA = np.zeros(0)
SPARSE = ("bernoulli", {"t": 0}, {"p": 0.05})


def start(problem, seed=0, theta=NO_THETA, **options):
    found = find_start(problem, np.array(theta), np.random.default_rng(seed), **options)
    assert log_density(problem, found, theta) > -math.inf
    return found


@pytest.mark.parametrize("fermionic", [False, True])
def test_a_grid_too_large_to_solve_whole_has_starts_fixed_by_the_seed(fermionic):
    model, rng = PredatorPrey(16), np.random.default_rng(3)
    prior = compile_problem(specify(model, 6, [SPARSE], fermionic=fermionic))
    truth = prior.occupancy(simulate(prior, NO_THETA, rng))
    seen = [divmod(cell, prior.states) for cell in rng.permutation(truth.size)[:250]]
    observe = [
        ("exact-count", {"t": t, **prior.axes.agent(s)._asdict()}, truth[t, s]) for t, s in seen
    ]
    assert sum(count > 0 for *_, count in observe) > 5
    problem = compile_problem(specify(model, 6, [SPARSE], observe, fermionic=fermionic))
    first, again, other = (start(problem, seed).events for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


def test_the_restriction_widens_to_a_far_source():
    inject = [("fixed", {"t": 0, "species": "prey", "x": 0, "y": 0}, {"count": 1})]
    observe = [("exact-count", {"t": 14, "species": "prey", "x": 7, "y": 7}, 1)]
    start(compile_problem(specify(PredatorPrey(24), 14, inject, observe)))


class Epidemic(Model):
    axes = {"health": ("S", "I", "R")}
    actions = ("stay", "advance")
    parameters = {"infection": 0.001, "removal": 0.2}

    def timestep(self, agent, world, p):
        rate = {"S": p.infection * world.count(health="I"), "I": p.removal, "R": 0}[agent.health]
        return {"stay": math.exp(-rate), "advance": 1 - math.exp(-rate)}

    def effect(self, agent, action):
        return [
            agent.replace(health="I" if agent.health == "S" else "R")
            if action == "advance"
            else agent
        ]


def epidemic(observe, **options):
    inject = [("fixed", {"t": 0, "health": k}, {"count": n}) for k, n in (("S", 490), ("I", 10))]
    return compile_problem(specify(Epidemic(), 40, inject, observe, **options))


@pytest.mark.parametrize("operator", ["exact-count", "poisson-count"])
def test_a_crowd_starts_about_as_likely_as_the_truth(operator):
    prior = epidemic([])
    truth = simulate(prior, NO_THETA, np.random.default_rng(0))
    ill = prior.occupancy(truth)[:, 1]
    problem = epidemic([(operator, {"t": t, "health": "I"}, ill[t]) for t in (10, 20, 30, 40)])
    # Twice the log density varies as a chi-square on the 80 counts that are drawn.
    typical = log_density(problem, truth, NO_THETA) - 3 * math.sqrt(2 * 80) / 2
    assert log_density(problem, start(problem), NO_THETA) > typical


def test_a_crowd_follows_the_observations_when_theta_is_far_off():
    counts = {10: 90, 20: 110, 30: 35}
    observe = [("poisson-count", {"t": t, "health": "I"}, n) for t, n in counts.items()]
    problem = epidemic(observe, parameters={"infection": Uniform(0, 0.01)})
    found = start(problem, theta=[0.003])
    ill = problem.occupancy(found)[:, 1]
    assert all(abs(ill[t] - n) < 3 * math.sqrt(n) for t, n in counts.items())
    assert found.events[:, 0, 1].max() < 490 / 4


class Pairs(Model):
    """A watcher signals only when the crowd is even, which no linear constraint can say."""

    axes = {"role": ("crowd", "watcher")}
    actions = ("wait", "signal")
    parameters = {"threshold": 0.0}

    def timestep(self, agent, world, p):
        is_even = math.floor(world.count(role="crowd") / 2) * 2 == world.count(role="crowd")
        return "signal" if agent.role == "watcher" and is_even and p.threshold < 0.5 else "wait"

    def effect(self, agent, action):
        return [agent]


def pairs(*observe, **options):
    inject = [
        ("poisson", {"t": 0, "role": "crowd"}, {"rate": 3.0}),
        ("fixed", {"t": 0, "role": "watcher"}, {"count": 1}),
    ]
    signalled = ("exact-count", {"t": 0, "action": "signal"}, 1)
    return compile_problem(specify(Pairs(), 2, inject, [signalled, *observe], **options))


def test_a_loose_support_is_cut_until_the_exact_density_agrees():
    problem = pairs(("gaussian", {"t": 1, "role": "crowd"}, 3.0, {"sd": 0.1}))
    assert problem.occupancy(start(problem))[0, 0] in (2, 4)


def test_cuts_take_part_in_proofs():
    with pytest.raises(ImpossibleError, match="these 2 rows"):
        start(pairs(("exact-count", {"t": 1, "role": "crowd"}, 3)))


def test_what_only_this_theta_rules_out_is_not_proved_impossible():
    problem = pairs(
        ("exact-count", {"t": 1, "role": "crowd"}, 2), parameters={"threshold": Uniform(0, 1)}
    )
    start(problem, theta=[0.2])
    with pytest.raises(SearchError, match=r"limit of work, at threshold = 0\.8"):
        start(problem, theta=[0.8])


def test_running_out_of_time_rules_nothing_out():
    problem = compile_problem(specify(CatMouse(), 2, [SPARSE], [("exact-count", {"t": 1}, 2)]))
    with pytest.raises(SearchError, match=r"ran out of time.*Nothing was ruled out") as caught:
        start(problem, seconds=0)
    assert caught.value.exit_code == 4


def test_sums_that_the_constraints_fix_are_told_from_those_they_do_not():
    ring = TableModel([[[0.5, 0.5]]] * 4, [[[s], [(s + 1) % 4]] for s in range(4)])
    observe = [("exact-count", {"t": 0}, 3), ("exact-count", {"t": 2, "s": "0..1"}, 1)]
    statistics = {
        "conserved": {"t": 3},
        "the rest of an observed sum": {"t": 2, "s": "2..3"},
        "part of an observed sum": {"t": 2, "s": 0},
        "another time": {"t": 3, "s": "0..1"},
    }
    specification = specify(ring, 3, [("poisson", {"t": 0}, {"rate": 1.0})], observe, statistics)
    problem = compile_problem(specification)
    fixed = provably_fixed(problem, problem.statistics, [3, 2, 1, 1])
    assert fixed.tolist() == [True, True, False, False]
    assert not provably_fixed(problem, problem.statistics, [4, 1, 0, 0]).any()
    unobserved = compile_problem(replace(specification, observations=[]))
    assert not provably_fixed(unobserved, unobserved.statistics, [3, 2, 1, 1]).any()


def test_the_bound_on_a_cell_widens_until_it_cuts_nothing_off():
    # State 1 acts only when it sees 40 of state 0, which is far more than the first bound H.
    model = TableModel([[[1, 0]], [*[[1, 0]] * 40, [0, 1]]], [[[0], []], [[1], []]], [[], [0]])
    inject = [("poisson", {"t": 0}, {"rate": 0.5})]
    problem = compile_problem(specify(model, 1, inject, [("exact-count", {"action": "a1"}, 1)]))
    assert problem.occupancy(start(problem))[0, 0] >= 40
