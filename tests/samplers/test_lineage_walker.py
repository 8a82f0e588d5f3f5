"""The lineage walker's bookkeeping, starts, checkpoints and refusals."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abmda import InputError, SearchError, load_model
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density
from abmda._problem.simulation import simulate
from abmda._samplers.lineage import storage, tuning
from abmda._samplers.lineage.records import NONE, ORPHAN
from abmda._samplers.lineage.rounds import recount_violations, run_rounds
from abmda._samplers.lineage.sampler import LineageSampler
from abmda._samplers.lineage.snapshot import Snapshot
from tests.random_models import TableModel, random_case, specify
from tests.samplers.scenarios import BREEDERS, START, WALKERS, exactly, fixed, scenario

NO_THETA = np.zeros(0)
DOUBLING = TableModel([[[1.0]]], [[[0, 0]]])


def new_walker(problem, seed=0):
    return LineageSampler(problem).walker(NO_THETA, np.random.default_rng(seed))


def finish(step):
    assert any(step() for _ in range(2000))


def sweeps(walker, count):
    finish(walker.find_start)
    drawn = []
    for _ in range(count):
        finish(walker.advance)
        drawn.append(walker.trajectory().events.copy())
    return np.array(drawn)


def is_feasible(problem, walker):
    return log_density(problem, walker.trajectory(), NO_THETA) > -np.inf


@settings(max_examples=40)
@given(st.integers(0, 5), st.booleans(), st.integers(0, 1000))
def test_the_counts_follow_the_nodes_through_infeasible_states(model, fermionic, seed):
    problem = random_case(model, fermionic).problem
    walker, snapshot = new_walker(problem, seed), Snapshot(problem)
    sweeps(walker, 1)
    forest = walker.forest
    tuning.set_delta(forest, 0.2)
    forest.tuning.epsilon *= 5
    for _ in range(10):
        run_rounds(forest, 1, 0)  # one round, feasible or not
        violations = forest.now.violations
        recount_violations(forest)
        assert forest.now.violations == violations

        snapshot.take(forest)
        occupancy = forest.crowds["occupancy"][forest.cells["crowd"]]
        assert (occupancy == snapshot.occupancy.ravel()).all()
        nodes = forest.nodes[: forest.now.used]
        nodes = nodes[nodes["cell"] != NONE]
        orphans = nodes[nodes["parent"] == ORPHAN]
        unexplained = occupancy - problem.occupancy(snapshot.trajectory).ravel()
        assert (unexplained == np.bincount(orphans["cell"], minlength=len(occupancy))).all()
        assert len(orphans) == forest.now.orphans and (orphans["held"] > 0).all()
        assert (nodes["held"] > 0).sum() == forest.now.spine
        held_children = ((nodes["held"] > 0) & (nodes["parent"] >= 0)).sum()
        assert nodes["held"].sum() == held_children + forest.factors["pins"].sum()


@pytest.mark.parametrize("name", ["overlapping selectors", "a sharp noisy reading"])
def test_a_restored_walker_goes_on_exactly(name, monkeypatch):
    monkeypatch.setattr("abmda._samplers.lineage.sampler._CALL_WORK", 100)
    monkeypatch.setattr("abmda._samplers.lineage.sampler._SEARCH_WORK", 1)
    sampler = LineageSampler(scenario(name).problem)

    def run(interrupted):
        walker, drawn = sampler.walker(NO_THETA, np.random.default_rng(3)), []
        for method in ["find_start", *["advance"] * 5, "tune", *["advance"] * 5]:
            done = False
            while done is False:
                done = getattr(walker, method)()
                if interrupted:
                    state = {key: np.array(each) for key, each in walker.state().items()}
                    walker = sampler.walker(NO_THETA, np.random.default_rng(99))
                    walker.restore(state)
            drawn.append(walker.trajectory().events.copy())
        return np.array(drawn)

    assert (run(interrupted=True) == run(interrupted=False)).all()


def test_a_pickled_sampler_gives_the_same_draws():
    problem = compile_problem(specify(load_model("cat-mouse"), 3, START, [exactly(1, t=3)]))
    samplers = LineageSampler(problem), pickle.loads(pickle.dumps(LineageSampler(problem)))
    first, second = (
        sweeps(each.walker(NO_THETA, np.random.default_rng(0)), 20) for each in samplers
    )
    assert (first == second).all() and first.std(axis=0).any()


def test_a_forecast_that_misses_the_observations_is_mended():
    model, inject = load_model("predator-prey", size=8), [("bernoulli", {"t": 0}, {"p": 0.1})]
    observe = [exactly(2, t=6, species="prey", x=3, y=3), exactly(0, t=6, x="5..7")]
    problem = compile_problem(specify(model, 6, inject, observe, fermionic=True))
    walker = new_walker(problem)
    for seed in range(5):
        forecast = simulate(problem, NO_THETA, np.random.default_rng(seed))
        assert log_density(problem, forecast, NO_THETA) == -np.inf
        walker.load(forecast)
        finish(walker.find_start)
        assert is_feasible(problem, walker)


def test_a_feasible_trajectory_is_loaded_as_it_is():
    problem = scenario("a scattered count").problem
    first, second = new_walker(problem), new_walker(problem, 1)
    sweeps(first, 3)
    second.load(first.trajectory())
    assert second.find_start()
    assert all((a == b).all() for a, b in zip(first.trajectory(), second.trajectory(), strict=True))


def test_a_broken_trajectory_is_refused():
    problem = compile_problem(specify(WALKERS, 2, [fixed(1, t=0, s=0)]))
    empty = problem.empty_trajectory()
    for broken in (empty, empty._replace(injected=empty.injected + 1)):
        with pytest.raises(InputError, match="continuous trajectory"):
            new_walker(problem).load(broken)


@pytest.mark.parametrize("observed", [exactly(1, t=1, s=2), exactly(0, t=2), exactly(2, t=2)])
def test_a_search_that_cannot_succeed_ends(observed):
    walker = new_walker(compile_problem(specify(WALKERS, 2, [fixed(1, t=0, s=0)], [observed])))
    with pytest.raises(SearchError, match="found no start"):
        finish(walker.find_start)


def test_a_reading_far_beyond_reach_does_not_trap_the_chain():
    observe = [("gaussian", {"t": 2, "s": 0}, 6.0, {"sd": 0.3})]
    problem = compile_problem(specify(WALKERS, 2, [fixed(2, t=0, s=0)], observe))
    walker = new_walker(problem)
    sweeps(walker, 20)
    assert walker.occupancy()[2].tolist() == [2, 0, 0, 0]


def test_a_lost_chain_begins_the_sweep_again_and_says_so(monkeypatch):
    monkeypatch.setattr("abmda._samplers.lineage.sampler._CALL_WORK", 0)
    problem = scenario("two pins in one cell").problem
    walker = new_walker(problem)
    sweeps(walker, 1)
    assert not walker.warnings()
    monkeypatch.setattr(tuning, "_ROUND_OF_PATIENCE", 0)
    for _ in range(5):
        walker.forest.tuning.epsilon, walker.forest.tuning.patience = 1e6, 5
        sweeps(walker, 3)
        assert is_feasible(problem, walker) and walker.forest.tuning.epsilon < 1e6
    assert "lost its way" in walker.warnings()[0]


def test_the_forest_grows_to_fit():
    problem = compile_problem(specify(DOUBLING, 14, [fixed(1, t=0)]))
    assert sweeps(new_walker(problem), 1).ravel().tolist() == [2**t for t in range(14)]

    rate = 3000.0
    model = TableModel([[[0.5, 0.5]]], [[[0], []]])
    walker = new_walker(compile_problem(specify(model, 3, [("poisson", {"t": 0}, {"rate": rate})])))
    started = sweeps(walker, 25)[5:, 0].sum(axis=(1, 2))
    assert abs(started.mean() - rate) < 5 * np.sqrt(2 * rate / len(started))


def test_too_many_agents_are_refused(monkeypatch):
    with pytest.raises(InputError, match="use the basis sampler"):
        LineageSampler(compile_problem(specify(BREEDERS, 1, [fixed(10**8, t=0, s=0)])))
    monkeypatch.setattr(storage, "MOST_NODES", 2**15)
    with pytest.raises(InputError, match="use the basis sampler"):
        new_walker(compile_problem(specify(DOUBLING, 40, [fixed(1, t=0)]))).find_start()


def test_a_model_that_nobody_enters_stays_empty():
    assert not sweeps(new_walker(compile_problem(specify(BREEDERS, 2))), 3).any()


def test_a_large_forest_is_moved_in_windows_and_stays_feasible():
    model, inject = load_model("predator-prey", size=72), [("bernoulli", {"t": 0}, {"p": 0.05})]
    observe = [exactly(1, t=6, species="prey", x=x, y=x) for x in range(0, 72, 3)]
    problem = compile_problem(specify(model, 6, inject, observe))
    walker = new_walker(problem)
    drawn = sweeps(walker, 5)
    assert walker.forest.layout.window_count > 1 and is_feasible(problem, walker)
    assert (drawn[0] != drawn[-1]).reshape(6, 2, 72, -1).any(axis=(0, 3)).all()
