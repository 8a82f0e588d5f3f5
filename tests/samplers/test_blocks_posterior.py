"""The sampler of interacting blocks against enumeration."""

import numpy as np
import pytest

from abmda import Uniform
from abmda._problem.compile import compile_problem
from abmda._samplers.blocks import histories, schedule, walker
from abmda._samplers.blocks.sampler import BlockSampler
from abmda._samplers.chain import Chain
from tests.harness import assert_matches, misses, walk
from tests.random_blocks import HAZARDS, Spread, random_blocks, spread
from tests.random_models import TableModel, case_of, random_case, specify
from tests.samplers.posteriors import draws_of, integrate

SWEEPS = 2000


@pytest.mark.parametrize("seed", range(24))
def test_random_blocks_that_read_each_other(seed):
    assert_matches(BlockSampler, random_blocks(seed, fermionic=seed % 6 == 5), sweeps=SWEEPS)


@pytest.mark.parametrize("seed", range(6))
def test_random_models_whose_agents_move_between_all_states(seed):
    assert_matches(BlockSampler, random_case(seed, fermionic=seed % 3 == 2), sweeps=SWEEPS)


@pytest.mark.parametrize("hazard", HAZARDS)
def test_a_kernel_under_each_form_of_hazard(hazard):
    case = case_of(spread(hazard))
    assert len(case.problem.tape.weights.formula)
    assert_matches(BlockSampler, case, sweeps=SWEEPS)


@pytest.mark.parametrize("hazard", ["exponential", "logistic"])
def test_it_fails_if_the_chances_of_other_blocks_are_left_out(hazard):
    case = case_of(spread(hazard))
    sampler = BlockSampler(case.problem)
    sampler.structures.first.layout.links.doubt_span[:] = 0  # so every gain is 1
    assert any("±" in each for each in misses(walk(sampler, case.problem, SWEEPS), case.exact))


def with_near_scans(monkeypatch):
    """Small problems would have none. Here a whole scan comes in one sweep of three."""
    monkeypatch.setattr(walker, "_LEAST_WORK", 0)
    monkeypatch.setattr(schedule.ScanSchedule, "tune", lambda self: setattr(self, "period", 3))


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_near_scans_on_random_blocks(seed, monkeypatch):
    with_near_scans(monkeypatch)
    assert_matches(BlockSampler, random_blocks(seed), sweeps=3 * SWEEPS)


def late_outbreak(hazard):
    """Nobody is ill at first, so a near scan often holds the start of a history."""
    start = [("fixed", {"t": 0, "health": "S"}, {"count": 1})]
    seen = [
        ("binomial-count", {"t": 5, "i": i, "health": "I"}, i % 2, {"p": 0.7}) for i in range(3)
    ]
    return case_of(specify(Spread(HAZARDS[hazard]), 5, start, seen))


@pytest.mark.parametrize("hazard", ["exponential", "power"])
def test_near_scans_that_hold_the_start_of_a_history(hazard, monkeypatch):
    with_near_scans(monkeypatch)
    assert_matches(BlockSampler, late_outbreak(hazard), sweeps=5 * SWEEPS)


def test_it_fails_if_a_blocks_own_history_decides_whether_it_is_redrawn(monkeypatch):
    with_near_scans(monkeypatch)
    case, scan = late_outbreak("exponential"), histories.Blocks.scan

    def seeing_its_own_events(blocks, order, *given, is_near=False, **options):
        now, found = blocks.arrays.now, None
        if not is_near:
            return scan(blocks, order, *given, **options)
        for block in order:
            if now.has_acts[block].any():
                found = scan(blocks, order[[block]], *given, is_near=True, **options)
        return found or histories.Scanned(0, -1, -1)

    monkeypatch.setattr(histories.Blocks, "scan", seeing_its_own_events)
    draws = walk(BlockSampler(case.problem), case.problem, SWEEPS)
    assert any("±" in each for each in misses(draws, case.exact))


def exact_totals():
    ill = [("exact-count", {"t": t, "health": "I"}, n) for t, n in enumerate([1, 2, 1, 2])]
    return case_of(spread("exponential", ill))


def test_trades_move_blocks_that_exact_totals_pin(without):
    without("detour")
    assert_matches(BlockSampler, exact_totals(), sweeps=SWEEPS)
    without("trade")
    with pytest.raises(AssertionError, match="not"):
        assert_matches(BlockSampler, exact_totals(), sweeps=SWEEPS)


