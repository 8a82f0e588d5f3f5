from functools import cache

import numpy as np
import pytest

from abmda import Beta, ImpossibleError, Model, SearchError, Uniform, load_model
from abmda._errors import SolverOutOfTimeError
from abmda._polyhedron import start
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density
from abmda._samplers import warm_up
from abmda._samplers.chain import Chain, Phase
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.proposals import Independence
from tests.harness import misses
from tests.random_models import TableModel, random_case, specify, up_to_two
from tests.samplers.posteriors import draws_of, integrate, new_chain

SAMPLERS = ["lineage", "basis", "forward-backward"]


class Breeders(Model):
    axes, actions, parameters = {"s": [0]}, ("die", "live", "breed"), {"birth": None}

    def timestep(self, agent, world, p):
        birth = p.birth if world.count() == 1 else p.birth / 2
        return {"die": 0.2, "breed": birth, "live": 0.8 - birth}

    def effect(self, agent, action):
        return [agent] * self.actions.index(action)


class Fork(Model):
    """No trajectory is possible on both sides of the branch."""

    axes, actions = {"s": ("start", "left", "right")}, ("left", "right", "die")
    parameters = {"lean": None}

    def timestep(self, agent, world, p):
        if agent.s != "start":
            return {"die": 1.0}
        return {"left": 1.0} if p.lean < 0.4 else {"right": 1.0}

    def effect(self, agent, action):
        return [] if action == "die" else [agent.replace(s=action)]


@cache
def breeders():
    """θ in the timestep, in an injection and in an operator. 0.8 bounds the birth rate."""
    specification = specify(
        Breeders(),
        2,
        [(up_to_two, {"t": 0}, {"p": "seen"})],
        [("binomial-count", {"t": t}, count, {"p": "seen"}) for t, count in ((1, 1), (2, 3))],
        parameters={"birth": Uniform(0, 100), "seen": Beta(2, 2)},
    )
    exact = integrate(specification, {"birth": (0, 0.8), "seen": (0, 1)})
    return compile_problem(specification), exact


def fork(agents, observe):
    inject = [("fixed", {"t": 0, "s": "start"}, {"count": agents})]
    return specify(Fork(), 1, inject, observe, parameters={"lean": Uniform(0, 1)})


@cache
def blurred_fork():
    specification = fork(2, [("gaussian", {"t": 1, "s": "left"}, 1.4, {"sd": 1.0})])
    return compile_problem(specification), integrate(specification, {"lean": (0, 0.4, 1)}, 3)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_theta_and_the_trajectory_have_their_joint_posterior(sampler):
    problem, exact = breeders()
    chain = new_chain(problem, sampler)
    assert not misses(draws_of(chain, 1500 if sampler == "forward-backward" else 4000), exact)
    assert not chain.warnings()


@pytest.mark.parametrize(
    ("owner", "name", "spoil"),
    [
        (ThetaPrior, "log_roots", lambda right: lambda *given: 0.0),
        (Independence, "propose", lambda right: lambda *given: (right(*given)[0], 0.0)),
    ],
    ids=["no prior", "no ratio of proposals"],
)
def test_a_wrong_target_is_found_out(monkeypatch, owner, name, spoil):
    problem, exact = breeders()
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    assert ", not " in "".join(misses(draws_of(new_chain(problem, SAMPLERS[2]), 1000), exact))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_chain_crosses_a_branch_that_changes_the_possible_actions(sampler):
    problem, exact = blurred_fork()
    chain = new_chain(problem, sampler)
    assert not misses(draws_of(chain, 1000), exact)
    assert not chain.warnings()


def test_without_joint_moves_it_does_not_cross_and_says_so(without):
    problem, exact = blurred_fork()
    without("theta-across-branch", "whole-trajectory")
    chain = new_chain(problem, "lineage")
    assert ", not " in "".join(misses(draws_of(chain, 500), exact))
    assert "never crossed" in chain.warnings()[0]


@pytest.mark.parametrize("sampler", [*SAMPLERS, "guided"])
def test_a_start_is_found_on_the_side_of_a_branch_that_the_observations_allow(sampler):
    problem = compile_problem(fork(1, [("exact-count", {"t": 1, "s": "left"}, 1)]))
    lean = draws_of(new_chain(problem, sampler), 100)[:, 0] / 100
    assert 0.3 < lean.max() < 0.4


@pytest.mark.parametrize("sampler", [*SAMPLERS, "guided", "particle"])
@pytest.mark.parametrize("case", [breeders, blurred_fork])
def test_a_chain_that_is_restored_at_any_point_gives_the_same_draws(sampler, case):
    problem = case()[0]
    unbroken, broken = new_chain(problem, sampler), new_chain(problem, sampler)
    calls = draws = 0
    while draws < 10:
        if calls < 30 or calls % 7 == 0 or draws:
            state = broken.state()
            assert all(array.dtype.kind in "biuf" for array in state.values())
            broken = Chain(problem, broken.sampler, seed=calls)
            broken.restore(state)
        drew, calls = unbroken.advance(), calls + 1
        assert broken.advance() == drew
        assert np.array_equal(broken.theta, unbroken.theta)
        if drew:
            draws += 1
            assert np.array_equal(broken.trajectory().events, unbroken.trajectory().events)


