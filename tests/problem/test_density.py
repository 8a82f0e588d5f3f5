"""The density and the simulator, against enumeration of the model's own Python."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import abmda
from abmda._problem.arrays import Trajectory
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density, log_likelihood
from abmda._problem.simulation import simulate
from tests.harness import misses
from tests.oracles import enumerate_posterior, summarise
from tests.random_models import TableModel, case_of, random_case, specify, up_to_two

NO_THETA = np.zeros(0)


def from_prior(problem, draws):
    rng = np.random.default_rng(1)
    trajectories = (simulate(problem, NO_THETA, rng) for _ in range(draws))
    return np.array([summarise(problem.occupancy(each), each.events) for each in trajectories])


@pytest.mark.parametrize("seed", range(6))
def test_the_simulator_draws_from_the_prior(seed):
    prior = case_of(replace(random_case(seed, seed % 2 == 1).specification, observations=[]))
    assert not misses(from_prior(prior.problem, 4000), prior.exact)


def crowd(chance):
    model = TableModel([[[chance, 0.3, 0.7 - chance]], [[0, 0, 1]]], [[[1], [], [0]]] * 2)
    return case_of(specify(model, 2, [("poisson", {"t": 0, "s": 0}, {"rate": 5})]))


def test_the_simulator_is_right_for_crowds_and_the_harness_sees_a_wrong_target():
    right = crowd(0.2)
    draws = from_prior(right.problem, 4000)
    assert not misses(draws, right.exact)
    assert misses(draws, crowd(0.23).exact)


@pytest.mark.parametrize("fermionic", [False, True])
def test_the_density_sums_to_the_evidence(fermionic):
    model = TableModel([[[0.3, 0.7], [0.3, 0.7], [0.6, 0.4]], [[1, 0], [0.5, 0.5]]],
                       [[[0, 1], []], [[1], [0]]], [[0, 1], [0]])  # fmt: skip
    inject = [
        (up_to_two, {"t": 0}, {"p": 0.6, "scatter": True}),
        ("bernoulli", {"t": 1, "s": 0}, {"p": 0.2}),
    ]
    observe = [("binomial-count", {"t": 1}, 1, {"p": 0.7}), ("presence", {"action": "a0"}, 1)]
    case = case_of(specify(model, 1, inject, observe, fermionic=fermionic))
    total = 0.0
    for counts in product(range(3), repeat=7):
        events, injected = np.split(np.array(counts, np.int32), [4])
        trajectory = Trajectory(events.reshape(1, 2, 2), injected)
        total += math.exp(log_density(case.problem, trajectory, NO_THETA))
    assert total == pytest.approx(case.exact.evidence)


@pytest.mark.parametrize("seed", range(0, 12, 2))
def test_the_mean_likelihood_of_simulations_is_the_evidence(seed):
    case, rng = random_case(seed), np.random.default_rng(2)
    trajectories = (simulate(case.problem, NO_THETA, rng) for _ in range(3000))
    weights = np.exp([log_likelihood(case.problem, each, NO_THETA) for each in trajectories])
    assert abs(weights.mean() - case.exact.evidence) < 4.5 * weights.std() / math.sqrt(3000)


def test_enumeration_gives_the_papers_example_by_hand():
    # One cat (1/2) is on the left at t = 1 with chance 1/2. Of two cats (1/4), exactly one is
    # with chance 1/2, and then neither square has two agents that act alike.
    observe = [("exact-count", {"t": 1, "species": "cat", "side": "left"}, 1)]
    inject = [("bernoulli", {"t": 0, "species": "cat"}, {"p": 0.5})]
    exact = enumerate_posterior(specify(abmda.load_model("cat-mouse"), 2, inject, observe))
    assert exact.evidence == pytest.approx(1 / 4 + 1 / 8)
    assert exact.mean[exact.names.index("t=0, all")] == pytest.approx(4 / 3)


def test_an_exploding_model_is_an_error():
    doubling = TableModel([[[1.0]]], [[[0, 0]]])
    problem = compile_problem(specify(doubling, 40, [("fixed", {"t": 0}, {"count": 1})]))
    with pytest.raises(abmda.InputError, match="passes 1,000,000,000 agents at t = 29"):
        simulate(problem, NO_THETA, np.random.default_rng(0))
