"""θ given a fixed trajectory, against conjugate answers and quadrature."""

import math

import numpy as np
import pytest
from scipy import stats

from abmda import Beta, Distribution, Gamma, LogNormal, Model, Normal, Uniform
from abmda._model.distributions import as_prior
from abmda._problem.compile import compile_problem
from abmda._problem.problem import Parameter
from abmda._results.diagnostics import diagnose
from abmda._samplers.switches import Switches
from abmda._samplers.theta import conditional, prior_tables
from abmda._samplers.theta.conditional import GivenTrajectory
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.scale import Scale
from abmda._samplers.theta.tally import Tallier
from abmda._samplers.theta.updates import ThetaMoves
from tests.random_models import specify


class Choice(Model):
    axes, actions = {"s": [0]}, ("a", "b", "c")

    def __init__(self, chances):
        self.chances = chances

    def timestep(self, agent, world, p):
        a, b = self.chances(p)
        return {"a": a, "b": b, "c": 1 - a - b}

    def effect(self, agent, action):
        return []


def draws_given(counts, chances, priors, first, gaussian=None, size=3000):
    """Draws of θ when so many agents took each action."""
    inject = [("fixed", {"t": 0}, {"count": sum(counts)})]
    problem = compile_problem(specify(Choice(chances), 1, inject, parameters=priors))
    trajectory = problem.empty_trajectory()
    trajectory.events[0, 0], trajectory.injected[0] = counts, sum(counts)
    tally = Tallier(problem).count(trajectory, problem.occupancy(trajectory))
    rng, theta = np.random.default_rng(0), np.array(first, float)
    density = GivenTrajectory(ThetaPrior(problem, None, gaussian), None, rng, lambda: tally)
    moves = ThetaMoves([density], rng, Switches(frozenset({"theta-across-branch"})))
    for _ in range(6):
        for _ in range(12):
            theta, _ = moves.move(theta, learn=True)
        moves.tune(theta, theta)
    return np.array([theta := moves.move(theta, learn=False)[0] for _ in range(size)])


def agrees(draws, mean, sd):
    for values, expected in ((draws, mean), ((draws - mean) ** 2, sd**2)):
        found = diagnose(values.reshape(2, -1))
        if found.ess < 300 or abs(found.mean - expected) > 4.5 * found.sd / math.sqrt(found.ess):
            return False
    return True


class Comb(Distribution):
    """Teeth too fine for the table, and heavier to the right."""

    def log_prob(self, value):
        if not 0 < value < 3:
            return -math.inf
        return value + 2 * math.sin(200 * value)

    def sample(self, rng):
        while math.log(rng.random()) + 5 > self.log_prob(value := rng.uniform(0, 3)):
            pass
        return value


def saturating(p):
    return 1 - math.exp(-abs(p.x)), 0


def quadrature(prior, grid, statistic=lambda x: x):
    log_prior = np.array([as_prior(prior).log_prob(x) for x in grid])
    weight = np.exp(log_prior + 6 * np.log(-np.expm1(-abs(grid))) - 4 * abs(grid))
    mean = np.average(statistic(grid), weights=weight)
    return mean, math.sqrt(np.average((statistic(grid) - mean) ** 2, weights=weight))


@pytest.mark.parametrize(
    ("prior", "first", "low", "high"),
    [
        (Uniform(0, 100), 20, 0, 8),
        (Beta(2, 3), 0.5, 0, 1),
        (Gamma(0.01, 0.01), 1e-30, 0, 8),
        (LogNormal(1, 0.3), 2, 0, 8),
        (Normal(0.5, 1), 1, -8, 8),
        (stats.weibull_max(2.0), -1, -8, 0),
    ],
    ids=["vague", "beta", "vague gamma", "log-normal", "normal", "scipy, bounded above"],
)
def test_any_prior_gives_its_posterior(prior, first, low, high):
    draws = draws_given([6, 0, 4], saturating, {"x": prior}, [first], size=5000)
    assert agrees(draws[:, 0], *quadrature(prior, np.linspace(low, high, 1001)[1:-1] + 1e-9))


def test_the_correction_makes_up_for_a_poor_table(monkeypatch):
    def teeth(x):
        return np.sin(200 * x)

    monkeypatch.setattr(prior_tables, "_HALVINGS", 0)

    def drawn():
        return teeth(draws_given([6, 0, 4], saturating, {"x": Comb()}, [1], size=10_000)[:, 0])

    exact = quadrature(Comb(), np.linspace(0, 3, 20001)[1:-1], teeth)
    assert agrees(drawn(), *exact)

    monkeypatch.setattr(conditional, "log_tabled", lambda *given: 0.0)
    monkeypatch.setattr(ThetaPrior, "log_roots", lambda *given: 0.0)
    assert not agrees(drawn(), *exact)


def test_theta_keeps_the_probabilities_valid_even_for_an_action_that_nobody_took():
    priors = {"x": Uniform(0, 100), "y": Uniform(0, 100)}
    draws = draws_given([3, 1, 0], lambda p: (p.x, p.y), priors, [0.1, 0.1], size=5000)
    assert draws.sum(axis=1).max() <= 1
    for column, exact in zip(draws.T, (stats.beta(4, 3), stats.beta(2, 5)), strict=True):
        assert agrees(column, exact.mean(), exact.std())


def test_warm_up_learns_a_thin_ridge():
    priors = {"x": Normal(0, 1), "y": Normal(0, 1)}
    counts = [500_000, 0, 500_000]
    draws = draws_given(counts, lambda p: (1 / (1 + math.exp(p.x + p.y)), 0), priors, [2, 1])
    assert agrees(draws.sum(axis=1), 0, 0.002)
    assert agrees(draws[:, 0], 0, math.sqrt(0.5))


def test_a_gaussian_can_replace_the_priors():
    priors = {"x": Uniform(0, 1), "y": Gamma(2, 2)}
    gaussian = np.array([1.0, -2.0]), np.array([[1.0, 0.9], [0.9, 1.0]])
    draws = draws_given([0, 0, 0], lambda p: (p.x / (1 + p.y), 0), priors, [0.5, 1], gaussian)
    x, y = stats.logistic.ppf(draws[:, 0]), np.log(draws[:, 1])
    assert agrees(x, 1, 1)
    assert agrees(x - y, 3, math.sqrt(0.2))


@pytest.mark.parametrize("bounds", [(-1, 3), (2, math.inf), (-math.inf, 5), (-math.inf, math.inf)])
def test_the_scale_goes_there_and_back_with_its_jacobian(bounds):
    scale = Scale([Parameter("x", Normal(0, 1), *bounds)])
    for free in np.linspace(-6, 6, 7)[:, None]:
        assert scale.to_free(scale.to_theta(free)) == pytest.approx(free, abs=1e-9)
    slopes = [
        math.log((scale.to_theta(free + 1e-5) - scale.to_theta(free - 1e-5))[0])
        - scale.log_jacobian(free)
        for free in np.linspace(-6, 6, 7)[:, None]
    ]
    assert np.ptp(slopes) < 1e-6