@pytest.mark.parametrize("sampler", [*SAMPLERS, "guided"])
def test_a_chain_goes_on_from_where_another_stood_and_keeps_its_theta(sampler):
    problem, exact = breeders()
    first, second = new_chain(problem, SAMPLERS[0]), new_chain(problem, sampler, seed=1)
    first.draw()
    second.start_at(first.theta, first.trajectory(), first.tuning())
    second.warm_up(0)
    assert np.array_equal(second.theta, first.theta)
    second.retune(2)
    assert not misses(draws_of(second, 1500), exact)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_chain_that_is_given_a_theta_that_fits_nothing_tries_no_other(sampler):
    problem = compile_problem(fork(1, [("exact-count", {"t": 1, "s": "left"}, 1)]))
    chain = new_chain(problem, sampler)
    with pytest.raises(SearchError):
        chain.start_at([0.9], problem.empty_trajectory())
        chain.draw()


@pytest.mark.parametrize("case", [0, 1, 2, 3, "breeders"])
def test_the_fast_log_density_equals_the_slow_one(case):
    problem = breeders()[0] if case == "breeders" else random_case(case).problem
    chain = new_chain(problem, "lineage")
    for _ in range(10):
        draws_of(chain, 1)
        slow = log_density(problem, chain.trajectory(), chain.theta)
        assert chain.log_density() == pytest.approx(slow)


@pytest.mark.parametrize("sampler", [*SAMPLERS, "guided"])
def test_impossible_observations_are_proved_so(sampler):
    problem = compile_problem(fork(1, [("exact-count", {"t": 1}, 2)]))
    with pytest.raises(ImpossibleError):
        draws_of(new_chain(problem, sampler), 1)


def test_a_solver_that_runs_out_of_time_is_reported_and_not_asked_again(monkeypatch):
    asked = []

    def slow(problem, theta, rng, seconds, explain):
        asked.append(seconds)
        raise SolverOutOfTimeError("ran out of time")

    monkeypatch.setattr(start, "find_start", slow)
    chain = new_chain(compile_problem(fork(1, [("exact-count", {"t": 1}, 2)])), "lineage")
    chain.search.solver_seconds = 5
    with pytest.raises(SearchError, match="ran out of time"):
        draws_of(chain, 1)
    assert asked == [5]


def test_tuning_is_frozen_once_draws_begin(monkeypatch):
    chain = new_chain(breeders()[0], "lineage")
    draws_of(chain, 1)
    before = chain.state()["moves.densities.0.approximation.modes.0.root"]
    monkeypatch.setattr(chain.walker, "tune", lambda: pytest.fail("tuned while sampling"))
    draws_of(chain, 200)
    assert np.array_equal(chain.state()["moves.densities.0.approximation.modes.0.root"], before)


def test_a_warm_up_that_is_cut_short_warns():
    chain = new_chain(breeders()[0], "lineage")
    while chain.sweeps < 5:
        chain.advance()
    chain.end_warm_up()
    assert chain.phase == Phase.SAMPLING
    assert "before a chain had settled" in chain.warnings()[0]


def test_a_vague_prior_does_not_fill_the_first_trajectory_with_agents():
    observe = [("binomial-count", {"t": 2, "x": x}, 1, {"p": 0.5}) for x in range(4)]
    inject = [("poisson", {"t": 0}, {"rate": "density"})]
    model, priors = load_model("predator-prey", size=4), {"density": Uniform(0, 100)}
    problem = compile_problem(specify(model, 2, inject, observe, parameters=priors))
    for seed in range(4):
        chain = new_chain(problem, "lineage", seed)
        chain.advance()
        assert chain.theta[0] < 2


def sweeps_to_settle(series):
    watcher = warm_up.WarmUp()
    for sweeps, value in enumerate(series, 1):
        if watcher.note([value, 7.0]):
            watcher.close_window()
            if watcher.settled():
                return sweeps, watcher.thinning()
    return None


def test_warm_up_outlasts_a_trend_and_thins_a_slow_chain():
    noise = np.random.default_rng(0).normal(size=8000)
    assert sweeps_to_settle(noise) < (100, 2)
    assert sweeps_to_settle(noise + np.linspace(0, 8000, 8000)) is None
    assert sweeps_to_settle(noise + (500 - np.arange(8000)).clip(0))[0] > 900
    sweeps, thinning = sweeps_to_settle(np.convolve(noise, np.ones(100), "valid"))
    assert sweeps > 500
    assert thinning > 3


def test_a_known_total_is_met_by_a_filter_and_not_by_the_solver(monkeypatch):
    people = TableModel([[[0.7, 0.3]]] * 60, [[[s], [s ^ 1]] for s in range(60)])
    start_at = [("fixed", {"t": 0, "s": s}, {"count": 1}) for s in range(0, 60, 2)]
    rows = [("exact-count", {"t": t, "action": "a1"}, 5 + t % 3 * 4) for t in range(10)]
    problem = compile_problem(specify(people, 10, start_at, rows))
    monkeypatch.delattr(start, "find_start")
    chain = new_chain(problem, "basis")
    chain.warm_up(0)
    assert log_density(problem, chain.trajectory(), chain.theta) > -np.inf
