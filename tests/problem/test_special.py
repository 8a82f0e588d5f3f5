import ctypes

import pytest
from scipy import special as scipy_special

from abmda._problem import special


@pytest.mark.parametrize("address_of", [special._exported, special._callback])
@pytest.mark.parametrize(
    ("name", "values"), [("gammainc", (2.5, 1.5)), ("gammaincc", (2, 7)), ("betainc", (2, 3, 0.4))]
)
def test_both_ways_to_call_scipy_from_a_kernel_give_its_values(address_of, name, values):
    kind = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * len(values), ctypes.c_int)
    assert kind(address_of(name, len(values)))(*values, 0) == getattr(scipy_special, name)(*values)


def test_a_function_that_scipy_exports_with_other_arguments_is_not_taken():
    assert special._exported("gammainc", 3) is None
