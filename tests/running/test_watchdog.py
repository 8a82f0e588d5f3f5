"""Work that is cut off ends as overtime, however the cut reaches the caller."""

from time import sleep

import pytest

from abmda._running.watchdog import OvertimeError, by_deadline


def test_a_cut_that_numba_wraps_is_still_overtime():
    def work():
        try:
            while True:
                sleep(0.01)
        except BaseException as cut:
            inner = SystemError("returned a result with an exception set")
            inner.__cause__ = cut
            raise SystemError("returned a result with an exception set") from inner

    with pytest.raises(OvertimeError):
        by_deadline(lambda: 0.0, 0.0, work)


def test_any_other_system_error_is_not_taken_for_overtime():
    def work():
        raise SystemError("a fault") from ValueError()

    with pytest.raises(SystemError, match="a fault"):
        by_deadline(lambda: 0.0, 10.0, work)
