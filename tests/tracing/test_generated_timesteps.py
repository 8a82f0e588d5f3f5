"""Generated timesteps: the trace must agree with Python, and its supports must exclude nothing."""

import math
from itertools import product

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import abmda
from abmda._model.direct import DirectWorld
from abmda._model.model import Namespace, draw_source
from abmda._problem.compile import compile_problem
from abmda._problem.tables import action_row, count_features, timestep_probabilities
from tests.random_models import specify

ATOMS = st.sampled_from(
    [
        *["a", "b", "c", "a", "b", "world.count()", "(a + b)", "p.x", "world.t", "1", "2", "0.3"],
        *["sum(world.count(s=s) for s in (1, 2))", "sum(n > 0 for n in (a, b, c))", "helper(b)"],
    ]
)
UNARY = [
    *["abs({})", "(-{})", "(0.1 * {})", "(3 * {})", "({} / 3)", "({} % 2)", "({} // 2)"],
    *["math.log(1 + abs({}))", "exp(-abs({}))", "np.sqrt(abs({}))", "round({})", "({} ** 2)"],
]
BINARY = [
    "({} + {})",
    "({} - {})",
    "({} * {})",
    "min({}, {})",
    "max({}, {})",
    "({} / (1 + abs({})))",
]
COMPARISONS = st.sampled_from(["<", "<=", ">", ">=", "==", "!="])


def filled(forms, *parts):
    return st.builds(str.format, st.sampled_from(forms), *parts)


NUMBERS = st.recursive(ATOMS, lambda x: filled(UNARY, x) | filled(BINARY, x, x), max_leaves=3)
TESTS = filled(["{} {} {}"], NUMBERS, COMPARISONS, NUMBERS) | NUMBERS
TESTS |= filled(["{} {} {} {} {}"], ATOMS, COMPARISONS, NUMBERS, COMPARISONS, ATOMS)
CONDITIONS = TESTS | filled(["({}) and ({})", "({}) or ({})", "({}) and not ({})"], TESTS, TESTS)
SHARES = filled(["min(1, abs({}) / 4)", "(1 - math.exp(-abs({})))", "max(0, min(1, {}))"], NUMBERS)
RETURNS = st.sampled_from(["'left'", "'right'", "'wait'", "{'left': 0.25, 'wait': 0.75}"])
RETURNS |= filled(["split({})", "'right' if abmda.random() < {} else 'wait'"], SHARES)
SOURCE = """
def timestep(self, agent, world, p):
    a, b, c = (world.count(s=s) for s in range(3))
    if {}:
        return {}
    elif {}:
        return {}
    return {}
"""
TIMESTEPS = filled([SOURCE], CONDITIONS, RETURNS, CONDITIONS, RETURNS, RETURNS)


def model_of(source):
    names = {
        "math": math,
        "np": np,
        "exp": math.exp,
        "abmda": abmda,
        "helper": lambda n: n - 1 if n > 1 else 0,
        "split": lambda share: {"left": share, "right": 1 - share},
    }
    exec(source, names)

    class Generated(abmda.Model):
        axes, actions = {"s": range(3)}, ("left", "right", "wait")
        timestep = names["timestep"]

        def effect(self, agent, action):
            return [agent]

    return Generated()


class Draw:
    """A draw that falls below its threshold or not, as told, and notes the threshold."""

    def __init__(self, below):
        self.below, self.chance = below, float(below)

    def __lt__(self, threshold):
        self.chance = threshold if self.below else 1 - threshold
        return self.below


def directly(model, agent, world, x):
    total = np.zeros(3)
    for draw in (Draw(True), Draw(False)):
        token = draw_source.set(lambda draw=draw: draw)
        given = model.timestep(agent, world, Namespace("parameter", {"x": x}))
        draw_source.reset(token)
        given = {given: 1} if isinstance(given, str) else given
        total += [draw.chance * given.get(action, 0) for action in model.actions]
    return total


@settings(max_examples=120)
@given(TIMESTEPS, st.sampled_from([0.25, 0.7, 1.0, 1.9]))
def test_trace_equals_python_and_supports_exclude_nothing(source, x):
    model = model_of(source)
    uses_x = [("poisson", {"t": 0}, {"rate": "x"})]
    problem = compile_problem(specify(model, 2, uses_x, parameters={"x": abmda.Uniform(0, 2)}))
    dynamics, agents = problem.dynamics, list(problem.axes.agents())
    tables, features = problem.tables([x]), np.zeros((2, problem.features), np.int32)
    for t, counts in product(range(2), product([1, 2, 3], [0, 1, 3, 10], [0, 1, 2])):
        occupancy = np.array(counts, np.int32)
        count_features(dynamics, occupancy, features[t])
        world = DirectWorld(t, dict(zip(agents, counts, strict=True)))
        wanted = directly(model, agents[0], world, x)
        traced = timestep_probabilities(problem.tape, dynamics, t, 0, occupancy, [x])
        row = action_row(problem.tape, dynamics, tables, features, t, 0, 0)
        np.testing.assert_allclose(traced, wanted, atol=1e-12, err_msg=str(counts))
        np.testing.assert_allclose(tables.probability[row], wanted, atol=1e-12, err_msg=str(counts))
        slots = features[t, dynamics.slot_feature[: dynamics.slot_start[1]]].tolist()
        program = dynamics.program[t, 0]
        for action in np.flatnonzero(wanted > 1e-12):
            assert dynamics.possible[program, action]
            for coefficients, bound in problem.supports[program][action]:
                assert sum(map(math.prod, zip(coefficients, slots, strict=False))) <= bound
