"""Outcomes and scenarios, on models whose futures have closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abmda
from abmda import Change, Inject, InputError, Observe
from abmda._cli import main
from tests.sequential.cases import MOST_Z, Flock, filter_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PEOPLE, RISK, DAYS, N = 400, 0.05, 6, 2000


class Exposure(abmda.Model):
    """Each well agent falls ill with a chance that depends on no other, unless it is extreme."""

    axes, actions = {"town": ("a", "b"), "health": ("well", "ill", "safe")}, ("sicken", "stay")

    def __init__(self, shelter=1.0):
        self.shelter, self.parameters = shelter, {"risk": RISK}

    def timestep(self, agent, world, p):
        risk = (1.0 if p.risk > 0.5 else p.risk * self.shelter) if agent.health == "well" else 0
        return {"sicken": risk, "stay": 1 - risk}

    def effect(self, agent, action):
        return [agent.replace(health="ill") if action == "sicken" else agent]


class Larger(Exposure):
    axes = Exposure.axes | {"town": ("a", "b", "c")}


def started(study, particles=200):
    return filter_of(study, method="particle", particles=particles).update(until=0).result()


def exposed(**parameters):
    tests = {"t": [0, 0], "town": ["a", "b"], "effort": [1, 1], "count": [0, 0]}
    return started(
        abmda.Study(
            Exposure(),
            1,
            parameters={"people": PEOPLE // 2, "seen": 0.4, **parameters},
            inject=[Inject("fixed", where={"t": 0, "health": "well"}, count="people")],
            observe=[Observe("binomial-count", tests, where={"health": "ill"}, p="seen * effort")],
            statistics={"cases": {"action": "sicken"}},
            dates={"origin": "2024-03-01", "step": "1 day"},
        )
    )


@pytest.fixture(scope="module")
def result():
    return exposed()


@pytest.fixture(scope="module")
def unsure():
    return exposed(risk=abmda.Uniform(0.04, 0.06))


def ill(*risks):
    return 1 - np.prod([1 - each for each in risks])


def assert_mean(draws, expected):
    assert abs(draws.mean() - expected) <= MOST_Z * draws.std() / draws.size**0.5


def assert_law(draws, cdf):
    """Kolmogorov's bound, which is passed once in 10,000 times at most."""
    values = np.unique(draws)
    found = (np.ravel(draws)[:, None] <= values).mean(axis=0)
    assert np.abs(found - cdf(values)).max() < 2.23 / np.size(draws) ** 0.5


def test_totals_and_averted_cases_have_their_closed_forms(result):
    scenarios = {
        "masks": Change(scale={"risk": 0.5}),
        "a while": Change(start="2024-03-03", until=5, set={"risk": 0.0}),
        "both": [Change(scale={"risk": 0.5}), Change(start=3, set={"risk": "risk / 5"})],
        "shelter": Change(start=1, model=Exposure(0.2)),
    }
    future = abmda.forecast(result, DAYS, scenarios=scenarios)
    chances = {
        "baseline": ill(*[RISK] * 6),
        "masks": ill(*[RISK / 2] * 6),
        "a while": ill(*[RISK] * 3),
        "both": ill(*[RISK / 2] * 3, *[RISK / 10] * 3),
        "shelter": ill(RISK, *[RISK / 5] * 5),
    }
    cases = future.total("cases")
    table = future.compare({"cases": cases}).loc["cases"]
    for name, chance in chances.items():
        assert_law(cases.sel(scenario=name).values, stats.binom(PEOPLE, chance).cdf)
        gap = cases.sel(scenario=name) - cases.sel(scenario="baseline")
        assert_mean(gap, PEOPLE * (chance - chances["baseline"]))
        assert table.loc[name, "difference"] == gap.mean()
    late = future.total("cases", t="2024-03-05..").sel(scenario="baseline")
    assert_law(late.values, stats.binom(PEOPLE, (1 - RISK) ** 3 * ill(*[RISK] * 3)).cdf)
    assert future.compare(cases, against="masks")["p_higher"].iloc[0] == 1
    assert pickle.loads(pickle.dumps(future)).total("cases", t="..2024-03-07").equals(cases)


