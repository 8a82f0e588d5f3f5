"""A reading that is known only to lie in a range, such as `<5`.

An entry keeps its ranges as a column of text, so a trace meets each as plain numbers.
A real reading that stops short of an end is written `..<5` or `5<..`.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError
from abmda._model import questions
from abmda._model.distributions import Distribution, log_prob

RANGE = "the range"  # the column. It is empty where a reading is not censored
_MOST_SUMMED = 200


def column_of_ranges(limits: NDArray[np.float64]) -> NDArray[np.str_]:
    """From [row, (least, greatest)], which are NaN where a reading is exact."""
    is_censored = ~np.isnan(limits[:, 0])
    pairs, which = np.unique(limits[is_censored], axis=0, return_inverse=True)
    texts = [f"{_written(low, -1)}..{_written(high, 1)}" for low, high in pairs.tolist()]
    codes = np.zeros(len(limits), np.int64)
    codes[is_censored] = 1 + which.ravel()
    return np.array(["", *texts])[codes]


def _written(end: float, outward: int) -> str:
    """An end that is one float inside a round number leaves that number out."""
    beyond = math.nextafter(end, outward * math.inf)
    if float(f"{beyond:.15g}") == beyond and (beyond == 0 or float(f"{end:.15g}") != end):
        return f"<{beyond + 0:.15g}" if outward > 0 else f"{beyond + 0:.15g}<"
    return f"{end:.15g}" * math.isfinite(end)


def ends(text: str) -> tuple[float, float]:
    """As they are written, whether or not they are included."""
    low, high = text.replace("<", "").split("..")
    return float(low or "-inf"), float(high or "inf")


def _included(text: str) -> tuple[float, float]:
    """The least and the greatest float in the range."""
    low, high = ends(text)
    return (
        math.nextafter(low, math.inf) if "<.." in text else low,
        math.nextafter(high, -math.inf) if "..<" in text else high,
    )


def log_prob_within(outcome: Any, text: str, is_count: bool) -> Any:
    """The outcome is as for `log_prob`, and `is_count` is said of the reading."""
    low, high = _included(text)
    if isinstance(outcome, Mapping):
        log_prob(outcome, math.inf)  # checks the probabilities
        chance = sum(p for x, p in outcome.items() if low <= x <= high)
    elif not isinstance(outcome, Distribution):
        return 0.0 if low <= outcome <= high else -math.inf
    elif _is_whole(outcome, is_count):
        before = math.ceil(low) - 1 if math.isfinite(low) else low
        last = math.floor(high) if math.isfinite(high) else high
        chance = _chance(outcome, before, last, is_whole=True)
    elif is_count:  # a count stands for the draws that are nearest to it
        chance = _chance(outcome, low - 0.5 if low else -math.inf, high + 0.5, is_whole=False)
    else:
        chance = _chance(outcome, *ends(text), is_whole=False)
    return math.log(chance) if chance > 0 else -math.inf


def _is_whole(law: Distribution, is_count: bool) -> bool:
    """A law that does not say is of its reading's kind, unless its draws deny it."""
    if (said := questions.is_whole(law)) is not None:
        return said
    if questions.seems_whole(law) is (not is_count):
        raise InputError(
            f"{type(law).__name__} draws {'real' if is_count else 'whole'} numbers, but its "
            f"censored reading is {'a count' if is_count else 'real'}. Give the operator the right "
            f"kind of reading, or set is_whole = {not is_count} in that class"
        )
    return is_count


def _chance(law: Distribution, low: Any, high: Any, is_whole: bool) -> Any:
    """P(low < X <= high)."""
    if questions.has_cdf(law):
        return questions.between(questions.tails(law, low), questions.tails(law, high))
    is_open, use = high == math.inf, "a censored reading"
    if not is_whole or (low + 1 if is_open else high) > _MOST_SUMMED:
        raise InputError(
            f"{use} needs {type(law).__name__} to have a method cdf(value), unless it is a count "
            f"with ends up to {_MOST_SUMMED}"
        )
    if is_open:
        return 1 - questions.mass_below(law, low + 1, use)
    if low == -math.inf:
        return questions.mass_below(law, high + 1, use)
    return sum(questions.masses(law, range(low + 1, high + 1), use))
