"""What a tracer cannot see is traced rightly or refused, and sound code raises no alarm."""

import contextlib
import copy
import functools
import itertools
import math
import numbers
import random
import sys
import threading
from math import exp

import numba
import numpy as np
import pytest

import abmda
from abmda._model.direct import DirectWorld
from abmda._model.model import Namespace
from abmda._problem.tables import run_term, timestep_probabilities


class Prey(abmda.Model):
    actions, parameters = ("die", "live"), {"x": None}

    def __init__(self, risk=lambda n, x: x, places=1, special=0):
        self.risk, self.special = risk, special
        self.axes = {"kind": ("prey", "fox"), "place": range(places)}

    def timestep(self, agent, world, p):
        is_special = agent == ("prey", self.special)
        risk = self.risk(world.count(kind="fox"), p.x) if is_special else 0.5
        return {"die": risk, "live": 1 - risk}

    def effect(self, agent, action):
        return [agent] if action == "live" else []


def study_of(model, operator="binomial-count", foxes=1, prior=None, **arguments):
    arguments = {"p": "x"} if operator == "binomial-count" else arguments
    rows = {"t": 1, "kind": "prey", "count": [0, 1]}
    return abmda.Study(
        model,
        2,
        parameters={"x": prior or abmda.Uniform(0, 1)},
        inject=[
            abmda.Inject("fixed", where={"t": 0, "kind": "prey"}, count=2),
            abmda.Inject("fixed", where={"t": 0, "kind": "fox"}, count=foxes),
        ],
        observe=[abmda.Observe(operator, rows, **arguments)],
    )


def matching(n, x):
    match (n > 0, x > 0.5):
        case (True, True):
            return 0.9
        case (True, False):
            return 0.7
    return 0.1


def catching(errors, risk):
    def guarded(n, x):
        try:
            return risk(n, x)
        except errors:
            return 0.9

    return guarded


def suppressing(n, x):
    with contextlib.suppress(ZeroDivisionError):
        return x / n
    return 0.9


def not_catching(n, x):
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(n > 0, np.multiply(x, 1) / n, 0.25)


def importing(n, x):
    import math as local

    return local.exp(-n * x)


@numba.njit
def decay(distance):
    return math.exp(-distance) * exp(-1.0)


@functools.cache
def remembered(label):
    return 1 / (2 + label)


@functools.cache
def remembered_by_count(n, is_many):
    return math.exp(-n) / (2 + is_many) if n > 0 else 0.3


