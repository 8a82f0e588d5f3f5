"""Laws over tuples and the operators of several sums: their traced scores, against SciPy."""

import itertools

import numpy as np
import pytest
from scipy import stats

import abmda
import abmda.testing
from abmda._problem.density import log_likelihood
from tests.inputs.helpers import Still

KINDS = ("a", "b", "c")


def study_of(name, table=None, **keys):
    inject = [abmda.Inject("poisson", where={"t": 0}, rate=2)]
    observe = [abmda.Observe(name, table, **keys)]
    return abmda.Study(Still(kind=KINDS), 0, inject=inject, observe=observe)


def assert_scores(study, wanted):
    problem = study._compile()
    for n in itertools.product((0, 1, 4), repeat=3):
        trajectory = problem.empty_trajectory()._replace(injected=np.array(n, np.int32))
        found = log_likelihood(problem, trajectory, np.zeros(0))
        assert np.exp(found) == pytest.approx(wanted(np.array(n)), abs=1e-12)


@pytest.mark.parametrize("p", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("caught", [(2, 0, 1), (1, 0, 0), (0, 0, 0), (1, 2, None)])
def test_removal_counts_are_binomials_in_turn(p, caught):
    def wanted(n):
        made = np.array([k for k in caught if k is not None])
        return stats.binom.pmf(made, (n.sum() - made.cumsum() + made).clip(0), p).prod()

    table = [dict(zip("xyz", caught, strict=True))]
    assert_scores(study_of("removal-count", table, passes=list("xyz"), p=p), wanted)


def test_many_passes_bound_the_count_by_their_total():
    caught = {f"y{k}": [k % 3, 1] for k in range(30)}
    problem = study_of("removal-count", caught, passes=list(caught), p=0.1)._compile()
    assert problem.observations.low.tolist() == [30]


@pytest.mark.parametrize(
    ("confusion", "matrix"),
    [
        (0.2, 0.1 + 0.7 * np.eye(3)),
        ({"a": {"c": "0.1 + 0.2"}}, [[0.7, 0, 0.3], [0, 1, 0], [0, 0, 1]]),
    ],
)
def test_confused_counts_are_poisson(confusion, matrix):
    study = study_of("confused-count", by="kind", confusion=confusion, rate=1.5, a=2, b=0, c=1)
    assert_scores(study, lambda n: stats.poisson.pmf([2, 0, 1], 1.5 * n @ matrix).prod())


@pytest.mark.parametrize(("kinds", "inside"), [("*", [1, 1, 1]), ("b..c", [0, 1, 1])])
def test_a_tested_sample_is_binomial_in_the_share(kinds, inside):
    def wanted(n):
        share = (n * inside)[:2].sum() / max((n * inside).sum(), 1)
        return stats.binom.pmf(2, 5, 0.9 * share + 0.05 * (1 - share))

    table = {"kind": [kinds], "tested": [5], "positives": [2]}
    test = {"by": "kind", "positive": ["a", "b"], "sensitivity": 0.9, "specificity": 0.95}
    assert_scores(study_of("tested-sample", table, **test), wanted)


def pair(function, **options):
    return abmda.operator(column=("x", "y"), **options)(function)


def test_a_table_of_tuples_sums_over_an_empty_part():
    either = pair(lambda n: {(int(n["a"] == 1), 5): 0.25, (1, 6): 0.75}, by="kind")
    assert_scores(study_of(either, [{"x": 1, "y": None}]), lambda n: 0.75 + 0.25 * (n[0] == 1))


class Lopsided(abmda.Distribution):
    def log_prob(self, value):
        return abmda.Multinomial(3, [0.5, 0.3]).log_prob(value)

    def sample(self, rng):
        return abmda.Multinomial(3, [0.3, 0.5]).sample(rng)


def test_the_check_finds_a_law_that_draws_what_it_does_not_score():
    with pytest.raises(AssertionError, match="must agree"):
        abmda.testing.check_distributions(study_of(pair(lambda n: Lopsided()), x=1, y=1))


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        (pair(abmda.Poisson), {"x": 1, "y": 1}, "not a Poisson"),
        (pair(lambda n: abmda.Multinomial(n, [0.1] * 3)), {"x": 1, "y": 1}, "3 parts"),
        (pair(lambda n: abmda.Multinomial(n, [0.6] * 2)), {"x": 1, "y": 1}, "more than 1"),
        (pair(lambda n: Lopsided()), {"table": [{"x": 1, "y": None}]}, "cannot sum over"),
        (pair(lambda n: (n, n)), {"table": [{"x": 1}]}, "no column 'y'"),
        (pair(lambda n: (n["d"], 0), by="kind"), {"x": 1, "y": 1}, "unknown label 'd'"),
        (pair(lambda n: (0, 0), by="kin"), {"x": 1, "y": 1}, "did you mean 'kind'"),
        (lambda n: abmda.Multinomial(n, [0.5]), {"count": 1}, "name their columns"),
        ("removal-count", {"passes": 3, "p": 0.5}, "must list the columns"),
        ("confused-count", {"confusion": 0.1}, 'by = "kind"'),
        ("confused-count", {"by": "kind", "confusoin": 0.1}, "did you mean 'confusion'"),
        ("tested-sample", {"by": "kind", "positive": "z"}, "unknown kind label"),
    ],
)
def test_mistakes_are_explained(name, keys, message):
    with pytest.raises(abmda.InputError, match=message):
        study_of(name, **keys)._compile()


@pytest.mark.parametrize("options", [{"column": 3}, {"column": ("x", "x")}, {"default": "x"}])
def test_bad_options_of_the_decorator_are_refused(options):
    with pytest.raises(abmda.InputError):
        abmda.operator(**options)(abmda.Poisson)


def test_the_decorator_needs_no_brackets():
    assert abmda.operator(abmda.Poisson) == abmda.operator()(abmda.Poisson)
