import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abmda
from abmda._cli import main
from tests.inputs.helpers import ROWS, RUN_FILE, Still, rows_of, run_file, written

PLUGIN = """\
import abmda

@abmda.hookimpl
def register_operators(register):
    register("double", lambda n: 2 * n)
"""
UNTIDY = """\
steps = 4  # a comment
plugins = ["code/double.py"]
model = { name = "cat-mouse" }

[[inject]]
name = "fixed"
file = "code/counts.csv"
wide = "species"

[[observe]]
name = "binomial-count"
file = "counts.csv"
columns = { t = "Day" }
ignore = ["Who"]
p = "effort / 4"

[[observe]]
name = "double"
file = "later.csv"
where = { t = "2..", species = "cat" }

[[observe]]
name = "presence"
where = { t = 1, action = "move" }
present = true
"""


def cat_mouse(*observe, **keywords):
    inject = [abmda.Inject("poisson", where={"t": 0}, rate=2)]
    return abmda.Study(abmda.load_model("cat-mouse"), 6, inject=inject, observe=observe, **keywords)


def test_readings_are_drawn_on_the_tables_rows(tmp_path):
    twin = abmda.simulate(run_file(tmp_path), seed=3)
    drawn = rows_of(twin.study._specification().observations[0])
    assert [(*row[:2], row[2] is None) for row in drawn] == [(*r[:2], r[2] is None) for r in ROWS]
    assert 0.2 < twin.parameters["seen"] < 0.9
    assert twin.statistics["cats"] == twin.occupancy.sel(t=0, species="cat").sum()


def test_exact_counts_are_those_of_the_truth():
    of_agents = abmda.Observe("exact-count")
    of_events = abmda.Observe("exact-count", {"t": [], "action": [], "count": []})
    twin = abmda.simulate(cat_mouse(of_agents, of_events), seed=1, share=1)
    assert twin.tables[0]["count"].tolist() == twin.occupancy.values.ravel().tolist()
    by_action = twin.events.sum(["species", "side"])
    assert twin.tables[1]["count"].tolist() == by_action.values.ravel().tolist()
    assert by_action.sum() > 0


def test_a_share_of_the_cells_is_read_with_the_operators_noise():
    study = abmda.Study(
        Still(site=range(1000)),
        9,
        parameters={"seen": abmda.Uniform(0, 1)},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=4)],
        observe=[abmda.Observe("binomial-count", where={"t": "5.."}, p="seen")],
    )
    (table,) = abmda.simulate(study, seed=1, share=0.2, parameters={"seen": 0.3}).tables
    assert set(table["t"]) == {5, 6, 7, 8, 9}
    assert not table.duplicated(["t", "site"]).any()
    assert stats.binomtest(len(table), 5000, 0.2).pvalue > 1e-3
    assert stats.binomtest(int(table["count"].sum()), 4 * len(table), 0.3).pvalue > 1e-3


def test_a_seed_fixes_the_truth_however_it_is_observed():
    study = cat_mouse(abmda.Observe("poisson-count"))
    first, again, denser, other = (
        abmda.simulate(study, seed=seed, share=share)
        for seed, share in [(1, 0.5), (1, 0.5), (1, 0.9), (2, 0.5)]
    )
    pd.testing.assert_frame_equal(first.tables[0], again.tables[0])
    assert first.events.equals(denser.events)
    assert not first.events.equals(other.events)


def test_the_saved_folder_stands_alone_and_gives_the_same_problem(tmp_path):
    source = tmp_path / "source"
    (source / "code").mkdir(parents=True)
    written(source, PLUGIN, "code/double.py")
    written(source, "t;cat;mouse\n0;2;1\n", "code/counts.csv")
    path = run_file(source, UNTIDY, "Day,Who,effort,count\n1,me,2,\n2..3,you,3.5,\n")
    twin = abmda.simulate(path, seed=1, share=0.5)
    twin.save(tmp_path / "twin")
    source.rename(tmp_path / "gone")
    loaded = abmda.load(tmp_path / "twin/run.toml")
    assert loaded._compile().fingerprint == twin.study._compile().fingerprint
    assert "# a comment" in loaded._text
    assert all(np.isfinite(each.readings).all() for each in loaded._specification().observations)
    truth = pd.read_csv(tmp_path / "twin/true-occupancy.csv")
    assert truth.groupby("t")["count"].sum().tolist() == [6] * 5


def exit_code(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["simulate", *map(str, arguments)])
    return stop.value.code


def test_the_command_overwrites_nothing_unasked_and_never_the_users_data(tmp_path):
    path, out = run_file(tmp_path), tmp_path / "twin"
    assert exit_code(path, "--out", out, "--parameter", "seen=0.5") == 0
    assert json.loads((out / "truth.json").read_text())["parameters"] == {"seen": 0.5}
    assert exit_code(path, "--out", out) == 2
    assert exit_code(path, "--out", out, "--overwrite") == 0
    assert exit_code(path, "--out", tmp_path, "--overwrite") == 2
    assert path.read_text() == RUN_FILE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 0}, "share must be above 0"),
        ({"seed": -1}, "seed"),
        ({"parameters": {"sen": 0.5}}, "did you mean 'seen'"),
        ({"parameters": {"seen": 0.95}}, "from 0.2 to 0.9"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    with pytest.raises(abmda.InputError, match=message):
        abmda.simulate(run_file(tmp_path), **options)


def test_repeats_that_all_read_one_can_be_declared_no_line_list():
    def study(**options):
        seen = abmda.Observe("exact-count", {"t": [0, 0, 1], "count": 1}, **options)
        return abmda.Study(abmda.load_model("cat-mouse"), 1, observe=[seen])

    with pytest.raises(abmda.InputError, match="write line_list = false"):
        study()
    assert len(study(line_list=False)._specification().observations[0].readings) == 3


def test_drawn_repeats_that_all_read_one_are_not_taken_for_a_line_list():
    visits = {"t": [0, 1, 2], "site": [0, 1, 2], "v.1": [0, 0, 0], "v.2": [0, 0, 0]}
    study = abmda.Study(
        abmda.load_model("open-population", sites=3),
        2,
        parameters={"survival": 1},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=1)],
        observe=[abmda.Observe("exact-count", visits, visits="v")],
    )
    assert abmda.simulate(study, seed=1).tables[0]["count"].tolist() == [1] * 6
