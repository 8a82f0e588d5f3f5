import math
import random
import re
from itertools import count

import numpy as np
import pytest
from scipy import special

import abmda
from abmda._model.direct import DirectWorld
from abmda._problem.compile import compile_problem
from abmda._problem.tables import timestep_probabilities
from tests.random_models import specify


def model_of(timestep, states=3, effect=lambda agent: [agent]):
    members = {"axes": {"s": range(states)}, "actions": ("go", "stay")}
    members |= {"timestep": staticmethod(timestep), "effect": lambda _, agent, __: effect(agent)}
    return type("Small", (abmda.Model,), members)()


def compiled(timestep, states=3, **parameters):
    two_each = [("fixed", {"t": 0, "s": "0..1"}, {"count": 2})]
    return compile_problem(specify(model_of(timestep, states), 2, two_each, parameters=parameters))


def chance_to_go(problem, counts, theta=()):
    return timestep_probabilities(problem.tape, problem.dynamics, 0, 0, np.array(counts), theta)[0]


def go(chance):
    return {"go": chance, "stay": 1 - chance}


def supports(problem):
    return [set(each) for each in problem.supports[problem.dynamics.program[0, 0]]]


def test_states_with_one_behaviour_share_a_program():
    problem = compile_problem(specify(abmda.load_model("predator-prey", size=6), 2))
    assert len(problem.supports) == 2
    assert problem.dynamics.slot_cap.tolist() == [[1], [1]]


def test_a_support_is_the_hull_of_its_paths():
    def timestep(agent, world, p):
        return "go" if world.count(s=1) in (2, 5) else "stay"

    assert supports(compiled(timestep)) == [{((-1,), -2), ((1,), 5)}, set()]


def test_a_support_relates_counts_in_whole_numbers():
    def timestep(agent, world, p):
        return "go" if 2 * world.count(s=1) > 4 * world.count(s=2) + 1 else "stay"

    wanted, unwanted = supports(compiled(timestep))
    assert ((-1, 2), -1) in wanted
    assert ((1, -2), 0) in unwanted


@pytest.mark.parametrize(
    "timestep",
    [
        lambda agent, world, p: go(1 - math.exp(-p.rate * world.count(s=1))),
        lambda agent, world, p: "go" if abmda.random() < p.rate * world.count(s=1) else "stay",
        lambda agent, world, p: go(p.rate * world.count(s=1) / world.count()),
    ],
)
def test_an_action_whose_chance_vanishes_with_a_count_needs_one(timestep):
    needs = supports(compiled(timestep, rate=abmda.Uniform(0, 1)))[0]
    assert any(weights[0] == -1 and not any(weights[1:]) and b == -1 for weights, b in needs)


def test_draws_against_thresholds_give_exact_probabilities():
    def timestep(agent, world, p):
        first = abmda.random()
        if first < 0.2:
            return "go"
        if first < 0.1 * world.count(s=1) and 1 - 2 * abmda.random() > p.x:
            return go(0.5)
        return ["stay", "stay", "stay", "go"][int(4 * abmda.random())]

    problem = compiled(timestep, x=abmda.Uniform(-2, 2))
    for n, x in [(0, 0.0), (5, 0.5), (30, -1.5), (7, 1.5)]:
        both = max(min(0.1 * n, 1) - 0.2, 0) * np.clip((1 - x) / 2, 0, 1)
        wanted = 0.2 + both * 0.5 + (0.8 - both) * 0.25
        assert chance_to_go(problem, [1, n, 0], [x]) == pytest.approx(wanted)


