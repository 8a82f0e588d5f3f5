"""Each move of θ by itself, on densities whose moments are known, and the rules that tune them."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abmda import Normal
from abmda._jit import Floats
from abmda._problem.compile import compile_problem
from abmda._samplers.adapting import StepSize
from abmda._samplers.states import Stateful
from abmda._samplers.theta.approximation import Approximation, Mode
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.elliptical import EllipticalSlices
from abmda._samplers.theta.hamiltonian import Hamiltonian
from abmda._samplers.theta.marginal import Marginal
from abmda._samplers.theta.move import Mixture, Proposal
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.proposals import FromPrior, Independence, RandomWalkMove
from abmda._samplers.theta.ridge import Bend
from tests.random_models import specify
from tests.samplers.test_conditional import Choice, agrees

# Under the prior x is Normal(0, 1). One reading says that it is 1, and another that y is x² / 2.
_X = np.linspace(-8, 8, 4001)
_WEIGHT = np.exp(-(_X**2) / 2 - (_X - 1) ** 2 / 2 - (_X**2 / 2) ** 2 / 2.5)
_Y = 0.8 * _X**2 / 2  # y's mean given x. Its variance is 0.2
MEANS = np.array([np.average(each, weights=_WEIGHT) for each in (_X, _Y)])
SDS = np.sqrt([np.average(each, weights=_WEIGHT) for each in (_X**2, _Y**2 + 0.2)] - MEANS**2)


def log_likelihood(theta):
    x, y = theta
    return -((x - 1) ** 2) / 2 - (y - x**2 / 2) ** 2 / 0.5


@cache
def problem():
    model = Choice(lambda p: (1 / (2 + p.x * p.x + p.y * p.y), 0))
    inject = [("fixed", {"t": 0}, {"count": 1})]
    return compile_problem(specify(model, 1, inject, parameters=dict.fromkeys("xy", Normal(0, 1))))


def poor_fit():
    """Two modes that are both wrong, one of them bent."""
    bend = Bend(np.array([1.0, 0]), np.array([0, 0.3]), np.zeros(2))
    modes = [Mode(np.zeros(2), np.diag([0.8, 0.5]), 0.0, bend), Mode(np.ones(2), np.eye(2) / 2)]
    return Approximation.of(modes)


class Exact(ThetaDensity):
    def log_density(self, point):
        return self.prior.at(point)[1] + log_likelihood(point)

    def gradient(self, point):
        x, y = point
        gap = 4 * (y - x**2 / 2)
        return np.array([1 - 2 * x + gap * x, -y - gap])


class Noisy(Marginal):
    """The noise is greater where x is, so a chain that forgets its estimate goes wrong."""

    is_noisy, kept, last = True, 0.0, 0.0

    def __init__(self, prior):
        super().__init__(prior)
        self.rng = np.random.default_rng(1)

    def log_evidence(self, theta, floor):
        sd = 1.2 * (theta[0] > 0.4)
        self.last = log_likelihood(theta) + self.rng.normal(-(sd**2) / 2, sd)
        return self.last

    def kept_log_evidence(self):
        return self.kept

    def accept(self):
        self.kept = self.last

    def occupancy(self):
        raise NotImplementedError


class Forgetful(Noisy):
    def kept_log_evidence(self):
        return self.log_evidence(self.theta, -math.inf)


def draws_by(move, kind, count):
    density, rng = kind(ThetaPrior(problem())), np.random.default_rng(0)
    density.approximation, points = poor_fit(), []
    density.begin(np.zeros(2))
    for step in range(-300, count):
        density.is_learning = step < 0
        move.attempt(density, rng)
        if step in (-250, -150, -1):
            move.adapt(density, density.point)
        points.append(density.point)
    return np.array(points[300:]), density.tries


def is_right(draws):
    return all(map(agrees, draws.T, MEANS, SDS))


def the_mixture():
    return Mixture([(0.7, Independence()), (0.2, RandomWalkMove(2)), (0.1, FromPrior())])


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (Independence, 3000),
        (lambda: RandomWalkMove(2), 6000),
        (FromPrior, 6000),
        (Hamiltonian, 3000),
        (lambda: EllipticalSlices(np.arange(2)), 1500),
    ],
    ids=["independence", "random walk", "from the prior", "Hamiltonian", "elliptical"],
)
def test_each_move_alone_keeps_the_density(make, count):
    assert is_right(draws_by(make(), Exact, count)[0])


def test_a_noisy_density_is_right_only_if_it_keeps_its_estimate():
    assert is_right(draws_by(the_mixture(), Noisy, 8000)[0])
    draws = draws_by(the_mixture(), Forgetful, 8000)[0]
    assert abs(draws[:, 0].mean() - MEANS[0]) > 0.1 * SDS[0]


def test_a_mixture_drops_a_move_that_never_pays():
    class Hopeless(Proposal):
        name = "hopeless"

        def propose(self, density, rng):
            return density.point + rng.choice([-50, 50]), 0.0

    mixture = Mixture([(0.5, Independence()), (0.5, Hopeless())])
    tries = draws_by(mixture, Exact, 1000)[1]
    assert tries["hopeless"].tried == mixture.steps[1] < 100  # all were in warm-up


@pytest.mark.parametrize("tried", [1, 50])
def test_a_step_settles_where_its_target_is_met(tried):
    step, rng = StepSize(100.0, target=0.3), np.random.default_rng(0)
    for _ in range(2000 // tried):
        step.learn(rng.binomial(tried, math.exp(-step.value)), tried)
    assert step.value == pytest.approx(-math.log(0.3), rel=0.35)


@given(st.lists(st.tuples(st.floats(), st.integers(0, 2**40))))
def test_a_step_stays_within_its_bounds_whatever_it_is_told(lessons):
    step = StepSize(1.0, 0.3, (0.1, 10))
    for accepted, tried in lessons:
        step.learn(accepted, tried)
    assert 0.1 <= step.value <= 10


@dataclass
class Leaf(Stateful):
    count: int = 0


class Tree(Stateful):
    text: str = ""
    is_on: bool = False
    values: Floats
    fit: Approximation | None = None
    leaves: list[Leaf]

    def __init__(self):
        self.values, self.leaves, self.unstored = np.zeros(0), [Leaf(), Leaf()], 0


def test_all_that_a_class_annotates_is_restored_and_nothing_else():
    tree, copy = Tree(), Tree()
    tree.text, tree.is_on, tree.values, tree.unstored = "θ", True, np.eye(2), 1
    tree.fit, tree.leaves[1].count, leaf = poor_fit(), 2**60 + 1, copy.leaves[1]
    copy.restore(tree.state())
    assert (copy.text, copy.is_on, leaf.count, copy.unstored) == ("θ", True, 2**60 + 1, 0)
    assert copy.fit.log_density(np.ones(2)) == tree.fit.log_density(np.ones(2))
    assert np.array_equal(copy.values, tree.values)
    copy.restore(Tree().state())
    assert copy.fit is None
    tree.values = object()
    with pytest.raises(TypeError, match="cannot be stored"):
        tree.state()
