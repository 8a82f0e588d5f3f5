import pytest

import abmda
from tests.inputs.helpers import Still, observed, written

CASES = {"id": list("abcde"), "t": [1, 1, 2, 2, 2]}


@pytest.mark.parametrize(
    ("table", "name", "keywords"),
    [
        (CASES, "exact-count", {"count": 1}),
        (CASES, "binomial-count", {"count": 1, "p": 0.5}),
        (CASES, "presence", {"present": 1, "miss": 0.5}),
        (CASES, "poisson-count", {}),
        (CASES | {"count": 1}, "poisson-count", {}),
        ({"t": [1, 1, 1], "count": 1}, "exact-count", {}),
        ({"t": [1, 1, 2, 2, 2, 3, 4, 4], "count": 1}, "poisson-count", {}),
    ],
)
def test_a_line_list_is_not_read_as_repeats(table, name, keywords):
    with pytest.raises(abmda.InputError, match="If each row is one case, count the rows up"):
        observed(table, name, ignore="id", **keywords)


@pytest.mark.parametrize(
    ("table", "name", "keywords"),
    [
        ({"t": [1, 2, 3]}, "exact-count", {"count": 1}),
        (CASES, "poisson-count", {"count": 0}),
        (CASES | {"count": [1, 1, 1, 2, 1]}, "poisson-count", {}),
        (CASES | {"present": 1}, "presence", {"miss": 0.5}),
        (CASES | {"low": 1}, "interval", {}),
        ({"t": [1, 2] * 5, "count": 1}, "poisson-count", {}),
    ],
)
def test_repeats_are_still_read(table, name, keywords):
    assert len(observed(table, name, ignore="id", **keywords).readings) == len(table["t"])


@pytest.mark.parametrize("row", [",,,7", "Total,,,9", ",,Grand total,9", "1,,,3", "1,All sides,,3"])
def test_a_row_of_totals_is_not_told_to_write_a_star(tmp_path, row):
    text = f"t,side,note,count\n1,left,,1\n1,right,,2\n2,left,,4\n{row}\n"
    with pytest.raises(abmda.InputError, match=r"line 5: .*this looks like a row of totals[^*]*$"):
        observed(written(tmp_path, text), ignore="note")


@pytest.mark.parametrize(
    ("labels", "cell", "expected"),
    [
        (["1.1", "1.10"], "1.10", 1),
        (["1.1", "1.10"], "1.1", 0),
        (["1.25", "1.50"], "1.5", 1),
        (["1.1", "1.2"], 1.2, 1),
        (["a", "007"], "7.0", 1),
        ([5, 10], "1e1", 1),
        ([2**60, 2**60 + 1], 2**60 + 1, 1),
        (["1.1", "1.2"], "1.10", "unknown site label '1.10'"),
        (["1.2", "1.10"], "1.1", "unknown site label '1.1'"),
        (["10", "1E2"], "1E1", "unknown site label '1E1'"),
        (["1.1", "1.10"], 1.1, "could be the label '1.1' or '1.10'"),
        (["7", "007"], 7, "could be the label '7' or '007'"),
    ],
)
def test_labels_that_are_one_number_stay_apart(labels, cell, expected):
    table, model = {"site": [cell], "count": 0}, Still(site=labels)
    if isinstance(expected, str):
        with pytest.raises(abmda.InputError, match=expected):
            observed(table, model=model)
    else:
        assert observed(table, model=model).boxes.low[0, 1] == expected