def test_the_peak_and_its_time_are_those_of_independent_counts():
    rates = np.array([3.0, 6, 7, 4])
    visits = Inject("poisson", {"t": [1, 2, 3, 4], "rate": rates})
    study = abmda.Study(Flock(), 4, parameters={"survival": 0}, inject=[visits])
    future, k = abmda.forecast(started(study), 4), np.arange(60)[:, None]
    below, mass = stats.poisson.cdf(k, rates), stats.poisson.pmf(k, rates)
    assert_law(future.peak("all agents").values, lambda x: below.prod(axis=1)[x.astype(int)])
    first = [
        mass[:, t] @ ((below - mass)[:, :t].prod(axis=1) * below[:, t + 1 :].prod(axis=1))
        for t in range(4)
    ]
    assert_law(future.peak_time("all agents").values, lambda t: np.cumsum(first)[t.astype(int) - 1])


def test_a_scenario_that_changes_nothing_differs_by_nothing(unsure):
    scenarios = {
        "empty": [],
        "factor": Change(scale={"risk": 1, "effort": 1}, set={"seen": 0.4}),
        "undone": [Change(scale={"seen": 2}), Change(scale={"seen": 0.5})],
        "nobody": [Change(remove=0), Change(add=0), Change(move=0, to={"town": "a"})],
    }
    draws = abmda.forecast(unsure, 3, scenarios=scenarios, simulations=100).draws
    assert (
        draws["cases"].std() > 1
        and (draws == draws.sel(scenario="baseline")).all().to_array().all()
    )


def test_a_small_change_gives_a_tight_difference_in_cases_and_in_reports(unsure):
    future = abmda.forecast(unsure, DAYS, scenarios={"less": Change(scale={"risk": 0.98})})
    for name in ("cases", "reported: binomial_count"):
        before, after = future.total(name).values
        assert (after - before).std() < 0.1 * np.sqrt(2) * before.std()


def test_a_reading_that_branches_on_its_count_keeps_its_luck():
    sightings = Observe(
        "presence", {"t": [1] * 10, "site": range(10), "present": [1] * 10}, miss=0.5
    )
    birds = [Inject("fixed", where={"t": 0}, count=1)]
    result = started(abmda.Study(Flock(10), 1, inject=birds, observe=[sightings]))
    harsh = {"harsh": Change(scale={"survival": 0.9})}
    before, after = abmda.forecast(result, 1, scenarios=harsh).total("reported: presence").values
    assert (after <= before).all()
    assert_law(after, stats.binom(10, 0.8 * 0.9 * 0.5).cdf)


def test_a_value_that_the_prior_ruled_out_takes_the_branch_that_was_not_traced(unsure):
    scenarios = {"set": Change(set={"risk": 0.6}), "scaled": Change(scale={"risk": 15})}
    cases = abmda.forecast(unsure, 1, scenarios=scenarios, simulations=50).total("cases")
    assert (cases.sel(scenario=["set", "scaled"]) == PEOPLE).all()


def test_a_new_law_is_drawn_once_for_each_future(result):
    scenarios = {"unsure": Change(set={"risk": abmda.Beta(2, 60)})}
    cases = abmda.forecast(result, 1, scenarios=scenarios).total("cases").sel(scenario="unsure")
    assert_law(cases.values, stats.betabinom(PEOPLE, 2, 60).cdf)


def test_agents_are_added_removed_and_moved(result):
    well = {"health": "well"}
    scenarios = {
        "add": Change(add=100, where=well),
        "cull": Change(remove=0.3, where={"town": "a"}),
        "daily": Change(move=0.1, where=well, to={"health": "safe"}, until=2),
    }
    last = abmda.forecast(result, 3, scenarios=scenarios).draws.sel(t=3)
    assert (last["all agents"].sel(scenario="add") == PEOPLE + 100).all()
    assert_law(last["town = a"].sel(scenario="add").values - 200, stats.binom(100, 0.5).cdf)
    assert_law(last["town = a"].sel(scenario="cull").values, stats.binom(200, 0.7).cdf)
    assert (last["town = b"].sel(scenario="cull") == 200).all()
    safe = stats.binom(PEOPLE, 0.1 + 0.9 * (1 - RISK) * 0.1)
    assert_law(last["health = safe"].sel(scenario="daily").values, safe.cdf)