TRACEABLE = [
    matching,
    lambda n, x: 0.9 if (n > 0) is True else 0.1,
    lambda n, x: 0.9 if (3 * n == 111) is True else 0.1,
    lambda n, x: 0.9 if (n > 0) is True and n > 999 else 0.1,
    lambda n, x: 0.9 if (x > 0.999) is True else 0.1,
    lambda n, x: 0.9 if isinstance(n, int) and n > 0 else 0.1,
    lambda n, x: x if isinstance(x, float) and isinstance(n, numbers.Integral) else 0.1,
    lambda n, x: {"0": 0.1, "1": 0.3}.get(str(min(n, 2)), 0.9),
    lambda n, x: {"n0": 0.1, "n1": 0.3, "n2": 0.5}[f"n{min(n, 2)}"],
    lambda n, x: 0.1 * (n & 5) + 0.1 * ((n > 0) & 2) + 0.05 * ((n > 1) | 2) + 0.1 * ((n > 2) & n),
    lambda n, x: 1 / (1 + (n | 1) + (n ^ 3) + (n >> 1) + sum(divmod(n, 3))),
    lambda n, x: 0.3 + 0.1 * ~(n > 1),
    lambda n, x: copy.deepcopy({"x": x})["x"] / (1 + copy.copy(n) + copy.deepcopy([n])[0]),
    lambda n, x: 0.1 * math.floor(math.log10(max(n, 1))) + 0.01 * np.floor(np.log2(n + 1)),
    lambda n, x: 0.9 if math.factorial(min(n, 9)) == 120 else 0.1,
    catching(ValueError, lambda n, x: 1 / (2 + math.log(n))),
    catching(ValueError, lambda n, x: math.sqrt(x - 0.5)),
    catching(ArithmeticError, lambda n, x: x / n),
    catching(ArithmeticError, lambda n, x: 1 // n / 2),
    catching(OverflowError, lambda n, x: 1 / (1 + exp(n))),
    catching(BaseException, lambda n, x: math.exp(-n)),
    suppressing,
    not_catching,
    importing,
    lambda n, x: x * math.sqrt(remembered_by_count(min(n, 3), n > 5)),
    lambda n, x: math.exp(-x) * decay(0.5) * remembered(3),
    lambda n, x: (1 - np.exp(-1e-7 * x * (n + 1))) / (2e-7 * (n + 1)),
]


@pytest.mark.parametrize("risk", TRACEABLE)
def test_it_is_traced_as_python_runs_it(risk):
    model = Prey(risk)
    problem = study_of(model)._compile()
    for n, x in itertools.product([0, 1, 2, 3, 5, 7, 37, 999, 1000], [0.2, 0.7, 0.9995]):
        occupancy, p = np.array([1, n]), Namespace("parameter", {"x": x})
        wanted = model.timestep(("prey", 0), DirectWorld(0, occupancy, problem.axes), p)["die"]
        found = timestep_probabilities(problem.tape, problem.dynamics, 0, 0, occupancy, [x])[0]
        assert found == pytest.approx(wanted, rel=1e-6), (n, x)


def test_one_odd_state_among_many_is_found():
    model = Prey(lambda n, x: 0.9 if (n > 3) is True else 0.5, places=400, special=271)
    problem = study_of(model)._compile()
    assert (
        timestep_probabilities(problem.tape, problem.dynamics, 0, 271, np.ones(800), [0.5])[0]
        == 0.9
    )


def test_math_is_untouched_for_other_code_while_tracing():
    seen, plain = [], math.exp

    def risk(n, x):
        seen.append(vars(sys.modules["math"])["exp"])
        return math.exp(-n)

    study_of(Prey(risk))._compile()
    assert set(seen) == {plain}
    assert math is sys.modules["math"] and exp is plain


class Tiring(Prey):
    calls = 0

    def __init__(self):
        super().__init__()
        self.calls = 0

    def timestep(self, agent, world, p):
        self.calls += 1
        return "die" if self.calls > 100_000 else "live"


class Drawing(Prey):
    def __init__(self):
        super().__init__()
        self.sources = {"noise": np.random.default_rng(3)}

    def timestep(self, agent, world, p):
        return "die" if self.sources["noise"].random() < 1e-9 else "live"


class KeepsParameters(Prey):
    def timestep(self, agent, world, p):
        risk = vars(self).setdefault("kept", p.x / 2)
        return {"die": risk, "live": 1 - risk}


class TellsTheTime(Prey):
    def timestep(self, agent, world, p):
        return "live" if type(world.t) is int else "die"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            Prey(lambda n, x: 0.9 if type(n) is int else 0.1),
            r"x = .*die: 0.9.*plain.*die: 0.1.*`if`",
        ),
        (Prey(lambda n, x: 0.9 if str(n) == "4" else 0.1), "4 with kind=fox"),
        (Prey(catching(Exception, lambda n, x: [0.1, 0.3][n])), r"table\[min\(count, 3\)\]"),
        (Prey(catching(Exception, lambda n, x: 1 / float(n + 1))), "Use arithmetic"),
        (Prey(catching(Exception, lambda n, x: 1 / (2 + n.bit_length()))), "with plain numbers"),
        (Prey(lambda n, x: decay(x)), "py_func"),
        (Prey(lambda n, x: np.random.default_rng().random()), "generator of its own"),
        (Tiring(), "keep no state"),
        (Drawing(), "generator of its own"),
        (KeepsParameters(), "keeps a count or a parameter"),
    ],
)
def test_what_cannot_be_traced_is_refused(model, message):
    with pytest.raises(abmda.InputError, match=f"(?s)in the timestep at {__file__}.*{message}"):
        study_of(model)._compile()


def test_the_time_is_an_int_even_to_type():
    problem = study_of(TellsTheTime())._compile()
    assert problem.dynamics.possible.tolist() == [[False, True]]


def test_a_cache_by_the_time_raises_no_alarm():
    class Seasonal(Prey):
        last = -1

        def timestep(self, agent, world, p):
            if world.t != self.last:
                self.last = world.t
                self.chance = np.cos(np.float64(0.5) * self.last) * [1, 0.5][world.t]
            return {"die": self.chance, "live": 1 - self.chance}

    problem = study_of(Seasonal())._compile()
    found = timestep_probabilities(problem.tape, problem.dynamics, 1, 0, np.ones(2), [0.5])[0]
    assert found == np.cos(0.5) / 2


def with_effect(effect, timestep=Prey.timestep):
    return type("Odd", (Prey,), {"effect": effect, "timestep": timestep})(places=3)


def choosing(self, agent, world, p):
    self.target = int(abmda.random() < p.x)
    return "live"


OWN, TURNS = random.Random(1), itertools.cycle([0, 0, 0, 0, 0, 0, 0, 1])


