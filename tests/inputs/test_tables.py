import datetime
import io

import openpyxl
import pandas as pd
import pytest

import abmda
from tests.inputs.helpers import COUNTS, ROWS, Still, observed, rows_of, written

LINES = COUNTS.splitlines()
FRAME = pd.read_csv(io.StringIO(COUNTS))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


CELLS = [
    ["t", "species", "side", "count"],
    [1, "mouse", "left", 2],
    [3.0, "mouse", "right", None],
    ["2..5", "cat", "*", "13"],
]
SAVED = {
    "clean": COUNTS,
    "byte-order mark": COUNTS.encode("utf-8-sig"),
    "UTF-16 with tabs": COUNTS.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": COUNTS.encode("utf-16-be"),
    "UTF-32": COUNTS.encode("utf-32"),
    "a title in a code page": f"Zählungen, März\n\n{COUNTS}".encode("cp1252"),
    "Windows line ends": COUNTS.replace("\n", "\r\n"),
    "old Mac line ends": COUNTS.replace("\n", "\r"),
    "semicolons and decimal commas": COUNTS.replace(",", ";").replace(";2\n", ";2,0\n"),
    "Excel's separator line": "sep=;\n" + COUNTS.replace(",", ";"),
    "letter case": COUNTS.upper(),
    "spaces": COUNTS.replace(",", " ,\u00a0"),
    "quotes and spaces": "\n".join('"' + line.replace(",", '" , "') + '"' for line in LINES),
    "points": COUNTS.replace("1,mouse,left,2", "1.0,mouse,left,2.000").replace("13", "1.3e1"),
    "empty rows and columns": "\n,,,,,\n".join(f",{line},," for line in LINES) + "\n  \n",
    "no comma after the last label": COUNTS.replace("right,", "right"),
    "export details": f"Exported:,2024-01-01\ncount,3\n{COUNTS}",
    "comments and a footnote": f"# by hand\n{COUNTS}# checked\n\nSource: the farm's records\n",
    "a title made of headers": f"The count and action of each species by side and t\n{COUNTS}",
    "numpy's header": "# " + COUNTS,
    "two files joined": "\n".join([*LINES[:2], LINES[0], *LINES[2:]]),
    "pandas index": FRAME.to_csv(),
    "pandas index twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "filtered pandas index": FRAME.set_axis([7, 3, 90]).to_csv(),
    "R's write.csv": FRAME.set_axis(["1", "2", "3"]).to_csv(na_rep="NA", quoting=2),
    "R's write.table": "\n".join(
        [LINES[0], *(f'"{i}",{line}' for i, line in enumerate(LINES[1:], 1))]
    )
    .replace("right,", "right,NA")
    .replace(",", " "),
    "workbook": workbook(counts=CELLS),
    "workbook with notes": workbook(notes=[["t is in days"]], data=[["Counts"], [], *CELLS]),
} | {
    na: COUNTS.replace("right,", f"right,{na}") for na in ("NA", "n/a", "#N/A", "NaN", "NULL", ".")
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    assert rows_of(observed(written(tmp_path, SAVED[form]))) == ROWS


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME.set_index(["t", "species"]),
        FRAME.set_axis([5, 2, 2]),
        FRAME.convert_dtypes().astype({"species": "category"}),
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
    ],
)
def test_a_data_frame_reads_as_its_file_does(table):
    assert rows_of(observed(table)) == ROWS


