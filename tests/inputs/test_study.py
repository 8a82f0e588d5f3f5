import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._inputs import limits
from abmda._problem.density import log_likelihood
from abmda._problem.simulation import simulate
from tests.inputs.helpers import RUN_FILE, Still, observed, run_file, written


def score(observe, parameters=None, theta=()):
    """The log likelihood of there being five agents at each site throughout."""
    inject = [abmda.Inject("fixed", where={"t": 0}, count=5)]
    model = Still(site=["a", "b"])
    problem = abmda.Study(
        model, 3, parameters=parameters, inject=inject, observe=observe
    )._compile()
    theta = np.array(theta, float)
    return log_likelihood(problem, simulate(problem, theta, np.random.default_rng(0)), theta)


@pytest.mark.parametrize(
    ("columns", "arguments"),
    [
        ({"p": [0.2, 0.6]}, {}),
        ({"p": [0.2, None]}, {"p": 0.6}),
        ({"p": [0.2, None]}, {"p": "3 * base"}),
        ({}, {"p": "base * t"}),
        ({"Effort": [1, 3]}, {"p": "base * effort"}),
        ({"Hours out": [1, 3]}, {"p": "base * effort", "columns": {"effort": "hours out"}}),
        ({"effort": [1, 3]}, {"p": lambda row, p: p.base * row.effort}),
    ],
)
def test_each_way_to_give_an_argument_gives_the_same_likelihood(columns, arguments):
    table = {"t": [1, 3], "site": "a", "count": [1, 4], **columns}
    uses_base = not isinstance(arguments.get("p", 0.0), float)
    parameters, theta = ({"base": stats.uniform(0, 0.3)}, [0.2]) if uses_base else ({}, [])
    found = score([abmda.Observe("binomial-count", table, **arguments)], parameters, theta)
    assert found == pytest.approx(stats.binom.logpmf([1, 4], 5, [0.2, 0.6]).sum())


def test_one_reading_needs_no_table():
    one = abmda.Observe(lambda n, rate: abmda.Poisson(rate * n), where={"t": 2}, rate=0.5, count=3)
    assert score([one]) == pytest.approx(stats.poisson.logpmf(3, 5))


def test_an_empty_bound_takes_the_operators_default():
    rows = {"t": [1, 2], "site": "a", "low": [None, 5], "high": [5, None]}
    assert score([abmda.Observe("interval", rows)]) == 0
    assert score([abmda.Observe("interval", rows | {"low": [None, 6]})]) == -math.inf


def test_a_covariate_is_needed_only_where_there_is_a_reading():
    table = {"t": [1, 2], "effort": [0.5, None], "count": [1, None]}
    assert observed(table, "binomial-count", p="effort").readings.tolist() == [1]
    with pytest.raises(abmda.InputError, match="row 1: effort is empty"):
        observed(table | {"count": [1, 2]}, "binomial-count", p="effort")


def test_a_misspelt_axis_is_refused_beside_a_function_too():
    table = {"t": [1], "sitee": [0], "count": [1]}
    with pytest.raises(abmda.InputError, match="'sitee': did you mean 'site'"):
        score([abmda.Observe("binomial-count", table, p=lambda row, p: 0.5)])


def test_scatter_places_one_count_over_the_selector():
    inject = [abmda.Inject("fixed", where={"t": 0}, count=7, scatter=True)]
    twin = abmda.simulate(abmda.Study(Still(site=range(50)), 1, inject=inject), seed=1)
    assert twin.occupancy.sel(t=0).sum() == 7
    assert twin.occupancy.max() < 7


def test_an_injection_may_be_a_wide_table():
    inject = [abmda.Inject("fixed", {"t": [0, 1], "a": [2, 0], "b": [3, 1]}, wide="site")]
    twin = abmda.simulate(abmda.Study(Still(site=["a", "b"]), 1, inject=inject), seed=1)
    assert twin.occupancy.values.tolist() == [[2, 3], [2, 4]]


def test_a_longer_study_keeps_its_rows_and_stretches_its_open_ranges(tmp_path):
    study = abmda.load(run_file(tmp_path, RUN_FILE.replace("{ t = 0 }", '{ t = "1.." }')))
    (tmp_path / "counts.csv").unlink()
    longer = study.replace(steps=9)._specification()
    assert longer.injections[0].boxes.high[0, 0] == 9
    assert longer.observations[0].where(2).endswith("counts.csv, line 4")
    assert study.steps == 6


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"cat-mouse"', '"predator-prey"\nsize = 100_000', "20,000,000,000 states.*TB.*axis 'x'"),
        ('"cat-mouse"', f'"predator-prey"\nsize = {10**30}', r"10\^60 states"),
        ("steps = 6", "steps = 1_000_000_000", "line 1: .*GB.*fewer, longer steps"),
        ("rate = 0.8", "rate = 1e12", "injects about 4e\\+12 agents"),
        ("rate = 0.8", "rate = 1e30", "too many"),
        ('"poisson"', '"fixed"\ncount = 1_000_000_000_000', "injects about 4e\\+12 agents"),
    ],
)
def test_a_huge_problem_is_refused_before_anything_is_allocated(tmp_path, old, new, message):
    text = RUN_FILE.replace(old, new)
    abmda.load(run_file(tmp_path))  # so that imports are not counted
    path = run_file(tmp_path, text.replace("rate = 0.8", "") if "fixed" in text else text)
    tracemalloc.start()
    try:
        with pytest.raises(abmda.InputError, match=message):
            abmda.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_the_machines_memory_is_a_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "memory", lambda: 10**8)
    with pytest.raises(abmda.InputError, match=r"this machine has 0\.1 GB.*fewer steps"):
        abmda.Study(Still(site=range(1000)), 10_000)
    wide_rows = written(tmp_path, "t,count\n" + "".join(f"{t}..,1\n" for t in range(100)))
    with pytest.raises(abmda.InputError, match=r"counts\.csv: .*narrower rows"):
        observed(wide_rows, model=Still(site=range(1000)), steps=100)
