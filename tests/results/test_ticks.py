from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from abmda._results.groups import time_names, with_times
from abmda._results.ticks import date_ticks


def ticks(origin, step, unit, count, letters=44):
    dates = (np.datetime64(origin, unit) + step * np.arange(count)).astype("M8[s]")
    names = time_names(with_times(xr.Dataset({"x": ("t", np.zeros(count))}), dates))
    return date_ticks(names, -0.1, count - 0.9, letters)


@pytest.mark.parametrize(
    ("axis", "expected", "label"),
    [
        (("2016", 1, "Y", 8), {0: "2016", 2: "2018", 4: "2020", 6: "2022"}, ""),
        (("2024-02-20", 1, "D", 22), {6: "26 Feb", 13: "4 Mar", 20: "11 Mar"}, "2024"),
        (("2023-12-27", 7, "D", 3), {0: "27 Dec", 1: "3 Jan", 2: "10 Jan"}, "2023 to 2024"),
        (("2024-01-15", 1, "D", 90), {17: "Feb 2024", 46: "Mar 2024", 77: "Apr 2024"}, ""),
        (
            ("2024-05-01T22", 1, "h", 3),
            {0: "22:00", 1: "23:00", 2: "2 May"},
            "1 May 2024 to 2 May 2024",
        ),
    ],
)
def test_ticks_fall_on_the_calendar(axis, expected, label):
    assert ticks(*axis) == (expected, label)


@given(st.sampled_from("smhDMY"), st.integers(1, 14), st.integers(2, 120))
def test_ticks_are_several_and_fit(unit, step, count):
    found, _ = ticks("2023-11-07", step, unit, count)
    assert len(found) > 1 and sum(map(len, found.values())) <= 44
    assert all(0 <= a < b <= count - 1 for a, b in pairwise(found))
