import math
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abmda
from tests.inputs.helpers import Still, observed, written

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

HERD = """\
cow,pen,age,calved,x,y
7,north,2.5,yes,0,0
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


@pytest.mark.parametrize(
    "text",
    [
        "cow,pen,calved\nAda,a,N\nBea,b,Y\nCleo,b,N",
        "cow,calved\nAda,Y\nBea,N\nCleo,N",
        "cow,sire,dam\nAda,X,Y\nBea,Z,W\nCleo,X,W",
        "cow,age\nAda,3\nBea,x\nCleo,4",
        "cow,age\nAda,x\nBea,3\nCleo,4",
        "cow,tag\nAda,ear\nBea,id\nCleo,ear",
        "cow,note\nAda,lost id tag\nBea,lame; x; thin\nCleo,",
        "cow;note\nAda;\nBea;thin, lame, old, y\nCleo;",
        "cow,,age\nAda,a,1\nBea,b,2\nCleo,c,3",
        "cow\nAda\nBea\nCleo",
        "The herd\n\ncow,pen,calved\nAda,a,N\nBea,b,N\nCleo,b,Y",
        "Farm,Hill\ncow,pen,age\nAda,a,1\nBea,b,2\nCleo,b,3",
        "beast,east,north\ncow,x,y\nAda,0,1\nBea,1,2\nCleo,1,3",
        "cow,sire,dam\nAda,Y,N\nBea,x,y\nCleo,N,N",
        "cow,age,state\nAda,unknown,ID\nBea,3,WA\nCleo,4,WA",
        "cow age\nAda 1\nBea 2\nCleo 3",
    ],
)
def test_a_cell_is_not_taken_for_the_header(tmp_path, text):
    assert abmda.Individuals(written(tmp_path, text)).axes == {"cow": ("Ada", "Bea", "Cleo")}


NAMED = pd.DataFrame({"age": [4, 9, 2], "pen": ["a", "b", "c"]}, index=["Ada", "Bea", "Cleo"])


@pytest.mark.parametrize(
    "table",
    [
        NAMED,
        NAMED[["pen", "age"]],
        NAMED.to_dict(),
        NAMED.to_csv(),
        NAMED[["age"]].to_csv(),
        NAMED.to_csv(quoting=2, sep=";"),
        NAMED.to_csv(quoting=2, sep=" ", index_label=False),
        NAMED.to_csv(sep="\t", index_label=False),
        NAMED.reset_index(names="Unnamed: 0").to_csv(),
        NAMED.reset_index(names="...1"),
        NAMED.reset_index(names="X").to_csv(),
    ],
    ids=lambda table: table if isinstance(table, str) else "frame",
)
@pytest.mark.parametrize("axis", [None, "cow"])
def test_row_names_label_the_individuals(tmp_path, table, axis):
    table = written(tmp_path, table) if isinstance(table, str) else table
    herd = abmda.Individuals(table, axis=axis)
    assert herd.axes == {axis or "individual": ("Ada", "Bea", "Cleo")}
    assert herd["age"].tolist() == [4, 9, 2]


def test_row_names_that_are_numbers_label_only_where_nothing_else_can():
    numbered = NAMED.set_axis([30, 10, 70])
    with pytest.warns(RuntimeWarning, match="the row names could too"):
        assert abmda.Individuals(numbered).axis == "age"
    assert abmda.Individuals(numbered, axis="cow").axes == {"cow": (30, 10, 70)}
    assert abmda.Individuals(numbered[["age"]] / 8).axes == {"individual": (30, 10, 70)}
    assert abmda.Individuals(numbered[["pen", "age"]]).axis == "pen"
    assert abmda.Individuals(NAMED.set_index("pen", drop=False)).axis == "pen"


def test_a_table_with_no_header_does_not_lose_its_first_individual(tmp_path):
    with pytest.raises(abmda.InputError, match="line 1: this looks like an individual"):
        abmda.Individuals(written(tmp_path, "Ada,a,2.5\nBea,a,4"))
    assert len(abmda.Individuals(written(tmp_path, "cow,2023,2024\nAda,0,1\nBea,1,1"))) == 2


@pytest.mark.parametrize(
    ("one", "other", "together"),
    [("North", "north", True), ("Pen 1", "pen_01", False), ("Zoë", "Zoe", False)],
)
def test_two_spellings_of_a_group_are_warned_of(one, other, together):
    with pytest.warns(RuntimeWarning, match=f"row 2: pen is {other!r} here and {one!r} above"):
        herd = abmda.Individuals({"cow": [1, 2, 3, 4], "pen": [one, "east", other, "east"]})
    assert herd.group(cow(1), "pen").tolist() == ([0, 2] if together else [0])


def test_groups_that_only_look_alike_are_not():
    pens = ["A+", "A-", "A", "1-12", "11-2", "b1.05", "b1.5", "b15", "1", "-1", "10", "yes", "Yes"]
    abmda.Individuals({"cow": range(2 * len(pens)), "pen": pens * 2})


@pytest.mark.parametrize(
    ("east", "north", "options"),
    [
        ("lon", "lat", {"coordinates": ["lon", "lat"]}),
        ("long", "lat", {"coordinates": ["lat", "long"]}),
        ("Long (°E)", "Lat (°N)", {"columns": {"x": "Long (°E)", "y": "Lat (°N)"}}),
        ("siteLng", "siteLat", {"columns": {"y": "siteLng", "x": "siteLat"}}),
        ("x", "y", {"degrees": True}),
    ],
)
@pytest.mark.parametrize("reach", [300, 9000, 30_000])
def test_degrees_give_great_circles(east, north, options, reach):
    lon, lat = [179, -179, 179, 20, -1], [70, 70, 72, 10, -70]
    herd = abmda.Individuals({"cow": range(5), east: lon, north: lat}, **options)
    a, b, turn = math.radians(70), np.radians(lat), np.radians(np.subtract(lon, 179))
    cosine = math.sin(a) * np.sin(b) + math.cos(a) * np.cos(b) * np.cos(turn)
    kilometres = 6371.0088 * np.arccos(cosine.clip(-1, 1))
    positions, distances = herd.neighbours(cow(0), reach)
    assert positions.tolist() == np.flatnonzero(kilometres <= reach)[1:].tolist()
    assert distances == pytest.approx(kilometres[positions])


def test_lengths_stay_lengths_and_what_may_be_degrees_is_warned_of():
    def distance(east, north, at, **options):
        table = {"cow": [0, 1], east: [at, at + 0.03], north: [at, at + 0.04]}
        herd = abmda.Individuals(table, coordinates=[east, north], **options)
        return pytest.approx(herd.neighbours(cow(0)).distances[0])

    assert distance("long", "wide", 0) == 0.05
    assert distance("lon_km", "lat_km", 0) == 0.05
    assert distance("lon", "lat", 5e5) == 0.05
    assert distance("x", "y", 50, degrees=False) == 0.05
    with pytest.warns(RuntimeWarning, match="look like longitude and latitude"):
        distance("x", "y", 50)
    with pytest.raises(abmda.InputError, match="100 is not a latitude"):
        distance("lon", "lat", 100)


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
