import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abmda import Model, Uniform, load_model
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density
from abmda._problem.simulation import draw_theta, simulate
from abmda._samplers.theta.tally import Tallier, add_tallies, log_tally
from tests.random_models import specify


class Crowd(Model):
    """Reads a count that outgrows the table of probabilities."""

    axes, actions, parameters = {"side": ("in", "out")}, ("stay", "cross"), {"rush": None}

    def timestep(self, agent, world, p):
        cross = p.rush * world.count(side="in") / (1 + world.count())
        return {"cross": cross, "stay": 1 - cross}

    def effect(self, agent, action):
        other = "out" if agent.side == "in" else "in"
        return [agent.replace(side=other) if action == "cross" else agent]


def hunt(size):
    priors = {name: Uniform(0.05, 0.3) for name in ("prey_birth", "prey_eaten", "start", "seen")}
    inject = [
        ("poisson", {"t": 0}, {"rate": "start"}),
        ("poisson", {"t": "1..2"}, {"rate": "9 * start", "scatter": True}),
    ]
    observe = [
        ("poisson-count", {"t": "1..2", "species": "prey"}, 3, {"background": "seen"}),
        ("binomial-count", {"t": 2, "action": "birth"}, 0, {"p": "seen"}),
        ("binomial-count", {"t": 3, "x": 0}, 0, {"p": "seen"}),
        ("binomial-count", {"t": 3, "x": 0}, 0, {"p": 0.5}),
    ]
    model = load_model("predator-prey", size=size)
    return compile_problem(specify(model, 3, inject, observe, parameters=priors))


@pytest.fixture(scope="module", params=["hunt", "crowd"])
def problem(request):
    if request.param == "hunt":
        return hunt(4)
    inject = [("fixed", {"t": 0}, {"count": 9000})]
    return compile_problem(specify(Crowd(), 80, inject, parameters={"rush": Uniform(0, 1)}))


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_a_tally_holds_all_that_the_density_says_of_theta(problem, seed):
    rng = np.random.default_rng(seed)
    one, other = draw_theta(problem, rng), draw_theta(problem, rng)
    tallier = Tallier(problem)
    for _ in range(2):  # the second count must owe nothing to the first
        trajectory = simulate(problem, one, rng)
        tally = tallier.count(trajectory, problem.occupancy(trajectory))
    change = log_density(problem, trajectory, one) - log_density(problem, trajectory, other)
    found = log_tally(problem, tally, one) - log_tally(problem, tally, other)
    assert found == pytest.approx(change, abs=1e-6)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), cut=st.integers(0, 4))
def test_the_tallies_of_windows_add_up_to_the_whole(problem, seed, cut):
    rng = np.random.default_rng(seed)
    trajectory = simulate(problem, draw_theta(problem, rng), rng)
    tallier, state = Tallier(problem), (trajectory, problem.occupancy(trajectory))
    parts = add_tallies(tallier.count(*state, 0, cut), tallier.count(*state, cut))
    for found, whole in zip(parts, add_tallies(tallier.count(*state)), strict=True):
        assert np.array_equal(found, whole)


def test_a_tally_does_not_grow_with_the_grid():
    problem = hunt(40)
    trajectory = simulate(problem, np.full(4, 0.2), np.random.default_rng(0))
    tally = Tallier(problem).count(trajectory, problem.occupancy(trajectory))
    assert tally.counts.sum() > 4000
    assert len(tally.program) < 20
