"""The lineage sampler with traits: against the same quantity as an axis, and against rejection."""

import math
from collections import Counter
from copy import copy
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import abmda
from abmda._model.axes import Axes
from abmda._model.direct import DirectWorld
from abmda._problem.compile import compile_problem
from abmda._problem.traits import ACTION, CELL
from abmda._samplers.chain import Chain
from abmda._samplers.lineage import tuning
from abmda._samplers.lineage.records import ALL_MOVES, DETACH, PASS_DOWN
from abmda._samplers.lineage.sampler import LineageSampler
from tests.harness import misses
from tests.oracles import summarise
from tests.random_models import OPERATORS, case_of, first_lively_case, specify

LEVELS = 3


class Levels(abmda.Model):
    """Random chances by state, level and a count, and random maps from a level to its heirs'."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.axes = {"s": range(2), "level": range(LEVELS)}
        self.actions = ("a0", "a1", "a2")
        chances = rng.dirichlet(np.full(3, 0.8), (2, LEVELS, 2))
        chances[chances < 0.1] = 0
        self.chances = (chances / chances.sum(axis=3, keepdims=True)).tolist()
        maps = [range(LEVELS), range(LEVELS), (1, 2, 0), (0, 0, 1), (1, 2, 2), (1, 1, 1)]
        self.heirs = [
            [
                [(int(rng.integers(2)), maps[rng.integers(len(maps))]) for _ in range(heirs)]
                for heirs in rng.choice(3, 3, p=[0.15, 0.6, 0.25])
            ]
            for _ in range(2)
        ]

    def with_a_trait(self):
        other, uniform = copy(self), abmda.Trait(abmda.Categorical([1 / LEVELS] * LEVELS))
        other.axes = self.axes | {"level": uniform}
        return other

    def timestep(self, agent, world, p):
        row = self.chances[agent.s][agent.level][min(world.count(s=1 - agent.s), 1)]
        return dict(zip(self.actions, row, strict=True))

    def effect(self, agent, action):
        heirs = self.heirs[agent.s][self.actions.index(action)]
        return [agent.replace(s=s, level=passed[agent.level]) for s, passed in heirs]


def _with_an_axis(rng):
    """Each injection scatters its agents over the levels, as the trait's start does."""
    steps, one = 3, {"count": 1, "scatter": True}
    inject = [
        ("bernoulli", {"t": 0, "s": 0}, {"p": 0.6, "scatter": True}),
        ("bernoulli", {"t": int(rng.integers(2)), "s": 1}, {"p": 0.5, "scatter": True}),
        ("fixed", {"t": 0}, one),
    ]
    observe = []
    for i in rng.integers(len(OPERATORS), size=3):
        action = {"action": f"a{rng.integers(3)}"} if rng.random() < 0.25 else {}
        place = {"t": int(rng.integers(1, steps + 1 - len(action))), "s": int(rng.integers(2))}
        observe.append((OPERATORS[i][0], place | action, 0, OPERATORS[i][1]))
    model = Levels(int(rng.integers(10**6)))
    chosen = [inject[i] for i in rng.permutation(3)[:2]]
    return specify(model, steps, chosen, observe)


@cache
def random_two_ways(seed):
    rng = np.random.default_rng(seed)
    return two_ways(first_lively_case(lambda: _with_an_axis(rng), rng, 3000, 30, 0))


def two_ways(case):
    """The exact posterior with the level as an axis, and the problem with it as a trait."""
    given = case.specification
    model = given.model.with_a_trait()

    def without_levels(entries):
        ends = ((np.delete(each, 2, axis=1) for each in x.boxes[:2]) for x in entries)
        return [
            replace(x, boxes=x.boxes._replace(low=low, high=high))
            for x, (low, high) in zip(entries, ends, strict=True)
        ]

    specification = replace(
        given,
        model=model,
        axes=Axes(model.axes, model.actions),
        injections=without_levels(given.injections),
        observations=without_levels(given.observations),
    )
    return case.exact, compile_problem(specification)


