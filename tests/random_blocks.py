"""Small random problems whose agents keep to blocks that read each other."""

import math
from functools import cache

import numpy as np

from abmda import Model
from tests.random_models import OPERATORS, TableModel, first_lively_case, specify, up_to_two

BLOCKS, WIDTH = 3, 2  # the states of a block are neighbours on the one axis


def _model(rng, zeros):
    states = BLOCKS * WIDTH

    def row():
        p = rng.dirichlet([1.5, 1.5])
        return np.eye(2)[rng.integers(2)].tolist() if rng.random() < zeros else p.tolist()

    def results(state, action):
        first = state // WIDTH * WIDTH
        return [[first + action], [], [first, first + action]][rng.choice(3, p=[0.87, 0.1, 0.03])]

    return TableModel(
        [[row() for _ in range(rng.integers(1, 4))] for _ in range(states)],
        [[results(state, action) for action in range(2)] for state in range(states)],
        [rng.permutation(states)[: rng.integers(1, 4)].tolist() for _ in range(states)],
    )


def _specification(rng, fermionic):
    steps, states = int(rng.integers(2, 4)), BLOCKS * WIDTH

    def place(last):
        t, s = int(rng.integers(last + 1)), int(rng.integers(states))
        times = t if rng.random() < 0.6 else f"{int(rng.integers(t + 1))}..{t}"
        return {"t": times, "s": s if rng.random() < 0.5 else f"{int(rng.integers(s + 1))}..{s}"}

    def arrivals(first):
        both = {"t": 0, "s": f"{first}..{first + 1}"}
        return [
            ("fixed", {"t": 0, "s": first + int(rng.integers(2))}, {"count": 1}),
            ("fixed", both, {"count": 1, "scatter": True}),
            ("bernoulli", {"t": int(rng.integers(2)), "s": first}, {"p": 0.6}),
            (up_to_two, both, {"p": 0.5, "scatter": True}),
        ][rng.choice(4, p=[0.4, 0.3, 0.2, 0.1])]

    inject = [arrivals(block * WIDTH) for block in range(BLOCKS)]
    if rng.random() < 0.25:  # one more agent, in any block and at either of two times
        inject.append(("fixed", {"t": "0..1", "s": "1..4"}, {"count": 1, "scatter": True}))
    observe = []
    for i in rng.integers(len(OPERATORS), size=rng.integers(1, 5)):
        of_events = rng.random() < 0.4
        action = {"action": f"a{rng.integers(2)}"} if of_events else {}
        observe.append((OPERATORS[i][0], place(steps - of_events) | action, 0, OPERATORS[i][1]))
    return specify(_model(rng, rng.choice([0, 0.25])), steps, inject, observe, fermionic=fermionic)


@cache
def random_blocks(seed, fermionic=False):
    """Zeros among the chances, births, and readings of every sort, within blocks and across."""
    rng = np.random.default_rng([seed, fermionic, 1])
    return first_lively_case(
        lambda: _specification(rng, fermionic), rng, 3000, 20, 0.05 * fermionic
    )


class Spread(Model):
    """Three individuals under a kernel. `hazard(force, p)` is the chance of falling ill."""

    axes, actions = {"i": range(3), "health": ("S", "I")}, ("S", "I")
    parameters = {"rate": 0.7, "decay": 0.8, "cure": 0.4}
    distance = np.array([[0.0, 0.5, 2.0], [0.5, 0.0, 1.0], [2.5, 1.5, 0.0]])

    def __init__(self, hazard):
        self.hazard = hazard

    def timestep(self, agent, world, p):
        force = np.exp(-p.decay * self.distance[agent.i]) @ world.counts("i", health="I")
        ill = self.hazard(force, p)
        if agent.health == "I":
            ill = 1 - p.cure * (1 - ill)  # it can be infected again, by itself too
        return {"I": ill, "S": 1 - ill}

    def effect(self, agent, action):
        return [agent.replace(health=action)]


HAZARDS = {
    "exponential": lambda force, p: 1 - math.exp(-0.1 - p.rate * force),
    "no background": lambda force, p: -math.expm1(-p.rate * force),
    "power": lambda force, p: 1 - 0.9 * (1 / (1 + p.rate)) ** force,
    "logistic": lambda force, p: 1 / (1 + math.exp(2 - 8 * p.rate * force)),
    "threshold": lambda force, p: 0.3 + p.rate / 2 if force > 0 else 0.05,
}


def spread(hazard, observe=None, steps=3, **parameters):
    start = [("fixed", {"t": 0, "i": i}, {"count": 1, "scatter": True}) for i in range(3)]
    tests = [
        ("binomial-count", {"t": t, "i": i, "health": "I"}, seen, {"p": 0.7})
        for t, i, seen in [(1, 0, 0), (2, 1, 1), (steps, 2, 1), (steps, 0, 0)]
    ]
    return specify(Spread(HAZARDS[hazard]), steps, start, observe or tests, parameters=parameters)
