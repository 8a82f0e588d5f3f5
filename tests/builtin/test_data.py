"""Readings that bear only on parameters, against SciPy."""

import pickle

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._problem.density import log_likelihood
from tests.model.test_distributions import DeclaredWeibull

A = 0.3
CASES = [
    ("binomial", {"n": [5, 9], "count": [1, 4]}, {"p": "a"}, stats.binom([5, 9], A).logpmf([1, 4])),
    ("bernoulli", {"count": [1] * 9}, {"p": "a"}, 9 * np.log(A)),
    (
        "poisson",
        {"count": [1, 3], "t": [0, 2]},
        {"mean": "a + t", "low": 1},
        stats.poisson([A, A + 2]).logpmf([1, 3]) - stats.poisson([A, A + 2]).logsf(0),
    ),
    ("gamma", {"value": [0.5]}, {"shape": 2, "rate": "a"}, stats.gamma(2, 0, 1 / A).logpdf(0.5)),
    ("uniform", {"value": [0.1]}, {"low": 0, "high": "a"}, -np.log(A)),
    ("categorical", {"count": [0, 1, 1]}, {"chances": ["a", "1 - a"]}, np.log([A, 1 - A, 1 - A])),
    (
        "multinomial",
        {"n": [6], "shot": [1], "starved": [2]},
        {"chances": {"shot": "a", "starved": "a / 2"}},
        stats.multinomial(6, [A, A / 2, 1 - 1.5 * A]).logpmf([1, 2, 3]),
    ),
    (DeclaredWeibull, {"value": [0.2]}, {"scale": "a"}, stats.weibull_min(2, 0, A).logpdf(0.2)),
]


def study(table, **keys):
    return abmda.Study(
        abmda.load_model("cat-mouse"),
        2,
        parameters={"a": abmda.Uniform(0, 0.6)},
        observe=[abmda.Observe("data", table, **keys)],
    )


@pytest.mark.parametrize(("name", "table", "arguments", "wanted"), CASES)
def test_the_likelihood_is_scipys(name, table, arguments, wanted):
    given = study(table, distribution=name, **arguments)
    problem = pickle.loads(pickle.dumps(given))._compile()
    found = log_likelihood(problem, problem.empty_trajectory(), np.array([A]))
    assert found == pytest.approx(np.sum(wanted))
    assert (np.diff(problem.observations.sums.member_start) == 1).all()
    assert abmda.simulate(given, seed=0).tables[0].shape[0] == len(next(iter(table.values())))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "name the distribution"),
        ({"distribution": "poison", "mean": "a"}, "did you mean 'poisson'"),
        ({"distribution": "poisson", "rate": "a"}, "key of data"),
        ({"distribution": "binomial", "p": "a"}, "needs 'n'"),
        ({"distribution": "categorical", "chances": "a"}, "list the chances"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(abmda.InputError, match=message):
        study({"count": [1]}, **keys)._compile()
