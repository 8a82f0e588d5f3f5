"""Visits as columns, censored readings, and covariates that are words or labels."""

import numpy as np
import pytest
from scipy import special, stats

import abmda
import abmda.testing
from abmda._polyhedron.exact import Exact
from abmda._problem.sums import owners
from abmda._results.residuals import residuals_of
from tests.inputs.helpers import Still, observed

SITES = Still(site=("a", "b", "c"))


def study_of(name, table, model=SITES, parameters=None, **keys):
    observe = [abmda.Observe(name, table, **keys)]
    inject = [abmda.Inject("poisson", where={"t": 0}, rate=3)]
    return abmda.Study(model, 1, parameters=parameters, inject=inject, observe=observe)


def chances(study, n=1, theta=()):
    """Of each row's reading, in the order of the rows."""
    problem = study._compile()
    kinds = problem.observations.term_kind[np.argsort(problem.observations.term_row)]
    return np.exp(Exact(problem, np.array(theta, float)).log_terms(kinds, np.full(len(kinds), n)))


def test_visits_are_repeats_with_their_own_covariates(tmp_path):
    (path := tmp_path / "survey.csv").write_text(
        "site,Y.1,Y.2,height,wind.1,wind.2,who.1,who.2\na,1,1,0.1,0,2,AB,CD\nb,1,NA,0.2,3,NA,AB,\n"
    )
    p = "height + wind / 10 + visit / 100"
    study = study_of("binomial-count", path, visits="y", p=p, ignore=["who"], where={"t": 0})
    assert chances(study) == pytest.approx([0.11, 0.32, 0.51])
    assert "3 observations" in repr(abmda.simulate(study, seed=1).study)


def test_the_number_of_a_visit_may_be_its_time():
    entry = observed({"side": ["left"], "y1": [3], "y4": [5]}, visits="y", wide="t")
    assert (entry.boxes.low[:, 0].tolist(), entry.readings.tolist()) == ([1, 4], [3, 5])
    with pytest.raises(abmda.InputError, match='write visits = "y"'):
        observed({"side": ["left"], "y.1": [3], "y.2": [5]})


class Coins(abmda.Distribution):
    def __init__(self, n):
        self.n = n

    def log_prob(self, value):
        return abmda.Binomial(self.n, 0.5).log_prob(value)

    def sample(self, rng):
        return rng.binomial(self.n, 0.5)


@pytest.mark.parametrize(
    ("name", "keys", "law"),
    [
        ("exact-count", {}, lambda n: stats.randint(n, n + 1)),
        ("binomial-count", {"p": 0.7}, lambda n: stats.binom(n, 0.7)),
        ("binomial-count", {"p": 1}, lambda n: stats.binom(n, 1)),
        ("poisson-count", {}, stats.poisson),
        ("negative-binomial-count", {"dispersion": 2}, lambda n: stats.nbinom(2, 2 / (2 + n))),
        (lambda n: Coins(n), {}, lambda n: stats.binom(n, 0.5)),
    ],
)
def test_a_censored_count_has_the_probability_of_its_range(name, keys, law):
    study = study_of(name, {"count": ["<5", "≤ 2", "2", "1-4", ">3", "2+", "<1"]}, **keys)
    for n in (0, 1, 3, 6, 40):
        pairs = [(0, 4), (0, 2), (2, 2), (1, 4), (4, 999), (2, 999), (0, 0)]
        wanted = [law(n).pmf(range(low, high + 1)).sum() for low, high in pairs]
        assert chances(study, n) == pytest.approx(wanted, abs=1e-9)


def test_a_measurement_may_lie_below_a_limit():
    study = study_of("gaussian", {"value": ["<0.5", "-1.5", ">2"]}, sd=2)
    law = stats.norm(1, 2)
    assert chances(study) == pytest.approx([law.cdf(0.5), law.pdf(-1.5), law.sf(2)])


def test_censoring_leaves_the_residuals_standard_normal():
    rng = np.random.default_rng(0)
    cells = ["<5" if k < 5 else ">7" if k > 7 else str(k) for k in rng.poisson(6, 2000)]
    problem = study_of("poisson-count", {"count": cells})._compile()
    terms = np.arange(len(owners(problem.observations.term_start)))
    found = residuals_of(problem, terms, np.full((1, 2000), 6), np.zeros((1, 0)), rng)
    assert abs(found.total.item()) < 4 * 2000**0.5
    assert abs(found.squares.item() - 2000) < 4 * 4000**0.5


def test_a_filter_takes_a_censored_table_after_a_plain_one():
    study = study_of("exact-count", {"t": [0], "site": "a", "count": [2]})
    with abmda.Filter(study, method="particle", particles=3000, seed=1, cores=1) as running:
        running.update().update({"t": [1], "site": "b", "count": ["<1"]})
        assert running.result().filtered["mean"].sel(t=1, site=["a", "b"]).values.tolist() == [2, 0]


