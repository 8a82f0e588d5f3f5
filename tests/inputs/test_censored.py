import pytest

from abmda._inputs.cells import Cells
from abmda._inputs.censored import reading_of


@pytest.mark.parametrize(
    ("cell", "ends"),
    [
        ("-2.5..-1.5", (-2.5, -1.5)),
        ("-2.5..1", (-2.5, 1)),
        ("-3 - -1", (-3, -1)),
        ("-3–−1", (-3, -1)),
    ],
)
def test_both_ends_of_a_real_range_may_have_a_sign(cell, ends):
    assert reading_of(Cells(), "value", "real", cell)[1:] == ends


def test_a_negative_exponent_is_no_range():
    assert reading_of(Cells(), "value", "real", "1e-3")[0] == 0.001