@cache
def telling_case():
    """The higher its level, which its young inherit, the likelier an agent is to go to s = 1."""
    model, kept = Levels(0), range(LEVELS)
    by_level = [[0.8, 0.1, 0.1], [0.45, 0.45, 0.1], [0.05, 0.75, 0.2]]
    model.chances = 2 * [[2 * [row] for row in by_level]]
    model.heirs = 2 * [[[(0, kept)], [(1, kept)], [(0, kept), (0, (0, 0, 1))]]]
    seen = [("exact-count", {"t": t, "s": 1}, 1) for t in (2, 3)]
    inject = [("fixed", {"t": 0, "s": 0}, {"count": 1, "scatter": True})]
    return case_of(specify(model, 3, inject, seen))


def summaries_by_level(problem, moves=ALL_MOVES, sweeps=1000):
    walker, draws = LineageSampler(problem, moves=moves).walker([], np.random.default_rng(0)), []
    starter = LineageSampler(problem).walker([], np.random.default_rng(1))
    assert any(starter.find_start() for _ in range(1000))
    walker.load(starter.trajectory())
    for sweep in range(-120, sweeps):
        assert any(walker.advance() for _ in range(1000))
        if sweep < 0 and sweep % 20 == 19:
            walker.tune()
        links, values = walker.trajectory().agents
        cell, action = links[:, CELL] * LEVELS + values[:, 0].astype(int), links[:, ACTION]
        occupancy = np.bincount(cell, minlength=(problem.steps + 1) * 2 * LEVELS)
        events = np.bincount((3 * cell + action)[action >= 0], minlength=problem.steps * 6 * LEVELS)
        draws.append(summarise(occupancy.reshape(problem.steps + 1, -1), events))
    return np.array(draws[-sweeps:], float)


@pytest.mark.parametrize("seed", range(4))
def test_a_whole_trait_has_the_posterior_of_the_same_quantity_as_an_axis(seed):
    exact, problem = random_two_ways(seed)
    assert not misses(summaries_by_level(problem), exact)


@pytest.mark.parametrize("anew", [0.0, 1.0])
def test_keeping_the_actions_and_acting_anew_are_each_exact(anew, monkeypatch):
    monkeypatch.setattr(tuning, "_ANEW", (anew, anew))
    exact, problem = two_ways(telling_case())
    assert not misses(summaries_by_level(problem), exact)


def test_the_posterior_is_wrong_if_values_are_not_passed_down_a_held_line():
    """Without orphans, whose descendants would be left with no values at all."""
    (exact, problem), moves = two_ways(telling_case()), ALL_MOVES & ~DETACH
    assert not misses(summaries_by_level(problem, moves), exact)
    draws = summaries_by_level(problem, moves & ~PASS_DOWN)
    assert [miss for miss in misses(draws, exact) if "ESS" not in miss]


class Grazers(abmda.Model):
    """They starve at no energy, share it unequally with a calf, and feed worse in company."""

    def __init__(self):
        self.axes = {
            "field": range(2),
            "energy": abmda.Trait(lambda agent, p: abmda.Gamma(3 + agent.field, p.rate)),
            "age": abmda.Trait(0),
        }
        self.actions = ("die", "feed", "move", "calve")
        self.parameters = {"rate": None, "grass": None}

    def timestep(self, agent, world, p):
        if agent.energy <= 0:
            return "die"
        calve = 0.5 / (1 + math.exp(2 - agent.energy)) if agent.age > 0 else 0
        feed = (1 - calve) * p.grass / world.count(field=agent.field)
        return {"calve": calve, "feed": feed, "move": 1 - calve - feed}

    def effect(self, agent, action):
        older = agent.replace(age=agent.age + 1)
        if action == "calve":
            return [
                older.replace(energy=0.7 * agent.energy),
                agent.replace(energy=0.3 * agent.energy, age=0),
            ]
        if action == "move":
            return [older.replace(field=1 - agent.field, energy=agent.energy - 1.2)]
        return [older.replace(energy=math.sqrt(agent.energy**2 + 2))] if action == "feed" else []


