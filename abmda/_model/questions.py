"""Asking a distribution what it is: whole or continuous, its support and its cdf.

All that takes a law asks here, whether the law is abmda's, SciPy's or an author's. An author's need
not say. Without a cdf it is read as a law of whole numbers from 0, and its draws must bear that
out. They can be seen only where its arguments are plain numbers, but every traced function is also
called with those when a study is compiled.
"""

import gc
import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from abmda._errors import InputError

Tails = tuple[Any, Any]  # P(X <= x) and P(X > x). The smaller has all its digits
_DRAWS = 16
_ROUNDING = 1e-9


def is_whole(law: Any) -> bool | None:
    """None if the law does not say."""
    if isinstance(said := _said(law, "is_whole"), bool | np.bool_):
        return bool(said)
    if not type(law).__module__.startswith("scipy."):
        return None
    if hasattr(law, "logpmf") and hasattr(law, "logpdf"):  # as all of SciPy's newer classes have
        return any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
    return hasattr(law, "logpmf")


def seems_whole(law: Any) -> bool | None:
    """What the law says, or else what its draws show. None if they leave it open."""
    if (said := is_whole(law)) is not None:
        return said
    drawn = _draws(law)
    if any(x % 1 for x in drawn):
        return False
    # At extreme arguments a continuous law may draw only zeros, or floats too large for a fraction.
    return True if len({x for x in drawn if abs(x) < 1e9}) > 1 else None


def support(law: Any) -> tuple[Any, Any] | None:
    """The least and the greatest value. None if the law does not say."""
    ends = method() if callable(method := _said(law, "support")) else None
    return ends if isinstance(ends, tuple) and len(ends) == 2 else None


def has_cdf(law: Any) -> bool:
    return callable(_said(law, "cdf"))


def tails(law: Any, x: Any) -> Tails:
    """Of a law that `has_cdf`."""
    if _is_ours(law, "cdf") and _is_ours(law, "sf"):
        return law._tails_anywhere(x)
    least, most = support(law) or (-math.inf, math.inf)
    if x < least or x == -math.inf or (is_whole(law) is False and x <= least):
        return 0.0, 1.0
    if x >= most:
        return 1.0, 0.0
    below = law.cdf(x := math.floor(x) if is_whole(law) else x)
    is_known = x < 0 and not _is_traced([below, law])
    if is_known and not -_ROUNDING <= below <= law.cdf(0) + _ROUNDING:
        raise InputError(
            f"{type(law).__name__}.cdf({x}) is {below:.3g}, but a cdf lies from 0 to 1 and never "
            "falls. Let it give 0 below the support"
        )
    above = None if _is_ours(law, "sf") else getattr(law, "sf", getattr(law, "ccdf", None))
    return below, above(x) if callable(above) else 1 - below


def between(low: Tails, high: Tails) -> Any:
    """The probability between two points, from whichever tails are small and so are precise."""
    is_early = high[0] < 0.5
    return is_early * (high[0] - low[0]) + (1 - is_early) * (low[1] - high[1])


def masses(law: Any, values: Iterable[int], use: str) -> list[Any]:
    """The probability of each whole number. `use` names what needs them, for an error."""
    least, most = support(law) or (0, math.inf)
    if seems_whole(law) is False or least == -math.inf:
        raise InputError(
            f"{use} needs {type(law).__name__} to have a method cdf(value) of its own, since it "
            "is not a law of whole numbers from 0"
        )
    if not support(law) and any(x < 0 for x in _draws(law)):
        raise InputError(
            f"{use} needs {type(law).__name__} to have a method cdf(value) or support(), since it "
            "draws negative numbers"
        )
    return [math.exp(law.log_prob(k)) if least <= k <= most else 0.0 for k in values]


def mass_below(law: Any, value: int, use: str) -> Any:
    """P(X < value), by adding up `masses`."""
    least = (support(law) or (0,))[0]
    return sum(masses(law, range(value if least == -math.inf else int(least), value), use))


def check_whole(law: Any, what: str) -> None:
    if seems_whole(law) is False:
        raise InputError(
            f"the law of {what} must be one of whole numbers, such as abmda.Poisson(2), and this "
            f"{type(law).__name__} is continuous"
        )


def _said(law: Any, name: str) -> Any:
    """A subclass with a `log_prob` of its own is another law than the family that it extends."""
    is_outdated = _is_ours(law, name) and not _is_ours(law, "log_prob")
    return None if is_outdated else getattr(law, name, None)


def _is_ours(law: Any, name: str) -> bool:
    for kind in type(law).__mro__:
        if name in vars(kind):
            return kind.__module__.startswith("abmda.") and name not in vars(law)
    return False


def _draws(law: Any) -> list[float]:
    """A few, or none if its arguments are being traced."""
    with suppress(Exception):  # a fault in `sample` is reported where draws are needed
        if hasattr(law, "log_prob") and not _is_traced(law):
            rng = np.random.default_rng(0)
            return list(filter(math.isfinite, (float(law.sample(rng)) for _ in range(_DRAWS))))
    return []


def _is_traced(value: Any) -> bool:
    kind = type(value)  # asking a traced number for its class would change the trace
    if issubclass(kind, np.ndarray):
        return bool(value.dtype == object)
    if issubclass(kind, list | tuple | dict) or hasattr(kind, "log_prob"):
        return any(map(_is_traced, gc.get_referents(value)))
    return kind.__module__.startswith("abmda.") and hasattr(kind, "__array_ufunc__")