@pytest.mark.parametrize(
    "chance",
    [
        lambda a, b: special.expit(a - 2.5 * b),
        lambda a, b: np.exp(-np.dot([0.3, 0.2], [a, b])),
        lambda a, b: np.exp(-np.array([a, b])).mean(),
        lambda a, b: np.clip(a - b, 0.1, 0.8),
        lambda a, b: np.where(a > b, 0.2, 0.7),
        lambda a, b: np.minimum(np.float64(0.3) * a, 1),
        lambda a, b: {0: 0.1, 1: 0.5, 2: 0.9}[min(a, 2)],
        lambda a, b: (0.3, 0.6)[(a > 0) & (b == 0)],
        lambda a, b: 1 - 0.9**a * math.pow(0.8, b),
        lambda a, b: math.fsum([a, b]) / math.factorial(a + b + 1),
        lambda a, b: a / (a + b) if a + b else 0.5,
        lambda a, b: math.log(a + 2, 10) / math.ceil(math.hypot(a, b + 0.5) + 1),
    ],
)
def test_idioms_trace_as_python_runs_them(chance):
    def timestep(agent, world, p):
        return go(chance(world.count(s=1), world.count(s=2)))

    problem = compiled(timestep)
    for counts in [(1, 0, 0), (1, 1, 0), (1, 3, 1), (2, 2, 4)]:
        world = DirectWorld(0, dict(zip(problem.axes.agents(), counts, strict=True)))
        assert chance_to_go(problem, counts) == pytest.approx(timestep(None, world, None)["go"])


def test_comparisons_with_draws_can_be_added_up():
    def timestep(agent, world, p):
        return "go" if sum(abmda.random() < 0.1 * world.count() for _ in range(3)) == 2 else "stay"

    assert chance_to_go(compiled(timestep), [1, 2, 0]) == pytest.approx(3 * 0.3**2 * 0.7)


def test_math_is_as_it_was_after_tracing():
    before = math.exp
    with pytest.raises(abmda.InputError):
        compiled(lambda agent, world, p: go(math.exp(-world.count()) + float(world.count())))
    assert math.exp is before


OWN_GENERATOR = np.random.default_rng(1)


def endless(agent, world, p):
    return next("go" for n in count() if world.count(s=1) == n)


def branching(agent, world, p):
    return go(sum(0.01 for s in range(40) if world.count(s=s) > 0))


@pytest.mark.parametrize(
    ("timestep", "advice"),
    [
        (lambda agent, world, p: go(float(world.count())), "Use arithmetic"),
        (lambda agent, world, p: go(special.j0(world.count())), "j0 cannot be traced"),
        (lambda agent, world, p: go([0.1, 0.2][world.count()]), "table[min(count, 3)]"),
        (lambda agent, world, p: go(abmda.random()), "compared with a threshold"),
        (lambda agent, world, p: go(0.5 * bool(abmda.random() < abmda.random())), "no other draw"),
        (lambda agent, world, p: go(0.5 * bool(abmda.random() ** 2 < 0.5)), "a threshold"),
        (lambda agent, world, p: "go" if random.random() < 2 else "stay", "abmda.random()"),
        (
            lambda agent, world, p: go(OWN_GENERATOR.random()),
            "generator of its own",
        ),
        (lambda agent, world, p: {"go": 0.5, "stay": 0.4}, "sum to 0.9, not 1"),
        (lambda agent, world, p: {"go": 1 / world.count(), "stay": 0.5}, "sum to 0.75, not 1"),
        (lambda agent, world, p: go(1.5), "not between 0 and 1"),
        (lambda agent, world, p: go(0.4 * world.count()), "is negative"),
        (lambda agent, world, p: go(world.count(s=2) / world.count(s=2)), "division by a count"),
        (lambda agent, world, p: {"sty": 1}, "did you mean 'stay'"),
        (lambda agent, world, p: None, "must return"),
        (lambda agent, world, p: go(world.count(ss=1)), "did you mean 's'"),
        (lambda agent, world, p: go(world.count(s=70)), "unknown s label 70"),
        (lambda agent, world, p: go(p.rate), "unknown parameter 'rate'"),
        (endless, "too many paths"),
        (branching, "too many paths"),
    ],
)
def test_what_cannot_be_traced_is_refused_at_the_authors_line(timestep, advice):
    with pytest.raises(abmda.InputError, match=re.escape(advice)) as caught:
        compiled(timestep, states=40)
    assert f"{__file__}, line {timestep.__code__.co_firstlineno}" in str(caught.value)


@pytest.mark.parametrize(
    ("effect", "advice"),
    [
        (lambda agent: agent, "a list of agents"),
        (lambda agent: [agent.replace(s=9)], "unknown s label 9"),
        (lambda agent: [agent.replace(z=0)], "unknown axis 'z'"),
    ],
)
def test_a_wrong_effect_is_refused(effect, advice):
    with pytest.raises(abmda.InputError, match=advice):
        compile_problem(specify(model_of(lambda *_: "go", effect=effect), 1))
