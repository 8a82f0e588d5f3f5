"""A reading that is known only to lie in a range, such as `<5`.

An entry keeps its ranges as a column of text, so a trace meets each as plain numbers.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError
from abmda._model.distributions import Distribution, log_prob
from abmda._model.stage import _between, _tails

RANGE = "the range"  # the column. It is empty where a reading is not censored
_MOST_SUMMED = 200


def column_of_ranges(limits: NDArray[np.float64]) -> NDArray[np.str_]:
    """From [row, (least, greatest)], which are NaN where a reading is exact."""
    is_censored = ~np.isnan(limits[:, 0])
    pairs, which = np.unique(limits[is_censored], axis=0, return_inverse=True)
    texts = ["..".join(f"{x:.15g}" * math.isfinite(x) for x in pair) for pair in pairs.tolist()]
    codes = np.zeros(len(limits), np.int64)
    codes[is_censored] = 1 + which.ravel()
    return np.array(["", *texts])[codes]


def ends(text: str) -> tuple[float, float]:
    """Both are included."""
    low, high = text.split("..")
    return float(low or "-inf"), float(high or "inf")


def log_prob_within(outcome: Any, text: str, is_whole: bool) -> Any:
    """The outcome is as for `log_prob`."""
    low, high = ends(text)
    if isinstance(outcome, Mapping):
        log_prob(outcome, math.inf)  # checks the probabilities
        chance = sum(p for x, p in outcome.items() if low <= x <= high)
    elif not isinstance(outcome, Distribution):
        return 0.0 if low <= outcome <= high else -math.inf
    else:
        chance = _chance(outcome, low, high, is_whole)
    return math.log(chance) if chance > 0 else -math.inf


def _chance(law: Distribution, low: Any, high: Any, is_whole: bool) -> Any:
    is_open = high == math.inf
    before = (0.0, 1.0) if low == -math.inf else _tails(law, low - is_whole)
    through = (1.0, 0.0) if is_open else _tails(law, high)
    if before is not None and through is not None:
        return _between(before, through)
    if not is_whole or (low if is_open else high) > _MOST_SUMMED:
        raise InputError(
            f"a censored reading needs {type(law).__name__} to have a method cdf(value), unless it "
            f"is a count with ends up to {_MOST_SUMMED}"
        )
    summed = range(int(low)) if is_open else range(int(low), int(high) + 1)
    total = sum(math.exp(law.log_prob(k)) for k in summed)
    return 1 - total if is_open else total
