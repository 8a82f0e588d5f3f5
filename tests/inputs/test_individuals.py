import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abmda
from tests.inputs.helpers import Still, observed, written

HERD = """\
cow,pen,age,calved,x,y
7,North,2.5,yes,0,0
3,south,4,no,3,4
12,north,1,no,0,1
5,,6,yes,9,9
"""
FRAME = {"cow": [7, 3, 12, 5], "age": [2.5, 4, 1, 6], "x": [0, 3, 0, 9], "y": [0, 4, 1, 9]}
RUN_FILE = """\
steps = 1
plugins = ["herd.py"]

[individuals]
file = "data/herd.csv"

[model]
name = "herd"

[[inject]]
name = "fixed"
where = { t = 0 }
count = "floor_of_age"

[[observe]]
name = "binomial-count"
file = "seen.csv"
p = "calved"
"""
PLUGIN = """\
import abmda
from tests.inputs.helpers import Still

@abmda.hookimpl
def register_models(register):
    register("herd", lambda individuals: Still(**individuals.axes))
"""


def cow(label):
    return SimpleNamespace(cow=label)


def test_a_table_gives_an_axis_covariates_groups_and_neighbours(tmp_path):
    herd = pickle.loads(pickle.dumps(abmda.Individuals(written(tmp_path, HERD))))
    assert (herd.axes, len(herd), "age" in herd) == ({"cow": (7, 3, 12, 5)}, 4, True)
    assert (herd.position(cow(12)), herd.here(cow(12))) == (2, {"cow": 12})
    assert (herd["age"].tolist(), herd["calved"].tolist()) == ([2.5, 4, 1, 6], [1, 0, 0, 1])
    assert [herd.group(cow(each), "pen").tolist() for each in (12, 3, 5)] == [[0, 2], [1], []]
    assert [each.tolist() for each in herd.neighbours(cow(7), 5)] == [[1, 2], [5, 1]]


@pytest.mark.parametrize(
    "saved",
    [
        HERD.replace(",", ";").replace("2.5", "2,5").encode("utf-16"),
        HERD.replace("age", "AGE"),
        f"The herd, in spring\n\n{HERD}",
        pd.DataFrame(FRAME).to_csv(),
        pd.DataFrame(FRAME).drop(columns=["x", "y"]).to_csv(),
        pd.DataFrame(FRAME, dtype=float).to_csv(index=False),
    ],
)
def test_it_reads_the_same_however_it_was_saved(tmp_path, saved):
    herd = abmda.Individuals(written(tmp_path, saved))
    assert (herd.axes, herd["age"].tolist()) == ({"cow": (7, 3, 12, 5)}, FRAME["age"])


def test_the_users_own_names_can_be_given():
    table = {"East": [0, 3], "North": [0, 4], "Ear tag": ["007", "1.10"]}
    herd = abmda.Individuals(
        table, axis="cow", columns={"cow": "ear tag"}, coordinates=["east", "north"]
    )
    assert herd.axes == {"cow": ("007", "1.10")}
    assert herd.neighbours(cow("007")).distances.tolist() == [5]


@given(
    points=st.lists(st.tuples(st.integers(0, 6), st.integers(0, 6)), min_size=1, max_size=30),
    reach=st.sampled_from([0, 1, 2, 5, np.inf]),
)
def test_neighbours_are_all_the_others_within_reach(points, reach):
    x, y = np.transpose(points)
    herd = abmda.Individuals({"cow": range(len(x)), "x": 0.1 * x, "y": 0.1 * y})
    squares = (x - x[0]) ** 2 + (y - y[0]) ** 2
    positions, distances = herd.neighbours(cow(0), 0.1 * reach)
    assert positions.tolist() == np.flatnonzero(squares <= reach**2)[1:].tolist()
    assert distances == pytest.approx(0.1 * np.sqrt(squares[positions]))


@pytest.mark.parametrize(
    ("text", "use", "message"),
    [
        ("cow,age\n1,2\n1.0,3", len, r"line 3: cow = '1.0' is on line 2 too"),
        ("cow,age\n1,2\n,3", len, r"line 3: cow is empty"),
        ("cow,age\n1,2\nTotal,2", len, r"line 3: .*row of totals"),
        ("cow,age\n1,2,5", len, r"line 2: the row has more cells"),
        ("cow,age\n", len, r"line 1: there are no individuals"),
        ("x,y\n1,2", len, r"line 1: the first column must label"),
        ("Ear tag,age\n1,2", len, r'line 1: .*columns = \{ animal = "Ear tag" \}'),
        ("cow,x,y\n1,2,3\n2,,3", len, r"line 3: x is empty"),
        ("cow\nZo\xe9".encode("cp1252"), len, r"line 2: the file is not UTF-8"),
        ("cow,age\n1,2\n2,old", lambda herd: herd["age"], r"line 3: age = 'old' is not a number"),
        ("cow,age\n1,2", lambda herd: herd["aeg"], r"did you mean 'age'"),
        ("cow,age\n1,2", lambda herd: herd.neighbours(cow(1)), r"has no coordinates"),
    ],
)
def test_a_bad_table_is_refused_with_its_line_and_cause(tmp_path, text, use, message):
    with pytest.raises(abmda.InputError, match=rf"counts.csv.*{message}"):
        use(abmda.Individuals(written(tmp_path, text)))


def test_degrees_are_not_taken_for_a_plane():
    herd = abmda.Individuals({"cow": [1], "lon": [8], "lat": [60]}, coordinates=["lon", "lat"])
    with pytest.raises(abmda.InputError, match="degrees"):
        herd.neighbours(cow(1))


def test_a_formula_reads_the_covariate_of_its_rows_individual():
    model = Still(**abmda.Individuals(FRAME).axes)
    entry = observed({"cow": [5, 7], "count": 1}, "poisson-count", model=model, rate="age / 2")
    assert entry.columns["age"].tolist() == [6, 2.5]
    with pytest.raises(abmda.InputError, match=r"row 1: .*must select one cow"):
        observed({"cow": [5, "*"], "count": 1}, "poisson-count", model=model, rate="age")


def test_a_run_file_gives_them_to_its_model_and_to_its_twin(tmp_path):
    (tmp_path / "data").mkdir()
    written(tmp_path, "cow,floor_of_age,calved\n7,2,yes\n3,4,no\n12,1,yes", "data/herd.csv")
    written(tmp_path, PLUGIN, "herd.py")
    written(tmp_path, "t,cow,count\n0,12,\n0,3,\n1,7,", "seen.csv")
    abmda.simulate(written(tmp_path, RUN_FILE, "run.toml"), seed=0).save(tmp_path / "twin")
    twin = abmda.load(tmp_path / "twin" / "run.toml")
    assert twin._specification().observations[0].readings.tolist() == [1, 0, 2]
    for change, message in [
        (('"herd"', '"cat-mouse"'), "line 4: .*cat-mouse takes none"),
        (('file = "data', 'fiel = "data'), "line 5: unknown key 'fiel'"),
        (("data/herd", "data/hred"), "line 4: .*hred.csv does not exist"),
    ]:
        with pytest.raises(abmda.InputError, match=message):
            abmda.load(written(tmp_path, RUN_FILE.replace(*change), "run.toml"))
