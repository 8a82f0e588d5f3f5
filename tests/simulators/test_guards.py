"""What would give a wrong answer in silence is mended or refused."""

import random
import threading
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit

import abmda
import abmda.testing
from tests.simulators.cases import CompiledDrift, Drift, drift_study

LOOSE = np.random.default_rng()


class Walk(abmda.Simulator):
    axes = {"what": ("x",)}
    parameters = {"size": 1.0}

    def start(self, p, rng):
        return [0.0]

    def step(self, state, t, p, rng):
        state[0] += p.size * self.noise(state, rng)
        return state

    def noise(self, state, rng):
        return rng.normal()

    def measure(self, state):
        return state[:1]


def walk(**methods):
    return type("Changed", (Walk,), methods)()


def runner_of(model):
    return abmda.Study(model, 4, parameters={"size": abmda.Uniform(1, 2)})._compile().simulator


SOURCES = {
    "random": {"noise": lambda *_: random.random()},
    "np.random": {"noise": lambda *_: np.random.random()},
    "a global": {"noise": lambda *_: LOOSE.random()},
    "a class's": {"own": random.Random(), "noise": lambda self, *_: self.own.random()},
    "one deep in the state": {
        "start": lambda *_: [0.0, {"agents": [(np.random.RandomState(),)]}],
        "noise": lambda _, state, rng: state[1]["agents"][0][0].rand(),
    },
    "a method of one": {
        "start": lambda *_: [0.0, random.Random(1).random],
        "noise": lambda _, state, rng: state[1](),
    },
}


@pytest.mark.parametrize("source", SOURCES)
def test_copies_part_and_a_seed_repeats_whatever_is_drawn_from(source):
    runner, before = runner_of(walk(**SOURCES[source])), (random.getstate(), np.random.get_state())
    first, again, other = (runner.replay(np.ones(1), np.array(x)) for x in ([1, 2], [1, 2], [1, 3]))
    assert runner.copies_part and first[1] == again[1] != other[1]
    np.testing.assert_equal((random.getstate(), np.random.get_state()), before)


class Viewing(Walk):
    """A copy of its state would part the view from its array."""

    def start(self, p, rng):
        return (whole := np.zeros(2), whole[:1])

    def step(self, state, t, p, rng):
        state[0][0] += rng.normal()
        return state

    def measure(self, state):
        return state[1]


@pytest.fixture(scope="module", params=[Drift, CompiledDrift, Viewing])
def runner(request):
    runner = abmda.Study(request.param(), 4)._compile().simulator
    assert (runner.copy_after < np.inf) == (request.param is Drift)
    return replace(runner, copy_after=0) if request.param is Drift else runner


@settings(max_examples=15)
@given(st.lists(st.lists(st.integers(-1, 3), min_size=4, max_size=4), min_size=1, max_size=4))
def test_a_state_is_a_function_of_its_seeds_however_it_was_resampled(runner, ancestry):
    ensemble, values = runner.ensemble(), runner.values(np.zeros((4, 0)))
    seeds = np.arange(20).reshape(4, 5)
    for t, parents in enumerate(map(np.array, [[-1] * 4, *ancestry])):
        seeds[:, :t] = seeds[parents, :t]
        found = runner.advance(ensemble, t, parents, values, seeds)
    assert found.tolist() == [runner.replay(np.zeros(0), x[: t + 1])[-1].tolist() for x in seeds]


class Sharing(Walk):
    history = []

    def start(self, p, rng):
        self.history.clear()
        return [0.0]

    def noise(self, state, rng):
        self.history.append(rng.normal())
        return sum(self.history)


class Remembering(Walk):
    def start(self, p, rng):
        self.level = rng.normal()
        return [0.0]

    def noise(self, state, rng):
        return self.level


class Overrunning(abmda.Simulator):
    axes, parameters = Walk.axes, Walk.parameters
    start = staticmethod(njit(lambda p, rng: np.zeros(1)))
    measure = staticmethod(njit(lambda state: state))

    @staticmethod
    @njit
    def step(state, t, p, rng):
        if t == 7:
            raise ValueError("too late")
        return state


FAULTS = {
    "share something.*Sharing.history": Sharing(),
    "share something.*self.level": Remembering(),
    "a seed does not repeat": walk(start=lambda *_: [np.random.default_rng().random()]),
    "cannot be copied.*lock": walk(start=lambda *_: [0.0, threading.Lock()]),
    r"the shape \(2,\), but the axes \(what\)": walk(measure=lambda *_: [1, 2]),
    "an array of numbers, not": walk(measure=lambda *_: ["x"]),
    "at t = 1 with size = 1.*nan for what=x": walk(noise=lambda *_: np.nan),
    "step must return the state": walk(step=lambda *_: None),
    r"size = 1.*\n.*test_guards.py, line \d+: ZeroDivisionError": walk(noise=lambda *_: 1 / 0),
    "only the names that": walk(step=lambda self, state, t, p, rng: p.length),
    "-1 for what=x, but at first it gave only counts": walk(
        start=lambda *_: [6], step=lambda self, state, *_: [state[0] - 1]
    ),
    r"at t = 7 with size = 1.*\n.*line \d+: ValueError: too late\n *raise": Overrunning(),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    study = abmda.Study(FAULTS[message], 8, parameters={"size": abmda.Uniform(1, 2)})
    with pytest.raises(abmda.InputError, match=message):
        abmda.simulate(study, seed=1)


def test_a_fraction_is_not_read_as_a_count():
    model = walk(noise=lambda *_: 2.5)
    study = abmda.Study(
        model, 1, observe=[abmda.Observe("binomial-count", where={"t": 1}, count=1, p=0.5)]
    )
    for use in (abmda.simulate, lambda x: abmda.Filter(x, particles=16, cores=1).update()):
        with pytest.raises(abmda.InputError, match=r"needs a count.*measures 2\.5"):
            use(study)


def test_the_checks_pass_a_sound_simulator_and_find_sharing_that_begins_late():
    class Late(Sharing):
        def step(self, state, t, p, rng):
            return super().step(state, t, p, rng) if t > 5 else state

    for check in abmda.testing.CHECKS:
        check(drift_study(Drift()))
    with pytest.raises(AssertionError, match="share something"):
        abmda.testing.check_trace(abmda.Study(Late(), 8))


def test_a_vector_is_an_array_in_the_order_of_its_labels():
    model = walk(parameters={"size": None}, start=lambda self, p, rng: [p.size[1]])
    sizes = abmda.ForEach(abmda.Normal(0, 1), over={"side": ["west", "east"]})
    twin = abmda.simulate(abmda.Study(model, 0, parameters={"size": sizes}), seed=1)
    assert twin.occupancy.item() == twin.parameters["size[east]"]