def test_rows_keep_their_lines(tmp_path):
    text = 'A title\n\nt,note,count\n1,"two\nlines",1\n\n2,,3\n'
    assert observed(written(tmp_path, text), ignore="note").lines.tolist() == [4, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,speces,count\n1,cat,1", r"line 1: unknown column 'speces': did you mean 'species'"),
        ("Day,count\n1,1", r'line 1: .*columns = \{ t = "Day" \}'),
        ("t,side,count\n1,left,1\n2,rihgt,1", r"line 3: .*'rihgt': did you mean 'right'"),
        ("t,count\n1,1\n7,1", r"line 3: t = 7 is out of range.*nearest is 6"),
        ("t,action,count\n6,move,1", r"line 2: t = 6 is out of range: actions happen at 0..5"),
        ("t,count\n1.5,1", r"line 2: t = '1.5' is not a whole number"),
        ("t,count\n4..2,1", r"line 2: .*backwards"),
        ("t,count\n2024-03-01,1", r"line 2: .*\[dates\]"),
        ("t,count\n1,-1", r"line 2: count = -1 is negative"),
        ("t,count\n1,2.5", r"line 2: count = 2.5 is not a whole number"),
        ("t,count\n1,10²", r"line 2: count = '10²' is not a number"),
        ("t,count\n1,-", r"line 2: .*`missing`"),
        ("t,count\n1,1e12", r"line 2: count = 1e\+12 is too large"),
        ("t,side,count\n1,left,1\n2,,1", r"line 3: side is empty: write \*"),
        ("t,side,count\n1,left,1\n2,1", r"line 3: unknown side label '1'"),
        ("t,count\n1,2,0\n2,3,0", r"line 2: the row has more cells than the header"),
        ("t,count\n1,2\nTotal,2", r"line 3: t = 'Total'"),
        ("t,count\n1,2\n\n3;4", r"line 4: t = '3;4'"),
        ('t,count\n1,"2\n3,4', r"line 2: a quotation mark"),
        ("t,T,count\n1,1,1", r"line 1: two columns give 't'"),
        ("t,side\n1,left", r"line 1: there is no column 'count'"),
        (",count\n0,5\n1,4", r"line 1: a column has no header"),
        ("1,cat,2\n2,cat,3", r"line 1: this is not a header"),
        ("1,2\n3,4\nt,count", r"line 1: this looks like data"),
        ("t,count\n1,3\n\nt,side,count\n2,left,3", r"line 2: this looks like data"),
        ("t;count\n1;1.000", r"line 2: '1.000' could be 1 or 1000"),
        ("\n \n", r"is empty"),
        (b"\xd0\xcf\x11\xe0 and more", r"save the table as CSV or xlsx"),
        (workbook(counts=CELLS)[:300], r"not an xlsx workbook that can be read"),
        (workbook(a=CELLS, b=CELLS), r"a table in each of the sheets 'a', 'b'"),
        (workbook(a=[["t", "count"], [1, 1], [2, "=1+1"]]), r"line 3: count is the formula"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_table_is_refused_with_its_line_and_cause(tmp_path, text, message):
    with pytest.raises(abmda.InputError, match=rf"counts.csv.*{message}"):
        observed(written(tmp_path, text))


def test_a_file_with_only_a_header_is_warned_of(tmp_path):
    with pytest.warns(RuntimeWarning, match="counts.csv has only a header"):
        observed(written(tmp_path, "t,count\n"))


def test_a_bad_data_frame_is_refused_with_its_row():
    with pytest.raises(abmda.InputError, match=r"observe\[0\], row 1: count = -2"):
        observed({"t": [1, 2], "count": [1, -2]})


@pytest.mark.parametrize("index", [[2, 4], pd.to_datetime(["2024-01-02", "2024-01-03"])])
def test_times_in_an_unnamed_index_do_not_become_a_sum(index):
    with pytest.raises(abmda.InputError, match="no header"):
        observed(pd.DataFrame({"count": [3, 4]}, index=index))


def test_rs_index_does_not_pass_for_the_axis_x(tmp_path):
    model = Still(x=range(4))
    entry = observed(written(tmp_path, "X,t,x,count\n1,1,3,0\n2,1,0,0"), model=model)
    assert entry.boxes.low[:, 1].tolist() == [3, 0]
    with pytest.raises(abmda.InputError, match="row numbers or the axis x"):
        observed(written(tmp_path, "X,count\n1,0\n2,0"), model=model)


def test_a_sheet_can_be_chosen(tmp_path):
    path = written(tmp_path, workbook(old=CELLS[:2], New=CELLS))
    assert rows_of(observed(path, sheet="new")) == ROWS


@pytest.mark.parametrize(
    ("text", "decimal", "values"),
    [
        ("t,value\n1,1.234", None, [1.234]),
        ('t,value\n1,"1,234"\n2,"1,234.5"', None, [1234, 1234.5]),
        ("t;value\n1;1.234\n2;0,5", None, [1234, 0.5]),
        ("t;value\n1;1,234\n2;1 234,5", None, [1.234, 1234.5]),
        ("t;value\n1;1,234", ",", [1.234]),
        ("t;value\n1;1,234\n2;−3", ".", [1234, -3]),
    ],
)
def test_a_tables_other_numbers_settle_its_decimal_mark(tmp_path, text, decimal, values):
    entry = observed(written(tmp_path, text), "gaussian", sd=1, decimal=decimal)
    assert entry.readings.tolist() == values


@pytest.mark.parametrize(
    ("page", "label"),
    [("cp1252", "Zürich"), ("cp1251", "Москва"), ("cp932", "表参道"), ("mac-roman", "Genève")],
)
def test_the_models_labels_settle_the_code_page(tmp_path, page, label):
    path = written(tmp_path, f"t,site,count\n1,{label},2\n".encode(page))
    assert rows_of(observed(path, model=Still(site=["a", label]))) == [((1, 1), (1, 1), 2)]


def test_labels_that_two_code_pages_confuse_are_refused(tmp_path):
    path = written(tmp_path, "site,count\né,2\n".encode("cp1252"))
    with pytest.raises(abmda.InputError, match="save it as UTF-8"):
        observed(path, model=Still(site=["é", "й"]))


def test_labels_come_before_any_other_reading_of_a_cell():
    labels = ["NA", "a", "A", "007", "x..y", "=1+1", "e\u0301"]
    table = {"site": ["NA", "a", "A", 7, "x..y", "'=1+1", "É"], "count": 0}
    assert observed(table, model=Still(site=labels)).boxes.low[:, 1].tolist() == list(range(7))


def test_the_users_own_names_and_marks_can_be_given():
    table = {"Day": [1, 2, 3], "Seen": [4, -999, "-"], "T": [9, 9, 9]}
    names = {"t": "day", "count": "Seen"}
    entry = observed(
        table, columns=names, ignore=["T"], missing=[-999, "-"], where={"side": "left"}
    )
    assert rows_of(entry) == [((t, 0, 0), (t, 1, 0), n) for t, n in [(1, 4), (2, None), (3, None)]]


def test_ignoring_a_column_leaves_its_namesake_in_another_case():
    assert observed({"t": [2], "T": [21.5], "count": [1]}, ignore="T").boxes.high[0, 0] == 2


def test_a_row_outside_where_is_refused():
    with pytest.raises(abmda.InputError, match="row 1: the row lies outside"):
        observed({"t": [2, 1], "count": 0}, where={"t": "2.."})


def test_flags_may_be_words():
    entry = observed({"t": 1, "present": ["TRUE", "no", 1, False]}, "presence")
    assert entry.readings.tolist() == [1, 0, 1, 0]


DAILY = {"origin": "2024-02-27", "step": "1 day"}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("species,1,2\ncat,1,2\nmouse,3,", {"wide": "t"}),
        (",species,X1,t_2\n0,cat,1,2\n1,mouse,3,NA", {"wide": "t"}),
        ("species,28/02/2024,2024-02-29\ncat,1,2\nmouse,3,", {"wide": "t", "dates": DAILY}),
        ("Counts\nt,Cat,Mouse\n1,1,3\n2,2,", {"wide": "species"}),
        ("t,Felis,mouse\n1,1,3\n2,2,", {"wide": "species", "columns": {"cat": "Felis"}}),
    ],
)
def test_a_wide_table_reads_as_the_long_one(tmp_path, text, options):
    found = {low[:2]: n for low, _, n in rows_of(observed(written(tmp_path, text), **options))}
    assert found == {(1, 0): 1, (2, 0): 2, (1, 1): 3, (2, 1): None}