TABLE = {"site": list("abca"), "count": 1, "habitat": ["wood", "field", "None", "wood"]}


@pytest.mark.parametrize(
    "p",
    [
        "0.1 + 0.2 * (habitat == 'Wood') + lambda * ('b' != site)",
        lambda row, p: 0.1 + 0.2 * (row.habitat == "wood") + p["lambda"] * (row.site in "ac"),
    ],
)
def test_words_and_labels_are_covariates(p):
    study = study_of("binomial-count", TABLE, p=p, parameters={"lambda": abmda.Uniform(0, 0.5)})
    assert chances(study, theta=[0.4]) == pytest.approx([0.7, 0.1, 0.5, 0.7])
    abmda.testing.check_distributions(study)
    assert abmda.simulate(study, seed=1).tables[0]["habitat"].tolist() == TABLE["habitat"]


def test_a_run_predicts_and_forecasts_with_words_and_ranges():
    table = TABLE | {"t": 0, "count": ["<9", "0", "1", "2+"]}
    study = study_of("binomial-count", table, p="0.9 * (habitat != 'field') * (site != 'c') + 0.1")
    result = abmda.run(study, seed=1, cores=1, quiet=True)
    predicted = (
        result._groups["posterior_predictive"]["binomial_count"].mean(["chain", "draw"]).values
    )
    assert min(predicted[[0, 3]]) >= 1 > max(predicted[[1, 2]])
    ahead = abmda.forecast(result, 1, study=study, seed=1).readings
    assert ahead["mean"].sel(t=2, series="reported: binomial_count") > 2


def test_a_word_in_a_legacy_code_page_is_read_or_refused(tmp_path):
    (path := tmp_path / "sites.csv").write_bytes("count,habitat\n1,forêt\n2,pré\n".encode("cp1252"))
    with pytest.raises(abmda.InputError, match=r"line 2: .*not UTF-8"):
        study_of("binomial-count", path, p=lambda row, p: row.habitat == "forêt")
    study = study_of("binomial-count", path, p="0.2 + 0.3 * (habitat == 'forêt')")
    assert chances(study, 2) == pytest.approx([0.5, 0.04])


def test_the_word_no_is_false():
    table = {"count": 1, "site": ["a", "b"], "wet": ["yes", "no"]}
    study = study_of("binomial-count", table, p=lambda row, p: 0.3 if row.wet else 0.6)
    assert chances(study) == pytest.approx([0.3, 0.6])


def test_any_number_of_labels_may_be_looked_up():
    wanted = np.linspace(0.1, 0.9, 130)
    table, model = {"site": range(130), "count": 1}, Still(site=range(130))
    study = study_of("binomial-count", table, model, p=lambda row, p: wanted[row.site])
    assert chances(study) == pytest.approx(wanted)


def test_an_injection_reads_the_labels_of_each_state_and_the_individuals_words():
    people = abmda.Individuals({"who": ["x", "y"], "sex": ["F", "M"]})
    count = "floor(size / 2) + 10 * (sex == 'f')"
    arrive = abmda.Inject("fixed", where={"t": 0}, count=count)
    study = abmda.Study(Still(**people.axes, size=(3, 4)), 0, inject=[arrive])
    assert abmda.simulate(study, seed=1).occupancy.values.tolist() == [[[11, 12], [1, 2]]]


def test_logit_undoes_logistic():
    study = study_of("binomial-count", {"count": [1]}, p="logistic(logit(0.2) + 1)")
    assert chances(study) == pytest.approx([special.expit(special.logit(0.2) + 1)])


@pytest.mark.parametrize(
    ("changes", "p", "message"),
    [
        ({}, "0.1 * habitat", r"habitat is text, .* \(habitat == "),
        ({}, "0.1 * (habitat == 'wod')", "did you mean 'wood'"),
        ({"habitat": 1}, "habitat * (site == 'd')", "unknown site label 'd'"),
        (
            {"habitat": 1, "site": list("ab*a")},
            "habitat * (site == 'a')",
            "row 2: .*select one site",
        ),
        (
            {"habitat": ["wood", "Wood"] * 2},
            lambda row, p: row.habitat == "",
            "row 1: .*choose one",
        ),
        ({"habitat": ["wood", None] * 2}, "habitat == 'wood'", "row 1: habitat is empty"),
        ({"habitat": ["1", "2", "3O", "4"]}, "habitat / 50", "row 2: .*not a number"),
        ({"habitat": 1, "count": "<0"}, "habitat", "is no count"),
        ({"habitat": 1, "count": "4..1"}, "habitat", "runs backwards"),
    ],
)
def test_mistakes_are_explained(changes, p, message):
    with pytest.raises(abmda.InputError, match=message):
        study_of("binomial-count", TABLE | changes, p=p)._compile()