def test_a_list_of_labels_leaves_out_those_between(result):
    cull = Change(remove=1, where={"health": ["well", "safe"]}, start=1)
    draws = abmda.forecast(result, 2, scenarios={"cull": cull}, simulations=20).draws
    ill = draws["health = ill"][1]
    assert ill.min() > 0 and (draws["all agents"][1].sel(t=2) == ill.sel(t=1)).all()


def test_a_covariate_changes_in_the_rows_that_are_selected(result):
    change = Change(start=1, set={"effort": 2}, where={"town": "b"})
    future = abmda.forecast(result, 2, scenarios={"more": change})
    a, b = (future.draws[f"reported: binomial_count, town={x}, health=ill"] for x in "ab")
    assert (a[0] == a[1]).all() and (b[0] == b[1]).sel(t=1).all()
    assert_law(b[1].sel(t=2).values, stats.binom(200, 0.8 * ill(RISK, RISK)).cdf)
    assert future.scenarios["more"].readings["mean"][2, 2] == b[1].sel(t=2).mean()


class Weekly(Flock):
    def timestep(self, agent, world, p):
        survival = p.survival[world.t] * p.share["kept"]
        return {"stay": survival, "die": 1 - survival}


def test_vectors_change_whole_or_by_element():
    parameters = {
        "mean": abmda.Uniform(8, 9),
        "survival": abmda.ForEach(abmda.Beta("mean", 1), over={"week": 3}),
        "share": abmda.Dirichlet([90, 10], over={"fate": ["kept", "lost"]}),
    }
    birds = [Inject("fixed", where={"t": 0}, count=50)]
    result = started(abmda.Study(Weekly(), 3, parameters=parameters, inject=birds))
    sure = Change(
        set={"survival": 1, "share": abmda.ForEach([1, 0], over={"fate": ["kept", "lost"]})}
    )
    scenarios = {"sure": sure, "frost": [sure, Change(set={"survival[1]": 0})]}
    alive = abmda.forecast(result, 2, scenarios=scenarios, simulations=20).draws["all agents"]
    assert alive.mean("draw")[1:].values.tolist() == [[50, 50], [50, 0]]
    with pytest.raises(InputError, match="must still sum to 1"):
        abmda.forecast(result, 2, scenarios={"x": Change(scale={"share": 2})}, simulations=20)
    for name in ("mean", "survival[2]"):
        change = Change(scale={name: 0.9, "survival[0]": 0.9})
        with pytest.warns(RuntimeWarning, match="has no effect") as caught:
            abmda.forecast(result, 2, scenarios={"x": change}, simulations=20)
        assert len(caught) == 1 and f"to {name} has" in str(caught[0].message)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (Change(scale={"people": 2, "risk": 2}), "people has no effect"),
        ([Change(set={"seen": 0.1}), Change(set={"seen": 0.2})], "seen has no effect"),
        (Change(remove=1, where={"health": "safe"}), "finds no such agent"),
        (Change(set={"seen": abmda.Uniform(0.5, 1.5)}), "readings .* cannot be drawn"),
    ],
)
def test_a_change_that_does_not_work_is_named(result, change, said):
    with pytest.warns(RuntimeWarning, match=said) as caught:
        abmda.forecast(result, 2, scenarios={"x": change}, simulations=20)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (Change(set={"risc": 0}), "did you mean 'risk'"),
        (Change(set={"risk": 0}, where={"town": "a"}), "cannot confine"),
        (Change(set={"risk": 0}, remove=0.5), "separate changes"),
        (Change(set={"risk": abmda.Uniform(-0.2, 0.2)}), "risk is not valid beyond 0|negative"),
        (Change(start=2, add=1), "leaves no step"),
        (Change(start="2024-02-28", add=1), "before the forecast"),
        (Change(until=0, add=1), "must be later"),
        (Change(remove=30), "share from 0 to 1"),
        (Change(move=0.5), "go together"),
        (Change(move=0.5, to={"town": "*"}), "one label"),
        (Change(add=1, where={"t": 1}), "start and until"),
        (Change(model=Larger()), "the study's axes"),
    ],
)
def test_a_faulty_change_is_refused(result, change, said):
    with pytest.raises(InputError, match=rf"'x'.*({said})"):
        abmda.forecast(result, 2, scenarios={"x": change}, simulations=20)


