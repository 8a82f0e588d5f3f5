"""Whatever the input, reading gives a problem or one of our own errors."""

import csv
import io
from contextlib import suppress

import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st

import abmda
from tests.inputs.helpers import COUNTS, RUN_FILE, Still, observed, rows_of, run_file, written


def one_word_of(text):
    return st.sampled_from(text.split())


WORDS = one_word_of(
    "t species side action count p cat mouse left move * .. 1..3 2.. NA -1 2.5 1,000 1e400 inf "
    "2024-03-02 1/3/2024 0001-01-01T00:00+01:00 date X x.1 # seen counts.csv uniform "
    "poisson fixed interval presence predator-prey 1_day"
)
TEXT = st.one_of(WORDS, st.integers(-1, 7).map(str), st.just(""), st.text(max_size=4))
SCALARS = st.one_of(
    TEXT, st.integers(-1, 7), st.integers(), st.floats(), st.booleans(), st.dates(), st.datetimes()
)
KEYS = st.one_of(
    WORDS,
    one_word_of(
        "steps model name size where file rate wide columns ignore missing decimal sheet scatter "
        "prior low high dates origin step format plugins observe self table"
    ),
)
VALUES = st.recursive(
    SCALARS, lambda part: st.lists(part, max_size=2) | st.dictionaries(KEYS, part, max_size=3)
)
DATES = st.sampled_from([None, {"origin": "2024-03-01", "step": "1 day"}])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("any")


@st.composite
def damaged(draw, text):
    data = text.encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-16"])))
    marks = st.sampled_from([b",", b";", b"\n", b'"', b"[", b"]", b"=", b"\0", b"\xe9", b" "])
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(data)))
        put = draw(st.one_of(marks, st.binary(max_size=3), WORDS.map(str.encode)))
        data = data[:at] + put + data[at + draw(st.integers(0, 5)) :]
    return data


@settings(max_examples=150)
@given(st.one_of(damaged(COUNTS), st.binary(max_size=40)), DATES)
def test_any_bytes_as_a_table(folder, content, dates):
    with suppress(abmda.InputError):
        entry = observed(written(folder, content), dates=dates)
        assert (entry.boxes.low <= entry.boxes.high).all()
        assert not (entry.readings < 0).any()


@settings(max_examples=150)
@given(
    st.dictionaries(WORDS | SCALARS, st.lists(SCALARS, min_size=2, max_size=2), max_size=3),
    st.sampled_from([None, "t", "side"]),
    st.sampled_from([0.5, "seen", lambda row, p: 0.5]),
    DATES,
)
def test_any_cells_as_a_table(table, wide, p, dates):
    with suppress(abmda.InputError):
        table = ({} if wide else {"count": [1, 2]}) | table
        entry = observed(table, "binomial-count", p=p, wide=wide, dates=dates)
        assert (entry.boxes.low <= entry.boxes.high).all()


@settings(max_examples=150)
@given(st.dictionaries(st.sampled_from(["t", "side", "action", "sid"]), VALUES, max_size=2), DATES)
def test_any_selector(selector, dates):
    with suppress(abmda.InputError):
        study = abmda.Study(
            abmda.load_model("cat-mouse"), 6, statistics={"s": selector}, dates=dates
        )
        low, high, of_events = study._specification().statistics["s"]
        assert ((low >= 0) & (low <= high) & (high <= [6 - of_events[0], 1, 1, 1])).all()


@settings(max_examples=150)
@given(damaged(RUN_FILE))
def test_any_bytes_as_a_run_file(folder, content):
    with suppress(abmda.InputError):
        assert abmda.load(run_file(folder, content))._compile().steps >= 1


@settings(max_examples=300)
@given(st.data())
def test_any_value_in_a_run_file(folder, data):
    document = tomlkit.parse(RUN_FILE).unwrap()
    document["dates"] = {"origin": "2024-03-01", "step": "1 day"}
    tables = [document, *(document[key] for key in ("model", "parameters", "statistics", "dates"))]
    tables += [*document["inject"], *document["observe"], document["parameters"]["seen"]]
    table = data.draw(st.sampled_from(tables))
    table[data.draw(st.sampled_from(list(table)) | KEYS)] = data.draw(SCALARS | VALUES)
    with suppress(abmda.InputError):
        study = abmda.load(run_file(folder, tomlkit.dumps(document)))
        if study.steps < 100:
            assert study._compile().steps == study.steps


LABELS = ["Zürich", "le Mans", "a,b", 'say "x"', "NA", "#1"]
ROW = st.tuples(st.integers(0, 6), st.integers(0, 5), st.none() | st.integers(0, 5000))


@settings(max_examples=150)
@given(
    st.lists(ROW, min_size=1, max_size=6),
    st.permutations(range(3)),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([str, str.upper, " {} ".format]),
    st.sampled_from(["{}", "{}.0", "{},0"]),
    st.sets(st.sampled_from(["title", "index", "padding", "gaps", "quotes"])),
)
def test_untidiness_in_any_combination_changes_nothing(
    folder, rows, order, separator, encoding, end, spell, number, habits
):
    table = [[spell(name) for name in ("t", "site", "count")]]
    for t, site, n in rows:
        table.append(
            [number.format(t), spell(LABELS[site]), "NA" if n is None else number.format(n)]
        )
    table = [[row[i] for i in order] for row in table]
    if "index" in habits:
        table = [[str(i - 1) if i else "", *row] for i, row in enumerate(table)]
    if "padding" in habits:
        table = [[*row, "", ""] for row in table]
    if "gaps" in habits:
        table = [each for row in table for each in (row, [""] * len(row))]
    if "title" in habits:
        table = [["Counts, by site; 2024"], *table]
    quoting = csv.QUOTE_ALL if "quotes" in habits else csv.QUOTE_MINIMAL
    csv.writer(
        text := io.StringIO(), delimiter=separator, lineterminator=end, quoting=quoting
    ).writerows(table)
    entry = observed(written(folder, text.getvalue().encode(encoding)), model=Still(site=LABELS))
    assert rows_of(entry) == [((t, site), (t, site), n) for t, site, n in rows]
