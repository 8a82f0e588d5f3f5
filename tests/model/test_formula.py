import math

import pytest

import abmda
from abmda._model.formula import Formula
from abmda._model.model import Namespace


def value(text):
    return Formula(text)(Namespace("column", {"date": 2.0}), Namespace("parameter", {"d": -0.5}))


def test_a_formula_reads_columns_and_parameters():
    assert value("logistic(1 + d * date**2)") == pytest.approx(1 / (1 + math.e))
    assert value("max(-d, 0.1) * (date >= 2)") == 0.5
    assert Formula("exp(d * date)").names == {"d", "date"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("print(1)", "unknown function 'print'"),
        ("date.real", "cannot be part of a formula"),
        ("exp(1, 2)", "wrong number of arguments"),
        ("1 +", "not a number, a name or a formula"),
        ("dates", "did you mean 'date'"),
    ],
)
def test_what_is_not_arithmetic_is_refused(text, cause):
    with pytest.raises(abmda.InputError, match=cause):
        value(text)
