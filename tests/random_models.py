"""Small problems for tests: written out in a line or two, or drawn at random."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from abmda import Binomial, Model
from abmda._model.axes import Axes
from abmda._model.births import birth_methods
from abmda._model.entries import Entry, Specification
from abmda._model.formula import Formula
from abmda._model.selectors import select
from abmda._plugin.catalogue import catalogue
from abmda._problem.compile import compile_problem
from abmda._problem.problem import Problem
from abmda._problem.simulation import simulate
from abmda._problem.sums import sums_of
from tests.oracles import Exact, TooLargeError, enumerate_posterior


def specify(model, steps, inject=(), observe=(), statistics=None, **options):
    """`inject` holds (name, selector, arguments); `observe` (name, selector, reading, arguments).

    A function may stand for a name, `arguments` may be left out, and an injection's may hold
    `scatter`. `options` are the Specification's: fermionic and parameters.
    """
    axes = Axes(model.axes, model.actions, birth_methods(model))

    def entry(kind, line, name, selector, arguments=(), reading=None):
        given = {k: Formula(v) if isinstance(v, str) else v for k, v in dict(arguments).items()}
        scatter = given.pop("scatter", False)
        function = name if callable(name) else catalogue().find(kind, name)
        boxes, lines = select(axes, steps, selector), np.array([line])
        readings = None if reading is None else np.array([reading], float)
        return Entry(str(name), function, given, boxes, f"{kind}s", lines, {}, readings, scatter)

    return Specification(
        model,
        axes,
        steps,
        injections=[entry("injection", i, *each) for i, each in enumerate(inject, 1)],
        observations=[
            entry("operator", i, name, selector, *arguments, reading=reading)
            for i, (name, selector, reading, *arguments) in enumerate(observe, 1)
        ],
        statistics={k: select(axes, steps, v) for k, v in (statistics or {}).items()},
        **options,
    )


class TableModel(Model):
    """States on one axis `s`. Each reads the count of some states, and looks π up by it.

    `tables[s][min(count, last)]` holds the chances of a0, a1, ...; `effects[s][a]` the results.
    """

    def __init__(self, tables, effects, watched=None):
        self.tables, self.effects = tables, effects
        self.watched = watched or [[] for _ in tables]
        self.axes = {"s": range(len(tables))}
        self.actions = [f"a{a}" for a in range(len(effects[0]))]

    def timestep(self, agent, world, p):
        rows = self.tables[agent.s]
        row = rows[min(world.count(s=self.watched[agent.s]), len(rows) - 1)]
        return dict(zip(self.actions, row, strict=True))

    def effect(self, agent, action):
        return [agent.replace(s=s) for s in self.effects[agent.s][self.actions.index(action)]]


def random_model(rng, states=3, actions=3):
    """Zeros among the probabilities, up to three results, and states that read themselves."""

    def row():
        p = rng.dirichlet(np.full(actions, 2.0))
        p[rng.permutation(actions)[: rng.choice(3, p=[0.55, 0.35, 0.1]) % actions]] = 0
        return (p / p.sum()).tolist()

    def results():
        return rng.integers(states, size=rng.choice(4, p=[0.2, 0.55, 0.18, 0.07])).tolist()

    return TableModel(
        [[row() for _ in range(rng.integers(1, 4))] for _ in range(states)],
        [[results() for _ in range(actions)] for _ in range(states)],
        [rng.permutation(states)[: rng.integers(1, 3)].tolist() for _ in range(states)],
    )


class Case(NamedTuple):
    specification: Specification
    problem: Problem
    exact: Exact


def case_of(specification):
    return Case(specification, compile_problem(specification), enumerate_posterior(specification))


OPERATORS = [
    ("exact-count", {}),
    ("exact-count", {}),
    ("binomial-count", {"p": 0.6}),
    ("presence", {}),
    ("presence", {"miss": 0.2, "false_alarm": 0.1}),
    ("poisson-count", {"rate": 0.9}),
    ("interval", {"low": 1, "high": 2}),
    ("gaussian", {"sd": 0.8}),
]


def up_to_two(p):
    return Binomial(2, p)


@cache
def random_case(seed, fermionic=False):
    """A random model, injections and observations of every sort, with the exact posterior."""
    rng = np.random.default_rng([seed, fermionic])
    return first_lively_case(lambda: _random_specification(rng, fermionic), rng, 4000, 12, 0.05)


def first_lively_case(new_specification, rng, most_work, least_varying, least_evidence):
    """The first that can be enumerated, and whose simulated readings leave enough in doubt."""
    while True:
        specification = new_specification()
        try:
            if least_evidence:
                unobserved = replace(specification, observations=[])
                if enumerate_posterior(unobserved, most_work=most_work).evidence < least_evidence:
                    continue
            specification = with_simulated_readings(specification, rng)
            exact = enumerate_posterior(specification, most_work=most_work)
        except TooLargeError:
            continue
        if (exact.variance > 0.05).sum() >= least_varying:
            return Case(specification, compile_problem(specification), exact)


def _random_specification(rng, fermionic):
    steps = int(rng.integers(2, 4))

    def place(last):
        t, s = int(rng.integers(last + 1)), int(rng.integers(3))
        times = t if rng.random() < 0.8 else f"{max(t - 1, 0)}..{t}"
        return {"t": times, "s": s if rng.random() < 0.7 else f"{min(s, 1)}..2"}

    extras = [
        ("fixed", {"t": int(rng.integers(2)), "s": int(rng.integers(3))}, {"count": 1}),
        ("bernoulli", place(steps), {"p": 0.3}),
        (up_to_two, {"t": 0, "s": int(rng.integers(3))}, {"p": 0.3}),
        ("fixed", place(steps) | {"s": "*"}, {"count": 1, "scatter": True}),
        (up_to_two, {"t": 1}, {"p": 0.3, "scatter": True}),
    ]
    inject = [("bernoulli", {"t": 0, "s": "0..1"}, {"p": rng.uniform(0.3, 0.7)})]
    inject += [extras[i] for i in rng.permutation(len(extras))[: rng.integers(3)]]
    observe = []
    for i in rng.integers(len(OPERATORS), size=rng.integers(1, 5)):
        of_events = rng.random() < 0.25
        action = {"action": f"a{rng.integers(3)}"} if of_events else {}
        observe.append((OPERATORS[i][0], place(steps - of_events) | action, 0, OPERATORS[i][1]))
    return specify(random_model(rng), steps, inject, observe, fermionic=fermionic)


def with_simulated_readings(specification, rng):
    problem = compile_problem(replace(specification, observations=[]))
    # The busier of two truths, so that most observations see something.
    truths = [simulate(problem, np.zeros(0), rng) for _ in range(2)]
    truth = max(truths, key=lambda each: each.events.sum())
    entries = []
    for entry in specification.observations:
        counts = problem.totals(sums_of(problem.axes, entry.boxes), truth)
        entries.append(replace(entry, readings=entry.simulate([0], counts, {}, rng)))
    return replace(specification, observations=entries)
