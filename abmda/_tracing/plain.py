"""Calling an author's function with plain numbers, and saying how its trace differs."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, repeat
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._model.blame import blame
from abmda._model.distributions import InvalidArgumentError
from abmda._model.model import draw_source
from abmda._tracing.purity import INSTEAD
from abmda._tracing.sandbox import MisreadError

_UNSEEN = (
    "While it is traced, counts and parameters are symbols, so `is`, `type`, `str` and `except` "
    "may not treat them as numbers. Use `if` and comparisons instead, as in `if count > 0` or "
    "`table[min(count, 3)]`, and keep no state between calls"
)


class NoAnswerError(Exception):
    """Python cannot do the arithmetic, as at log(0), so it does not contradict the trace."""


@contextmanager
def quietly() -> Iterator[None]:
    """The numbers are ours, so warnings about them are not the author's concern."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def call_plainly(
    function: Callable[[], Sequence[Any]], draws: Floats, subject: Callable[[], str]
) -> Floats:
    """The numbers that the function gives when `random()` gives `draws`. NaN if it objects."""
    token = draw_source.set(chain(map(float, draws), repeat(0.5)).__next__)
    try:
        return np.array(list(map(float, function())))
    except InvalidArgumentError:
        return np.array([math.nan])
    except (ArithmeticError, ValueError, TypeError) as error:
        raise NoAnswerError(blame(error)) from error
    except Exception as error:
        raise MisreadError(f"{subject()}, with plain numbers: {blame(error)}") from error
    finally:
        draw_source.reset(token)


def kept_state(subject: str, first: str, second: str) -> InputError:
    return MisreadError(
        f"{subject}: two calls gave different results, {first} and {second}. It may keep no "
        f"state and use no generator of its own. {INSTEAD}"
    )


def difference(
    subject: str,
    plain: Floats,
    traced: Floats,
    again: Callable[[], Floats],
    listed: Callable[[Floats], str],
) -> InputError:
    for later in (again() for _ in range(20)):
        if not np.array_equal(later, plain, equal_nan=True):
            return kept_state(subject, listed(plain), listed(later))
    both = f"it gives {listed(plain)} with plain numbers, but its trace gives {listed(traced)}"
    return MisreadError(f"{subject}: {both}. {_UNSEEN}")
