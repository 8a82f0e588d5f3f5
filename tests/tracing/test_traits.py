"""Tracing traits: their ranges, their starts, and what an author is told of a mistake."""

import math
import random

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda import Categorical, InputError, Normal, Trait, Uniform
from abmda._problem.simulation import draw_theta, simulate


class Given(abmda.Model):
    """One trait `x`, and two places."""

    def __init__(self, start=0, timestep=None, effect=None):
        self.axes = {"place": ("here", "there"), "x": Trait(start)}
        self.actions = ("stay", "go")
        self._timestep = timestep or (lambda agent, world, p: {"stay": 0.5, "go": 0.5})
        self._effect = effect or (lambda agent: [agent])

    def timestep(self, agent, world, p):
        return self._timestep(agent, world, p)

    def effect(self, agent, action):
        return self._effect(agent) if action == "go" else [agent]


def study(*given, count=3, **options):
    options.setdefault("inject", [abmda.Inject("fixed", where={"t": 0}, count=count)])
    model = {name: options.pop(name) for name in ("timestep", "effect") if name in options}
    return abmda.Study(Given(*given, **model), 3, **options)


def setting(function):
    return lambda agent: [agent.replace(x=function(agent.x))]


def going(chance):
    return lambda agent, world, p: {"go": (go := chance(agent, world)), "stay": 1 - go}


