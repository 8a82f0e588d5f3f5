"""The parts of the sampler of blocks, each against a plain calculation."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from abmda import ImpossibleError, Inject, InputError, Observe, Study, Uniform
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density, log_prior
from abmda._problem.ragged import mixed
from abmda._samplers.blocks import ragged
from abmda._samplers.blocks.ragged import distinct
from abmda._samplers.blocks.sampler import BlockSampler
from abmda._samplers.chain import Chain
from abmda._samplers.choose import choose_sampler
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.tally import Tallier, log_tally
from tests.oracles import enumerate_posterior
from tests.random_blocks import HAZARDS, Spread, random_blocks, spread
from tests.random_models import TableModel, specify


@given(arrays(np.int64, (40, 5), elements=st.integers(0, 2)))
def test_rows_are_distinct_just_when_they_differ(table):
    first, place = distinct(table[:, 0], sparse.csr_array(table[:, 1:4]), table[:, 4] / 2)
    assert (table[first][place] == table).all()
    assert len(first) == len(np.unique(table, axis=0))


def test_a_key_and_a_column_that_trade_numbers_are_distinct():
    assert len(distinct(np.arange(2), sparse.csr_array([[0, 1], [1, 0]]))[0]) == 2


def test_rows_whose_hashes_clash_are_still_distinct(monkeypatch):
    def clashing_at_first(salt, *columns):
        return mixed(salt, *columns) * np.uint64(salt.any() or not columns)

    monkeypatch.setattr(ragged, "mixed", clashing_at_first)
    assert distinct(np.array([5, 7, 5]))[1].tolist() == [0, 1, 0]
    assert distinct(sparse.csr_array([[0, 1], [1, 0], [0, 1]]))[1].tolist() == [0, 1, 0]


def started(problem, theta=(), seed=0):
    walker = BlockSampler(problem).walker(np.array(theta, float), np.random.default_rng(seed))
    assert any(walker.find_start() for _ in range(300))
    return walker


@pytest.mark.parametrize("seed", range(12))
def test_the_running_density_is_the_problems(seed):
    problem = random_blocks(seed, fermionic=seed % 6 == 5).problem
    walker = started(problem)
    for _ in range(10):
        walker.advance()
        right = log_density(problem, walker.trajectory(), np.zeros(0))
        assert walker._blocks.log_held() == pytest.approx(right)


@pytest.mark.parametrize("hazard", HAZARDS)
def test_it_stays_so_as_each_parameter_moves(hazard):
    free = dict.fromkeys(["rate", "decay", "cure"], Uniform(0, 1))
    problem, rng = compile_problem(spread(hazard, **free)), np.random.default_rng(0)
    walker = started(problem, theta := np.full(3, 0.5))
    for _ in range(20):
        theta[rng.integers(3)] = rng.uniform(0.1, 0.9)
        walker.set_theta(theta)
        walker.advance()
        right = log_density(problem, walker.trajectory(), theta) - log_prior(problem, theta)
        assert walker._blocks.log_held() == pytest.approx(right)
    assert walker._blocks.arrays.at.has_form.all() == (hazard not in ("logistic", "threshold"))


@pytest.mark.parametrize("seed", range(12))
def test_the_running_tally_is_the_trajectorys(seed):
    problem = random_blocks(seed).problem
    walker, tallier = started(problem), Tallier(problem, everything=True)
    blocks, theta = walker._blocks, np.zeros(0)
    for _ in range(10 * blocks.structure.is_tabled):
        walker.advance()
        blocks.structure.tallier._matters[:] = True
        right = tallier.count(walker.trajectory(), walker.occupancy())
        assert log_tally(problem, blocks.tally(), theta) == pytest.approx(
            log_tally(problem, right, theta)
        )


def test_near_scans_are_chosen_for_an_outbreak_and_not_for_an_endemic_infection():
    class Row(Spread):
        axes = {"i": range(200), "health": ("S", "I")}

        def timestep(self, agent, world, p):
            if agent.health == "I":
                return {"I": 0.7, "S": 0.3}
            beside = [i for i in (agent.i - 1, agent.i + 1) if 0 <= i < 200]
            escape = (1 - self.hazard) * 0.6 ** world.count(i=beside, health="I")
            return {"S": escape, "I": 1 - escape}

    def period(background):
        start = [("fixed", {"t": 0, "health": "S"}, {"count": 1})]
        seen = [("exact-count", {"t": 19, "i": i, "health": "I"}, 1) for i in range(20, 200, 40)]
        walker = started(compile_problem(specify(Row(background), 20, start, seen)))
        for _ in range(30):
            walker.advance()
        walker.tune()
        return walker._schedule.period

    assert period(1e-5) > 1
    assert period(0.1) == 1


class Carriage(Spread):
    axes = {"i": range(60), "health": ("S", "I")}

    def timestep(self, agent, world, p):
        pen = range(agent.i // 4 * 4, agent.i // 4 * 4 + 4)
        ill = 1 - (1 - p.rate) * 0.99 ** world.count(i=pen, health="I")
        ill = 1 - p.cure if agent.health == "I" else ill
        return {"I": ill, "S": 1 - ill}


def test_a_start_leaves_the_account_that_all_are_always_ill():
    # Each is ill for one spell of ten days in fifty, and is tested on every other day.
    rows = [(t, i, int(0 <= t - i % 40 < 10)) for i in range(60) for t in range(2, 50, 2)]
    tests = pd.DataFrame(rows, columns=["t", "i", "count"])
    problem = Study(
        Carriage(None),
        50,
        parameters=dict.fromkeys(["rate", "cure", "sensitivity"], Uniform(0, 1)),
        inject=[Inject("fixed", where={"t": 0, "health": "S"}, count=1)],
        observe=[Observe("binomial-count", tests, where={"health": "I"}, p="sensitivity")],
    )._compile()
    for seed in range(3):
        walker = started(problem, theta := np.array([0.95, 0.001, 0.2]), seed)
        (density,) = walker.densities(ThetaPrior(problem), np.random.default_rng(seed))
        while (nearer := density.approach(theta, widely=True)) is not None:
            theta = nearer
        assert theta[0] < 0.1 < 0.7 < theta[2]
        assert log_density(problem, walker.trajectory(), theta) > -math.inf


def test_independent_blocks_give_the_evidence():
    seen = [("exact-count", {"t": 0, "i": i, "health": "I"}, int(i < 1)) for i in range(3)]
    seen += [("presence", {"t": 1, "i": 2, "health": "I"}, 1, {"miss": 0.2, "false_alarm": 0.1})]
    specification = spread("power", seen, steps=1)
    summed = started(compile_problem(specification))._blocks.log_summed()
    assert summed == pytest.approx(math.log(enumerate_posterior(specification).evidence))


def test_a_long_history_does_not_underflow():
    model = TableModel([[[0.5, 0.5]]] * 2, [[[0], [1]]] * 2)
    seen = [("gaussian", {"t": t, "s": 1}, 0.5 + 30 * (t % 2), {"sd": 0.5}) for t in range(1, 200)]
    seen += [("binomial-count", {"t": t, "s": 0}, 0, {"p": 1 - 1e-9}) for t in range(1, 200)]
    seen += [("binomial-count", {"t": t, "action": "a1"}, 0, {"p": 1 - 1e-9}) for t in range(199)]
    problem = compile_problem(
        specify(model, 199, [("fixed", {"t": 0, "s": 0}, {"count": 1})], seen)
    )
    walker = started(problem)
    walker.advance()
    ones = walker.occupancy()[1:, 1]
    assert ones[::2].all()
    assert 25 < ones[1::2].sum() < 75  # each is even odds
    assert not walker.warnings()


def test_a_restored_chain_gives_the_same_draws():
    problem = compile_problem(spread("threshold", rate=Uniform(0, 1), decay=Uniform(0, 1)))
    sampler = BlockSampler(problem)
    whole, broken = Chain(problem, sampler, 1), Chain(problem, sampler, 1)
    while whole.sweeps < 100:
        whole.advance()
        broken.advance()
        state, broken = broken.state(), Chain(problem, sampler, 1)
        broken.restore(state)
    assert (whole.theta == broken.theta).all()
    assert (whole.trajectory().events == broken.trajectory().events).all()


def test_a_start_is_found_where_each_case_needs_the_one_before():
    class Row(Spread):
        axes = {"i": range(12), "health": ("S", "I")}
        distance = np.where(np.subtract.outer(range(12), range(12)) == 1, 0.0, 1e6)

    start = [
        ("fixed", {"t": 0, "i": 0, "health": "I"}, {"count": 1}),
        ("fixed", {"t": 0, "i": "1..11", "health": "S"}, {"count": 1}),
    ]
    seen = [("exact-count", {"t": 14, "i": 11, "health": "I"}, 1)]
    problem = compile_problem(specify(Row(HAZARDS["no background"]), 14, start, seen))
    for seed in range(3):
        trajectory = started(problem, seed=seed).trajectory()
        assert log_density(problem, trajectory, np.zeros(0)) > -math.inf


def test_the_rows_that_leave_one_individual_no_history_are_named():
    # Each of three agents can only move on from its first state to its second.
    model = TableModel([[[0.5, 0.5]]] * 6, [[[s], [s | 1]] for s in range(6)])
    readings = [(1, 0, 1), (1, 2, 1), (2, 3, 1), (3, 1, 1), (3, 3, 1), (5, 2, 1), (6, 3, 1)]
    seen = [("exact-count", {"t": t, "s": s}, n) for t, s, n in readings]
    start = [("fixed", {"t": 0, "s": s}, {"count": 1}) for s in (0, 2, 4)]
    with pytest.raises(ImpossibleError, match="these 2 rows") as raised:
        started(compile_problem(specify(model, 6, start, seen)))
    assert re.findall(r"line (\d)", str(raised.value)) == ["3", "6"]


def test_invalid_probabilities_are_reported_with_their_counts():
    problem = compile_problem(spread("exponential"))
    assert not _warnings_after_sweeps(problem)
    too_high = Spread(lambda force, p: 0.05 + 0.6 * force)
    start = [("fixed", {"t": 0, "i": i, "health": "S"}, {"count": 1}) for i in range(3)]
    (warning,) = _warnings_after_sweeps(compile_problem(specify(too_high, 3, start)))
    assert "not valid" in warning
    assert "health=I" in warning


def _warnings_after_sweeps(problem):
    walker = started(problem)
    for _ in range(200):
        walker.advance()
    return walker.warnings()


def test_auto_takes_individuals_and_a_crowd_is_refused():
    class Many(Spread):
        axes = {"i": range(30), "health": ("S", "I")}
        distance = abs(np.subtract.outer(range(30), range(30))) / 2

    def problem(count):
        start = [("fixed", {"t": 0, "health": "S"}, {"count": count})]
        return compile_problem(specify(Many(HAZARDS["exponential"]), 5, start))

    choice = choose_sampler(problem(1))
    assert (choice.sampler.name, "30 blocks" in choice.reason) == ("forward-backward", True)
    with pytest.raises(InputError, match="cannot do this problem: a block may hold over"):
        choose_sampler(problem(500), "forward-backward")