@pytest.mark.parametrize(
    "model",
    [
        with_effect(lambda self, agent, _: [agent] * (random.random() < 2)),
        with_effect(lambda self, agent, _: [agent] * (np.random.rand() < 2)),
        with_effect(lambda self, agent, _: [agent] * (OWN.random() < 2)),
        with_effect(lambda self, agent, _: [agent] * (abmda.random() < 0.5)),
        with_effect(lambda self, agent, _: [agent] * (np.random.default_rng().random() < 0.99)),
        with_effect(lambda self, agent, _: [agent.replace(place=next(TURNS))]),
        with_effect(lambda self, agent, _: [agent.replace(place=self.target)], choosing),
    ],
)
def test_an_effect_that_does_not_repeat_itself_is_refused(model):
    with pytest.raises(abmda.InputError, match=r"(?s)an action of its own"):
        study_of(model)._compile()


def test_caches_logs_and_other_threads_raise_no_alarm():
    class Careful(Prey):
        def __init__(self):
            super().__init__(places=30)
            self.cache, self.calls, self.log, self.rng = {}, 0, [], np.random.default_rng(2)

        def timestep(self, agent, world, p):
            self.calls += 1
            self.log.append(agent)
            if agent.place not in self.cache:
                self.cache[agent.place] = self.rng.uniform()
            if self.calls == 7:
                thread = threading.Thread(target=random.random)
                thread.start()
                thread.join()
            risk = self.cache[agent.place] * math.exp(-1 / world.count(kind=agent.kind))
            return {"die": risk, "live": 1 - risk}

    model = Careful()
    study_of(model)._compile()
    assert model.calls == len(model.log) < 10**4


@pytest.mark.parametrize(
    "operator",
    [
        lambda n, x: abmda.Bernoulli(0.9 if (n > 30) is True else x),
        lambda n, x: abmda.Bernoulli(catching(ZeroDivisionError, lambda n, x: x / n)(n, x)),
        lambda n, x: int(abmda.random() < (0.9 if isinstance(n, int) and n > 30 else x)),
    ],
)
def test_operators_are_traced_as_python_runs_them(operator):
    problem = study_of(Prey(), operator, x="x")._compile()
    tables, kind = problem.tables([0.25]), problem.observations.term_kind[1]
    found = {
        run_term(problem.tape, problem.kinds, tables, kind, n, tables.theta) for n in (0, 1, 31)
    }
    assert {0.25, 0.9} <= {round(math.exp(each), 9) for each in found}


class Lopsided(abmda.Uniform):
    def log_prob(self, value):
        return 0.0 if 0 < value < (1 if type(value) is float else 0.5) else -math.inf


def test_other_functions_that_differ_from_their_traces_are_refused():
    rng = np.random.default_rng(0)
    for operator, message in [
        (lambda n: abmda.Poisson(n + (type(n) is int)), "n = .*reading = .*with plain numbers"),
        (lambda n: abmda.Poisson(n + (rng.random() < 2)), "generator of its own"),
    ]:
        with pytest.raises(abmda.InputError, match=message):
            study_of(Prey(), operator)._compile()
    with pytest.raises(abmda.InputError, match=r"the prior of x.*with plain numbers"):
        study_of(Prey(), prior=Lopsided(0, 1))._compile()
    arrivals = abmda.Inject("poisson", where={"t": 0}, rate=lambda row, p: 1 + (type(p.x) is float))
    with pytest.raises(abmda.InputError, match="with plain numbers"):
        study_of(Prey()).replace(inject=[arrivals])._compile()


def in_a_crowd(n, x):
    return 0.9 if type(n) is int and n > 2000 else 0.1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # so few draws have not converged
def test_runs_and_filters_compare_where_their_chains_go():
    study = study_of(Prey(in_a_crowd), foxes=10_000)
    study._compile()
    with pytest.raises(abmda.InputError, match=r"with kind=fox.*with plain numbers"):
        abmda.run(study, sampler="basis", seed=1, cores=1, chains=1, draws=5, quiet=True)
    with pytest.raises(abmda.InputError, match=r"with kind=fox.*with plain numbers"):
        abmda.Filter(study, method="particle", particles=50, seed=1, cores=1).update()


def test_an_error_that_python_raises_where_a_chain_goes_is_a_warning():
    problem = study_of(Prey(lambda n, x: 1 / (2 + math.log(n))))._compile()
    (warning,) = problem.authority.at_visit(np.array([0.5]), np.array([[2, 0]]))
    assert "math domain error" in warning and __file__ in warning
    assert not problem.authority.at_visit(np.array([0.5]), np.array([[2, 1]]))