@pytest.mark.parametrize(
    ("start", "function", "expected"),
    [
        (Categorical([0.5, 0, 0.5]), lambda x: x, (0, 2, True)),
        (-1, lambda x: 3, (-1, 3, True)),
        (0, lambda x: x + 1, (0, math.inf, True)),
        (0, lambda x: min(x + 1, 50), (0, 50, True)),
        (0, lambda x: np.minimum(x + 1, 10**9), (0, 10**9, True)),
        (0, lambda x: (x + 1) % 12, (0, 11, True)),
        (0, lambda x: (2, 0, 1)[x], (0, 2, True)),
        (8, lambda x: x / 2, (0, 8, False)),
        (Uniform(1, 8), lambda x: x - 1, (-math.inf, 8, False)),
        (abmda.Poisson(3), lambda x: x // 2, (0, math.inf, True)),
    ],
)
def test_a_range_holds_the_start_and_all_that_effects_make_of_it(start, function, expected):
    problem = study(start, effect=setting(function))._compile()
    traits = problem.traits
    assert (traits.low[0], traits.high[0], traits.is_whole[0]) == expected
    links, values = simulate(problem, np.zeros(0), np.random.default_rng(0)).agents
    assert ((traits.low <= values) & (values <= traits.high)).all()
    for (_, _, parent, _), (value,) in zip(links, values, strict=True):
        if parent >= 0:
            before = int(values[parent, 0]) if expected[2] else values[parent, 0]
            assert value == (function(before) if links[parent, 1] else before)


def test_a_support_holds_for_any_value_of_a_trait():
    def chance(agent, world):
        return 0.5 if 2 <= agent.x <= world.count(place="there") else 0

    problem = study(Uniform(0, 9), timestep=going(chance))._compile()
    assert problem.supports[problem.dynamics.program[0, 0]][1] == (((-1,), -2),)


def test_a_trait_can_weigh_counts():
    def chance(agent, world):
        return 1 - np.exp(-(np.array([1.0, 2.0]) ** -agent.x) @ world.counts("place"))

    assert study(Uniform(0, 2), timestep=going(chance))._compile().traits


def test_a_start_may_depend_on_the_labels_and_on_theta():
    def start(agent, p):
        return Normal(p.centre, p.spread) if agent.place == "here" else 7

    free = {"centre": Uniform(0, 9), "spread": Normal(0, 1)}
    planned = study(start, count=2000, parameters=free, statistics={"s": {"t": 0, "x": "sum"}})
    twin = abmda.simulate(planned, seed=0, parameters={"centre": 4, "spread": 0.5})
    first = twin.agents.query("t == 0")
    assert stats.kstest(first.query("place == 'here'").x, stats.norm(4, 0.5).cdf).pvalue > 1e-3
    assert (first.query("place == 'there'").x == 7).all()
    assert twin.statistics["s"] == pytest.approx(first.x.sum())
    rng = np.random.default_rng(0)
    assert min(draw_theta(planned._compile(), rng)[1] for _ in range(20)) > 0


def test_a_categorical_draws_what_it_scores():
    law, rng = Categorical(np.array([0.2, 0, 0.5, 0.3])), np.random.default_rng(0)
    counts = np.bincount([law.sample(rng) for _ in range(4000)], minlength=4)
    chances = np.exp([law.log_prob(value) for value in (0, 2, 3)])
    assert stats.chisquare(counts[[0, 2, 3]], 4000 * chances).pvalue > 1e-3
    assert [law.log_prob(value) for value in (-1, 0.5, 1, 4)] == [-math.inf] * 4
    for chances in ([0.5, 0.6], [1.5, -0.5], 3, ["a"], {0: 1.0}):
        with pytest.raises(InputError, match="categorical"):
            Categorical(chances)


PRIVATE = "x is a trait.*an axis for what can be seen"
AN_ACTION = "make each outcome an action of its own"
TABLE = {"t": [1], "x": [2], "count": [1]}
MISTAKES = [
    ({"timestep": going(lambda a, w: w.count(x=1) / 9)}, f"line .*{PRIVATE}"),
    ({"timestep": going(lambda a, w: w.count(x=a.x) / 9)}, PRIVATE),
    ({"timestep": going(lambda a, w: w.count({"x": 1}) / 9)}, PRIVATE),
    ({"timestep": going(lambda a, w: w.counts("x")[0] / 9)}, PRIVATE),
    ({"timestep": going(lambda a, w: w.count(place=a.x) / 9)}, "given a trait for place"),
    ({"timestep": going(lambda a, w: 0.2 if type(a.x) is float else 0.4)}, "plain numbers"),
    ({"timestep": going(lambda a, w: a.x)}, "place=here, x=.*negative"),
    ({"observe": [abmda.Observe("exact-count", where={"x": 1}, count=1)]}, PRIVATE),
    ({"observe": [abmda.Observe("exact-count", TABLE)]}, PRIVATE),
    ({"inject": [abmda.Inject("fixed", where={"x": 1}, count=1)]}, PRIVATE),
    ({"statistics": {"s": {"x": 3}}}, 'x = "sum"'),
    ({"effect": lambda a: [a] if a.x > 5 else []}, AN_ACTION),
    ({"effect": lambda a: [a.replace(place="here" if a.x > 5 else "there")]}, AN_ACTION),
    ({"effect": lambda a: [a.replace(place=a.x)]}, f"label place.*{AN_ACTION}"),
    ({"effect": setting(lambda x: "north")}, "must be a number"),
    ({"effect": setting(lambda x: x + abmda.random())}, "may not be random"),
    ({"effect": setting(lambda x: x + random.random())}, "may not be random"),
    ({"effect": setting(lambda x: 1 if type(x) is float else 2)}, "plain numbers"),
    ({"effect": setting(lambda x: [1, 2][x + x])}, "no bound|IndexError"),
]


@pytest.mark.parametrize(("options", "message"), MISTAKES)
def test_a_mistake_is_explained(options, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        study(Uniform(2, 9), **options)._compile()


class Halves(abmda.Distribution):
    def log_prob(self, value):
        return math.log(0.5) if value in (0.5, 1.5) else -math.inf

    def sample(self, rng):
        return 0.5 + rng.integers(2)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("north", "abmda.Categorical"),
        (math.nan, "finite number"),
        (stats.norm(), "abmda.Distribution"),
        (Uniform, "abmda.Distribution"),
        (lambda p: 1, r"\(agent, p\)"),
        (lambda agent, p: None, "start of the trait x"),
        (lambda agent, p: p.k, "must be a Distribution"),
        (lambda agent, p: Normal(p.k, -1), "sd must be positive"),
        (lambda agent, p: int(abmda.random() < 0.5), "return a Distribution"),
        (Halves(), "whole numbers"),
    ],
)
def test_a_start_that_cannot_be_used_is_explained(start, message):
    with pytest.raises(InputError, match=message):
        study(start, parameters={"k": Uniform(0, 1)})._compile()


def test_an_undefined_trait_is_an_error_where_it_is_summed():
    planned = study(1, effect=setting(lambda x: 1 / (x - 1)), statistics={"s": {"x": "sum"}})
    with pytest.raises(InputError, match="trait x is undefined"):
        abmda.simulate(planned, seed=0)
