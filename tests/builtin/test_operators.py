"""Each operator and prior: its traced score, its traced support and its draws, against SciPy."""

import math

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._plugin.catalogue import catalogue
from abmda._problem.arrays import UNBOUNDED
from abmda._problem.compile import compile_problem
from abmda._problem.tables import run_term
from abmda._tracing.terms import prior_bounds
from tests.random_models import specify


def sticky_counter(n):
    """A simulator: it misses one agent three times in ten."""
    return n - 1 if n > 0 and abmda.random() < 0.3 else n


OPERATORS = [
    ("exact-count", {}, lambda n: stats.randint(n, n + 1)),
    ("binomial-count", {"p": 0.7}, lambda n: stats.binom(n, 0.7)),
    ("binomial-count", {"p": 1.0}, lambda n: stats.binom(n, 1.0)),
    ("binomial-count", {"p": 0.0}, lambda n: stats.binom(n, 0.0)),
    ("poisson-count", {}, lambda n: stats.poisson(n)),
    ("poisson-count", {"rate": 1.5, "background": 0.1}, lambda n: stats.poisson(0.1 + 1.5 * n)),
    ("negative-binomial-count", {"dispersion": 2}, lambda n: stats.nbinom(2, 2 / (2 + n))),
    ("presence", {}, lambda n: stats.bernoulli(int(n > 0))),
    ("presence", {"miss": 0.2, "false_alarm": 0.1}, lambda n: stats.bernoulli(0.8 if n else 0.1)),
    ("interval", {"high": 4}, lambda n: stats.bernoulli(int(n <= 4))),
    ("interval", {"low": 2}, lambda n: stats.bernoulli(int(n >= 2))),
    ("gaussian", {"sd": 2, "scale": 0.5, "offset": 1}, lambda n: stats.norm(1 + n / 2, 2)),
    (sticky_counter, {}, lambda n: stats.bernoulli(0.7, loc=n - 1) if n else stats.bernoulli(0)),
]


def observed(name, arguments, reading, **parameters):
    observe = [(name, {"t": 0}, reading, arguments)]
    model = abmda.load_model("cat-mouse")
    return compile_problem(specify(model, 1, [], observe, parameters=parameters))


@pytest.mark.parametrize(("name", "arguments", "law"), OPERATORS)
def test_the_traced_score_and_support_are_scipys(name, arguments, law):
    laws = [law(n) for n in range(9)]
    for reading in (0, 1, 3):
        problem = observed(name, arguments, reading)
        kinds, tables = problem.kinds, problem.tables([])
        traced = [run_term(problem.tape, kinds, tables, 0, n, tables.theta) for n in range(9)]
        wanted = [(x.logpdf if name == "gaussian" else x.logpmf)(reading) for x in laws]
        np.testing.assert_allclose(traced, wanted, atol=1e-12)
        inside = [kinds.low[0] <= n <= kinds.high[0] for n in range(9)]
        assert inside == np.isfinite(wanted).tolist()


@pytest.mark.parametrize(("name", "arguments", "law"), OPERATORS)
def test_it_simulates_what_it_scores(name, arguments, law):
    (entry,) = observed(name, arguments, 0).observation_entries
    draws = entry.simulate([0] * 2000, np.full(2000, 3), {}, np.random.default_rng(0))
    assert_drawn_from(draws, law(3))


@pytest.mark.parametrize(
    ("name", "arguments", "law"),
    [
        ("binomial", {"n": 6, "p": 0.3}, stats.binom(6, 0.3)),
        ("negative-binomial", {"rate": 3, "dispersion": 2}, stats.nbinom(2, 0.4)),
        ("discrete-uniform", {"low": 2, "high": 7}, stats.randint(2, 8)),
    ],
)
def test_injections_are_scipys(name, arguments, law):
    inject = [(name, {"t": 0, "species": "cat", "side": "left"}, arguments)]
    problem, rng = (
        compile_problem(specify(abmda.load_model("cat-mouse"), 0, inject)),
        np.random.default_rng(0),
    )
    kinds, tables = problem.kinds, problem.tables([])
    traced = [run_term(problem.tape, kinds, tables, 0, n, tables.theta) for n in range(9)]
    np.testing.assert_allclose(traced, law.logpmf(range(9)), atol=1e-12)
    assert (kinds.low[0], kinds.high[0]) == tuple(min(x, UNBOUNDED) for x in law.support())
    drawn = catalogue().find("injection", name)(**arguments)
    assert_drawn_from(np.array([drawn.sample(rng) for _ in range(2000)]), law)


def assert_drawn_from(draws, law):
    points = law.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    share = law.cdf(points)
    error = np.sqrt(share * (1 - share) / len(draws))
    assert (abs((draws[:, None] <= points).mean(axis=0) - share) <= 4.5 * error).all()


@pytest.mark.parametrize(
    ("name", "arguments"), [("binomial-count", {"p": "x"}), ("poisson-count", {"rate": "x"})]
)
def test_a_sighting_needs_an_agent_whatever_theta_is(name, arguments):
    observations = observed(name, arguments, 1, x=abmda.Uniform(0, 1)).observations
    assert (observations.low[0], observations.high[0]) == (1, UNBOUNDED)


@pytest.mark.parametrize(
    ("name", "arguments", "law"),
    [
        ("uniform", {"low": -1, "high": 2.5}, stats.uniform(-1, 3.5)),
        ("beta", {"alpha": 2, "beta": 0.7}, stats.beta(2, 0.7)),
        ("gamma", {"shape": 2, "rate": 4}, stats.gamma(2, scale=0.25)),
        ("normal", {"mean": 1, "sd": 3}, stats.norm(1, 3)),
        ("log-normal", {"mu": 0.5, "sigma": 2}, stats.lognorm(2, scale=math.exp(0.5))),
    ],
)
def test_priors_are_scipys(name, arguments, law):
    prior, rng = catalogue().build("prior", name, arguments), np.random.default_rng(0)
    points = [-2, -0.5, 0.2, 0.9, 2, 7]
    np.testing.assert_allclose([prior.log_prob(x) for x in points], law.logpdf(points))
    assert prior_bounds(prior, name) == law.support()
    assert_drawn_from(np.array([prior.sample(rng) for _ in range(2000)]), law)
