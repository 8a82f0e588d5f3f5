"""The example models against rejection sampling, which calls their Python directly."""

import math
import random
from collections import Counter
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import abmda
from abmda._model.axes import Axes
from abmda._model.direct import DirectWorld
from examples import blocks, buses, forest_fire, schelling

ACCEPTED = 2500


def history(model, steps, parameters, arrivals, rng):
    """Every (t, agent, action) of one run. At the last time the action is None."""
    p, agents, found = SimpleNamespace(**model.parameters | parameters), [], []
    for t in range(steps):
        agents += arrivals(t)
        world, after = DirectWorld(t, Counter(agents)), []
        for agent in agents:
            chances = model.timestep(agent, world, p)
            (action,) = rng.choices(list(chances), list(chances.values()))
            found.append((t, agent, action))
            after += model.effect(agent, action)
        agents = after
    return found + [(steps, agent, None) for agent in agents + arrivals(steps)]


def count(run, t=None, action=None, **labels):
    return sum(
        t in (None, when)
        and action in (None, did)
        and all(getattr(agent, axis) == label for axis, label in labels.items())
        for when, agent, did in run
    )


def thinned(n, p, rng):
    return sum(rng.random() < p for _ in range(n))


def states(model):
    return list(Axes(model.axes, model.actions).agents())


def segregation():
    rows = {"t": [0, 1, 2], "group": ["blue", "red", "red"], "x": [0, 0, 2], "count": [1, 1, 0]}
    study = blocks.plan(3, 1, steps=2, density=0.5)
    model, agents = study.model, states(study.model)

    def attempt(rng):
        theta = {"restless": rng.random()}
        run = history(
            model, 2, theta, lambda t: [a for a in agents if t == 0 and rng.random() < 0.5], rng
        )
        seen = [
            thinned(count(run, t, group=g, x=x), 0.9, rng)
            for t, g, x, _ in zip(*rows.values(), strict=True)
        ]
        return seen == rows["count"], theta | {
            "stays": count(run, action="stay"),
            "red_in_west": count(run, 2, group="red") - count(run, 2, group="red", x=2),
            "blue_in_west": count(run, 2, group="blue") - count(run, 2, group="blue", x=2),
        }

    return study.replace(observe=[abmda.Observe("binomial-count", rows, p=0.9)]), attempt


def fire():
    rows = {"t": [1, 2, 4], "x": [0, 1, 1], "y": [0, 0, 1], "present": [1, 1, 0]}
    study = forest_fire.plan(2, 2, steps=4, lightning=0.05)
    model, trees, sparks = study.model, states(study.model)[:4], states(study.model)[4:]

    def attempt(rng):
        theta = {"spread": rng.random()}
        start = [*trees, rng.choice(sparks)]
        run = history(model, 4, theta | {"lightning": 0.05}, lambda t: start * (t == 0), rng)
        burning = [
            count(run, t, stand="burning", x=x, y=y)
            for t, x, y, _ in zip(*rows.values(), strict=True)
        ]
        return [rng.random() < (0.8 if n else 0.02) for n in burning] == rows["present"], theta | {
            "ignitions": count(run, action="ignite"),
            "burning_midway": count(run, 2, stand="burning"),
            "burning_at_end": count(run, 4, stand="burning"),
        }

    sensor = abmda.Observe("presence", rows, where={"stand": "burning"}, miss=0.2, false_alarm=0.02)
    return study.replace(observe=[sensor]), attempt


def route():
    study = buses.plan(stops=2, buses=1, steps=3)
    study = study.replace(parameters={"arrivals": abmda.Uniform(0, 1), "doors": 1})
    model, (bus, _, *queues) = study.model, states(study.model)
    poisson = np.random.default_rng(1).poisson

    def attempt(rng):
        rate = rng.random()

        def arrivals(t):
            return [bus] * (t == 0) + [each for each in queues for _ in range(poisson(rate))]

        run = history(model, 3, {"doors": 1}, arrivals, rng)
        taps = thinned(count(run, 1, "board", stop=1), 0.8, rng)
        return taps == 1 and count(run, 3, kind="bus", stop=0) > 0, {
            "arrivals": rate,
            "waiting_at_end": count(run, 3, kind="passenger"),
            "boarded": count(run, action="board"),
            "stops_driven": count(run, action="drive"),
        }

    observe = [
        abmda.Observe(
            "binomial-count", where={"t": 1, "stop": 1, "action": "board"}, p=0.8, count=1
        ),
        abmda.Observe("presence", where={"t": 3, "kind": "bus", "stop": 0}, present=1),
    ]
    return study.replace(observe=observe), attempt


@cache
def by_rejection(case):
    rng, attempt, kept = random.Random(1), case()[1], []
    while len(kept) < ACCEPTED:
        fits, values = attempt(rng)
        kept += [values] * fits
    return {name: np.array([each[name] for each in kept]) for name in kept[0]}


def worst_error(study, exact, sampler):
    """The largest gap between two means, in standard errors."""
    result = abmda.run(study, sampler=sampler, seed=1, chains=2, ess=1500, cores=1, quiet=True)
    assert result.converged
    return max(
        abs(row["mean"] - exact[name].mean())
        / (exact[name].std() * math.sqrt(1 / ACCEPTED + 1 / row["ess"]))
        for name, row in result.summary().iterrows()
    )


@pytest.mark.parametrize("sampler", ["lineage", "basis"])
@pytest.mark.parametrize("case", [segregation, fire, route])
def test_the_posterior_agrees_with_rejection_sampling(case, sampler):
    assert worst_error(case()[0], by_rejection(case), sampler) < 4


def test_a_slightly_wrong_model_does_not():
    wrong = segregation()[0].replace(parameters={"restless": abmda.Uniform(0, 1), "wanted": 0.6})
    assert worst_error(wrong, by_rejection(segregation), "auto") > 4


def test_schellings_households_keep_a_home_each_and_gather(monkeypatch):
    for name in ("is_content", "shuffled"):  # as plain Python, to spare the compiling
        monkeypatch.setattr(schelling, name, getattr(schelling, name).py_func)
    model, p, rng = schelling.Schelling(), SimpleNamespace(wanted=0.5), np.random.default_rng(1)
    state, moves = model.start.py_func(p, rng), []
    for t in range(12):
        state = model.step.py_func(state, t, p, rng)
        red, blue, moved = model.measure.py_func(state)
        assert red.sum() == blue.sum() == schelling.HOUSEHOLDS / 2
        moves.append(moved.sum())
    assert moves[-1] < moves[0] / 4
    assert (red & np.roll(red, 1, 0)).sum() > 2 * (red & np.roll(blue, 1, 0)).sum()
