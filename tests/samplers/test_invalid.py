"""Every sampler reports the invalid probabilities that cut its posterior, and no others."""

from functools import cache

import numpy as np
import pytest

from abmda import Filter, Inject, Model, Observe, Study, Uniform
from abmda._problem.compile import compile_problem
from abmda._samplers.whole import WholeMoves
from tests.random_models import specify
from tests.samplers.posteriors import new_chain

SAMPLERS = ["lineage", "basis", "forward-backward"]


class Crowding(Model):
    """Valid for up to 1 / rate adults."""

    axes, actions = {"age": ("young", "adult")}, ("live", "die")

    def timestep(self, agent, world, p):
        risk = p.rate * world.count(age="adult")
        return {"die": risk, "live": 1 - risk}

    def effect(self, agent, action):
        return [agent] if action == "live" else []


ADULTS = {"t": 0, "age": "adult"}
CASES = {
    "a fourth arrives": (0.3, ("poisson", ADULTS, {"rate": 1}), [("presence", ADULTS, 1)]),
    "there are just three": (0.3, ("fixed", ADULTS, {"count": 3}), []),
    "a fourth would be seen": (
        *(0.3, ("poisson", ADULTS, {"rate": 1})),
        [("interval", ADULTS, 1, {"high": 3})],
    ),
    "the rate presses on its limit": (
        *(Uniform(0, 1), ("fixed", ADULTS, {"count": 4})),
        [("binomial-count", {"t": 1}, 0, {"p": 0.5})],
    ),
    "the rate is far from its limit": (
        *(Uniform(0, 1), ("fixed", ADULTS, {"count": 12})),
        [("gaussian", {"t": 1}, 11, {"sd": 0.5})],
    ),
}


@cache
def problem_of(name):
    rate, inject, observe = CASES[name]
    return compile_problem(specify(Crowding(), 1, [inject], observe, parameters={"rate": rate}))


def reported(name, sampler):
    chain = new_chain(problem_of(name), sampler)
    for _ in range(200):
        chain.draw()
    return [each for each in chain.warnings() if "not valid" in each]


@pytest.fixture(autouse=True)
def own_moves_only(without):
    without("whole-trajectory")


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("name", ["a fourth arrives", "the rate presses on its limit"])
def test_a_cut_is_reported_once_with_the_state_and_the_counts(sampler, name):
    (message,) = reported(name, sampler)
    assert "at t = 0 for an agent with age=adult, given count(age=adult) = " in message
    assert "one is negative: live -" in message
    assert ("rate = 0.25" in message) == ("rate" in name)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    "name", ["there are just three", "a fourth would be seen", "the rate is far from its limit"]
)
def test_counts_that_the_posterior_never_comes_near_are_not(sampler, name):
    assert not reported(name, sampler)


@pytest.mark.parametrize(("name", "cuts"), [("a fourth arrives", 1), ("a fourth would be seen", 0)])
def test_proposals_of_a_whole_trajectory_report_a_cut_too(name, cuts):
    chain, moves = new_chain(problem_of(name), "lineage"), WholeMoves(problem_of(name))
    chain.draw()
    moves.proposals = 2000
    moves.move(chain._simulator, np.zeros(0), chain.trajectory(), chain.occupancy(), learn=False)
    assert len(moves.warnings()) == cuts


@pytest.mark.parametrize(("arrivals", "cuts"), [(1.0, 1), (0.01, 0)])
def test_the_particle_filter_reports_a_cut_once(arrivals, cuts):
    inject = [Inject("poisson", where=ADULTS, rate=arrivals)]
    seen = [Observe("poisson-count", where={"t": 3}, count=0)]
    study = Study(Crowding(), 3, parameters={"rate": 0.3}, inject=inject, observe=seen)
    result = Filter(study, method="particle", particles=4000, seed=1, cores=1).update().result()
    assert sum("count(age=adult) = " in each for each in result.warnings) == cuts
