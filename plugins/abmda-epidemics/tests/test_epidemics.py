import math
import runpy
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import abmda
import abmda.testing

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*.py"))
MANY = 200_000


def one_step(model, parameters, people):
    inject = [abmda.Inject("fixed", where={"t": 0, **where}, count=n) for where, n in people]
    study = abmda.Study(model, 1, parameters=parameters, inject=inject)
    return abmda.simulate(study, seed=0).occupancy.sel(t=1)


def is_share_of_many(count, rate):
    chance = 1 - math.exp(-rate)
    return abs(count - MANY * chance) <= 4.5 * math.sqrt(MANY * chance * (1 - chance))


def test_sir_moves_people_at_its_rates():
    model, people = abmda.load_model("sir", dt=0.5), [({"health": each}, MANY) for each in "SI"]
    after = one_step(model, {"infection": 3 / MANY, "removal": 0.8}, people)
    assert is_share_of_many(MANY - after.sel(health="S"), 1.5)
    assert is_share_of_many(after.sel(health="R"), 0.4)
    assert after.sum() == 2 * MANY


def test_a_town_takes_each_periods_rate():
    model = abmda.load_model("town", people=MANY, period=2)
    rates = {"infection": abmda.ForEach([0.0, 0.7], over={"period": 2}), "onset": 0, "removal": 0}
    inject = [abmda.Inject("fixed", {"t": 0, "health": ["S", "I"], "count": MANY})]
    twin = abmda.simulate(abmda.Study(model, 3, parameters=rates, inject=inject), seed=0)
    exposed = twin.occupancy.sel(health="E").values
    assert exposed[2] == 0 and is_share_of_many(exposed[3], 0.7)


@pytest.mark.parametrize(
    "graph",
    [[["a", "b"], ["b", "c"], ["a", "a"]], nx.path_graph("abc"), nx.MultiGraph(["ab", "ab", "bc"])],
    ids=["edges and a loop", "graph", "multigraph"],
)
def test_a_patch_infects_itself_and_its_neighbours_only(graph):
    model = abmda.load_model("patch-seir", graph=graph, dt=2.0)
    rates = {"infection": 0.5 / MANY, "coupling": 0.25, "onset": 0.3, "removal": 0.1}
    people = [{"health": "S"}, {"health": "I", "patch": "a"}, {"health": "E", "patch": "c"}]
    after = one_step(model, rates, [(where, MANY) for where in people])
    for patch, rate in {"a": 1.0, "b": 0.25, "c": 0.0}.items():
        assert is_share_of_many(MANY - after.sel(health="S", patch=patch), rate)
    assert is_share_of_many(after.sel(health="I", patch="c"), 0.6)
    assert is_share_of_many(after.sel(health="R", patch="a"), 0.2)


def test_the_infection_rate_has_the_posterior_of_a_chain_binomial():
    """Nobody recovers, so the one hidden number is how many were infected in the first step."""
    grid, first = np.linspace(0, 0.2, 1001)[1:, None], np.arange(26)
    chance = stats.binom.pmf(first, 60, 1 - np.exp(-3 * grid))
    chance *= stats.binom.pmf(25 - first, 60 - first, 1 - np.exp(-(3 + first) * grid))
    study = abmda.Study(
        abmda.load_model("sir"),
        2,
        parameters={"infection": abmda.Uniform(0, 100), "removal": 0.0},
        inject=[abmda.Inject("fixed", {"t": [0, 0], "health": ["S", "I"], "count": [60, 3]})],
        observe=[abmda.Observe("exact-count", where={"t": 2, "health": "S"}, count=35)],
    )
    found = abmda.run(study, seed=0, cores=1, quiet=True).summary().loc["infection"]
    exact = np.average(grid[:, 0], weights=chance.sum(axis=1))
    assert abs(found["mean"] - exact) < 4.5 * found["sd"] / math.sqrt(found["ess"])


def test_a_vague_prior_leaves_no_chain_where_everyone_falls_ill_at_once():
    ill = {"t": [4, 8, 12, 16, 20], "count": [9, 70, 190, 110, 35]}
    study = abmda.Study(
        abmda.load_model("sir"),
        20,
        parameters={"infection": abmda.Uniform(0, 100), "removal": abmda.Uniform(0, 100)},
        inject=[abmda.Inject("fixed", {"t": [0, 0], "health": ["S", "I"], "count": [500, 2]})],
        observe=[abmda.Observe("poisson-count", ill, where={"health": "I"}, background=0.1)],
    )
    with pytest.warns(RuntimeWarning):  # so few draws have not converged
        result = abmda.run(study, seed=0, draws=10, cores=1, quiet=True)
    assert result.posterior["infection"].max() < 0.01


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("sir", {"dt": 0}, "dt must be a positive number"),
        ("sir", {"dt": "day"}, "dt must be a positive number"),
        ("town", {"people": 0}, "people must be a whole number"),
        ("town", {"people": 9, "period": 0.5}, "period must be a whole number"),
        ("patch-seir", {"graph": 3}, "list of pairs"),
        ("patch-seir", {"graph": [["a"]]}, "list of pairs"),
        ("patch-seir", {"graph": []}, "at least one patch"),
    ],
)
def test_a_bad_argument_is_refused(name, arguments, cause):
    with pytest.raises(abmda.InputError, match=cause):
        abmda.load_model(name, **arguments)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_recovers_its_truth(example):
    found = runpy.run_path(str(example))
    table = found["table"]
    assert found["result"].converged
    assert ((table["mean"] - table["truth"]).abs() < 4 * table["sd"]).all()


def test_exact_cases_give_each_weeks_r_its_gamma_posterior():
    cases, shares = np.array([4, 2, 5, 9, 7, 6, 3]), np.array([0.25, 0.75])
    study = abmda.Study(
        abmda.load_model("renewal", interval=[1, 3], period=3),
        6,
        parameters={"R": abmda.ForEach(abmda.Gamma(2, 1), over={"week": 2})},
        inject=[abmda.Inject("fixed", where={"t": 0, "age": 0}, count=4)],
        observe=[abmda.Observe("exact-count", {"t": range(7), "count": cases}, where={"age": 0})],
    )
    found = abmda.run(study, seed=0, draws=200, cores=1, quiet=True).summary()
    exposure = np.convolve(cases, shares)[:6].reshape(2, 3).sum(axis=1)
    wanted = stats.gamma(2 + cases[1:].reshape(2, 3).sum(axis=1), scale=1 / (1 + exposure))
    assert (abs(found["mean"] - wanted.mean()) < 4.5 * wanted.std() / found["ess"] ** 0.5).all()


@pytest.mark.parametrize("interval", [[], [0, 0], [1, -1], "12", 3])
def test_a_bad_interval_is_refused(interval):
    with pytest.raises(abmda.InputError, match="interval must list"):
        abmda.load_model("renewal", interval=interval)


@pytest.mark.parametrize("check", abmda.testing.CHECKS[:4], ids=lambda check: check.__name__)
def test_the_waves_pass_the_checks(check):
    check(abmda.simulate(EXAMPLES[0].parent / "waves" / "run.toml", seed=1).study)