def test_a_total_is_never_cut_short_in_silence(result):
    future = abmda.forecast(result, 2, simulations=20)
    for t in ("0..2", "1..3"):
        with pytest.raises(InputError, match=r"before the forecast|out of range"):
            future.total("cases", t=t)


class Ageing(abmda.Model):
    axes = {"side": ("here", "there"), "age": abmda.Trait(0)}
    actions, parameters = ("live", "breed", "die"), {"death": 0.1}

    def timestep(self, agent, world, p):
        return {"live": 0.9 - p.death, "breed": 0.1, "die": p.death}

    def effect(self, agent, action):
        older = agent.replace(age=agent.age + 1)
        return {"live": [older], "breed": [older, agent.replace(age=0)], "die": []}[action]


def ageing(steps=1):
    inject = [
        Inject("fixed", where={"t": 0, "side": "here"}, count=40),
        Inject("poisson", where={"t": f"1..{steps}", "side": "here"}, rate=2),
    ]
    return abmda.Study(Ageing(), steps, inject=inject, statistics={"years": {"age": "sum"}})


def test_agents_with_traits_keep_their_own_luck():
    scenarios = {
        "same": Change(remove=0),
        "harsh": Change(scale={"death": 1.02}),
        "mixed": [Change(remove=0.5), Change(move=1, to={"side": "there"}), Change(add=6)],
    }
    future = abmda.forecast(started(ageing(3), 60), 3, scenarios=scenarios, simulations=300)
    alive, years = future.draws["all agents"].sel(t=3), future.draws["years"]
    assert_mean(alive[0], 40 + 3 * 2)
    assert alive[0].var() == pytest.approx(6 + 0.2 * (40 + 42 + 44), rel=MOST_Z * (2 / 300) ** 0.5)
    assert (years[0] == years[1]).all()
    assert (alive[2] == alive[0]).mean() > 0.5  # each of 126 choices changes with chance 0.004
    assert_mean(future.draws["side = there"][3].sel(t=3), 20 + 3)
    assert_mean(years[3].sel(t=1), 26 * 0.9)


RUN_FILE = """
steps = 1
model = { name = "individual-epidemic", covariates = ["jab"], kernel = "exponential" }
individuals = { file = "herd.csv" }
parameters = { background = 0, recovery = 0, spread = 0.5, scale = 2, effect_jab = -1 }
inject = [
  { name = "fixed", where = { t = 0, cow = 0, health = "I" }, count = 1 },
  { name = "fixed", where = { t = 0, cow = "1..", health = "S" }, count = 1 },
]
statistics = { cases = { action = "infect" } }
"""
PLANS = """
[scenarios]
jabs = { model = { individuals = "jabbed.csv" } }
cull = [{ remove = 1, where = { cow = 0 } }]

[outcomes]
any = { total = "cases", above = 0 }
"""


def test_a_run_file_gains_scenarios_on_individuals_after_its_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, jab in (("herd", 0), ("jabbed", 1)):
        herd = pd.DataFrame({"cow": range(3), "x": range(3), "y": 0, "jab": jab})
        herd.to_csv(f"{name}.csv", index=False)
    (run_file := tmp_path / "run.toml").write_text(RUN_FILE)
    started(abmda.load(run_file)).save("out")
    run_file.write_text(RUN_FILE + PLANS)
    with pytest.raises(SystemExit, match="0"):
        main(["forecast", "out", "--steps", "1"])
    printed = capsys.readouterr()
    assert "any: jabs" in printed.out and not printed.err
    force = 0.5 * (np.exp(-0.5) + np.exp(-1))
    chances = 1 - np.exp(-force * np.array([1, np.exp(-1), 0]))
    found = pd.read_csv("out/forecast-outcomes.csv")["mean"]
    assert np.abs(found - chances).max() < MOST_Z * 0.5 / N**0.5

    run_file.write_text(RUN_FILE + PLANS.replace('total = "cases"', 'total = "case"'))
    with pytest.raises(InputError, match=r"line 17: unknown series 'case'"):
        abmda.forecast("out", 1, simulations=20)
    run_file.write_text(RUN_FILE + PLANS.replace("remove", "remov"))
    with pytest.raises(InputError, match=r"line 14: unknown key 'remov'"):
        abmda.load(run_file)
