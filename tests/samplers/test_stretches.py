"""Splices and relays, on walkers who fill a ring and are all counted, against enumeration."""

import itertools
import math
from functools import cache

import numpy as np
import pytest

import abmda
from abmda._problem.traits import ACTION, CELL
from abmda._samplers.chain import Chain
from abmda._samplers.lineage import records, tuning
from abmda._samplers.lineage.sampler import LineageSampler
from tests.harness import misses
from tests.oracles import Exact

PLACES, STEPS = 5, 2  # on a ring of four, crossings could make all go round
WAYS = {"stay": 0, "left": -1, "right": 1}
CHANCES = [[0.7, 0.15, 0.15], [0.1, 0.4, 0.5]]  # by mood. Going left changes that
MOODS = [0.4, 0.6]


class Ring(abmda.Model):
    axes = {"place": range(PLACES), "mood": abmda.Trait(abmda.Categorical(MOODS))}
    actions = tuple(WAYS)

    def timestep(self, agent, world, p):
        return dict(zip(WAYS, CHANCES[agent.mood], strict=True))

    def effect(self, agent, action):
        mood = 1 - agent.mood if action == "left" else agent.mood
        return [agent.replace(place=(agent.place + WAYS[action]) % PLACES, mood=mood)]


def summary(moods, actions):
    """Both are [t, place]. Each place is like the others, so these are sums over the places."""
    taken = np.eye(len(WAYS))[actions]
    by_mood = np.einsum("tp,tpa->ta", moods[:-1], taken)
    all_one_way = taken.prod(axis=1)
    return np.concatenate([moods.sum(axis=1), by_mood.ravel(), all_one_way.ravel()])


@cache
def exact():
    places, ways = np.arange(PLACES), np.array(list(WAYS.values()))
    choices = map(np.array, itertools.product(range(len(WAYS)), repeat=PLACES))
    filling = [each for each in choices if len(set((places + ways[each]) % PLACES)) == PLACES]
    rows, weights = [], []
    for first in itertools.product((0, 1), repeat=PLACES):
        for actions in itertools.product(filling, repeat=STEPS):
            moods, weight = [np.array(first)], math.prod(MOODS[each] for each in first)
            for taken in actions:
                weight *= np.array(CHANCES)[moods[-1], taken].prod()
                moods.append(np.zeros(PLACES, int))
                moods[-1][(places + ways[taken]) % PLACES] = moods[-2] ^ (taken == 1)
            rows.append(summary(np.array(moods), np.array(actions)))
            weights.append(weight)
    mean = np.average(rows, 0, weights)
    variance = np.average((np.array(rows) - mean) ** 2, 0, weights)
    return Exact(mean, variance, sum(weights), [f"summary {i}" for i in range(len(mean))])


def wrong_means(without):
    seen = {"t": np.repeat([1, 2], PLACES), "place": 2 * list(range(PLACES)), "count": 1}
    problem = abmda.Study(
        Ring(),
        STEPS,
        inject=[abmda.Inject("fixed", where={"t": 0}, count=1)],
        observe=[abmda.Observe("exact-count", seen)],
    )._compile()
    start = Chain(problem, LineageSampler(problem), 0)
    start.warm_up(0)
    sampler = LineageSampler(problem, moves=records.ALL_MOVES & ~without & ~records.DETACH)
    walker, draws = sampler.walker([], np.random.default_rng(0)), []
    walker.load(start.trajectory())
    for sweep in range(-60, 3000):
        assert any(walker.advance() for _ in range(1000))
        if sweep < 0 and sweep % 20 == 19:
            walker.tune()
        links, values = walker.trajectory().agents
        assert (links[:, CELL] == np.arange(len(links))).all()
        moods, actions = values[:, 0].reshape(-1, PLACES), links[:-PLACES, ACTION]
        draws.append(summary(moods, actions.reshape(-1, PLACES)))
    return misses(np.array(draws[-3000:]), exact())


@pytest.mark.parametrize(("share", "often"), [("_SPLICES", 60), ("_RELAYS", 10)])
def test_each_is_exact(share, often, monkeypatch):
    """It is made so often that any error in it would prevail."""
    monkeypatch.setattr(tuning, "_RELAYS", 0.5)
    monkeypatch.setattr(tuning, share, often)
    assert not wrong_means(0)


def test_without_relays_the_walkers_never_begin_or_cease_to_go_round(monkeypatch):
    monkeypatch.setattr(tuning, "_SPLICES", 10)
    assert wrong_means(records.RELAY)