PRIORS = {"rate": abmda.Uniform(1, 4), "grass": abmda.Uniform(0, 1)}
STATISTICS = {
    "first_energy": {"t": 0, "energy": "sum"},
    "last_energy": {"t": 4, "energy": "sum"},
    "spent_on_calves": {"action": "calve", "energy": "sum"},
    "ages": {"t": 4, "age": "sum"},
    "deaths": {"action": "die"},
}


def grazers():
    seen = {"t": [2, 4], "field": [0, 1], "count": [1, 2]}
    return abmda.Study(
        Grazers(),
        4,
        parameters=PRIORS,
        inject=[abmda.Inject("bernoulli", where={"t": 0}, p=0.7)],
        observe=[abmda.Observe("binomial-count", seen, p=0.8)],
        statistics=STATISTICS,
    )


@cache
def rejected(tries=40_000):
    """θ and the statistics of the runs of the model's own Python that gave the readings."""
    model, rng, kept = Grazers(), np.random.default_rng(0), []
    axes = Axes(model.axes, model.actions)
    for _ in range(tries):
        p = SimpleNamespace(**{name: prior.sample(rng) for name, prior in PRIORS.items()})
        herd = [
            axes.with_traits(x, [rng.gamma(3 + x.field, 1 / p.rate), 0])
            for x in axes.agents()
            if rng.random() < 0.7
        ]
        first, spent, deaths = sum(x.energy for x in herd), 0, 0
        for t in range(1, 5):
            counts, after = Counter(x.field for x in herd), []
            world = DirectWorld(t - 1, np.array([counts[0], counts[1]]), axes)
            for agent in herd:
                action = model.timestep(agent, world, p)
                if action != "die":
                    left = rng.random()
                    action = next(x for x, chance in action.items() if (left := left - chance) < 0)
                spent, deaths = (
                    spent + agent.energy * (action == "calve"),
                    deaths + (action == "die"),
                )
                after += model.effect(agent, action)
            herd = after
            if t % 2 == 0 and rng.binomial(sum(x.field == t // 4 for x in herd), 0.8) != t // 2:
                break
        else:
            last, ages = sum(x.energy for x in herd), sum(x.age for x in herd)
            kept.append([p.rate, p.grass, first, last, spent, ages, deaths])
    return np.array(kept)


def test_a_real_trait_and_free_parameters_agree_with_rejection_sampling():
    exact, problem = rejected(), grazers()._compile()
    chain, draws = Chain(problem, LineageSampler(problem), 0), []
    chain.warm_up(200)
    chain.end_warm_up()
    chain._whole.plan(0)  # which would mend what the walker's own moves got wrong
    for _ in range(4000):
        chain.draw()
        draws.append([*chain.theta, *chain.statistics()])
    for power in (1, 2):
        batches = (np.array(draws) ** power).reshape(40, -1, exact.shape[1]).mean(axis=1)
        error = np.sqrt(batches.var(axis=0, ddof=1) / 40 + (exact**power).var(axis=0) / len(exact))
        assert (error < 0.08 * (exact**power).std(axis=0)).all()
        assert (abs(batches.mean(axis=0) - (exact**power).mean(axis=0)) < 4.5 * error).all()
    assert not chain.warnings()


def test_a_restored_chain_goes_on_with_the_same_draws():
    problem = grazers()._compile()
    sampler = LineageSampler(problem)
    unbroken, broken = Chain(problem, sampler, 3), Chain(problem, sampler, 3)
    for step in range(200):
        if step % 7 == 0:
            state, broken = broken.state(), Chain(problem, sampler, 4)
            broken.restore(state)
        assert unbroken.advance() == broken.advance()
    assert unbroken.sweeps > 100
    assert np.array_equal(unbroken.theta, broken.theta)
    assert all(map(np.array_equal, unbroken.trajectory().agents, broken.trajectory().agents))
