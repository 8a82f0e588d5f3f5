"""Proposals along the gradient of Laplace's evidence, against differences and exact answers."""

import numpy as np
import pytest

import abmda
from abmda._problem.compile import compile_problem
from abmda._samplers.chain import Chain
from abmda._samplers.theta import prior
from abmda._samplers.theta.hamiltonian import Hamiltonian
from tests.harness import misses
from tests.random_models import specify
from tests.samplers.crowds import HERD_PRIORS, OTHER_SWEEPS, Herd, herd, herd_draws, with_spread
from tests.samplers.posteriors import new_chain
from tests.samplers.test_conditional import agrees
from tests.samplers.test_hierarchies import (
    COUNTS,
    by_importance_sampling,
    cohort,
    matches_quadrature,
    survey,
    thetas_of,
)
from tests.samplers.test_joint_readings import Chameleons


@pytest.fixture(autouse=True)
def _always_by_gradient(monkeypatch, without):
    without("whole-trajectory", "theta-independence")
    monkeypatch.setattr(prior, "_DOZENS", 1)


def test_a_funnel(without):
    without(*OTHER_SWEEPS["particles"])
    chain = new_chain(survey(COUNTS)._compile(), "guided")
    assert matches_quadrature(thetas_of(chain, 1200), 1)


def test_a_random_walk_under_exact_counts(without):
    without(*OTHER_SWEEPS["transport"])
    draws = thetas_of(new_chain(cohort("log")._compile(), "guided"), 1600)
    draws[:, 3] = np.log(draws[:, 3])
    assert all(map(agrees, draws.T, *by_importance_sampling("log")))


def test_a_number_that_theta_fixes(without):
    without(*OTHER_SWEEPS["transport"])
    problem, exact = herd()
    assert not misses(*with_spread(herd_draws(new_chain(problem, "guided"), 600), exact))


def test_a_proposal_that_forgets_its_momentum_is_found_out(monkeypatch, without):
    without(*OTHER_SWEEPS["transport"], "theta-from-prior", "theta-random-walk")
    propose = Hamiltonian.propose
    monkeypatch.setattr(Hamiltonian, "propose", lambda *given: (propose(*given)[0], 0.0))
    problem, exact = herd()
    found = misses(*with_spread(herd_draws(new_chain(problem, "guided"), 600), exact))
    assert "spread of" in "".join(found)


def thousands(size):
    return round(4000 * size)


def large_herd():
    """The first number is so large that its steps in θ are too fine to see."""
    observe = [("poisson-count", {"t": t}, y, {"rate": 0.1}) for t, y in enumerate([290, 52, 20])]
    inject = [(thousands, {"t": 0}, {"size": "size"})]
    return compile_problem(specify(Herd(), 2, inject, observe, parameters=HERD_PRIORS))


def confused_crowd():
    """Only a reading of two sums knows of the parameter."""
    seen = {"t": [0, 1], "red": [310, 260], "blue": [110, 170]}
    return abmda.Study(
        Chameleons(),
        1,
        parameters={"slip": abmda.Uniform(0.05, 0.45)},
        inject=[abmda.Inject("fixed", where={"t": 0, "hue": "red"}, count=1000)],
        observe=[abmda.Observe("confused-count", seen, by="hue", confusion="slip", rate=0.2)],
    )._compile()


@pytest.mark.parametrize("problem", [large_herd, lambda: cohort("log")._compile(), confused_crowd])
def test_the_gradient_is_near_the_evidences_slope(problem):
    """In standard deviations, at draws from the posterior, where the slope itself is about 1."""
    chain = new_chain(problem(), "guided")
    chain.warm_up(100)
    marginal, errors, slopes = chain._moves.densities[0], [], []
    axes, density = marginal.axes, marginal.log_density
    for free in marginal.scale.to_free(thetas_of(chain, 20)):
        slopes.append([(density(free + 0.2 * x) - density(free - 0.2 * x)) / 0.4 for x in axes])
        errors.append(axes @ (marginal.gradient(free) - marginal.slope.offset) - slopes[-1])
    assert (np.median(np.abs(errors), axis=0) < 0.5 * np.std(slopes, axis=0)).all()


def test_a_restored_chain_goes_on_exactly():
    unbroken = new_chain(survey(COUNTS)._compile(), "guided")
    for pieces in (7, 150, 200):
        for _ in range(pieces):
            unbroken.advance()
        broken = Chain(unbroken.problem, unbroken.sampler, 1)
        broken.restore(unbroken.state())
        for each in (unbroken, broken):
            each.warm_up(each.sweeps + 12)
        assert np.array_equal(broken.theta, unbroken.theta)
