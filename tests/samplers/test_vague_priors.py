"""Priors with much of their weight nearer to a bound than any float is."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from abmda import Beta, Gamma, LogNormal, Normal, Uniform
from abmda._model.distributions import as_prior
from abmda._problem.compile import compile_problem
from abmda._problem.priors import Prior
from abmda._problem.problem import Parameter
from abmda._samplers.theta.scale import Scale
from tests.random_models import specify
from tests.samplers.posteriors import new_chain
from tests.samplers.test_conditional import agrees
from tests.samplers.test_forward_backward import SURVIVORS

PRIORS = {
    "gamma": (Gamma(0.001, 0.001), stats.gamma(0.001, scale=1000)),
    "beta": (Beta(0.01, 0.02), stats.beta(0.01, 0.02)),
    "log-normal": (LogNormal(-30, 300), stats.lognorm(300, scale=math.exp(-30))),
    "inverse gamma": (as_prior(stats.invgamma(0.002)), stats.invgamma(0.002)),
    "shifted": (as_prior(stats.gamma(0.05, loc=2)), stats.gamma(0.05, loc=2)),
}


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_density_and_the_draws_keep_all_of_a_prior(name):
    distribution, exact = PRIORS[name]
    scale = Scale([Parameter("x", distribution, *map(float, exact.support()))])
    free = np.sinh(np.linspace(-6.6, 6.6, 8001))
    density = np.exp([scale.with_prior(each)[1] for each in free[:, None]])
    below = integrate.cumulative_trapezoid(density, free, initial=0)
    assert below[-1] == pytest.approx(1, abs=0.005)

    rng = np.random.default_rng(0)
    draws = np.array([scale.priors[0].draw(rng) for _ in range(2000)])
    found = stats.kstest(scale.to_free(draws[:, None]).ravel(), lambda u: np.interp(u, free, below))
    assert found.pvalue > 1e-4
    for u in (-10.0, 0.0, 10.0):
        chance = exact.cdf(scale.to_theta(np.array([u]))[0])
        assert np.interp(u, free, below) == pytest.approx(chance, abs=0.005)


@pytest.mark.parametrize(
    ("distribution", "low", "high"),
    [
        (Gamma(0.5, 1), 0, math.inf),
        (Beta(1, 1), 0, 1),
        (Uniform(1e6, 1e6 + 1e-3), 1e6, 1e6 + 1e-3),
        (Normal(0, 1e6), 0, math.inf),
    ],
)
def test_an_ordinary_prior_is_left_as_it_is(distribution, low, high):
    assert not Prior(Parameter("x", distribution, low, high)).is_vague


def thetas(sampler, arrivals, seen, prior, count=1500):
    inject = [(arrivals[0], {"t": 0}, {arrivals[1]: "x"})]
    observe = [("binomial-count", {"t": 1}, seen, {"p": 0.9})]
    problem = compile_problem(specify(SURVIVORS, 1, inject, observe, parameters={"x": prior}))
    chain = new_chain(problem, sampler)
    return np.array([(chain.draw(), chain.theta[0])[1] for _ in range(count)])


def has_chance(flags, chance):
    return agrees(flags.astype(float), chance, math.sqrt(chance * (1 - chance)))


@pytest.mark.parametrize("sampler", ["lineage", "forward-backward"])
def test_a_posterior_that_is_mostly_out_of_reach_has_the_right_weight_there(sampler):
    rate = thetas(sampler, ("poisson", "rate"), 0, Gamma(0.001, 0.001))
    assert has_chance(rate < 1e-50, stats.gamma.cdf(1e-50, 0.001, scale=1 / 0.631))

    p = thetas(sampler, ("bernoulli", "p"), 0, Beta(0.01, 0.01))
    # The density is the prior's times 0.37 p + (1 - p), which is a mixture of two betas.
    upper = 0.37 * stats.beta.sf(0.5, 1.01, 0.01) + stats.beta.sf(0.5, 0.01, 1.01)
    assert has_chance(p > 0.5, upper / 1.37)


@pytest.mark.parametrize("sampler", ["basis", "forward-backward"])
def test_readings_bring_a_parameter_back_from_there(sampler):
    rate = thetas(sampler, ("poisson", "rate"), 9, Gamma(0.001, 0.001))
    assert agrees(rate, 9.001 / 0.631, math.sqrt(9.001) / 0.631)