def test_a_wide_tables_stray_column_is_refused():
    with pytest.raises(abmda.InputError, match=r"'mous'.*did you mean 'mouse'"):
        observed({"t": [1], "cat": [1], "mous": [2]}, wide="species")


@pytest.mark.parametrize(
    ("cells", "dates"),
    [
        (["2024-02-28", "2024-03-02"], DAILY),
        (["28/02/2024", "02/03/2024"], DAILY),
        (["2/28/24", "3/2/24"], DAILY),
        (["28.02.2024", "2 Mar 2024"], DAILY),
        ([datetime.date(2024, 2, 28), pd.Timestamp("2024-03-02")], DAILY),
        ([1, "4"], DAILY),
        (["02/01/2024", "05/01/2024"], DAILY | {"origin": "2024-01-01", "format": "%d/%m/%Y"}),
        (["2024-02-27 06:00", "2024-02-28"], DAILY | {"step": datetime.timedelta(hours=6)}),
        (["2024-02-29", "2024-05-31"], {"origin": "2024-01-31", "step": "month"}),
        ([2005, "2008"], {"origin": 2004, "step": "1 year"}),
        (
            ["2024-03-31T03:00+02:00", "2024-03-31T04:00Z"],
            {"origin": "2024-03-31T01:00+01:00", "step": "1 hour"},
        ),
    ],
)
def test_dates_become_times(cells, dates):
    entry = observed({"Date": cells, "count": 0}, dates=dates)
    assert entry.boxes.low[:, 0].tolist() == entry.boxes.high[:, 0].tolist() == [1, 4]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("01/03/2024", "could be 01 March or 03 January"),
        ("2024-02-28 09:00", "between two steps: the nearest is 2024-02-28"),
        ("2024-02-26", "out of range: .*2024-02-27..2024-03-04"),
        ("2024-02-28T00:00Z", "time zone"),
        ("45350", "format it as a date"),
        ("2024-02-30", "not a date"),
    ],
)
def test_an_unclear_date_is_refused(cell, message):
    with pytest.raises(abmda.InputError, match=message):
        observed({"t": [cell], "count": 0}, dates=DAILY)