def test_detours_move_agents_that_can_only_move_together(without):
    # Each of two agents keeps its state only if the other's matches, and neither changes.
    tables = [[[0, 1], [1, 0]]] * 4
    model = TableModel(tables, [[[s], [s ^ 1]] for s in range(4)], [[2], [3], [0], [1]])
    start = [("fixed", {"t": 0, "s": s}, {"count": 1, "scatter": True}) for s in ("0..1", "2..3")]
    seen = [("exact-count", {"action": "a1"}, 0), ("poisson-count", {"t": 2, "s": 0}, 0)]
    case = case_of(specify(model, 2, start, seen))
    assert_matches(BlockSampler, case, sweeps=SWEEPS)
    without("detour")
    with pytest.raises(AssertionError, match="not"):
        assert_matches(BlockSampler, case, sweeps=SWEEPS, walkers=1)


def test_the_cap_widens_for_arrivals_that_have_no_bound():
    model = TableModel(
        [[[0.8, 0.2], [0.5, 0.5], [0.2, 0.8]]] * 2, [[[0], []], [[1], []]], [[1], [0]]
    )
    seen = [("poisson-count", {"t": 1, "s": 0}, 5)]
    case = case_of(specify(model, 1, [("poisson", {"t": 0}, {"rate": 2.0})], seen))
    sampler = BlockSampler(case.problem)
    draws = walk(sampler, case.problem, SWEEPS)
    assert draws[:, 0].max() > sampler.structures.first.cap
    assert not misses(draws, case.exact)


def hidden_cures():
    """Who is ill at each time is known but for the last, so no history bears on another."""
    known = [(0, 1), (1, 0), (2, 0)]
    seen = [("exact-count", {"t": 0, "i": i, "health": "I"}, n) for i, n in known]
    seen += [
        ("binomial-count", {"t": 1, "i": i, "health": "I"}, i % 2, {"p": 0.6}) for i in range(3)
    ]
    return spread("exponential", seen, steps=1, decay=Uniform(0, 2), cure=Uniform(0, 1))


def counted_pens():
    """Its timestep reads plain counts, and a reading of its total has a free parameter."""

    def survives(p):
        return lambda row, given: given[p]

    class Pen(TableModel):
        def timestep(self, agent, world, p):
            chance = 1 - 0.8 * (1 - p.x) ** world.count(s=[1, 3]) if agent.s % 2 == 0 else p.x
            return {"a0": 1 - chance, "a1": chance}

    model = Pen([[]] * 4, [[[s // 2 * 2], [s // 2 * 2 + 1]] for s in range(4)])
    start = [("fixed", {"t": 0, "s": s}, {"count": 1, "scatter": True}) for s in ("0..1", "2..3")]
    seen = [
        ("binomial-count", {"t": "1..2", "s": "1..3"}, 1, {"p": survives("y")}),
        ("binomial-count", {"t": 2, "s": 1}, 1, {"p": survives("y")}),
    ]
    return specify(model, 2, start, seen, parameters={"x": Uniform(0, 1), "y": Uniform(0, 1)})


@pytest.mark.parametrize(
    ("specification", "panels", "is_summed"),
    [
        (
            lambda: spread("exponential", steps=2, rate=Uniform(0, 1.5), decay=Uniform(0, 2)),
            {"rate": [0, 1.5], "decay": [0, 2]},
            False,
        ),
        (hidden_cures, {"decay": [0, 2], "cure": [0, 1]}, True),
        (counted_pens, {"x": [0, 1], "y": [0, 1]}, False),
    ],
    ids=["held", "summed out", "tallied"],
)
def test_free_parameters(specification, panels, is_summed):
    specification = specification()
    problem = compile_problem(specification)
    sampler = BlockSampler(problem)
    assert sampler.structures.first.is_independent == is_summed
    chains = [Chain(problem, sampler, seed) for seed in range(2)]
    for chain in chains:
        chain.warm_up(0)
        chain._whole.plan(0)  # proposals from the prior would hide a fault in the other moves
    draws = np.concatenate([draws_of(chain, 1500) for chain in chains])
    assert not misses(draws, integrate(specification, panels))
    wrong = {name: [low, (low + high) / 2 + 0.25] for name, (low, high) in panels.items()}
    assert misses(draws, integrate(specification, wrong, points=3))
